"""Which periods of the data get factors of their own, and which observations belong to each.

A pair is an issuer's state at both ends of an interval, and `Cells` holds equal pairs merged, with
weights. Periods are numbered so that period k ends at point k of the grid. Strays are a few
observations dated well before or after the bulk of the data, which get no period of their own.
"""

import numpy as np

from skctm._fitting import SufficientStatistics
from skctm._utils import BoolArray, FloatArray, IntArray, counted, warn
from skctm.preprocessing import ON_TIME, Cells, Grid, Observations, is_about

# Against the prior on a factor, a row of probabilities of unknown size counts as this many issuers.
NOMINAL_ISSUERS = 10_000.0
_STRAY_SHARE = 0.06  # of a period's pairs: no book shrinks so fast, and one pair in twenty is less
_STRAY_ISSUERS = 2  # in a period: a row that was typed years early leaves no more than so many
_STRAY_SPAN = 0.1  # of the periods: a shorter lead-in may be a young book, and hardly moves a fit
_SHORT_MONTHS = 0.15  # a month's last business day may fall a few days short of the period's end
_LATE_SHARE = 0.1  # of the final pairs: so few may start on the day of a default or a cure


def statistics_by_period(
    data: Observations, grid: Grid
) -> tuple[Cells, dict[int, SufficientStatistics]]:
    """Return the pairs, and a dict from each whole period's number to its sufficient statistics.

    Unless the data is of dated events, the pairs are only those that `within_periods` keeps.
    """
    if data.spells is not None:
        return data.whole_periods, _statistics_of_events(data, grid)
    cells = within_periods(data, grid)
    if "intervals" in data.blocks:
        return cells, _statistics_of_reviews(data, cells, grid)
    return cells, _statistics_of_pairs(data, cells)


def within_periods(data: Observations, grid: Grid) -> Cells:
    """Return the pairs that count towards a period's factors.

    That leaves out pairs longer than a period, short pairs in a period that the data does not
    finish, and strays at either end.
    """
    cells = data.whole_periods
    is_long = cells.length > grid.years * (1 + ON_TIME)
    _check_long_pairs(data, cells, is_long, grid)

    end = _end_of_data(data, grid)
    is_finished = cells.period <= end + _SHORT_MONTHS / grid.step
    is_full_length = ~is_long & is_about(cells.length, grid.years)
    _warn_of_late_pairs(cells, is_full_length, end, grid)
    cells = cells.take(~is_long & (is_finished | is_full_length))

    cells = _without_late_strays(cells, grid)
    periods, period_of_cell = np.unique(cells.period, return_inverse=True)
    issuers = np.bincount(period_of_cell, cells.weight) / data.mean_weight
    n_strays = _count_early_strays(periods, issuers, grid) if data.sized else 0
    return cells.take(period_of_cell >= n_strays)


def _end_of_data(data: Observations, grid: Grid) -> float:
    """Return where observation stops, in periods, or infinity for tables, which have no dates."""
    if data.span is None:
        return np.inf
    _, last_month = data.span
    return (last_month - grid.offset) / grid.step


def _statistics_of_events(data: Observations, grid: Grid) -> dict[int, SufficientStatistics]:
    """Return each whole period's moves and years at risk, by its number, without early strays."""
    assert data.spells is not None
    periods, moves, years = data.spells
    issuers = years.sum(axis=1) / grid.years / data.mean_weight
    is_finished = periods <= _end_of_data(data, grid)
    rows = np.flatnonzero(is_finished & (issuers > 0))
    n_strays = _count_early_strays(periods[rows], issuers[rows], grid)
    return {
        int(periods[row]): SufficientStatistics.of_events(moves[row], years[row])
        for row in rows[n_strays:]
    }


def _statistics_of_reviews(
    data: Observations, cells: Cells, grid: Grid
) -> dict[int, SufficientStatistics]:
    """The statistics of each period in which reviews fall due."""
    periods, period_of_cell = np.unique(cells.period, return_inverse=True)
    sizes = np.bincount(period_of_cell, cells.weight)
    # A few reviews fall due after the last whole period, and make no period of their own.
    is_finished = periods <= _end_of_data(data, grid) + _SHORT_MONTHS / grid.step
    is_well_filled = sizes > np.median(sizes) / 2
    return {
        period: SufficientStatistics.of(data.in_period(period))
        for period in periods[is_finished | is_well_filled].tolist()
    }


def _statistics_of_pairs(data: Observations, cells: Cells) -> dict[int, SufficientStatistics]:
    """The statistics of each period's pairs."""
    if not data.sized:
        cells = cells._replace(weight=cells.weight * NOMINAL_ISSUERS)
    return {
        period: SufficientStatistics.of_pairs(cells.take(cells.period == period), data.states.n)
        for period in np.unique(cells.period).tolist()
    }


def _check_long_pairs(data: Observations, cells: Cells, is_long: BoolArray, grid: Grid) -> None:
    """Warn of pairs that are longer than a period, and refuse the data if most are."""
    n_long = cells.weight[is_long].sum()
    if n_long > cells.weight.sum() / 2:
        raise ValueError(
            f"Most pairs are longer than a period of freq={grid.freq!r}, so their moves cannot be "
            "placed in one. Choose a longer freq, or make the pairs with the same freq."
        )
    if is_long.any():
        n_defaults = cells.weight[is_long & data.states.is_default(cells.target)].sum()
        warn(
            f"{counted(n_long, 'pair')} longer than one period, with "
            f"{counted(n_defaults, 'default')}, informed the base, but no period's factors."
        )


def _warn_of_late_pairs(cells: Cells, is_full_length: BoolArray, end: float, grid: Grid) -> None:
    """Warn if the final pairs belong to a period that ends over a month after the data does."""
    is_late = is_full_length & (cells.period > end + 1 / grid.step)
    is_final = is_full_length & (cells.period > end - 1)
    if cells.weight @ is_late > _LATE_SHARE * (cells.weight @ is_final):
        warn(
            f"The pairs do not end when the periods of freq={grid.freq!r} do, so the factors and "
            'forecasts run late. Give the data\'s own year end, as in freq="YE-JUN". If '
            "reviews are spread over the year, a factor is that of the months before each review."
        )


def _without_late_strays(cells: Cells, grid: Grid) -> Cells:
    """Drop, with a warning, the last periods if together they hold only a few stray pairs.

    Forecasts start from the last period, so it must not rest on so little.
    """
    periods, period_of_cell = np.unique(cells.period, return_inverse=True)
    sizes = np.bincount(period_of_cell, cells.weight)
    pairs_after = sizes.sum() - sizes.cumsum()
    ends_the_bulk = pairs_after[:-1] < _STRAY_SHARE * sizes[:-1]
    if not ends_the_bulk.any():
        return cells
    last = ends_the_bulk.argmax()
    (label,) = grid.labels(periods[[last]])
    warn(
        f"Only {counted(round(pairs_after[last], 2), 'pair')} end after {label}, against "
        f"{sizes[last]:,.0f} in it. They informed the base, but make no period of their own. "
        "Mend their dates, or pass end= to leave them out."
    )
    return cells.take(cells.period <= periods[last])


def _count_early_strays(periods: IntArray, issuers: FloatArray, grid: Grid) -> int:
    """Count the leading periods to drop because they hold only stray issuers, and warn of them.

    Such periods would pass for a flat cycle. Return 0 if they span little time, or if the book that
    follows is not far larger. `issuers` holds the number of issuers in each of `periods`.
    """
    is_stray = issuers <= _STRAY_ISSUERS
    if is_stray.all() or not is_stray[0]:
        return 0
    first = int(is_stray.argmin())
    lead_in = periods[first] - periods[0]
    book_span = periods[-1] - periods[first]
    is_long = lead_in > max(_STRAY_SPAN * book_span, 1)
    book_size = issuers[first : first + 2].max()  # its first period may be a part of one
    if not is_long or issuers[:first].max() >= _STRAY_SHARE * book_size:
        return 0
    earliest, start = grid.labels(periods[[0, first]])
    warn(
        f"From {earliest} until {start}, no period has more than {_STRAY_ISSUERS} issuers. They "
        "informed the base, but make no periods of their own. Mend the dates of the earliest "
        "rows, or leave them out."
    )
    return first
