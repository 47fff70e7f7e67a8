"""Correcting the ratings by the class of each rating action, such as a withdrawal.

The functions share a table `actions`, with a row for each record: its `history` (one agency and
id), `kind` of rating, `day`, `action` class and `rating`. A *series* is one kind in one history.
"""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, IntArray, distinct_rows
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, coded
from skctm.io._reading._numbers import is_blank
from skctm.io._reading._panels._links import days_in
from skctm.scale import RatingScale, states_of

_AT_THE_START = "HS"  # the rating that was outstanding when disclosure began
_FOR_DEFAULT = "WD"
_WITHDRAWALS = (_FOR_DEFAULT, "WE", "WO")  # the others: the debt was paid off, and other reasons
_SERIES = ["history", "kind"]  # a history may hold two kinds of rating, which take turns


def as_the_actions_say(
    table: pd.DataFrame, ids: pd.Series, kind: IntArray, notes: Notes
) -> pd.DataFrame:
    """Return the table with withdrawals and defaults shown in its ratings.

    Rows that others supersede are left out. `ids` and `kind` give each row's id and kind of rating.
    """
    days = days_in(table["rating_action_date"], None)
    if days is None:  # the reader of dates will say what is wrong
        return table
    keys = table.filter(["rating_agency_name"]).assign(id=ids)
    classes = table.get("rating_action_class")
    actions = pd.DataFrame(
        {
            "history": distinct_rows(keys).kind,
            "kind": kind,
            "day": np.floor(days),
            "action": "" if classes is None else coded(classes).astype(object),
            "rating": coded(table["rating"]).astype(object),
        }
    )
    actions["rating"] = _with_endings(actions, notes)
    is_superseded = _superseded_starts(actions, notes)
    is_handed_over = _handed_over(actions, notes)
    table = table.assign(rating=coded(actions["rating"]))
    return table[~is_superseded & ~is_handed_over]


def _shows_withdrawal(ratings: pd.Series) -> BoolArray:
    states = states_of(RatingScale("full"))
    return cells_that(ratings, lambda text: states.code(text) == states.withdrawn)


def _shows_default(ratings: pd.Series) -> BoolArray:
    states = states_of(RatingScale("full"))
    return cells_that(ratings, lambda text: states.code(text) == states.default)


def _with_endings(actions: pd.DataFrame, notes: Notes) -> pd.Series:
    """Return the ratings, with NR for each withdrawal that has no symbol of its own.

    A withdrawal for default that ends a live rating becomes D, since nothing else shows it.
    """
    ratings = actions["rating"]
    is_withdrawal = actions["action"].isin(_WITHDRAWALS).to_numpy()
    shows_withdrawal = _shows_withdrawal(ratings)
    shows_default = _shows_default(ratings)
    previous = _previous_ratings(actions, is_withdrawal, shows_default)

    # Some agencies leave a withdrawal's symbol blank, or repeat the last. Beside another symbol
    # WO is no withdrawal: Moody's gives it to ratings that it reinstates.
    repeats_grade = (ratings == previous).to_numpy() & ~shows_withdrawal & ~shows_default
    is_unmarked = is_withdrawal & (cells_that(ratings, is_blank) | repeats_grade)
    if is_unmarked.any():
        notes.add(
            f"{is_unmarked.sum():,} of the withdrawals have no symbol of their own, and were given "
            f"NR (first: line {actions.index[is_unmarked.argmax()]})."
        )

    is_for_default = (actions["action"] == _FOR_DEFAULT).to_numpy()
    has_ended = _shows_default(previous) | _shows_withdrawal(previous)
    hides_default = is_for_default & ~shows_default & ~has_ended
    if hides_default.any():
        notes.add(
            f"The action WD is a withdrawal for default, so {hides_default.sum():,} of them that "
            "follow no default were read as one (first: line "
            f"{actions.index[hides_default.argmax()]})."
        )
    return ratings.mask(is_unmarked, "NR").mask(hides_default, "D")


def _previous_ratings(
    actions: pd.DataFrame, is_withdrawal: BoolArray, shows_default: BoolArray
) -> pd.Series:
    """Return each row's previous rating in its series, or "" for the series' first row."""
    # Within a day, a default comes after any rating, and a withdrawal last.
    place_in_day = 2 * is_withdrawal + shows_default
    in_order = actions.assign(place=place_in_day).sort_values(["day", "place"])
    previous = in_order.groupby(_SERIES)["rating"].shift(fill_value="")
    return previous.reindex(actions.index)


def _superseded_starts(actions: pd.DataFrame, notes: Notes) -> BoolArray:
    """Mark and note the opening ratings that another action replaced on the same day."""
    is_start = actions["action"] == _AT_THE_START
    series_and_day = [actions[name] for name in (*_SERIES, "day")]
    day_has_action = (~is_start).groupby(series_and_day, dropna=False).transform("any")
    is_superseded = np.asarray(is_start & day_has_action)
    notes.leave_out("changed on the day that disclosure began", actions.index[is_superseded])
    return is_superseded


def _handed_over(actions: pd.DataFrame, notes: Notes) -> BoolArray:
    """Mark and note the withdrawals of one kind of rating that leave another kind in force.

    Moody's swaps its issuer rating for a family rating when an issuer falls out of investment
    grade. To end the history there would lose just that downgrade.
    """
    shows_withdrawal = _shows_withdrawal(actions["rating"])
    # 1 for a rating in force and 0 for none, so that a day without an action can be NaN.
    in_force = pd.Series(1.0 - shows_withdrawal, actions.index)
    day_and_kind = [actions[name] for name in ("history", "day", "kind")]
    at_end_of_day = in_force.groupby(day_and_kind).min()
    by_kind = at_end_of_day.unstack("kind").groupby("history").ffill()
    has_any_rating = by_kind.eq(1).any(axis=1)

    day_of_row = pd.MultiIndex.from_frame(actions[["history", "day"]])
    is_still_rated = has_any_rating.reindex(day_of_row, fill_value=False).to_numpy()
    is_handed_over = shows_withdrawal & is_still_rated
    notes.leave_out("withdrawing one of an obligor's two ratings", actions.index[is_handed_over])
    return np.asarray(is_handed_over)
