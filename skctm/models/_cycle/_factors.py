"""One period's upgrade and downgrade factors, X⁺ and X⁻ (Martin 2021, section 3.2).

The factors multiply a base generator's upgrade and downgrade rates. `logs` holds their logarithms,
and an axis of directions holds up and then down.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skctm._fitting import (
    DIRECTIONS,
    Evaluation,
    Exponentials,
    FixedGenerator,
    RegimePairs,
    ScaledFamily,
    SufficientStatistics,
    maximise,
)
from skctm._utils import TINY, BoolArray, FloatArray, IntArray, counted, listing, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix import dual_exponential, with_diagonal
from skctm.models._covariate import CovariateTDST, intervals_by_period
from skctm.models._cycle._periods import NOMINAL_ISSUERS, statistics_by_period, within_periods
from skctm.models._messages import refuse_impossible
from skctm.models._regime import Regimes
from skctm.preprocessing import Cells, Grid, Observations, is_about
from skctm.scale import States

# The prior on each factor: one move seen where one was expected.
_PRIOR_MOVES = 1.0
# The one feature, which every issuer has, so that its two coefficients are the log factors.
_EVERYONE = np.ones(1)

# The searches for the two log factors.
_BOUNDS = (np.full(2, -20.0), np.full(2, 12.0))  # far beyond any meaningful factor
_MOST_STEPS = 200  # a stop for a search that does not settle
_LIKELIHOOD_TOLERANCE = 1e-13  # a gain per observation, near the limit of rounding
_MOMENT_TOLERANCE = 1e-24  # a gain in half the squared miss of the moments' logs
_MATCHED = 1e-16  # half the squared miss: the moments then agree to about eight digits
_SETTLED = 1e-7  # a change in a log factor that is too small to matter

# When noise deserves a warning. The deviations are those of a log factor.
_SMALLEST_CYCLE = 0.15  # a deviation: with less, there is hardly a cycle to forget
_CYCLE_TEST_LEVEL = 0.01  # of the chi-squared test that the factors vary by more than their noise
_LEAST_MEMORY = 0.5  # of a shock after a year: noise that leaves less has erased the cycle
_LARGE_NOISE = 0.3  # a deviation: more widens the bands, even without a cycle
_LARGE_NOISE_SHARE = 1 / 3  # of the variance: with less, the cycle itself sets the bands
_SMALLEST_VARIANCE = 1e-12  # stands for that of a factor that never moves


class Factors(NamedTuple):
    """The numbers of the periods that have data, and their log factors as period × factor.

    Each period's factors are estimated from its own data, without the dynamics.
    """

    periods: IntArray
    logs: FloatArray
    moves: FloatArray | None = None
    """(Seen, expected) × period × direction: Poisson counts that stand in for the likelihood."""


def common_factors(generator: FloatArray, states: States) -> ScaledFamily:
    """Return the family of generators in which an up and a down factor scale `generator`."""
    return ScaledFamily(states, FixedGenerator(generator))


def likeliest_factors(likelihood: Callable[[FloatArray], Evaluation], size: float) -> FloatArray:
    """The log factors of highest `likelihood`, under a weak Gamma prior with its mode at 1.

    For each factor X, the prior adds ln X - X. `size` is the number of observations.
    """

    def objective(logs: FloatArray) -> Evaluation:
        factors = np.exp(logs)
        value, gradient, information = likelihood(logs)
        return Evaluation(
            value + _PRIOR_MOVES * (logs - factors).sum(),
            gradient + _PRIOR_MOVES * (1 - factors),
            information + _PRIOR_MOVES * np.diag(factors),
        )

    tol = _LIKELIHOOD_TOLERANCE * max(size, 1.0)
    optimum = maximise(objective, np.zeros(2), _BOUNDS, max_iter=_MOST_STEPS, tol=tol, max_step=2.0)
    return optimum.parameters


def matching_factors(
    family: ScaledFamily, mix: FloatArray, years: float, ratio: float, default_rate: float
) -> FloatArray | None:
    """Return the log factors that give this downgrade:upgrade ratio and default rate, or None.

    Both are measured over `years`, for issuers who start in each state as in `mix`.

    Defaults do not count as downgrades. The search is by Gauss-Newton, on the logs of the two.
    """
    if not (0 < ratio < np.inf and 0 < default_rate < 1):
        return None
    outcome_weights = family.states.outcomes * mix[:, None] / mix.sum()
    # From the logs of the shares of upgrades, downgrades and defaults, to those of the moments.
    contrasts = np.array([[-1, 1, 0], [0, 0, 1]])
    wanted = np.log([ratio, default_rate])

    def objective(logs: FloatArray) -> Evaluation:
        generator, directions = family.differentiate(logs, _EVERYONE)
        dual_matrix = dual_exponential(generator, np.array([years]), directions)[0]
        # For each outcome: its share, and then that share's derivatives along the log factors.
        dual_shares = np.einsum("oij,idj->od", outcome_weights, dual_matrix)
        shares = np.maximum(dual_shares[:, 0], TINY)
        log_derivatives = dual_shares[:, 1:] / shares[:, None]
        miss = wanted - contrasts @ np.log(shares)
        jacobian = contrasts @ log_derivatives
        return Evaluation(-miss @ miss / 2, miss @ jacobian, jacobian.T @ jacobian)

    optimum = maximise(
        objective, np.zeros(2), _BOUNDS, max_iter=_MOST_STEPS, tol=_MOMENT_TOLERANCE, max_step=1.0
    )
    return optimum.parameters if optimum.value > -_MATCHED else None


def period_factors(generator: FloatArray, data: Observations, grid: Grid, method: str) -> Factors:
    """Estimate each period's log factors against the base `generator`.

    `method` "moments" matches the period's downgrade ratio and default rate where it can. In all
    other cases the likelihood is maximised.
    """
    cells, statistics_of_period = statistics_by_period(data, grid)
    family = common_factors(generator, data.states)
    all_logs = []
    all_moves = []
    unmatched = []
    for period, statistics in statistics_of_period.items():
        refuse_impossible(statistics, generator, data.scale)
        likelihood = partial(_of_statistics, family, statistics)
        logs = None
        if method == "moments":
            logs = _moment_factors(family, cells, period, grid)
            if logs is None:
                unmatched.append(period)
        if logs is None:
            logs = likeliest_factors(likelihood, statistics.size)
        _, gradient, information = likelihood(logs)
        all_logs.append(logs)
        all_moves.append(_as_moves(logs, gradient, information.diagonal()))

    if unmatched:
        warn(
            f"No factors match the moments of {counted(len(unmatched), 'period')}, for want of an "
            f"upgrade, a downgrade or a default: {listing(grid.labels(np.array(unmatched)))}. "
            'factor_method="mle" was used there.'
        )
    return _collected(list(statistics_of_period), all_logs, all_moves)


def _of_statistics(
    family: ScaledFamily, statistics: SufficientStatistics, logs: FloatArray
) -> Evaluation:
    return statistics.evaluate(*family.differentiate(logs, _EVERYONE))


def _collected(periods: list[int], logs: list[FloatArray], moves: list[FloatArray]) -> Factors:
    return Factors(
        periods=np.array(periods, dtype=np.int64),
        logs=np.reshape(logs, (-1, 2)),
        moves=np.reshape(moves, (-1, 2, 2)).transpose(1, 0, 2),
    )


def regime_factors(regimes: Regimes, data: Observations, grid: Grid) -> Factors:
    """Estimate each period's log factors, which scale the moves of every regime alike."""
    cells = within_periods(data.only(data.pairs), grid)
    if not data.sized:
        cells = cells._replace(weight=cells.weight * NOMINAL_ISSUERS)
    mixes = regimes.mix(cells.origin, data.covariates_of(cells))
    family = regimes.family
    parts = with_diagonal(regimes.generator * family.directions)
    unscaled = regimes.generator - parts.sum(axis=0)

    def evaluate(pairs: RegimePairs, mix: FloatArray, logs: FloatArray) -> Evaluation:
        scaled = np.exp(logs)[:, None, None] * parts
        by_regime = pairs.by_regime(Exponentials(unscaled + scaled.sum(axis=0), scaled))
        dual = np.einsum("plh,ph->pl", by_regime, mix)
        # A period has too few moves for the outer product of its scores to stand for its
        # information. That of its expected moves does, as it would for dated ones.
        exit_rates = -scaled.diagonal(axis1=1, axis2=2)[:, family.inner[pairs.cells.origin]]
        expected = (exit_rates * mix).sum(axis=2) @ (pairs.cells.weight * pairs.cells.length)
        return pairs.evaluate(dual)._replace(information=np.diag(expected))

    periods = np.unique(cells.period).tolist()
    all_logs = []
    all_moves = []
    for period in periods:
        own = cells.take(cells.period == period)
        likelihood = partial(evaluate, RegimePairs(family, own), mixes[cells.period == period])
        logs = likeliest_factors(likelihood, own.weight.sum())
        _, gradient, information = likelihood(logs)
        all_logs.append(logs)
        all_moves.append(_as_moves(logs, gradient, information.diagonal()))
    return _collected(periods, all_logs, all_moves)


def net_factors(model: CovariateTDST, data: Observations, grid: Grid) -> Factors:
    """Estimate each period's log factors, net of the effects of its issuers' covariates.

    The factors are the fixed point of X = (moves seen + 1) / (moves expected + 1).
    """
    cells = within_periods(data.only(data.pairs), grid)
    pairs = intervals_by_period(model, data.only(cells))
    periods = np.unique(cells.period)
    generator = model.baseline_generator_.to_numpy()
    refuse_impossible(SufficientStatistics.of_pairs(cells, data.states.n), generator, data.scale)

    logs = np.zeros((len(periods), 2))
    for _ in range(_MOST_STEPS):
        effects = np.vstack([model.coef_.to_numpy(), logs])
        with one_thread():
            gradient, information = pairs.by_period(generator, effects)
        moves = _as_moves(logs, gradient, information)
        seen, expected = moves
        previous_logs = logs
        logs = np.log((seen + _PRIOR_MOVES) / (expected + _PRIOR_MOVES))
        if abs(logs - previous_logs).max(initial=0.0) < _SETTLED:
            break
    return Factors(periods, logs, moves)


def forgets_cycle(noise_share: FloatArray | float, grid: Grid) -> BoolArray:
    """Say whether noise would make a fitted autoregression lose most of a shock within a year.

    `noise_share` is the share of a factor's variance that is noise. The memory of a shock is taken
    to shrink by that share in each period.
    """
    left_after_a_year = (1 - noise_share) ** (1 / grid.years)
    return np.asarray(left_after_a_year < _LEAST_MEMORY)


def warn_of_noise(factors: Factors, grid: Grid) -> None:
    """Warn where an autoregression would mistake the factors' noise for the cycle."""
    assert factors.moves is not None
    seen, expected = factors.moves
    multiples = np.exp(factors.logs)
    information = expected * multiples
    # Each variance is that of a log factor, for upgrades and for downgrades.
    noise = (information / (information + multiples) ** 2).mean(axis=0)
    total = factors.logs.var(axis=0, ddof=1).clip(_SMALLEST_VARIANCE)
    noise_share = (noise / total).clip(max=1.0)

    degrees_of_freedom = len(factors.logs) - 1
    critical_value = chdtri(degrees_of_freedom, _CYCLE_TEST_LEVEL)
    is_significant = total * degrees_of_freedom > noise * critical_value
    has_cycle = is_significant & (total - noise > _SMALLEST_CYCLE**2)
    is_forgotten = has_cycle & forgets_cycle(noise_share, grid)

    # Published tables may be smoother than counts could be.
    has_large_noise = np.minimum(noise, total) > _LARGE_NOISE**2
    widens_bands = has_large_noise & (noise_share > _LARGE_NOISE_SHARE)

    is_noisy = is_forgotten | widens_bands
    if is_noisy.any():
        side = int(np.where(is_noisy, noise_share, 0.0).argmax())
        warn(
            f"A period has about {seen[:, side].mean():.3g} {DIRECTIONS[side]}grades, so "
            f"{noise_share[side]:.0%} of that factor's variance is noise. Forecasts forget the "
            'cycle too soon, and their bands are too wide. Use factor_method="latent".',
            ModelWarning,
        )


def _moment_factors(
    family: ScaledFamily, cells: Cells, period: int, grid: Grid
) -> FloatArray | None:
    """Return the log factors that match one period's downgrade ratio and default rate, or None."""
    states = family.states
    spans_period = (cells.period == period) & is_about(cells.length, grid.years)
    pairs = cells.take(spans_period).matrix(states.n)
    upgrades, downgrades, defaults = np.tensordot(states.outcomes, pairs)
    if not upgrades:
        return None
    mix = pairs.sum(axis=1) * states.is_rating(np.arange(states.n))
    return matching_factors(family, mix, grid.years, downgrades / upgrades, defaults / mix.sum())


def _as_moves(logs: FloatArray, gradient: FloatArray, information: FloatArray) -> FloatArray:
    """Express a likelihood in the log factors as Poisson counts: moves seen, and moves expected.

    Return N and E, stacked, such that N·x - E·exp(x) has the slope `gradient` and the curvature
    `information` at x = `logs`. E is the moves expected at a factor of 1. For dated moves, this
    form is the exact log-likelihood.
    """
    seen = (gradient + information).clip(0.0)
    expected = information * np.exp(-logs)
    return np.array([seen, expected])
