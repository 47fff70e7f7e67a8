"""Reading the macro series, and preparing them for a regression."""

import numpy as np
import pandas as pd

from skctm._utils import TINY, FloatArray, Label, listing
from skctm.models._by_period import as_exog, by_period, period_of_row
from skctm.preprocessing import Grid

_MOST_POWERS_OF_TEN = 3  # a series whose size is within so many powers of ten of 1 keeps its unit
_COLLINEAR = 1e-9  # a singular value of series of size 1: less is 0 but for rounding


def series_names(exog: pd.DataFrame | pd.Series | None) -> list[Label]:
    """Name the series in the argument `exog`."""
    return [] if exog is None else list(as_exog(exog).columns)


def read_macro(
    exog: object,
    factors: list[str],
    grid: Grid,
    first: int,
    last: int,
    *,
    with_earlier: bool = False,
) -> pd.DataFrame:
    """Return the macro series, indexed by period number, from `first` to `last`.

    The table starts later if the series do, and is empty if `exog` is None. Rows before `first` are
    dropped, since they would make forecasts revert to a mean that the factors never saw. With
    `with_earlier` they are kept, as far back as they have no gap.
    """
    if exog is None:
        return pd.DataFrame()
    table = _as_table(exog, factors)
    # Later rows are never read, but the date of a quarter or a year may come after its months.
    latest = last + (12 - 1) // grid.step
    table = table.loc[[period_of_row(label, grid, "exog") <= latest for label in table.index]]
    try:
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"exog must hold only numbers: {error}.") from None
    table, _ = by_period(table, grid, "exog")
    table = table[table.index <= last]

    # The series may start late, but from then on they must have no gap.
    complete = set(table.index[np.isfinite(table).all(axis=1)])
    earliest = min(complete, default=first)
    start = min(max(first, earliest), last)
    while with_earlier and start - 1 in complete:
        start -= 1
    periods = list(range(start, last + 1))
    absent = [period for period in periods if period not in complete]
    if absent:
        raise ValueError(
            f"exog lacks values for {listing(grid.labels(np.array(absent)))}. Index it by period, "
            'as with set_index("year"), and fill the gaps or fit a shorter history.'
        )
    return table.loc[periods]


def rescale_extreme_series(inputs: pd.DataFrame) -> tuple[pd.DataFrame, FloatArray]:
    """Divide each very large or small series by a power of ten, to condition the regression.

    Return the table, in which a divided series is renamed as in "gdp / 1e+06", and each series'
    divisor, which is 1 if the series is unchanged.
    """
    sizes = inputs.abs().max().to_numpy(float)
    powers = np.round(np.log10(sizes))
    is_extreme = abs(powers) > _MOST_POWERS_OF_TEN
    units = 10.0 ** np.where(is_extreme, powers, 0)
    names = [
        name if unit == 1 else f"{name} / {unit:g}"
        for name, unit in zip(inputs.columns, units, strict=True)
    ]
    return (inputs / units).set_axis(names, axis=1), units


def refuse_collinear(inputs: pd.DataFrame) -> None:
    """Refuse series whose effects cannot be told from each other's, or from the constant."""
    n_series = inputs.shape[1]
    centred = (inputs - inputs.mean()).to_numpy()
    sizes = np.abs(inputs.to_numpy()).max(axis=0)
    scaled = centred / sizes.clip(TINY)
    if n_series and np.linalg.matrix_rank(scaled, tol=_COLLINEAR) < n_series:
        raise ValueError(
            f"Over the fitted periods one of {listing(inputs.columns)} in exog is constant, or a "
            "combination of the others. Drop it."
        )


def _as_table(exog: object, factors: list[str]) -> pd.DataFrame:
    """Return `exog` as a DataFrame, refusing names that repeat or that are those of `factors`."""
    if not isinstance(exog, pd.DataFrame | pd.Series) or not exog.size:
        raise ValueError("exog must be a DataFrame of macro series, indexed by period.")
    table = as_exog(exog)
    if table.columns.has_duplicates or table.columns.isin(factors).any():
        taken = f", and not be {' or '.join(map(repr, factors))}" if factors else ""
        raise ValueError(f"The columns of exog must differ{taken}. Rename them.")
    return table
