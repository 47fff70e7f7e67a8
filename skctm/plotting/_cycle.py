"""Pictures of the credit cycle, and of backtests through it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import binom

from skctm._utils import TINY, FloatArray, Model, check_choice
from skctm.base import unwrap
from skctm.model_selection import Backtest
from skctm.models import Forecast
from skctm.plotting._axes import as_years, axes_for, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FACTOR_COLOURS = ("tab:blue", "tab:red")
_BAND_LEVEL = 0.95


def plot_factors(
    model: Model, forecast: Forecast | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the factors of the cycle over time (Martin 2021, Figure 3).

    Parameters
    ----------
    model : TimeVaryingTDST or OneFactorEstimator
        A fitted model, or a pipeline that ends in one.
    forecast : Forecast, optional
        A result of ``model.forecast``, drawn with its bands.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TimeVaryingTDST
    >>> from skctm.datasets import make_panel
    >>> model = TimeVaryingTDST().fit(make_panel(cycle=0.5, random_state=0))
    >>> ax = plot_factors(model, model.forecast(5))
    """
    model, _ = unwrap(model)
    if not hasattr(model, "factors_"):
        raise ValueError("plot_factors needs a fitted TimeVaryingTDST, or a model with factors_.")
    ax = axes_for(ax)
    factors = model.factors_
    years = as_years(ax, factors.index)
    # The factors are either multiples of the rates, "up" and "down", or one normal "z".
    are_multiples = "z" not in factors.columns
    for name, colour in zip(factors.columns, _FACTOR_COLOURS, strict=False):
        label = f"{name}grades" if are_multiples else name
        ax.plot(years, factors[name], ".-", color=colour, label=label)
        if forecast is not None:
            _draw_forecast(ax, forecast, name, years[-1], factors[name].iloc[-1], colour)

    if are_multiples:
        neutral = 1.0
        ylabel = "Multiple of the base rates"
    else:
        neutral = 0.0
        ylabel = "Standard deviations; below 0 is bad"
    ax.axhline(neutral, color="grey", linewidth=0.8)
    return finish(ax, log=are_multiples, xlabel="Year", ylabel=ylabel)


def _draw_forecast(
    ax: "Axes", forecast: Forecast, name: str, last_year: float, last_value: float, colour: str
) -> None:
    """One factor's forecast and its band, which both start from its last fitted value."""
    years = [last_year, *as_years(ax, forecast.factors.index)]
    median = [last_value, *forecast.factors[name]]
    lower = [last_value, *forecast.factors[f"{name}_lower"]]
    upper = [last_value, *forecast.factors[f"{name}_upper"]]
    ax.plot(years, median, "--", color=colour)
    label = f"forecast, {100 * forecast.level:g}% band"
    ax.fill_between(years, lower, upper, color=colour, alpha=0.15, linewidth=0, label=label)


def plot_backtest(result: Backtest, kind: str = "loss", *, ax: "Axes | None" = None) -> "Axes":
    """Plot a backtest period by period.

    Parameters
    ----------
    result : Backtest
        What `skctm.model_selection.backtest` returned.
    kind : {"loss", "defaults"}, default="loss"
        Each model's log loss, or its predicted defaults against the realised ones. The band
        holds 95% of outcomes if the model is right and issuers are independent.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.model_selection import backtest
    >>> result = backtest({"tdst": TDSTEstimator()}, make_panel(years=8, random_state=0))
    >>> ax = plot_backtest(result, "defaults")
    """
    check_choice("kind", kind, ("loss", "defaults"))
    ax = axes_for(ax)
    periods = result.scores.index.unique("period")
    years = as_years(ax, periods)
    if kind == "loss":
        _draw_log_losses(ax, result, years)
        ylabel = "Log loss per pair (lower is better)"
    else:
        _draw_defaults(ax, result, periods, years)
        ylabel = "Defaults"
    title = "Conditional on realised macro values" if result.conditional else "Out of sample"
    return finish(ax, title=title, xlabel="Period tested", ylabel=ylabel)


def _draw_log_losses(ax: "Axes", result: Backtest, years: FloatArray) -> None:
    """A line for each model, with its pooled loss in the legend."""
    for name, pooled in result.summary()["log_loss"].items():
        losses = result.scores["log_loss"].xs(name, level="model")
        ax.plot(years, losses, ".-", label=f"{name} ({pooled:.3f})")


def _draw_defaults(ax: "Axes", result: Backtest, periods: pd.Index, years: FloatArray) -> None:
    """The realised defaults as bars, and each model's prediction as a line within its band."""
    totals = result.defaults.groupby(["period", "model"]).sum()
    realised = totals["realised"].groupby("period").max().reindex(periods)
    spacing = min(np.diff(years), default=1.0)
    ax.bar(years, realised, 0.7 * spacing, color="0.8", label="realised")

    all_predicted = totals["predicted"].reindex(result.scores.index)
    for name in result.summary().index:
        predicted = all_predicted.xs(name, level="model")
        (line,) = ax.plot(years, predicted, ".-", label=str(name))
        issuers = totals["issuers"].xs(name, level="model").reindex(periods)
        lower, upper = _default_band(predicted, issuers)
        ax.fill_between(
            years,
            lower,
            upper,
            label=f"{name}, 95% band",
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
            zorder=1.5,  # over the bars and under the lines
        )


def _default_band(predicted: pd.Series, issuers: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Return the lower and upper 95% bounds of each period's number of defaults.

    All issuers are given the mean default probability, which makes the binomial bounds a little
    wider than the exact ones.
    """
    mean_probability = (predicted / issuers).clip(TINY, 1.0)
    lower, upper = binom.interval(_BAND_LEVEL, np.ceil(issuers), mean_probability)
    return lower, upper
