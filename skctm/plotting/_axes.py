"""What every plot shares. matplotlib is imported only here, and only when a plot is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Label, require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

PERCENT_CEILING = 110.0  # the top of an axis of percentages, which leaves room above 100

_FEW_DECADES = 1e3  # on a log axis that spans a smaller ratio, one tick per decade is too few
_LEAST_PLAIN_TICK = 1e-6  # an axis that reaches lower is labelled in powers of ten
_LUMA = [0.3, 0.59, 0.11]  # how bright red, green and blue look
_BRIGHTEST = 0.55  # a brighter colour is too pale for a thin line on white


def pyplot() -> Any:
    """Import matplotlib, or say how to get it."""
    return require("matplotlib.pyplot", "plot")


def axes_for(ax: "Axes | None", size: tuple[float, float] = (8.0, 4.5)) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    new_axes: Axes = pyplot().subplots(figsize=size, layout="constrained")[1]
    return new_axes


def finish(
    ax: "Axes", *, log: bool = False, keys: "Sequence[Artist] | None" = None, **labels: object
) -> "Axes":
    """Label the axes, add a grid and a legend beside them, and return them.

    `log` makes the y axis logarithmic. `keys` are the legend's entries, by default all labelled
    artists. `labels` goes to `Axes.set`, and so may hold limits too.
    """
    ax.set(**labels)
    if log:
        _use_log_scale(ax)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if not keys:
        keys, _ = ax.get_legend_handles_labels()
    legend = ax.legend(
        handles=keys, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1.0)
    )
    for text in (ax.title, *legend.get_texts()):  # a grade's name may hold dollar signs
        text.set_parse_math(False)
    return ax


def _use_log_scale(ax: "Axes") -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high / low < _FEW_DECADES:
        ax.yaxis.set_major_locator(pyplot().LogLocator(subs=(1, 2, 5)))
    if low > _LEAST_PLAIN_TICK:
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    ax.yaxis.set_minor_formatter(pyplot().NullFormatter())


def least_positive(percentages: FloatArray) -> float:
    """Return the smallest positive value, or 1 if no positive value is below 1."""
    return float(np.min(percentages, where=percentages > 0, initial=1.0))


def rating_colours(n: int) -> Any:
    """Return `n` RGBA rows that run from blue for the best rating to red for the worst."""
    colours = pyplot().get_cmap("turbo")(np.linspace(0.04, 0.96, n))
    # The greens and yellows in the middle are darkened.
    brightness = colours[:, :3] @ _LUMA
    dimming = np.minimum(_BRIGHTEST / brightness, 1)
    colours[:, :3] *= dimming[:, None]
    return colours


def as_years(ax: "Axes", periods: pd.Index) -> FloatArray:
    """Return the periods' starts in years, and make the x axis prefer ticks at whole years."""
    years = periods
    if isinstance(periods, pd.PeriodIndex):
        starts = periods.start_time
        years = starts.year + (starts.month - 1) / 12
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return np.asarray(years, dtype=float)


def spread_over(ratings: Sequence[Label], most: int) -> list[Label]:
    """Pick at most `most` of the ratings, evenly spaced and including the first and last."""
    positions = np.linspace(0, len(ratings) - 1, min(most, len(ratings)))
    return [ratings[round(position)] for position in positions]


def amount_label(value: float, position: object = None) -> str:
    """Write an amount of money in full, with its thousands apart. It serves as a tick formatter."""
    return f"{value:,.12g}"
