"""Observed beside fitted upgrades, downgrades and defaults, and the gaps between them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc

from skctm._utils import FloatArray
from skctm.base._scoring import score_pairs
from skctm.matrix import dual_exponential
from skctm.preprocessing import Cells, Observations, TransitionCounts

OUTCOMES = ["upgrades", "downgrades", "defaults"]
# A gap matters if one side is this many times the other, and chance gives it this rarely in a fit.
_LARGE, _CHANCE = 1.5, 1e-3
# Against chance, a row of probabilities of unknown size counts as this many issuers.
_NOMINAL_ISSUERS = 1000.0


class Gap(NamedTuple):
    """An outcome of the ratings `first` to `last` that a fit misses."""

    outcome: int
    first: int
    last: int
    observed: float
    fitted: float


@dataclass(frozen=True)
class Balance:
    """The `observed` and `fitted` numbers of each outcome, as outcome × rating."""

    data: Observations
    observed: FloatArray
    fitted: FloatArray

    @classmethod
    def of(cls, data: Observations, observed: FloatArray, fitted: FloatArray) -> "Balance":
        """Sum two from × to tables of counts."""
        states = data.states
        sums = [
            (table * states.outcomes).sum(axis=2)[:, states.ratings] for table in (observed, fitted)
        ]
        return cls(data, *sums)

    @classmethod
    def of_generator(cls, data: Observations, generator: FloatArray, on_pairs: bool) -> "Balance":
        """Compare dated moves, if the data has them and the fit used them; else pairs."""
        if data.spells is not None and not on_pairs:
            years = data.spells.years.sum(axis=0)
            return cls.of(data, data.spells.moves.sum(axis=0), generator * years[:, None])
        if "intervals" in data.blocks and not on_pairs:
            return cls._of_reviews(data, generator)
        cells, n = data.whole_periods, len(generator)
        return cls.of(data, cells.matrix(n), _by_origin(cells, _chances(generator, cells)))

    @classmethod
    def _of_reviews(cls, data: Observations, generator: FloatArray) -> "Balance":
        """Moves are compared among survivors, and defaults with the hazard that all have run."""
        states, (intervals, exits, _) = data.states, data.likelihood_cells
        rated = states.is_rating(np.arange(states.n))
        stopped = generator * rated[:, None]
        seen = intervals.take(states.is_rating(intervals.target))
        moves = _chances(stopped, seen) * rated
        fitted = _by_origin(seen, moves / moves.sum(axis=1, keepdims=True).clip(1e-300))
        for cells in data.likelihood_cells:
            chances = _chances(stopped, cells)
            ends, alive = chances * ~rated, (chances @ rated).clip(1e-300)
            hazard = -np.log(alive) / ends.sum(axis=1).clip(1e-300)
            fitted += _by_origin(cells, ends * hazard.clip(0.0)[:, None])
        return cls.of(data, intervals.matrix(states.n) + exits.matrix(states.n), fitted)

    @classmethod
    def of_predictions(cls, model: Any, data: Observations) -> "Balance":
        """Compare the pairs with a model's own prediction for each."""
        cells, probabilities = score_pairs(model, TransitionCounts(data.only(data.whole_periods)))
        return cls.of(data, cells.matrix(data.states.n), _by_origin(cells, probabilities))

    def table(self) -> pd.DataFrame:
        """Rating × outcome and side: numbers of issuers or, if those are unknown, shares."""
        values = np.stack([self.observed, self.fitted], axis=1).reshape(-1, self.observed.shape[1])
        columns = pd.MultiIndex.from_product([OUTCOMES, ["observed", "fitted"]])
        table = pd.DataFrame(values.T, self.data.states.rating_index.rename("rating"), columns)
        return table.round(2 if self.data.sized else 5)

    def gaps(self) -> list[Gap]:
        """The gaps that are both large and beyond chance, the least likely first."""
        size = 1.0 if self.data.sized else _NOMINAL_ISSUERS
        # Good ratings have few defaults each, so theirs are also summed from the best down.
        observed, fitted = (
            size * np.vstack([side, side[-1].cumsum()]) for side in (self.observed, self.fitted)
        )
        large = (observed > _LARGE * fitted) | (fitted > _LARGE * observed)
        above = gammainc(observed.clip(1e-300), fitted)
        chance = 2 * np.where(observed > fitted, above, gammaincc(observed + 1, fitted))
        found = np.argwhere(large & (chance * chance.size < _CHANCE)).tolist()
        gaps = []
        for row, rating in sorted(found, key=lambda cell: (chance[*cell], cell)):
            first = rating if row < len(OUTCOMES) else 0
            gaps.append(
                Gap(
                    min(row, 2),
                    first,
                    rating,
                    observed[row, rating] / size,
                    fitted[row, rating] / size,
                )
            )
        return gaps


def _chances(generator: FloatArray, cells: Cells) -> FloatArray:
    """Each cell's row of the matrix for its length."""
    n, (lengths, length) = len(generator), np.unique(cells.length, return_inverse=True)
    keys, row = np.unique(length * n + cells.origin, return_inverse=True)
    if not len(keys):
        return np.zeros((0, n))
    rows = dual_exponential(generator, lengths[keys // n], starts=keys % n)
    return np.asarray(rows[row, 0, 0])


def _by_origin(cells: Cells, rows: FloatArray) -> FloatArray:
    """From × to: the weighted sum of a row for each cell."""
    total = np.zeros((rows.shape[1],) * 2)
    np.add.at(total, cells.origin, cells.weight[:, None] * rows)
    return total
