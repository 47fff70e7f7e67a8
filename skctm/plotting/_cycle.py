"""Pictures of the credit cycle, and of backtests through it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import binom

from skctm._utils import FloatArray, check_choice
from skctm.base import unwrap
from skctm.model_selection import Backtest
from skctm.models import Forecast
from skctm.plotting._axes import as_years, axes_for, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_factors(
    model: Any, forecast: Forecast | None = None, *, ax: "Axes | None" = None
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
    model = unwrap(model)[0]
    if not hasattr(model, "factors_"):
        raise ValueError("plot_factors needs a fitted TimeVaryingTDST, or a model with factors_.")
    ax, factors = axes_for(ax), model.factors_
    past = as_years(ax, factors.index)
    multiples = "z" not in factors.columns
    for name, colour in zip(factors.columns, ("tab:blue", "tab:red"), strict=False):
        ax.plot(past, factors[name], ".-", color=colour, label=name + "grades" * multiples)
        if forecast is not None:
            years = [past[-1], *as_years(ax, forecast.factors.index)]
            median, lower, upper = (
                [factors[name].iloc[-1], *forecast.factors[name + side]]
                for side in ("", "_lower", "_upper")
            )
            ax.plot(years, median, "--", color=colour)
            band = f"forecast, {100 * forecast.level:g}% band"
            ax.fill_between(years, lower, upper, color=colour, alpha=0.15, linewidth=0, label=band)
    ax.axhline(float(multiples), color="grey", linewidth=0.8)
    ylabel = "Multiple of the base rates" if multiples else "Standard deviations; below 0 is bad"
    return finish(ax, log=multiples, xlabel="Year", ylabel=ylabel)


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
    ax, periods = axes_for(ax), result.scores.index.unique("period")
    years, values = as_years(ax, periods), result.scores["log_loss"]
    if kind == "defaults":
        totals = result.defaults.groupby(["period", "model"]).sum()
        realised = totals["realised"].groupby("period").max().reindex(periods)
        width = 0.7 * min(years[1:] - years[:-1], default=1.0)
        ax.bar(years, realised, width, color="0.8", label="realised")
        values = totals["predicted"].reindex(result.scores.index)
    for name, pooled in result.summary()["log_loss"].items():
        label = f"{name} ({pooled:.3f})" if kind == "loss" else str(name)
        model_values = values.xs(name, level="model")
        (line,) = ax.plot(years, model_values, ".-", label=label)
        if kind == "defaults":
            band: dict[str, Any] = {
                "color": line.get_color(),
                "alpha": 0.15,
                "linewidth": 0,
                "zorder": 1.5,
            }
            sizes = totals["issuers"].xs(name, level="model").reindex(periods)
            ax.fill_between(
                years, *_tolerance(model_values, sizes), label=f"{name}, 95% band", **band
            )
    title = "Conditional on realised macro values" if result.conditional else "Out of sample"
    ylabel = "Log loss per pair (lower is better)" if kind == "loss" else "Defaults"
    return finish(ax, title=title, xlabel="Period tested", ylabel=ylabel)


def _tolerance(expected: Any, sizes: Any) -> tuple[FloatArray, FloatArray]:
    """Binomial bounds at the mean probability, which are a little wider than the exact ones."""
    lower, upper = binom.interval(0.95, np.ceil(sizes), (expected / sizes).clip(1e-300, 1.0))
    return lower, upper
