"""Observed beside fitted upgrades, downgrades and defaults, and the gaps between them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc

from skctm._utils import TINY, BoolArray, FloatArray, Model
from skctm.base._scoring import score_pairs
from skctm.matrix import dual_exponential
from skctm.preprocessing import Cells, Observations, TransitionCounts

OUTCOMES = ["upgrades", "downgrades", "defaults"]
_DEFAULTS = OUTCOMES.index("defaults")
# A gap matters if one side is more than this many times the other,
_LARGE_RATIO = 1.5
# and if chance would give such a gap, anywhere in the table, in under this share of fits.
_FALSE_ALARM_RATE = 1e-3
# Against chance, a row of probabilities of unknown size counts as this many issuers.
_NOMINAL_ISSUERS = 1000.0


class Gap(NamedTuple):
    """A mismatch between the observed and the fitted number of one outcome.

    The numbers are summed over the ratings with the codes `first` to `last`, inclusive.
    """

    outcome: int
    """The outcome's position in `OUTCOMES`."""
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
        """Sum observed and fitted counts, each from × to, into outcomes by starting rating."""
        states = data.states

        def by_outcome(counts: FloatArray) -> FloatArray:
            by_state = (counts * states.outcomes).sum(axis=2)
            return np.asarray(by_state[:, states.ratings])

        return cls(data, by_outcome(observed), by_outcome(fitted))

    @classmethod
    def of_generator(cls, data: Observations, generator: FloatArray, on_pairs: bool) -> "Balance":
        """Compare the data with the counts that a generator predicts.

        Dated moves or reviews are compared where the data has them. Otherwise, or if `on_pairs`
        says that the fit used only pairs, the pairs are compared.
        """
        if data.spells is not None and not on_pairs:
            moves = data.spells.moves.sum(axis=0)
            years = data.spells.years.sum(axis=0)
            return cls.of(data, observed=moves, fitted=generator * years[:, None])
        if "intervals" in data.blocks and not on_pairs:
            return cls._of_reviews(data, generator)
        cells = data.whole_periods
        fitted = _by_origin(cells, _probabilities(generator, cells))
        return cls.of(data, cells.matrix(len(generator)), fitted)

    @classmethod
    def _of_reviews(cls, data: Observations, generator: FloatArray) -> "Balance":
        """Compare reviews, in which ratings are seen at intervals but defaults and exits are dated.

        Moves between ratings are predicted for the intervals that end in a rating, given that they
        do. Defaults and exits are predicted from the cumulative hazard of all intervals.
        """
        states = data.states
        intervals, exact_exits, survivals = data.likelihood_cells
        is_rating = states.is_rating(np.arange(states.n))
        stopped = generator * is_rating[:, None]

        survivors = intervals.take(states.is_rating(intervals.target))
        fitted = _moves_among_survivors(stopped, survivors, is_rating)
        for cells in (intervals, exact_exits, survivals):
            fitted += _ends_by_hazard(stopped, cells, is_rating)
        observed = intervals.matrix(states.n) + exact_exits.matrix(states.n)
        return cls.of(data, observed, fitted)

    @classmethod
    def of_predictions(cls, model: Model, data: Observations) -> "Balance":
        """Compare the pairs with a model's own prediction for each."""
        pairs = TransitionCounts(data.only(data.whole_periods))
        cells, probabilities = score_pairs(model, pairs)
        return cls.of(data, cells.matrix(data.states.n), _by_origin(cells, probabilities))

    def table(self) -> pd.DataFrame:
        """Tabulate each rating's observed and fitted outcomes, in issuers or else in shares."""
        ratings = self.data.states.rating_index.rename("rating")
        columns = pd.MultiIndex.from_product([OUTCOMES, ["observed", "fitted"]])
        by_outcome_and_side = np.stack([self.observed, self.fitted], axis=1)
        values = by_outcome_and_side.reshape(len(columns), len(ratings)).T
        decimals = 2 if self.data.sized else 5
        return pd.DataFrame(values, index=ratings, columns=columns).round(decimals)

    def gaps(self) -> list[Gap]:
        """The gaps that are both large and beyond chance, the least likely first."""
        size = 1.0 if self.data.sized else _NOMINAL_ISSUERS
        observed = size * _with_summed_defaults(self.observed)
        fitted = size * _with_summed_defaults(self.fitted)

        is_large = (observed > _LARGE_RATIO * fitted) | (fitted > _LARGE_RATIO * observed)
        p_values = _poisson_p_values(observed, fitted)
        is_beyond_chance = p_values * p_values.size < _FALSE_ALARM_RATE  # Bonferroni's rule
        cells = np.argwhere(is_large & is_beyond_chance).tolist()
        cells.sort(key=lambda cell: (p_values[*cell], cell))

        gaps = []
        for row, rating in cells:
            is_summed = row == len(OUTCOMES)
            gap = Gap(
                outcome=_DEFAULTS if is_summed else row,
                first=0 if is_summed else rating,
                last=rating,
                observed=observed[row, rating] / size,
                fitted=fitted[row, rating] / size,
            )
            gaps.append(gap)
        return gaps


def _with_summed_defaults(by_outcome: FloatArray) -> FloatArray:
    """Append a row of cumulative defaults, from the best rating down, to outcome × rating.

    Good ratings have too few defaults each to show a gap, but their sum may show one.
    """
    return np.vstack([by_outcome, by_outcome[_DEFAULTS].cumsum()])


def _poisson_p_values(observed: FloatArray, fitted: FloatArray) -> FloatArray:
    """Return two-sided p-values: twice the Poisson tail from `observed`, with mean `fitted`."""
    as_many = gammainc(observed.clip(TINY), fitted)
    as_few = gammaincc(observed + 1, fitted)
    one_sided: FloatArray = np.where(observed > fitted, as_many, as_few)
    return 2 * one_sided


def _moves_among_survivors(generator: FloatArray, cells: Cells, is_rating: BoolArray) -> FloatArray:
    """From × to: the fitted counts of intervals, given that each ends in a rating."""
    probabilities = _probabilities(generator, cells) * is_rating
    survival = probabilities.sum(axis=1, keepdims=True).clip(TINY)
    return _by_origin(cells, probabilities / survival)


def _ends_by_hazard(generator: FloatArray, cells: Cells, is_rating: BoolArray) -> FloatArray:
    """Return the fitted numbers of defaults and exits, as from × to.

    Each interval adds its cumulative hazard, -ln(survival), split between default and the exits in
    proportion to their probabilities.
    """
    probabilities = _probabilities(generator, cells)
    ends = probabilities * ~is_rating
    survival = (probabilities @ is_rating).clip(TINY)
    hazard_per_end = -np.log(survival) / ends.sum(axis=1).clip(TINY)
    return _by_origin(cells, ends * hazard_per_end.clip(0.0)[:, None])


def _probabilities(generator: FloatArray, cells: Cells) -> FloatArray:
    """Return exp(G · length)[origin] for each cell, as cell × state, computing repeats once."""
    n_states = len(generator)
    lengths, length_of_cell = np.unique(cells.length, return_inverse=True)
    keys, key_of_cell = np.unique(length_of_cell * n_states + cells.origin, return_inverse=True)
    if not len(keys):
        return np.zeros((0, n_states))
    length_of_key, origins = np.divmod(keys, n_states)
    duals = dual_exponential(generator, lengths[length_of_key], starts=origins)
    return np.asarray(duals[key_of_cell, 0, 0])


def _by_origin(cells: Cells, rows: FloatArray) -> FloatArray:
    """Weight `rows` (cell × state) by the cells' weights, and sum them by origin as from × to."""
    n_states = rows.shape[1]
    total = np.zeros((n_states, n_states))
    np.add.at(total, cells.origin, cells.weight[:, None] * rows)
    return total
