"""Reading the macro series."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, listing
from skctm.preprocessing import Grid


def in_plain_units(inputs: pd.DataFrame) -> tuple[pd.DataFrame, FloatArray]:
    """Series so large or small that a regression would lose them, over a power of ten."""
    powers = np.round(np.log10(inputs.abs().max().to_numpy(float)))
    units = 10.0 ** np.where(abs(powers) > 3, powers, 0)
    names = [n if unit == 1 else f"{n} / {unit:g}" for n, unit in zip(inputs, units, strict=True)]
    return (inputs / units).set_axis(names, axis=1), units


def read_macro(exog: Any, factors: list[str], grid: Grid, first: int, last: int) -> pd.DataFrame:
    """The macro table by period number, from `first` to `last`.

    Earlier rows would make forecasts revert to a mean that the factors never saw.
    """
    if exog is None:
        return pd.DataFrame()
    if not isinstance(exog, pd.DataFrame | pd.Series) or not exog.size:
        raise ValueError("exog must be a DataFrame of macro series, indexed by period.")
    table = pd.DataFrame(exog)
    if table.columns.has_duplicates or table.columns.isin(factors).any():
        raise ValueError(
            f"The columns of exog must differ, and not be {' or '.join(map(repr, factors))}. "
            "Rename them."
        )
    table = table.loc[[grid.period_of(label, "exog") <= last for label in table.index]]
    try:
        table = table.astype(float).set_axis(grid.periods_of(table.index, "exog"))
    except TypeError as error:
        raise ValueError(f"exog must hold only numbers: {error}.") from None
    complete = set(table.index[np.isfinite(table).all(axis=1)])
    first = min(max(first, min(complete, default=first)), last)
    if absent := [period for period in range(first, last + 1) if period not in complete]:
        raise ValueError(
            f"exog lacks values for {listing(grid.labels(np.array(absent)))}. Index it by period, "
            'as with set_index("year"), and fill the gaps or fit a shorter history.'
        )
    return table.loc[list(range(first, last + 1))]


def refuse_collinear(inputs: pd.DataFrame) -> None:
    centred = (inputs - inputs.mean()).to_numpy()
    scaled = centred / np.abs(inputs.to_numpy()).max(axis=0).clip(1e-300)
    if inputs.shape[1] and np.linalg.matrix_rank(scaled, tol=1e-9) < inputs.shape[1]:
        raise ValueError(
            f"Over the fitted periods one of {listing(inputs.columns)} in exog is constant, or a "
            "combination of the others. Drop it."
        )
