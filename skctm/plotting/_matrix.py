"""A picture of a transition matrix."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._utils import (
    FloatArray,
    MatrixLike,
    Model,
    lasting,
)
from skctm.base import unwrap
from skctm.matrix import as_numbers, refuse_cells
from skctm.plotting._axes import (
    axes_for,
    pyplot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These five are in percent.
_FAINTEST = 1e-3  # the pale end of the colour scale
_DARK = 2  # a cell above this is too dark for black text
_ROUNDING = 1e-6  # how far a probability may exceed 100
_ONE_DECIMAL_FROM = 9.995  # the least that rounds to 10.00
_TWO_DECIMALS_FROM = 0.0995  # the least that rounds to 0.100

_POINTS_PER_INCH = 72
_LARGEST_FONT = 10  # in points; a narrow cell gets less


def plot_matrix(
    P: MatrixLike | Model, t: float | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a transition matrix in percent, on a log colour scale. Exact zeros are left blank.

    Parameters
    ----------
    P : DataFrame, array-like or fitted model
        Probabilities, from × to, or a model that gives them.
    t : float, optional
        The horizon, for a model.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> ax = plot_matrix(load_matrix("sp_1981_2018"))
    """
    title = "Transition probabilities, %"
    if isinstance(P, BaseEstimator):
        model, _ = unwrap(P, quotes=True)
        P = model.transition_matrix(t)
        years = model.horizon if t is None else t
        title = f"{lasting(years)} transition probabilities, %"
    elif t is not None:
        raise ValueError(
            "t needs a model. For another horizon of a matrix, use skctm.matrix.power."
        )
    percent = 100 * as_numbers(P, "P")
    table = pd.DataFrame(P)
    cause = "is not a probability. adjust_withdrawn turns counts and percentages into them"
    refuse_cells(table, (percent < 0) | (percent > 100 + _ROUNDING), "P", cause)

    n_rows, n_columns = percent.shape
    cell_inches = max(0.5, 5 / n_columns)
    ax = axes_for(ax, (2 + cell_inches * n_columns, 1.2 + 0.7 * cell_inches * n_rows))
    shown = np.ma.masked_where(percent == 0, percent.clip(_FAINTEST))
    image = ax.imshow(shown, cmap="Blues", norm="log", vmin=_FAINTEST, vmax=100, aspect="auto")

    axes_inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    cell_points = axes_inches * _POINTS_PER_INCH / n_columns
    _write_cells(ax, percent, font_size=min(_LARGEST_FONT, cell_points / 4))
    label_size = min(_LARGEST_FONT, cell_points / 3.4)
    ax.set_xticks(range(n_columns), map(str, table.columns), size=label_size, parse_math=False)
    ax.set_yticks(range(n_rows), map(str, table.index), size=label_size, parse_math=False)
    ax.tick_params(length=0)
    ax.set(title=title, xlabel="To", ylabel="From")
    ax.figure.colorbar(
        image,
        ax=ax,
        format=pyplot().FormatStrFormatter("%g"),
        extend="min",
        fraction=0.04,
        pad=0.02,
    )
    return ax


def _write_cells(ax: "Axes", percent: FloatArray, font_size: float) -> None:
    """Write each non-zero percentage in its cell."""
    for (row, column), value in np.ndenumerate(percent):
        if value:
            colour = "white" if value > _DARK else "black"
            text = _as_text(float(value))
            ax.text(column, row, text, ha="center", va="center", color=colour, size=font_size)


def _as_text(percent: float) -> str:
    """A percentage in about four characters."""
    if percent < _FAINTEST:
        return "<.001"
    if percent >= _ONE_DECIMAL_FROM:
        decimals = 1
    elif percent >= _TWO_DECIMALS_FROM:
        decimals = 2
    else:
        decimals = 3
    return f"{percent:.{decimals}f}".lstrip("0")
