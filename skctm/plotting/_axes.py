"""What every plot shares. matplotlib is imported only here, and only when a plot is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    """Import matplotlib, or say how to get it."""
    return require("matplotlib.pyplot", "plot")


def axes_for(ax: "Axes | None", size: tuple[float, float] = (8.0, 4.5)) -> "Axes":
    """The given axes, or those of a new figure."""
    axes: Axes = pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    return axes


def finish(ax: "Axes", *, log: bool = False, keys: Any = None, **labels: Any) -> "Axes":
    """Label the axes, and put the legend beside them, where it hides nothing."""
    ax.set(**labels)
    if log:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high / low < 1e3:  # one tick per decade would leave too few
            ax.yaxis.set_major_locator(pyplot().LogLocator(subs=(1, 2, 5)))
        if low > 1e-6:
            ax.yaxis.set_major_formatter(lambda value, _: f"{value:,g}")
        ax.yaxis.set_minor_formatter(pyplot().NullFormatter())
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)}
    legend = ax.legend(
        handles=keys or ax.get_legend_handles_labels()[0], frameon=False, fontsize="small", **beside
    )
    for text in (ax.title, *legend.get_texts()):  # a grade's name may hold dollar signs
        text.set_parse_math(False)
    return ax


def rating_colours(n: int) -> Any:
    """Colours that run from blue for the best rating to red for the worst."""
    colours = pyplot().get_cmap("turbo")(np.linspace(0.04, 0.96, n))
    # The greens and yellows in the middle are too pale for a thin line on white.
    brightness = colours[:, :3] @ [0.3, 0.59, 0.11]
    colours[:, :3] *= np.minimum(0.55 / brightness, 1)[:, None]
    return colours


def as_years(ax: "Axes", periods: pd.Index) -> FloatArray:
    """Place periods on an axis of years, with ticks at whole years where there are enough."""
    years = periods
    if isinstance(periods, pd.PeriodIndex):
        years = periods.start_time.year + (periods.start_time.month - 1) / 12
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return np.asarray(years, dtype=float)


def spread_over(ratings: list[Any], most: int) -> list[Any]:
    """At most so many ratings, evenly spread, with both ends."""
    places = np.linspace(0, len(ratings) - 1, min(most, len(ratings)))
    return [ratings[round(place)] for place in places]
