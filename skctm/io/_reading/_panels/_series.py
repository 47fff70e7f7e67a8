"""Noticing several series mixed under one id: agencies, currencies, terms or instruments.

Mixed series make ratings *swing*: a move is undone by the next row, or two ratings *clash* on one
day. A *key* is a column that tells the series apart, so that splitting by it ends the swings. A
*link* is a pair of consecutive rows of one history.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct
from skctm.io._reading._numbers import is_number
from skctm.io._reading._panels._contents import sample_texts
from skctm.io._reading._panels._links import Sample, codes_in
from skctm.scale import RatingScale, states_of

_ROLES = ("id", "date", "rating", "agency", "outlook", "end_date")
_VALUES_TO_SEE = 50  # of a column, which show whether it holds amounts
_FEWEST_SWINGS = 2  # one alone is no pattern
_MOST_SWINGS_LEFT = 0.35  # a key must remove about two thirds of the swings for each link
_FEWEST_LINKS_LEFT = 0.4  # with a smaller share, it ends the swings by cutting histories to bits
_MANY_CLASHES = 0.1  # of the links: so many on one day are series, whatever else the key says
_FEWEST_MOVES = 8  # so many go one way by chance less than once in a hundred times
_NEARLY_ALWAYS = 0.9  # a rating that is given anew may be above or below the last
_SOME_SHARED = 0.1  # of a key's values: the commonest codes recur, while ids never do
_FEWEST_LINKS = 30  # with fewer, the moves may predict a key by chance
_RESTATING_SHARE = 0.995  # of a key's cells: all that follow from the move, but for a few slips


class _Histories(NamedTuple):
    """Rated rows, in order of history and date.

    For each row, `history` and `day` are codes for its history and date, and `level` is its rating
    as a number.
    """

    history: IntArray
    day: IntArray
    level: FloatArray
    is_ordered: bool
    """Whether the levels are places on a scale, and not mere labels."""

    @property
    def is_link(self) -> BoolArray:
        """For each row but the first, whether it continues the history of the row before."""
        return ~_changes(self.history)

    def split_by(self, key: IntArray) -> "_Histories":
        """Split each history into one for each value of `key`, which has a code for each row."""
        order = np.lexsort([key, self.history])
        series = self.history * len(key) + key
        return _Histories(series[order], self.day[order], self.level[order], self.is_ordered)


class _Swings(NamedTuple):
    """The total swing in some histories (see `_count_swings`), and their number of links."""

    total: float
    n_links: int

    @property
    def rate(self) -> float:
        return self.total / self.n_links


def note_series(
    table: pd.DataFrame, ids: list[str], scale: RatingScale | None, notes: Notes
) -> None:
    """Add a note if splitting the histories by some column would remove most of the swings.

    `ids` names the file's id columns.
    """
    names = [name for name in table.columns if name not in (*_ROLES, *ids)]
    names = [name for name in names if not _holds_amounts(table[name])]
    if not names:
        return
    rows, histories = _sample_histories(table, scale)
    swings = _count_swings(histories)
    if swings.total < _FEWEST_SWINGS:
        return

    rates = {}
    for name in names:
        rate = _rate_in_series(histories, codes_in(table[name], rows), swings)
        if rate is not None:
            rates[name] = rate
    if not rates:
        return
    best = min(rates, key=lambda name: rates[name])
    share_removed = 1 - rates[best] * swings.n_links / swings.total
    notes.add(
        f"Ratings swing back and forth, and {share_removed:.0%} of that vanishes if {best!r} "
        "tells separate ratings of one issuer apart. As read, those swings count as moves. To "
        f"keep the series apart, pass id={[*ids, best]!r}; to keep one, use where=."
    )


def _holds_amounts(column: pd.Series) -> bool:
    """Whether a sample of a column has a number that is more than digits, such as 1.5 or -2."""
    texts = sample_texts(column)[:_VALUES_TO_SEE]
    return any(is_number(text) and not text.isdigit() for text in texts)


def _sample_histories(
    table: pd.DataFrame, scale: RatingScale | None
) -> tuple[IntArray, _Histories]:
    """Sample whole histories. Return their rated rows' positions in `table`, and those rows."""
    keys = [table[name] for name in ("id", "agency") if name in table]
    sample = Sample.of(keys, table["date"])
    level = _levels(table["rating"].iloc[sample.rows], scale)
    is_rated = ~np.isnan(level)
    rows = sample.rows[is_rated]
    day, _ = pd.factorize(table["date"].iloc[rows])
    is_ordered = scale is not None
    return rows, _Histories(sample.history[is_rated], day, level[is_rated], is_ordered)


def _levels(ratings: pd.Series, scale: RatingScale | None) -> FloatArray:
    """Return each rating's position on the scale, or NaN for a cell that is not a rating.

    Without a scale, each distinct grade gets an arbitrary number.
    """
    codes, texts = distinct(ratings)
    places: IntArray
    if scale is None:
        places = np.arange(len(texts))
        is_rating = np.array([bool(text) for text in texts], dtype=bool)
    else:
        states = states_of(scale)
        places = states.codes(texts)
        is_rating = (places >= 0) & states.is_rating(places)
    return np.where(is_rating, places, np.nan)[codes]


def _changes(codes: IntArray) -> BoolArray:
    """For each row but the first, whether it differs from the row before."""
    return np.asarray(codes[1:] != codes[:-1])


def _count_swings(histories: _Histories) -> _Swings:
    """Total the notches that the next move takes back, plus one for each clash on one day.

    If the grades have no order, each return to the previous grade counts as one notch.
    """
    is_link = histories.is_link
    steps = np.where(is_link, np.diff(histories.level), 0)
    earlier = steps[:-1]
    later = steps[1:]
    if histories.is_ordered:
        turns_round = earlier * later < 0
        notches_back = np.minimum(np.abs(earlier), np.abs(later))
        taken_back = notches_back[turns_round].sum()
    else:
        taken_back = np.count_nonzero((later == -earlier) & (later != 0))
    on_one_day = ~_changes(histories.day)
    n_clashes = np.count_nonzero(steps[on_one_day])
    return _Swings(float(taken_back + n_clashes), int(is_link.sum()))


def _rate_in_series(histories: _Histories, key: IntArray, swings: _Swings) -> float | None:
    """Return the swings per link after splitting by `key`, or None if it separates no series.

    `swings` is the count before the split.
    """
    switches = histories.is_link & _changes(key)
    if not switches.any():
        return None
    series = histories.split_by(key)
    left = _count_swings(series)
    if left.n_links < _FEWEST_LINKS_LEFT * swings.n_links:
        return None
    if left.rate > _MOST_SWINGS_LEFT * swings.total / swings.n_links:
        return None

    # A key that changes for good, as a new analyst does, has no series side by side.
    n_new_series = len(np.unique(series.history)) - len(np.unique(histories.history))
    n_returns = switches.sum() - n_new_series
    n_clashes = (switches & ~_changes(histories.day)).sum()
    if n_returns + n_clashes == 0:
        return None

    if _gives_direction(histories, key) or _gives_rating(histories, key):
        return None
    often_clashes = n_clashes > _MANY_CLASHES * swings.n_links
    if not often_clashes and _follows_from_moves(histories, key):
        return None
    return left.rate


def _gives_direction(histories: _Histories, key: IntArray) -> bool:
    """Whether a key just says which way each move went, as "upgrade" and "downgrade" do.

    A column of agencies also predicts the direction, if one agency always rates lower. But moves
    between two rows of one agency go either way, so moves under an unchanged key are tested too.
    """
    direction = np.where(histories.is_link, np.sign(np.diff(histories.level)), 0)
    moved = direction != 0
    moved_under_same_key = moved & ~_changes(key)
    if moved_under_same_key.sum() < _FEWEST_MOVES:
        return False
    key_after = key[1:]
    usual_direction = np.sign(np.bincount(key_after, direction))
    as_usual = direction == usual_direction[key_after]
    least_share = min(as_usual[moved].mean(), as_usual[moved_under_same_key].mean())
    return bool(least_share >= _NEARLY_ALWAYS)


def _gives_rating(histories: _Histories, key: IntArray) -> bool:
    """Whether a key that many histories share fixes the rating, as days past due fix a bucket.

    To split by it would leave no moves at all. An instrument's code may fix a rating too, but it
    belongs to one history.
    """
    rows = pd.DataFrame({"key": key, "level": histories.level, "history": histories.history})
    is_followed = np.append(histories.is_link, False)  # a last row may be an exit, under any key
    by_key = rows[is_followed].groupby("key").nunique()
    is_shared = (by_key["history"] > 1).to_numpy()
    return bool((by_key["level"] == 1).all() and is_shared.mean() > _SOME_SHARED)


def _follows_from_moves(histories: _Histories, key: IntArray) -> bool:
    """Whether a column only restates the rating or the last move, as "downgrade" does."""
    level = histories.level
    neighbours = pd.DataFrame({"from": level[:-1], "to": level[1:], "key": key[1:]})
    links = neighbours[histories.is_link]
    if len(links) < _FEWEST_LINKS:
        return False
    n_with_likeliest_key = links.value_counts().groupby(level=["from", "to"]).max().sum()
    if n_with_likeliest_key < _RESTATING_SHARE * len(links):
        return False
    # The moves also predict the key if two agencies take turns and always differ. But then no
    # rating stays, and the key has just two values, both of which occur in later rows.
    n_values = np.ptp(key) + 1
    has_stays = (links["from"] == links["to"]).any()
    has_value_for_first_rows = links["key"].nunique() != n_values
    return bool(has_stays or has_value_for_first_rows or n_values > 2)
