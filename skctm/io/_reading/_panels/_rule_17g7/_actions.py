"""What the class of a rating action adds to its symbol."""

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
_SERIES = ["history", "kind"]


def as_the_actions_say(
    table: pd.DataFrame, ids: pd.Series, kind: IntArray, notes: Notes
) -> pd.DataFrame:
    """Make withdrawals and defaults show in the ratings, and leave out what others supersede."""
    days = days_in(table["rating_action_date"], None)
    if days is None:  # the reader of dates will say what is wrong
        return table
    keys = table.filter(["rating_agency_name"]).assign(id=ids)
    actions = pd.DataFrame(
        {
            "history": distinct_rows(keys).kind,
            "kind": kind,
            "day": np.floor(days),
            "action": coded(table.get("rating_action_class", ids.map(lambda _: ""))).astype(object),
            "rating": coded(table["rating"]).astype(object),
        }
    )
    actions["rating"] = _with_endings(actions, notes)
    kept = ~_superseded_starts(actions, notes) & ~_handed_over(actions, notes)
    return table.assign(rating=coded(actions["rating"]))[kept]


def _endings(ratings: pd.Series) -> tuple[BoolArray, BoolArray]:
    """The rows whose symbols are withdrawals, and those whose symbols are defaults."""
    states = states_of(RatingScale("full"))
    withdrawn = cells_that(ratings, lambda text: states.code(text) == states.withdrawn)
    return withdrawn, cells_that(ratings, lambda text: states.code(text) == states.default)


def _with_endings(actions: pd.DataFrame, notes: Notes) -> pd.Series:
    """The ratings, with a symbol for each withdrawal. One for default may be all that shows it."""
    is_withdrawal = actions["action"].isin(_WITHDRAWALS).to_numpy()
    withdrawn, defaulted = _endings(actions["rating"])
    # Within a day, a default comes after any rating, and a withdrawal last.
    ordered = actions.assign(place=2 * is_withdrawal + defaulted).sort_values(["day", "place"])
    previous = ordered.groupby(_SERIES)["rating"].shift(fill_value="").reindex(actions.index)
    # Some agencies leave a withdrawal's symbol blank, or repeat the last. Beside another symbol
    # the action is no withdrawal: Moody's gives it to ratings that it reinstates.
    repeats = (actions["rating"] == previous).to_numpy() & ~withdrawn & ~defaulted
    unmarked = is_withdrawal & (cells_that(actions["rating"], is_blank) | repeats)
    if unmarked.any():
        notes.add(
            f"{unmarked.sum():,} of the withdrawals have no symbol of their own, and were given NR "
            f"(first: line {actions.index[unmarked.argmax()]})."
        )
    for_default = (actions["action"] == _FOR_DEFAULT).to_numpy() & (withdrawn | unmarked)
    hidden = for_default & ~_endings(previous)[1]
    if hidden.any():
        notes.add(
            f"The action WD is a withdrawal for default, so {hidden.sum():,} of them that follow "
            f"no default were read as one (first: line {actions.index[hidden.argmax()]})."
        )
    return actions["rating"].mask(unmarked, "NR").mask(hidden, "D")


def _superseded_starts(actions: pd.DataFrame, notes: Notes) -> BoolArray:
    """The ratings at the start of disclosure that an action changed on that very day."""
    is_start = actions["action"] == _AT_THE_START
    days = [actions[name] for name in (*_SERIES, "day")]
    has_action = (~is_start).groupby(days, dropna=False).transform("any")
    superseded = np.asarray(is_start & has_action)
    notes.leave_out("changed on the day that disclosure began", actions.index[superseded])
    return superseded


def _handed_over(actions: pd.DataFrame, notes: Notes) -> BoolArray:
    """The withdrawals of one kind of rating, after which the obligor still has another.

    Moody's swaps its issuer rating for a family rating when an issuer falls out of investment
    grade. To end the history there would lose just that downgrade.
    """
    withdrawn = _endings(actions["rating"])[0]
    in_force = pd.Series(1.0 - withdrawn, actions.index)
    by_day = in_force.groupby([actions[name] for name in ("history", "day", "kind")]).min()
    is_rated = by_day.unstack("kind").groupby("history").ffill().eq(1).any(axis=1)
    days = pd.MultiIndex.from_frame(actions[["history", "day"]])
    handed_over = withdrawn & is_rated.reindex(days, fill_value=False).to_numpy()
    notes.leave_out("withdrawing one of an obligor's two ratings", actions.index[handed_over])
    return np.asarray(handed_over)
