"""How long an issuer keeps the value of a covariate.

A *link* here is the step from one of an issuer's pairs to its next.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label
from skctm.preprocessing._histories import Pairs, Runs
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import history_codes

Persistence: TypeAlias = dict[Label, FloatArray]
"""For each covariate, four totals over links: their number, their years, the change seen, and the
change expected if successive values were unrelated. Totals from separate data can be added."""

YEAR_AGO = "rating_a_year_ago"
"""A covariate that counting works out from the ids, if it is asked for."""
_YEAR_SLIP = 2.0  # months: a review so much early or late still comes a year after the last
ENOUGH_LINKS = 30  # with fewer, neither a half-life nor a clock is measured


class Successions(NamedTuple):
    """The steps from each pair to its issuer's next pair.

    `before` and `after` are the positions of the two pairs, and `years` is the time between their
    starts. `is_move` says whether they start in different states.
    """

    before: IntArray
    after: IntArray
    years: FloatArray
    is_move: BoolArray

    @classmethod
    def of(cls, X: pd.DataFrame, pairs: Observed[Pairs]) -> "Successions":
        """Find the successions among the pairs read from `X`; none unless every row has an id."""
        links = pairs.table.rows
        history = _history_of_pairs(X, pairs)
        order = np.lexsort([links.start, history])
        following = Runs(history[order]).following(order, -1)
        is_followed = (following >= 0) & (links.start[following] > links.start[order])
        before = order[is_followed]
        after = following[is_followed]
        months = pairs.months[links.start[after]] - pairs.months[links.start[before]]
        return cls(before, after, months / 12, links.origin[before] != links.origin[after])

    def first(self, n: int) -> "Successions":
        """Return at most the first `n` of them."""
        return Successions(self.before[:n], self.after[:n], self.years[:n], self.is_move[:n])


def _history_of_pairs(X: pd.DataFrame, pairs: Observed[Pairs]) -> IntArray:
    """Number each pair's history. Unless every row has an id, each pair is one of its own."""
    rows = pairs.table.rows.row
    if "id" in X.columns and X["id"].notna().all():
        return history_codes(X, ordered=False)[rows]
    return np.arange(len(rows))


def ratings_a_year_ago(X: pd.DataFrame, pairs: Observed[Pairs]) -> pd.Categorical:
    """Return for each pair the rating of its issuer's pair a year earlier, if there is one."""
    links = pairs.table.rows
    starts = pd.DataFrame(
        {
            "history": _history_of_pairs(X, pairs),
            "month": pairs.months[links.start],
            "state": links.origin,
        }
    ).sort_values("month", kind="stable")
    earlier = pd.merge_asof(
        starts.drop(columns="state"),
        starts.assign(month=starts["month"] + 12),
        on="month",
        by="history",
        direction="nearest",
        tolerance=_YEAR_SLIP,
    )
    codes = earlier["state"].set_axis(starts.index).sort_index().fillna(-1).astype(int)
    return pd.Categorical.from_codes(codes, pd.Index(pairs.states.names, dtype=object))


def persistence_of(successions: Successions, values: pd.DataFrame) -> Persistence:
    """Total how much each covariate changes from a pair to its issuer's next pair.

    `values` has a row for each pair and a column for each covariate.
    """
    n_links = len(successions.before)
    if not n_links:
        return {}
    persistence = {}
    for name, column in values.items():
        if column.dtype == float:
            seen, by_chance = _change_of_numbers(column.to_numpy(), successions)
        else:
            seen, by_chance = _change_of_categories(column, successions)
        means = np.array([1, successions.years.mean(), seen, by_chance])
        persistence[name] = means * n_links
    return persistence


def _change_of_numbers(values: FloatArray, successions: Successions) -> tuple[float, float]:
    """The mean squared change, and what it would be if successive values were unrelated."""
    earlier = values[successions.before]
    later = values[successions.after]
    is_known = ~np.isnan(later - earlier)
    if not is_known.all():
        earlier = earlier[is_known]
        later = later[is_known]
    if not len(later):
        return 0.0, 0.0
    return float(np.mean((later - earlier) ** 2)), float(later.var() + earlier.var())


def _change_of_categories(column: pd.Series, successions: Successions) -> tuple[float, float]:
    """The share that change, and what it would be if successive values were unrelated."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    n_categories = codes.max() + 1
    earlier = codes[successions.before]
    later = codes[successions.after]
    earlier_sizes = np.bincount(earlier, minlength=n_categories)
    later_sizes = np.bincount(later, minlength=n_categories)
    same_by_chance = earlier_sizes @ later_sizes / len(earlier) ** 2
    return float(np.mean(earlier != later)), float(1 - same_by_chance)


def half_life_of(sums: FloatArray | None) -> float:
    """Return the years in which a covariate's correlation with its earlier value halves.

    `sums` is one entry of a `Persistence`. Over one link, the correlation is 1 - (change seen /
    change by chance). The result is NaN if links are too few, infinite if the value never changes,
    and 0 if it changes at least as much as by chance.
    """
    if sums is None:
        return np.nan
    n_links, years, seen, by_chance = sums
    if n_links < ENOUGH_LINKS:
        return np.nan
    if seen == 0:
        return np.inf
    if seen < by_chance:
        halvings_per_link = -np.log2(1 - seen / by_chance)
        return float(years / n_links / halvings_per_link)
    return 0.0
