"""Several series in one history: agencies, currencies, terms or instruments.

Mixed, they make ratings swing back and forth. A column that tells them apart ends that.
"""

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, sample_rows
from skctm.io._reading._numbers import is_number
from skctm.io._reading._panels._links import Sample, codes_in
from skctm.scale import RatingScale, states_of

_ROLES = ("id", "date", "rating", "agency", "outlook", "end_date")
# A key leaves no more than this share of the swings.
_LEFT = 0.35
_FEWEST_MOVES = 8  # so many go one way by chance less than once in a hundred times
_NEARLY_ALWAYS = 0.9  # a rating that is given anew may be above or below the last


def note_series(
    table: pd.DataFrame, ids: list[str], scale: RatingScale | None, notes: Notes
) -> None:
    """Name the column, if any, that splits issuers' rows into series that hardly swing."""
    names = [name for name in table.columns if name not in (*_ROLES, *ids)]
    names = [name for name in names if not _holds_amounts(table[name])]
    if not names:
        return
    sample = Sample.of([table[key] for key in ("id", "agency") if key in table], table["date"])
    level = _levels(table["rating"].iloc[sample.rows], scale)
    rated = ~np.isnan(level)
    rows, history, level = sample.rows[rated], sample.history[rated], level[rated]
    day = pd.factorize(table["date"].iloc[rows])[0]
    ordered = scale is not None
    swings, links = _swings(history, day, level, ordered)
    found = {}
    for name in names if swings >= 2 else ():
        key = codes_in(table[name], rows)
        if not np.diff(key)[history[1:] == history[:-1]].any():  # it splits no history
            continue
        order = np.lexsort([key, history])
        series = (history * len(rows) + key)[order]
        left, kept = _swings(series, day[order], level[order], ordered)
        n_series, same = len(np.unique(series)), history[1:] == history[:-1]
        # A key that changes for good, as a new analyst does, has no series side by side.
        returns = (same & (key[1:] != key[:-1])).sum() - (n_series - len(np.unique(history)))
        clashes = (same & (day[1:] == day[:-1]) & (key[1:] != key[:-1])).sum()
        if kept < 0.4 * links or left / kept > _LEFT * swings / links or not returns + clashes:
            continue
        if _gives_direction(key, history, level):
            continue
        if clashes > 0.1 * links or not _follows_from_moves(key, history, level):
            found[name] = left / kept
    if found:
        name = min(found, key=found.__getitem__)
        notes.add(
            f"Ratings swing back and forth, and {1 - found[name] * links / swings:.0%} of that "
            f"vanishes if {name!r} tells separate ratings of one issuer apart. As read, those "
            f"swings count as moves. To keep the series apart, pass id={[*ids, name]!r}; to keep "
            "one, use where=."
        )


def _holds_amounts(column: pd.Series) -> bool:
    texts = distinct(sample_rows(column))[1]
    return any(is_number(text) and not text.isdigit() for text in texts[:50])


def _levels(ratings: pd.Series, scale: RatingScale | None) -> FloatArray:
    """Each rating's place on the scale, or any number for a grade of unknown order."""
    codes, texts = distinct(ratings)
    if scale is None:
        return np.where([bool(text) for text in texts], np.arange(len(texts)), np.nan)[codes]
    places = states_of(scale).codes(texts)
    return np.where((places >= 0) & states_of(scale).is_rating(places), places, np.nan)[codes]


def _swings(
    history: IntArray, day: IntArray, level: FloatArray, ordered: bool
) -> tuple[float, int]:
    """The steps that the next row takes back, and the clashes on one day; and the links."""
    same = history[1:] == history[:-1]
    step = np.diff(level) * same
    if ordered:
        back = np.minimum(np.abs(step[1:]), np.abs(step[:-1])) * (step[1:] * step[:-1] < 0)
    else:
        back = (step[1:] == -step[:-1]) & (step[1:] != 0)
    return float(back.sum() + np.count_nonzero(step[day[1:] == day[:-1]])), int(same.sum())


def _gives_direction(key: IntArray, history: IntArray, level: FloatArray) -> bool:
    """Whether a column says which way each move went, as "upgrade" and "downgrade" do.

    So does the agency, where one always rates lower. But its own moves go either way.
    """
    step = np.sign(np.diff(level)) * (history[1:] == history[:-1])
    usual_step = np.sign(np.bincount(key[1:], step))
    as_usual = step == usual_step[key[1:]]
    moved = step != 0
    moved_again = moved & (key[1:] == key[:-1])
    if moved_again.sum() < _FEWEST_MOVES:
        return False
    return bool(min(as_usual[moved].mean(), as_usual[moved_again].mean()) >= _NEARLY_ALWAYS)


def _follows_from_moves(key: IntArray, history: IntArray, level: FloatArray) -> bool:
    """Whether a column only restates the rating or the last move, as "downgrade" does."""
    later = np.append(False, history[1:] == history[:-1])
    moves = pd.DataFrame({"from": np.roll(level, 1), "to": level, "key": key})[later]
    if len(moves) < 30:
        return False
    counts = moves.value_counts()
    likeliest = counts.groupby(level=["from", "to"]).max()
    # Two agencies that take turns and always differ look the same, but for having no quiet rows.
    quiet = (moves["from"] == moves["to"]).any() or moves["key"].nunique() != np.ptp(key) + 1
    return bool(likeliest.sum() >= 0.995 * len(moves) and (quiet or np.ptp(key) > 1))
