"""Which periods of the data get factors of their own."""

import numpy as np

from skctm._fitting import (
    SufficientStatistics,
)
from skctm._utils import FloatArray, IntArray, counted, warn
from skctm.preprocessing import ON_TIME, Cells, Grid, Observations, is_about

# Against that prior, a row of probabilities of unknown size counts as this many issuers.
NOMINAL_ISSUERS = 10_000.0
_STRAY_SHARE = 0.06  # of a period's pairs: no book shrinks so fast, and one pair in twenty is less
_STRAY_ISSUERS = 2  # in a period: a row that was typed years early leaves no more than so many
_STRAY_SPAN = 0.1  # of the periods: a shorter lead-in may be a young book, and hardly moves a fit


def _last_period(data: Observations, grid: Grid) -> float:
    return np.inf if data.span is None else (data.span[1] - grid.offset) / grid.step


def statistics_by_period(
    data: Observations, grid: Grid
) -> tuple[Cells, dict[int, SufficientStatistics]]:
    """The pairs that lie within one period, and the statistics of each whole period."""
    cells, spells = data.whole_periods, data.spells
    last = _last_period(data, grid)
    if spells is not None:
        periods, moves, years = spells
        issuers = years.sum(axis=1) / grid.years / data.mean_weight
        whole = np.flatnonzero((periods <= last) & (issuers > 0))
        whole = whole[_count_early_strays(periods[whole], issuers[whole], grid) :]
        return cells, {
            int(periods[i]): SufficientStatistics.of_events(moves[i], years[i]) for i in whole
        }

    cells = within_periods(data, grid)
    counted_as = cells if data.sized else cells._replace(weight=cells.weight * NOMINAL_ISSUERS)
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


def within_periods(data: Observations, grid: Grid) -> Cells:
    """The pairs that lie within one whole period."""
    cells, last = data.whole_periods, _last_period(data, grid)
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
    cells = _without_late_strays(cells.take(~long & (finished | full_length)), grid)
    periods, which = np.unique(cells.period, return_inverse=True)
    issuers = np.bincount(which, cells.weight) / data.mean_weight
    n_strays = _count_early_strays(periods, issuers, grid) if data.sized else 0
    return cells.take(which >= n_strays)


def _without_late_strays(cells: Cells, grid: Grid) -> Cells:
    """Forecasts start from the last period, so it must not be that of a few stray pairs."""
    periods, which = np.unique(cells.period, return_inverse=True)
    sizes = np.bincount(which, cells.weight)
    after = sizes.sum() - sizes.cumsum()
    if not (ends_the_bulk := after[:-1] < _STRAY_SHARE * sizes[:-1]).any():
        return cells
    last = ends_the_bulk.argmax()
    warn(
        f"Only {counted(round(after[last], 2), 'pair')} end after "
        f"{grid.labels(periods[[last]])[0]}, against {sizes[last]:,.0f} in it. They informed the "
        "base, but make no period of their own. Mend their dates, or pass end= to leave them out."
    )
    return cells.take(cells.period <= periods[last])


def _count_early_strays(periods: IntArray, issuers: FloatArray, grid: Grid) -> int:
    """The leading periods that hold only a stray issuer, and would pass for a flat cycle."""
    is_stray = issuers <= _STRAY_ISSUERS
    if is_stray.all() or not is_stray[0]:
        return 0
    first = int(is_stray.argmin())
    lead_in = periods[first] - periods[0]
    is_long = lead_in > max(_STRAY_SPAN * (periods[-1] - periods[first]), 1)
    book = issuers[first : first + 2].max()  # its first period may be a part of one
    if not is_long or issuers[:first].max() >= _STRAY_SHARE * book:
        return 0
    earliest, start = grid.labels(periods[[0, first]])
    warn(
        f"From {earliest} until {start}, no period has more than {_STRAY_ISSUERS} issuers. They "
        "informed the base, but make no periods of their own. Mend the dates of the earliest "
        "rows, or leave them out."
    )
    return first
