"""The sufficient statistics that every estimator fits from."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted, listing
from skctm.preprocessing._calendar import Grid
from skctm.preprocessing._columns import as_ratings, carry_scale
from skctm.preprocessing._tally import tally
from skctm.scale import RatingScale, ScaleLike, resolve_scale


class Cells(NamedTuple):
    """Distinct pairs. A target of len(scale) is a withdrawal; `group` indexes covariate values."""

    origin: IntArray
    target: IntArray
    length: FloatArray
    period: IntArray
    group: IntArray
    weight: FloatArray

    def take(self, rows: Any) -> "Cells":
        """Some of the cells."""
        return Cells(*(column[rows] for column in self))

    def merged(self) -> "Cells":
        """The same observations with equal cells summed, in a fixed order."""
        lengths, length = np.unique(self.length, return_inverse=True)
        periods, period = np.unique(self.period, return_inverse=True)
        keys = [period, self.group, length, self.origin, self.target]
        (period, group, length, origin, target), weight = tally(keys, self.weight)
        return Cells(origin, target, lengths[length], periods[period], group, weight)


class Spells(NamedTuple):
    """Event histories: the moves and years at risk in each period."""

    period: IntArray
    moves: FloatArray
    years: FloatArray

    def merged(self) -> "Spells":
        """The same observations with equal periods summed."""
        periods = np.unique(self.period)
        member = (periods[:, None] == self.period).astype(float)
        return Spells(periods, np.tensordot(member, self.moves, 1), member @ self.years)


@dataclass(frozen=True, eq=False, repr=False)
class TransitionCounts:
    """The distinct observations in a panel, with their weights. Made by `count_transitions`.

    Every estimator fits from these alone. Counts of separate issuers add with ``+``.

    Attributes
    ----------
    scale : RatingScale
        The scale that the ratings were read on.
    sampling : {"events", "snapshots"}
        How the histories were observed. Pairs and matrices are snapshots.

    Examples
    --------
    >>> from skctm.preprocessing import count_transitions
    >>> panel = pd.DataFrame({"id": 1, "date": [0, 1, 2], "rating": ["A", "A", "BBB"]})
    >>> counts = count_transitions(panel)
    >>> (counts + counts).table
      from   to  length  weight
    0    A    A     1.0     2.0
    1    A  BBB     1.0     2.0
    """

    scale: RatingScale
    sampling: str
    _cells: Cells
    _spells: Spells | None = None
    _grid: Grid | None = None  # set where the counts are kept by period
    _covariates: pd.DataFrame | None = None
    _source: str = "a panel"
    _sized: bool = True  # false where the weights are shares of a row, not numbers of issuers
    _span: tuple[float, float] | None = None  # first and last time, in months since year 0
    _report: dict[str, int] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The pairs: `from`, `to`, `length` in years, any `period` and covariates, and `weight`.

        For event histories these are the pairs between period ends.
        """
        cells, labels = self._cells, pd.Index(self.scale._labels)
        table = pd.DataFrame(
            {"from": labels[cells.origin], "to": labels[cells.target], "length": cells.length}
        )
        if self._grid is not None:
            table["period"] = self._grid.labels(cells.period)
        if self._covariates is not None:
            values = self._covariates.iloc[cells.group].reset_index(drop=True)
            table = pd.concat([table, values], axis=1)
        return table.assign(weight=cells.weight)

    @property
    def moves(self) -> pd.DataFrame | None:
        """For event histories, the number of moves from each rating to each other state."""
        if self._spells is None:
            return None
        return labelled(self._spells.moves.sum(axis=0), self.scale)

    @property
    def years_at_risk(self) -> pd.Series | None:
        """For event histories, the issuer-years spent in each state."""
        if self._spells is None:
            return None
        states = pd.Index(self.scale.states, name="rating")
        return pd.Series(self._spells.years.sum(axis=0), states, name="years_at_risk")

    def __repr__(self) -> str:
        facts = [counted(self._known().weight.sum(), "pair")]
        if self._spells is not None:
            facts.append(counted(self._spells.moves.sum(), "move"))
            facts.append(f"{self._spells.years.sum():,.2f} years at risk")
        return f"TransitionCounts({self.sampling}, {len(self.scale)} states, {', '.join(facts)})"

    def __add__(self, other: "TransitionCounts") -> "TransitionCounts":
        if not isinstance(other, TransitionCounts):
            return NotImplemented
        for remedy, one, another in [
            ("scale", self.scale.states, other.scale.states),
            ("sampling", self.sampling, other.sampling),
            ("by_period and freq", self._grid, other._grid),
            ("covariates", self._covariate_names, other._covariate_names),
            ("n_obs", self._sized, other._sized),
        ]:
            if one != another:
                raise ValueError(
                    f"These counts cannot be added: one has {one!r} and the other {another!r}. "
                    f"Count both with the same {remedy}."
                )
        theirs, covariates = other._cells, None
        if self._covariates is not None:
            theirs = theirs._replace(group=theirs.group + len(self._covariates))
            covariates = pd.concat([self._covariates, other._covariates], ignore_index=True)
        cells = Cells(*_joined(self._cells, theirs))
        if covariates is not None:
            group, covariates = distinct_rows(covariates)
            cells = cells._replace(group=group[cells.group])
        spells = None
        if self._spells is not None and other._spells is not None:
            spells = Spells(*_joined(self._spells, other._spells))
        ends = [*(self._span or ()), *(other._span or ())]
        return replace(
            self,
            _cells=cells.merged(),
            _spells=spells and spells.merged(),
            _covariates=covariates,
            _span=(min(ends), max(ends)) if ends else None,
            _report=dict(Counter(self._report) + Counter(other._report)),
        )

    def __radd__(self, other: int) -> "TransitionCounts":
        return self if other == 0 else NotImplemented  # so that sum() works

    @property
    def _covariate_names(self) -> list[str]:
        return [] if self._covariates is None else list(self._covariates.columns)

    def _known(self) -> Cells:
        """The pairs whose outcome is known: all but the withdrawn."""
        return self._cells.take(self._cells.target < len(self.scale))

    def _as_matrix(self, cells: Cells) -> FloatArray:
        """Sum some known pairs by origin and target."""
        n = len(self.scale)
        flat = np.bincount(cells.origin * n + cells.target, cells.weight, n * n)
        return flat.reshape(n, n).astype(float)

    def _as_pairs(self) -> tuple[pd.DataFrame, FloatArray]:
        """The cells as a table of pairs dated in years, and the weight of each."""
        cells = self._cells
        stop = cells.length
        if self._grid is not None:
            stop = replace(self._grid, dated=False).times(cells.period)
        pairs = pd.DataFrame(
            {
                "date": stop - cells.length,
                "rating": as_ratings(cells.origin, self.scale),
                "next_date": stop,
                "next_rating": as_ratings(cells.target, self.scale),
            }
        )
        if self._covariates is not None:
            values = self._covariates.iloc[cells.group].reset_index(drop=True)
            pairs = pd.concat([pairs, values], axis=1)
        return carry_scale(pairs, self.scale), cells.weight

    def _on_scale(self, scale: ScaleLike) -> "TransitionCounts":
        """Pool the states into those of another scale."""
        if isinstance(scale, str) and scale == "auto":
            return self
        scale = resolve_scale(scale, self.scale.states)
        if scale.states == self.scale.states:
            return replace(self, scale=scale)
        code = np.append(scale._codes(self.scale.ratings), len(scale))
        unplaced = (code[:-1] < 0) | (code[:-1] >= len(scale.ratings))
        if self.scale.default is not None:
            code = np.insert(code, -1, len(scale) - 1)
        if unplaced.any() or (self.scale.default is not None and scale.default is None):
            lost = np.array(self.scale.ratings, dtype=object)[unplaced].tolist()
            raise ValueError(
                f"The scale has no place for {listing(lost or [self.scale.default])}. "
                "Pass a RatingScale whose aliases say where each state goes."
            )
        cells = self._cells._replace(
            origin=code[self._cells.origin], target=code[self._cells.target]
        )
        spells = self._spells
        if spells is not None:
            member = np.eye(len(scale))[code[:-1]]
            moves = member.T @ spells.moves @ member * (1 - np.eye(len(scale)))
            spells = Spells(spells.period, moves, spells.years @ member)
        return replace(self, scale=scale, _cells=cells.merged(), _spells=spells)


def _joined(first: Any, second: Any) -> list[Any]:
    return [np.concatenate(columns) for columns in zip(first, second, strict=True)]


def labelled(matrix: FloatArray, scale: RatingScale) -> pd.DataFrame:
    """Put a scale's states on a square matrix."""
    states = scale._index
    return pd.DataFrame(matrix, states.rename("from"), states.rename("to"), copy=True)


def distinct_rows(table: pd.DataFrame) -> tuple[IntArray, pd.DataFrame]:
    """Each row's position among the table's distinct rows, and those rows."""
    groups = table.groupby(list(table.columns), dropna=False, observed=True).ngroup().to_numpy()
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return group, table.iloc[first].reset_index(drop=True)


def known_pairs(counts: TransitionCounts) -> Cells:
    """The pairs whose outcome is known, of which there must be some."""
    return require_pairs(counts._known())


def require_pairs(cells: Cells) -> Cells:
    """Refuse an empty set of pairs."""
    if not len(cells.weight):
        raise ValueError(
            "X has no transitions: no issuer is rated at both ends of a whole period. Check that "
            'ids repeat across dates. If each rating holds until the next, pass sampling="events" '
            "and an end at least one period later."
        )
    return cells
