"""What happened to the issuers in some data, beside what a model said of each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray
from skctm.base import BaseTransitionModel, fitted_reading, in_order
from skctm.preprocessing import (
    Cells,
    Grid,
    Observations,
    Reading,
    TransitionCounts,
    as_pairs,
    column_names,
    count,
    date_ticks,
    is_last,
    is_pairs,
    known_rows,
    observations_of,
    with_dates,
)
from skctm.scale import States


@dataclass(frozen=True)
class Evidence:
    """The pairs that start in a rating, withdrawn ones too, and each one's predicted `chances`."""

    model: BaseTransitionModel
    X: Any
    reading: Reading
    """The scale, sampling, end and freq with which `X` was read."""
    data: Observations
    cells: Cells
    rows: pd.DataFrame
    chances: FloatArray
    dated: bool
    weighted: bool

    @classmethod
    def of(cls, model: Any, X: Any, start: Any, end: Any, freq: str, weight: Any) -> "Evidence":
        """Read the data as the model would, but to its own end."""
        reading, counts = fitted_reading(model), isinstance(X, TransitionCounts)
        if counts and not observations_of(X).sized:
            raise ValueError("These counts are shares of a row. Give the matrices' n_obs.")
        dated = observations_of(X).grid is not None if counts else "date" in column_names(X)
        X = with_dates(X, reading.horizon)
        if end is None and is_last(reading.end):
            end = None if counts or is_pairs(X) else "last"
        reading = replace(reading, end=end, freq=freq, by_period=False)
        data = count(X, replace(reading, covariates=None), weight)
        cells, rows = known_rows(*as_pairs(X, weight, reading), reading, withdrawn=True)
        kept = data.states.is_rating(cells.origin)
        if start is not None:
            kept &= _middles(rows) > _first_month(start, rows, dated)
        if not kept.any():
            raise ValueError(
                "No rated issuer is followed for a whole period. Check start and freq."
            )
        rows = rows[kept].reset_index(drop=True)
        asked = rows if dated else rows[rows.columns.difference(["date", "next_date"])]
        asked = asked if dated else asked.assign(horizon=cells.length[kept])
        chances = in_order(model.predict_proba(asked.drop(columns="next_rating")), model, len(rows))
        found = data, cells.take(kept), rows, chances, dated, weight is not None
        return cls(model, X, reading, *found)

    @property
    def states(self) -> States:
        """The model's states."""
        return self.data.states

    @property
    def observation(self) -> dict[str, Any]:
        """The keywords by which a public function reads `X` in the same way."""
        return {
            "scale": self.reading.scale,
            "sampling": self.reading.sampling,
            "end": self.reading.end,
        }

    @property
    def is_panel(self) -> bool:
        """Whether whole histories were given."""
        return not (isinstance(self.X, TransitionCounts) or is_pairs(self.X))

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Rating × state, with the withdrawn last."""
        states, cells = self.states, self.cells
        table = cells.matrix(states.n + 1)[states.ratings]
        found = pd.DataFrame(table, states.rating_index.rename("from"), list(states.labels))
        return found.rename_axis(columns="to").iloc[:, : states.n + bool(table[:, -1].any())]

    def expected(self, pairs: Any = True) -> FloatArray:
        """From × to: the counts that the model expects of some pairs."""
        total = np.zeros((self.states.n,) * 2)
        np.add.at(total, self.cells.origin, (self.cells.weight * pairs)[:, None] * self.chances)
        return total

    @cached_property
    def observed(self) -> Observations:
        """The pairs that are tested."""
        return replace(self.data.only(self.cells), grid=None, covariates=None)

    @cached_property
    def independent_years(self) -> float:
        """The number of equal years that would average the cycle as well as these do."""
        if not self.dated:
            return 1.0
        years = (_middles(self.rows) // 12).astype(np.int64)
        sizes = np.bincount(years - years.min(), self.cells.weight)
        return float(sizes.sum() ** 2 / (sizes**2).sum())

    @cached_property
    def overlap(self) -> float | None:
        """The share of the pairs that lie within the time that the model was fitted on."""
        counts = getattr(self.model, "counts_", None)
        if not self.dated or counts is None or (span := observations_of(counts).span) is None:
            return None
        middles = _middles(self.rows)
        inside = (middles > span[0]) & (middles < span[1])
        # A fit on pairs without dates spans only their length.
        undated = span[0] == 0 and middles.min() > 12_000
        return None if undated else float(np.average(inside, weights=self.cells.weight))


def _middles(rows: pd.DataFrame) -> FloatArray:
    """Each pair's middle, in months since year 0."""
    (start, stop), axis = date_ticks(rows["date"], rows["next_date"])
    months = axis.months()
    return np.asarray((months[start] + months[stop]) / 2)


def _first_month(start: Any, rows: pd.DataFrame, dated: bool) -> float:
    if not dated:
        raise ValueError("start needs dates, and these pairs have none. Leave it out.")
    return Grid(1, 0, date_ticks(rows["date"])[1].dated).period_of(start, "start") - 1.0
