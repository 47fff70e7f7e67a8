"""Pictures of a validation."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skctm._utils import check_level
from skctm.plotting._axes import axes_for, finish, rating_colours, spread_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(report: Any, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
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
    table = _table_of(report, "Default rates", "Default rates").iloc[:-1]
    ax, x, sizes = axes_for(ax), np.arange(len(table)), np.ceil(table["issuers"].to_numpy())
    predicted, observed = (
        100 * table[f"{side} rate"].to_numpy() for side in ("predicted", "observed")
    )
    lower, upper = (
        100 * np.array(binom.interval(check_level(level), sizes, predicted / 100)) / sizes
    )
    # A log axis cannot show 0, so that is drawn at its foot.
    shown = np.append(predicted, observed)
    foot = max(np.min(shown, where=shown > 0, initial=1.0) / 3, 1e-4)
    lower, upper = lower.clip(foot), np.maximum(upper, predicted).clip(foot)
    band: dict[str, Any] = {"color": "tab:blue", "alpha": 0.18, "label": f"{100 * level:g}% band"}
    ax.bar(x, upper - lower, 0.6, lower, **band)
    ax.plot(x, predicted.clip(foot), "_", markersize=14, color="tab:blue", label="predicted")
    outside = (observed.clip(foot) > upper * (1 + 1e-9)) | (
        observed.clip(foot) < lower * (1 - 1e-9)
    )
    for chosen, style, colour, label in [
        ((observed > 0) & ~outside, "o", "black", "observed"),
        ((observed == 0) & ~outside, "v", "0.5", "no default"),
        (outside, "o", "tab:red", "outside the band"),
    ]:
        if chosen.any():
            ax.plot(
                x[chosen],
                observed[chosen].clip(foot),
                style,
                color=colour,
                label=label,
                clip_on=False,
            )
    ax.set_xticks(x, map(str, table.index), rotation=90 * (len(x) > 12), parse_math=False)
    limits = foot, 1.5 * max(upper.max(), observed.max())
    return finish(ax, log=True, ylim=limits, xlabel="Rating", ylabel="Default rate, %")


def plot_lifetime(report: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the model's lifetime curves as lines, and the static pools as points with intervals."""
    table = 100 * _table_of(report, "Lifetime default rates", "Lifetime curves")
    every = table.index.unique(0)
    seen = [rating for rating in every if table.loc[rating, "observed"].any()]
    ax, ratings = axes_for(ax), spread_over(seen or list(every), 5)
    for number, (rating, colour) in enumerate(
        zip(ratings, rating_colours(len(ratings)), strict=True)
    ):
        points = table.loc[rating]
        ax.plot(points.index, points["model"], color=colour, label=str(rating))
        points = points[points["observed"] > 0]
        errors = abs(points[["lower", "upper"]].sub(points["observed"], axis=0)).T
        years = points.index + 0.05 * (number - len(ratings) // 2)
        ax.errorbar(
            years, points["observed"], errors, fmt="o", color=colour, markersize=4, linewidth=0.8
        )
    shown = table.loc[ratings, ["model", "observed"]].to_numpy()
    limits = max(np.min(shown, where=shown > 0, initial=1.0) / 3, 1e-4), 110.0
    title = "The model (lines) and the static pools (points)"
    return finish(ax, log=True, ylim=limits, title=title, xlabel="Years", ylabel="Defaulted, %")


def _table_of(report: Any, name: str, part: str) -> pd.DataFrame:
    if not hasattr(report, "skipped"):
        raise ValueError(f"Give what validate(model, X) returns, not a {type(report).__name__}.")
    if name not in report.tables:
        raise ValueError(f"There is nothing to plot. {report.skipped[part]}")
    return report.tables[name]
