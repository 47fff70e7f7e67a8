"""One period's upgrade and downgrade factors, X⁺ and X⁻ (Martin 2021, section 3.2)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skctm._fitting import (
    DIRECTIONS,
    Evaluation,
    FixedGenerator,
    ScaledFamily,
    SufficientStatistics,
    maximise,
)
from skctm._utils import FloatArray, IntArray, counted, listing, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix import dual_exponential
from skctm.models._covariate import CovariateTDST, intervals_by_period
from skctm.models._cycle._periods import statistics_by_period, within_periods
from skctm.models._messages import refuse_impossible
from skctm.preprocessing import Grid, Observations, is_about
from skctm.scale import States

# The prior on each factor: one move seen where one was expected.
_PRIOR_MOVES = 1.0
_BOUNDS = np.full(2, -20.0), np.full(2, 12.0)
_EVERYONE = np.ones(1)


def common_factors(generator: FloatArray, states: States) -> ScaledFamily:
    """The family in which one pair of log factors scales a known generator."""
    return ScaledFamily(states, FixedGenerator(generator))


def likeliest_factors(family: ScaledFamily, statistics: SufficientStatistics) -> FloatArray:
    """The log factors of highest likelihood, under a weak Gamma prior with its mode at 1."""

    def objective(logs: FloatArray) -> Evaluation:
        factors = np.exp(logs)
        value, gradient, information = statistics.evaluate(*family.differentiate(logs, _EVERYONE))
        return Evaluation(
            value + _PRIOR_MOVES * (logs - factors).sum(),
            gradient + _PRIOR_MOVES * (1 - factors),
            information + _PRIOR_MOVES * np.diag(factors),
        )

    tol = 1e-13 * max(statistics.size, 1.0)
    return maximise(objective, np.zeros(2), _BOUNDS, max_iter=200, tol=tol, max_step=2.0).parameters


def matching_factors(
    family: ScaledFamily, mix: FloatArray, years: float, ratio: float, default_rate: float
) -> FloatArray | None:
    """The log factors that give this downgrade:upgrade ratio and default rate, if any do.

    Defaults do not count as downgrades.
    """
    if not (0 < ratio < np.inf and 0 < default_rate < 1):
        return None
    outcomes = family.states.outcomes * mix[:, None] / mix.sum()
    contrasts, wanted = np.array([[-1, 1, 0], [0, 0, 1]]), np.log([ratio, default_rate])

    def objective(logs: FloatArray) -> Evaluation:
        generator, directions = family.differentiate(logs, _EVERYONE)
        dual = dual_exponential(generator, np.array([years]), directions)[0]
        shares = np.einsum("oij,idj->od", outcomes, dual)
        levels = np.maximum(shares[:, :1], 1e-300)
        miss, slopes = (
            wanted - contrasts @ np.log(levels[:, 0]),
            contrasts @ (shares[:, 1:] / levels),
        )
        return Evaluation(-miss @ miss / 2, miss @ slopes, slopes.T @ slopes)

    found = maximise(objective, np.zeros(2), _BOUNDS, max_iter=200, tol=1e-24, max_step=1.0)
    return found.parameters if found.value > -1e-16 else None


class Factors(NamedTuple):
    """The whole periods that have data, and what each shows on its own."""

    periods: IntArray
    logs: FloatArray
    moves: FloatArray | None = None
    """Seen and expected × period × direction: Poisson counts that tell as much as the data."""


def _as_moves(logs: FloatArray, gradient: FloatArray, information: FloatArray) -> FloatArray:
    """N and E such that n·x - E·exp(x) has this slope and curvature; exact for dated moves."""
    return np.array([(gradient + information).clip(0.0), information * np.exp(-logs)])


def period_factors(generator: FloatArray, data: Observations, grid: Grid, method: str) -> Factors:
    """Each period's factors, as multiples of a generator."""
    cells, statistics = statistics_by_period(data, grid)
    family, logs, moves, unmatched = common_factors(generator, data.states), [], [], []
    for period, observed in statistics.items():
        refuse_impossible(observed, generator, data.scale)
        found = None
        if method == "moments":
            seen = cells.take((cells.period == period) & is_about(cells.length, grid.years)).matrix(
                data.states.n
            )
            up, down, defaults = np.tensordot(data.states.outcomes, seen)
            if up:
                mix = seen.sum(axis=1) * data.states.is_rating(np.arange(len(seen)))
                found = matching_factors(family, mix, grid.years, down / up, defaults / mix.sum())
            if found is None:
                unmatched.append(period)
        logs.append(likeliest_factors(family, observed) if found is None else found)
        _, gradient, information = observed.evaluate(*family.differentiate(logs[-1], _EVERYONE))
        moves.append(_as_moves(logs[-1], gradient, information.diagonal()))
    if unmatched:
        warn(
            f"No factors match the moments of {counted(len(unmatched), 'period')}, for want of an "
            f"upgrade, a downgrade or a default: {listing(grid.labels(np.array(unmatched)))}. "
            'factor_method="mle" was used there.'
        )
    return Factors(
        np.array(list(statistics), dtype=np.int64),
        np.reshape(logs, (-1, 2)),
        np.reshape(moves, (-1, 2, 2)).transpose(1, 0, 2),
    )


def net_factors(model: CovariateTDST, data: Observations, grid: Grid) -> Factors:
    """Each period's factors, beside the effects of its issuers' covariates."""
    cells = within_periods(data.only(data.pairs), grid)
    pairs, periods = intervals_by_period(model, data.only(cells)), np.unique(cells.period)
    generator, logs = model.baseline_generator_.to_numpy(), np.zeros((len(periods), 2))
    refuse_impossible(SufficientStatistics.of_pairs(cells, data.states.n), generator, data.scale)
    for _ in range(200):
        with one_thread():
            found = pairs.by_period(generator, np.vstack([model.coef_.to_numpy(), logs]))
        moves, before = _as_moves(logs, *found), logs
        logs = np.log((moves[0] + _PRIOR_MOVES) / (moves[1] + _PRIOR_MOVES))
        if abs(logs - before).max(initial=0.0) < 1e-7:
            break
    return Factors(periods, logs, moves)


def warn_of_noise(found: Factors, grid: Grid) -> None:
    """Warn where an autoregression would mistake the factors' noise for the cycle."""
    assert found.moves is not None
    information = found.moves[1] * np.exp(found.logs)
    noise = (information / (information + np.exp(found.logs)) ** 2).mean(axis=0)
    total = found.logs.var(axis=0, ddof=1).clip(1e-12)
    share = (noise / total).clip(max=1.0)
    # Noise widens the bands, and in each period it takes its share from what a shock leaves.
    spare = len(found.logs) - 1
    real = (total - noise > 0.15**2) & (total * spare > noise * chdtri(spare, 0.01))
    forgotten = real & ((1 - share) ** (1 / grid.years) < 0.5)
    # Published tables may be smoother than counts could be.
    if (noisy := forgotten | ((np.minimum(noise, total) > 0.3**2) & (share > 1 / 3))).any():
        side = int((share * noisy).argmax())
        warn(
            f"A period has about {found.moves[0, :, side].mean():.3g} {DIRECTIONS[side]}grades, so "
            f"{share[side]:.0%} of that factor's variance is noise. Forecasts forget the cycle too "
            'soon, and their bands are too wide. Use factor_method="latent".',
            ModelWarning,
        )
