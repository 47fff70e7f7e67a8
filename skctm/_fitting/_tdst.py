"""A family of TDST generators: where its knots go, and the search for its best member.

A *knot* is a rating whose rate is a parameter, and the *clock* is the time change. See
`_tdst_generators` for the model and the order of the parameters.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import xlogy

from skctm._fitting._knots import knot_positions, knots_among, movers_of
from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._sideways import SidewaysRates
from skctm._fitting._tdst_generators import FIXED_GAMMA, TDSTGenerators
from skctm._utils import TINY, BoolArray, FloatArray, Label
from skctm.matrix import (
    eigenbasis,
    is_well_scaled,
    transitions_by_eigenvalues,
)
from skctm.scale import RatingScale, states_of

MAX_STEP = 2.0  # in logs: one step of a search changes no rate by more than e²
_MOST_STATES = 64  # a fit's work grows steeply with the states

# The limits of a search, so wide that beyond them the generator hardly changes.
_LOG_RATE_LIMITS = (-30, 12)  # offsets from the log of the typical rate
_LOG_BETA_LIMITS = (-16, 16)  # offsets from that log too
_LOG_ONE_MINUS_GAMMA_LIMITS = (-14, 5)

# The first guess. It decides only where the search starts.
# Each rating gets this share of the mean years per rating as extra data, at the typical rate.
_POOLED_SHARE = 0.002
_POOLED_MIX = np.array([[0.5], [0.5], [1e-3]])  # those moves go up and down alike, and rarely jump
_FIRST_GAMMA = 0.6
_LOG_RISE_ON_CLOCK = 0.35  # a clock merges steps into one move, so H is faster than the moves seen

# On random tables, a second peak was only found past this divergence for each observation.
_POOR_DIVERGENCE = 0.025
# The second search starts with ln β lower by this: longer jumps, where a rival peak tends to be.
_RIVAL_LOG_BETA_DROP = 3
# It must gain this much for each observation, or it has only found the first peak again.
_LEAST_RIVAL_GAIN = 1e-6


@dataclass(frozen=True)
class TDSTFamily(TDSTGenerators):
    """The generators of one shape, with the means to fit them."""

    @classmethod
    def build(
        cls,
        scale: RatingScale,
        time_change: str | None,
        knots: str | Collection[Label] | None,
        jump_to_default: bool = False,
        occupied: BoolArray | None = None,
    ) -> "TDSTFamily":
        """Build the family for a scale, placing the knots of each kind of rate.

        `occupied` marks the states that have data. If it is given, knots on which no occupied
        rating depends are left out. If not, the family has no rates of exits or cures.
        """
        if len(scale) > _MOST_STATES:
            raise ValueError(
                f"TDST takes at most {_MOST_STATES} states, not {len(scale)}. Use a coarser scale."
            )
        positions = knot_positions(knots, scale)
        movers = movers_of(scale)
        up = knots_among(movers.up, positions, occupied)
        down = knots_among(movers.down, positions, occupied)
        jump = knots_among(movers.jump, positions, occupied) if jump_to_default else ()
        sideways_rows = []
        if occupied is not None:
            sideways_rows = SidewaysRates.rows_of(states_of(scale), occupied)
        return shared_family(scale, time_change, tuple(sideways_rows), up, down, jump)

    def fit(self, statistics: SufficientStatistics, max_iter: int, tol: float) -> Optimum:
        """Maximise the likelihood, which on a matrix minimises Martin's equation 5.

        The search adds `pseudo_counts`, but the optimum's value is the log-likelihood alone. `tol`
        is per observation. After a poor fit, a second search starts from a lower β.
        """
        needed = statistics.seen > 0
        pseudo_counts = self.pseudo_counts(statistics)
        start = self.start(statistics)
        lower, upper = self.bounds(statistics.typical_rate)

        def objective(parameters: FloatArray) -> Evaluation:
            likelihood = self._evaluate_tables(statistics, parameters)
            if likelihood is None:
                generator, directions = self.differentiate(parameters, needed)
                likelihood = statistics.evaluate(generator, directions)
            # A pseudo-count c adds c · ln(rate), and the parameter is ln(rate).
            return Evaluation(
                value=likelihood.value + float(pseudo_counts @ parameters),
                gradient=likelihood.gradient + pseudo_counts,
                information=likelihood.information,
            )

        def climb_from(point: FloatArray) -> Optimum:
            return maximise(
                objective,
                point,
                (lower, upper),
                max_iter=max_iter,
                tol=tol * statistics.size,
                max_step=MAX_STEP,
            )

        best = climb_from(start)
        if self.n_clock and self._fits_badly(statistics, best, upper):
            beta_position = self.n_parameters - self.n_clock
            start[beta_position] -= _RIVAL_LOG_BETA_DROP
            rival = climb_from(start)
            if rival.value > best.value + _LEAST_RIVAL_GAIN * statistics.size:
                best = rival
        log_likelihood = best.value - float(pseudo_counts @ best.parameters)
        return replace(best, value=log_likelihood)

    def bounds(self, typical_rate: float) -> tuple[FloatArray, FloatArray]:
        """Return the parameters' lower limits, and then their upper limits."""
        centre = np.log(typical_rate)
        rate_limits = centre + np.array(_LOG_RATE_LIMITS)
        beta_limits = centre + np.array(_LOG_BETA_LIMITS)
        clock_limits = [beta_limits, _LOG_ONE_MINUS_GAMMA_LIMITS]
        n_rates = self.n_sideways + self.n_knots
        limits = [rate_limits] * n_rates + clock_limits[: self.n_clock]
        lower, upper = np.array(limits).T
        return lower, upper

    def start(self, statistics: SufficientStatistics) -> FloatArray:
        """A first guess from the crude rates of leaving each rating, up and down."""
        at_knots = self._crude_log_rates(statistics)
        sideways = self.sideways.start(statistics)
        if self.time_change is None:
            return np.append(sideways, at_knots)
        gamma = FIXED_GAMMA.get(self.time_change, _FIRST_GAMMA)
        # A rule of thumb: β is near the typical rate, and lower for a higher γ.
        beta = statistics.typical_rate * (1.2 - 1.3 * gamma)
        clock = [np.log(beta), np.log(1 - gamma)]
        return np.concatenate([sideways, at_knots + _LOG_RISE_ON_CLOCK, clock[: self.n_clock]])

    def pseudo_counts(self, statistics: SufficientStatistics) -> FloatArray:
        """Return the number of moves to add for each parameter, which is mostly 0.

        An upgrade or downgrade knot gets half a move if several ratings depend on it, and none of
        them made a move of its kind.

        The likelihood has no maximum there: the knot's log rate falls without end, and takes the
        rates of the ratings around it to 0. One move is the smallest weight observed.
        """
        seen = statistics.seen
        half_a_move = seen[seen > 0].min() / 2 if seen.any() else 0.0

        up_and_down = self.basis[:2]
        is_interpolated = np.count_nonzero(up_and_down, axis=(0, 1)) > 1
        moves_around = np.tensordot(self._moves(statistics), up_and_down)
        at_knots = np.where(is_interpolated & (moves_around == 0), half_a_move, 0.0)
        return np.concatenate([np.zeros(self.n_sideways), at_knots, np.zeros(self.n_clock)])

    def _crude_log_rates(self, statistics: SufficientStatistics) -> FloatArray:
        """Fit the knots' log rates to ln(moves / years), by least squares weighted by moves."""
        n_ratings = self.states.n_ratings
        years = statistics.exposure[:n_ratings]
        defaults = (statistics.seen * self.states.defaults).sum(axis=1)
        jumps = defaults[:n_ratings] / 2  # the other half are taken to come step by step
        moves = np.vstack([self._moves(statistics), jumps])

        # A little of the pooled rate keeps thin ratings near the others.
        pooled_years = _POOLED_SHARE * years.sum() / n_ratings
        pooled_moves = pooled_years * statistics.typical_rate
        rates = (moves + pooled_moves * _POOLED_MIX) / (years + pooled_years)

        root_weights = np.sqrt(moves + pooled_moves).ravel()
        design = self.basis.reshape(len(root_weights), -1) * root_weights[:, None]
        response = np.log(rates).ravel() * root_weights
        return np.linalg.solve(design.T @ design, design.T @ response)

    def _moves(self, statistics: SufficientStatistics) -> FloatArray:
        """Count the moves seen out of each rating, up and then down, as direction × rating."""
        moves = (statistics.seen * self.states.directions).sum(axis=2)
        return np.asarray(moves[:, self.states.ratings])

    def _evaluate_tables(
        self, statistics: SufficientStatistics, parameters: FloatArray
    ) -> Evaluation | None:
        """Evaluate the likelihood of `statistics.tables` by eigenvalues, without the generator.

        This is a short cut for matrices and regular snapshots. Return None where it does not apply,
        or would not be accurate enough.
        """
        scale = self.scale
        ends_only_in_default = scale.default is not None and not scale.exits and not scale.cures
        if not ends_only_in_default or statistics.tables is None:
            return None
        unpacked = self.unpack(parameters)
        inner, derivatives = self.before_time_change(unpacked)
        if not is_well_scaled(inner):
            return None
        basis = eigenbasis(inner, unpacked.beta, unpacked.gamma, derivatives)
        basis.cores[-1] *= unpacked.gamma - 1  # from along γ to along ln(1 - γ)
        stack, noise = transitions_by_eigenvalues(basis, statistics.tables.lengths)
        return statistics.evaluate_tables(stack[: 1 + len(parameters)], noise)

    def _fits_badly(
        self, statistics: SufficientStatistics, optimum: Optimum, upper: FloatArray
    ) -> bool:
        """Whether γ ran to its limit, or the fit is far from a table's own frequencies."""
        gamma_is_free = self.time_change == "cmy"
        if gamma_is_free and optimum.parameters[-1] == upper[-1]:
            return True
        tables = statistics.tables
        if tables is None:
            return False
        frequencies = tables.counts / tables.totals.clip(TINY)
        best_possible = xlogy(tables.counts, frequencies).sum()
        return bool(best_possible - optimum.value > _POOR_DIVERGENCE * statistics.size)


@lru_cache(maxsize=64)
def shared_family(
    scale: RatingScale,
    time_change: str | None,
    sideways_rows: tuple[int, ...],
    up_knots: tuple[int, ...],
    down_knots: tuple[int, ...],
    jump_knots: tuple[int, ...],
) -> TDSTFamily:
    """Build a family, cached so that refits share it and the arrays that it has computed."""
    knots = (list(up_knots), list(down_knots), list(jump_knots))
    sideways = SidewaysRates(states_of(scale), sideways_rows)
    return TDSTFamily(scale, time_change, knots, sideways)
