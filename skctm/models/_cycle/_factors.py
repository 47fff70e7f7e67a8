"""One period's upgrade and downgrade factors, X⁺ and X⁻ (Martin 2021, section 3.2)."""

from dataclasses import replace

import numpy as np

from skctm._fitting import Evaluation, SufficientStatistics, maximise, name_moves
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.matrix import dual_exponential, split
from skctm.preprocessing import Cells, Grid, TransitionCounts

# The prior on each factor: one move seen where one was expected.
_PRIOR_MOVES = 1.0
# Against that prior, a row of probabilities of unknown size counts as this many issuers.
_NOMINAL_ISSUERS = 10_000.0
_BOUNDS = np.full(2, -20.0), np.full(2, 12.0)


def likeliest_factors(generator: FloatArray, statistics: SufficientStatistics) -> FloatArray:
    """The log factors of highest likelihood, under a weak Gamma prior with its mode at 1."""
    parts = np.array(split(generator))

    def objective(logs: FloatArray) -> Evaluation:
        factors = np.exp(logs)
        directions = factors[:, None, None] * parts
        value, gradient, information = statistics.evaluate(directions.sum(axis=0), directions)
        return Evaluation(
            value + _PRIOR_MOVES * (logs - factors).sum(),
            gradient + _PRIOR_MOVES * (1 - factors),
            information + _PRIOR_MOVES * np.diag(factors),
        )

    tol = 1e-13 * max(statistics.size, 1.0)
    return maximise(objective, np.zeros(2), _BOUNDS, max_iter=200, tol=tol, max_step=2.0).parameters


def matching_factors(
    generator: FloatArray, mix: FloatArray, years: float, ratio: float, default_rate: float
) -> FloatArray | None:
    """The log factors that give this downgrade:upgrade ratio and default rate, if any do.

    Defaults do not count as downgrades.
    """
    if not (0 < ratio < np.inf and 0 < default_rate < 1):
        return None
    parts, outcomes = (
        np.array(split(generator)),
        _outcomes(len(generator)) * mix[:, None] / mix.sum(),
    )
    contrasts, wanted = np.array([[-1, 1, 0], [0, 0, 1]]), np.log([ratio, default_rate])

    def objective(logs: FloatArray) -> Evaluation:
        directions = np.exp(logs)[:, None, None] * parts
        dual = dual_exponential(directions.sum(axis=0), np.array([years]), directions)[0]
        shares = np.einsum("oij,idj->od", outcomes, dual)
        levels = np.maximum(shares[:, :1], 1e-300)
        miss, slopes = (
            wanted - contrasts @ np.log(levels[:, 0]),
            contrasts @ (shares[:, 1:] / levels),
        )
        return Evaluation(-miss @ miss / 2, miss @ slopes, slopes.T @ slopes)

    found = maximise(objective, np.zeros(2), _BOUNDS, max_iter=200, tol=1e-24, max_step=1.0)
    return found.parameters if found.value > -1e-16 else None


def _outcomes(n: int) -> FloatArray:
    """Which cells are upgrades, downgrades and defaults."""
    defaults = np.zeros((n, n))
    defaults[:-1, -1] = 1.0
    return np.array([np.tri(n, k=-1), np.tri(n, k=-1).T - defaults, defaults])


def period_factors(
    generator: FloatArray, counts: TransitionCounts, grid: Grid, method: str
) -> tuple[IntArray, FloatArray]:
    """The whole periods that have data, and the log factors of each."""
    cells, statistics = _by_period(counts, grid)
    logs, unmatched = [], []
    for period, own in statistics.items():
        if (impossible := own.impossible(generator > 0)).any():
            raise ValueError(
                "The base gives probability 0 to observed moves: "
                f"{name_moves(impossible, counts.scale)}. Use a base with a time change, or fit "
                "the pairs from make_transitions."
            )
        found = None
        if method == "moments":
            seen = counts._as_matrix(
                cells.take((cells.period == period) & (cells.length == grid.years))
            )
            up, down, defaults = np.tensordot(_outcomes(len(seen)), seen)
            if up:
                mix = seen.sum(axis=1)
                found = matching_factors(
                    generator, mix, grid.years, down / up, defaults / mix.sum()
                )
            if found is None:
                unmatched.append(period)
        logs.append(likeliest_factors(generator, own) if found is None else found)
    if unmatched:
        warn(
            f"No factors match the moments of {counted(len(unmatched), 'period')}, for want of an "
            f"upgrade, a downgrade or a default: {listing(grid.labels(np.array(unmatched)))}. "
            'factor_method="mle" was used there.'
        )
    return np.array(list(statistics), dtype=np.int64), np.array(logs).reshape(-1, 2)


def _by_period(
    counts: TransitionCounts, grid: Grid
) -> tuple[Cells, dict[int, SufficientStatistics]]:
    """The pairs that lie within one period, and the statistics of each whole period."""
    cells, spells = counts._known(), counts._spells
    last = np.inf if counts._span is None else (counts._span[1] - grid.offset) / grid.step
    if spells is not None:
        whole = [own for own in zip(*spells, strict=True) if own[0] <= last and own[2].any()]
        return cells, {
            int(k): SufficientStatistics.of_events(moves, years) for k, moves, years in whole
        }

    long = cells.length > grid.years + 0.01
    if cells.weight[long].sum() > cells.weight.sum() / 2:
        raise ValueError(
            f"Most pairs are longer than a period of freq={grid.freq!r}, so their moves cannot be "
            "placed in one. Choose a longer freq, or make the pairs with the same freq."
        )
    if long.any():
        warn(
            f"{counted(cells.weight[long].sum(), 'pair')} longer than one period informed the "
            "base, but no period's factors."
        )
    # A month's last business day may fall a few days short of the period's end.
    finished = cells.period <= last + 0.15 / grid.step
    full_length = ~long & (cells.length > grid.years - 0.01)
    if (full_length & (cells.period > last + 1 / grid.step)).any():
        warn(
            f"The pairs do not end when the periods of freq={grid.freq!r} do, so the factors and "
            'forecasts run late. Give the data\'s own year end, as in freq="YE-JUN".'
        )
    cells = cells.take(~long & (finished | full_length))
    statistics = {}
    for period in np.unique(cells.period).tolist():
        own = SufficientStatistics.of_pairs(cells.take(cells.period == period), len(counts.scale))
        statistics[period] = (
            own if counts._sized else replace(own, outcomes=own.outcomes * _NOMINAL_ISSUERS)
        )
    return cells, statistics
