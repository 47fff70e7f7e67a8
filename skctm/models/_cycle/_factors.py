"""One period's upgrade and downgrade factors, X⁺ and X⁻ (Martin 2021, section 3.2)."""

import numpy as np

from skctm._fitting import Evaluation, FixedGenerator, ScaledFamily, SufficientStatistics, maximise
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.matrix import dual_exponential
from skctm.models._messages import refuse_impossible
from skctm.preprocessing import ON_TIME, Cells, Grid, Observations, is_about
from skctm.scale import States

# The prior on each factor: one move seen where one was expected.
_PRIOR_MOVES = 1.0
# Against that prior, a row of probabilities of unknown size counts as this many issuers.
_NOMINAL_ISSUERS = 10_000.0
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


def period_factors(
    generator: FloatArray, data: Observations, grid: Grid, method: str
) -> tuple[IntArray, FloatArray]:
    """The whole periods that have data, and the log factors of each."""
    cells, statistics = _by_period(data, grid)
    family, logs, unmatched = common_factors(generator, data.states), [], []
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
    if unmatched:
        warn(
            f"No factors match the moments of {counted(len(unmatched), 'period')}, for want of an "
            f"upgrade, a downgrade or a default: {listing(grid.labels(np.array(unmatched)))}. "
            'factor_method="mle" was used there.'
        )
    return np.array(list(statistics), dtype=np.int64), np.array(logs).reshape(-1, 2)


def _by_period(data: Observations, grid: Grid) -> tuple[Cells, dict[int, SufficientStatistics]]:
    """The pairs that lie within one period, and the statistics of each whole period."""
    cells, spells = data.whole_periods, data.spells
    last = np.inf if data.span is None else (data.span[1] - grid.offset) / grid.step
    if spells is not None:
        periods = zip(*spells, strict=True)
        whole = [(k, moves, years) for k, moves, years in periods if k <= last and years.any()]
        return cells, {
            int(k): SufficientStatistics.of_events(moves, years) for k, moves, years in whole
        }

    long = cells.length > grid.years * (1 + ON_TIME)
    if cells.weight[long].sum() > cells.weight.sum() / 2:
        raise ValueError(
            f"Most pairs are longer than a period of freq={grid.freq!r}, so their moves cannot be "
            "placed in one. Choose a longer freq, or make the pairs with the same freq."
        )
    if long.any():
        defaults = cells.weight[long & data.states.is_default(cells.target)].sum()
        warn(
            f"{counted(cells.weight[long].sum(), 'pair')} longer than one period, with "
            f"{counted(defaults, 'default')}, "
            "informed the base, but no period's factors."
        )
    # A month's last business day may fall a few days short of the period's end.
    finished = cells.period <= last + 0.15 / grid.step
    full_length = ~long & is_about(cells.length, grid.years)
    late = full_length & (cells.period > last + 1 / grid.step)
    final = full_length & (cells.period > last - 1)
    # A few pairs may start on the day of a default or a cure.
    if cells.weight @ late > 0.1 * (cells.weight @ final):
        warn(
            f"The pairs do not end when the periods of freq={grid.freq!r} do, so the factors and "
            'forecasts run late. Give the data\'s own year end, as in freq="YE-JUN". If '
            "reviews are spread over the year, a factor is that of the months before each review."
        )
    cells = cells.take(~long & (finished | full_length))
    counted_as = cells if data.sized else cells._replace(weight=cells.weight * _NOMINAL_ISSUERS)
    if "intervals" in data.blocks:
        due, which = np.unique(cells.period, return_inverse=True)
        sizes = np.bincount(which, cells.weight)
        # A few reviews fall due after the last whole period, and make no period of their own.
        due = due[(due <= last + 0.15 / grid.step) | (sizes > np.median(sizes) / 2)]
        return cells, {k: SufficientStatistics.of(data.in_period(k)) for k in due.tolist()}
    return cells, {
        k: SufficientStatistics.of_pairs(counted_as.take(cells.period == k), data.states.n)
        for k in np.unique(cells.period).tolist()
    }
