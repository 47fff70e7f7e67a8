"""Pictures of a validation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import binom

from skctm._utils import FloatArray, check_level
from skctm.plotting._axes import (
    PERCENT_CEILING,
    axes_for,
    finish,
    least_positive,
    rating_colours,
    spread_over,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skctm.validation import Validation

_LOWEST_PERCENT = 1e-4  # the axis goes no lower, so that one tiny value does not flatten the rest
_ROUNDING = 1e-9  # a rate that is beyond the band by only this share lies on its edge
_MOST_HORIZONTAL_LABELS = 12  # with more grades, their names are written vertically to fit
_MOST_CURVES = 5  # with more, their points and intervals hide each other
_STAGGER = 0.05  # the years between ratings' points at one horizon, to keep their intervals apart


def plot_calibration(
    report: "Validation", *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Plot each grade's observed default rate against the band that its forecast allows.

    Parameters
    ----------
    report : Validation
        What `skctm.validation.validate` returned.
    level : float, default=0.95
        The share of outcomes that the band holds, if issuers are independent.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.validation import validate
    >>> model = TDSTEstimator().fit(make_panel(random_state=0))
    >>> ax = plot_calibration(validate(model, make_panel(random_state=1)))
    """
    table = _table_of(report, "Default rates", part="Default rates")
    grades = table.iloc[:-1]  # the last row is the overall one
    ax = axes_for(ax)
    issuers = np.ceil(grades["issuers"].to_numpy())
    predicted = 100 * grades["predicted rate"].to_numpy()
    observed = 100 * grades["observed rate"].to_numpy()
    fewest_defaults, most_defaults = binom.interval(check_level(level), issuers, predicted / 100)

    # A log axis cannot show 0, so that is drawn at its foot.
    foot = _foot_below(np.append(predicted, observed))
    lower = (100 * fewest_defaults / issuers).clip(foot)
    upper = np.maximum(100 * most_defaults / issuers, predicted).clip(foot)
    heights = observed.clip(foot)
    outside = (heights > upper * (1 + _ROUNDING)) | (heights < lower * (1 - _ROUNDING))

    x = np.arange(len(grades))
    band_label = f"{100 * level:g}% band"
    ax.bar(x, upper - lower, 0.6, lower, color="tab:blue", alpha=0.18, label=band_label)
    ax.plot(x, predicted.clip(foot), "_", markersize=14, color="tab:blue", label="predicted")
    kinds_of_point = [
        ((observed > 0) & ~outside, "o", "black", "observed"),
        ((observed == 0) & ~outside, "v", "0.5", "no default"),
        (outside, "o", "tab:red", "outside the band"),
    ]
    for is_kind, marker, colour, label in kinds_of_point:
        if is_kind.any():
            ax.plot(x[is_kind], heights[is_kind], marker, color=colour, label=label, clip_on=False)

    rotation = 90 if len(grades) > _MOST_HORIZONTAL_LABELS else 0
    ax.set_xticks(x, map(str, grades.index), rotation=rotation, parse_math=False)
    top = 1.5 * max(upper.max(), observed.max())
    return finish(ax, log=True, ylim=(foot, top), xlabel="Rating", ylabel="Default rate, %")


def plot_lifetime(report: "Validation", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the model's lifetime curves as lines, and the static pools as points with intervals."""
    table = 100 * _table_of(report, "Lifetime default rates", part="Lifetime curves")
    all_ratings = list(table.index.unique(0))
    with_defaults = [rating for rating in all_ratings if table.loc[rating, "observed"].any()]
    ratings = spread_over(with_defaults or all_ratings, _MOST_CURVES)
    ax = axes_for(ax)
    colours = rating_colours(len(ratings))
    for number, rating in enumerate(ratings):
        colour = colours[number]
        curve = table.loc[rating]
        ax.plot(curve.index, curve["model"], color=colour, label=str(rating))

        points = curve[curve["observed"] > 0]
        errors = points[["lower", "upper"]].sub(points["observed"], axis=0).abs()
        years = points.index + _STAGGER * (number - len(ratings) // 2)
        ax.errorbar(
            years, points["observed"], errors.T, fmt="o", color=colour, markersize=4, linewidth=0.8
        )

    foot = _foot_below(table.loc[ratings, ["model", "observed"]].to_numpy())
    return finish(
        ax,
        log=True,
        ylim=(foot, PERCENT_CEILING),
        title="The model (lines) and the static pools (points)",
        xlabel="Years",
        ylabel="Defaulted, %",
    )


def _foot_below(percentages: FloatArray) -> float:
    """The lower end of a log axis that leaves room under these values."""
    return max(least_positive(percentages) / 3, _LOWEST_PERCENT)


def _table_of(report: "Validation", name: str, part: str) -> pd.DataFrame:
    """Return the report's table `name`, or raise with the reason why its `part` did not run."""
    if not hasattr(report, "skipped"):
        raise ValueError(f"Give what validate(model, X) returns, not a {type(report).__name__}.")
    if name not in report.tables:
        raise ValueError(f"There is nothing to plot. {report.skipped[part]}")
    return report.tables[name]
