"""Pictures of expected loss: by period, from one run to the next, and at future dates."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skctm._utils import check_choice
from skctm.plotting._axes import amount_label, axes_for, finish, rating_colours
from skctm.risk import ExpectedLoss, Projection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STAGE_COLOURS = ["#7fb0d3", "#f0b35c", "#c0504d"]
_RISE = "#c0504d"
_FALL = "#5a9367"


def plot_loss(result: ExpectedLoss, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each period's discounted loss: weighted as bars, and each scenario's as a line.

    Parameters
    ----------
    result : ExpectedLoss
        What `skctm.risk.expected_credit_loss` returned. Stage 3 is in the title.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> from skctm.risk import expected_credit_loss
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loan = pd.DataFrame({"rating": ["BB"], "exposure": 100, "lgd": 0.4, "maturity": 10})
    >>> ax = plot_loss(expected_credit_loss(model, loan))
    """
    ax = axes_for(ax)
    is_ahead = result.by_period.index > 0  # year 0 holds stage 3
    period_ends = result.by_period.index[is_ahead]
    period_length = np.min(period_ends.to_numpy(), initial=1.0)
    middles = period_ends - period_length / 2

    ax.bar(middles, result.by_period[is_ahead], 0.85 * period_length, color="0.8", label="weighted")
    for name, losses in result.by_period_and_scenario[is_ahead].items():
        label = f"{name} ({result.weights[name]:.0%}): {result.by_scenario[name]:,.0f}"
        ax.plot(middles, losses, ".-", label=label)
    ax.yaxis.set_major_formatter(amount_label)

    title = f"Expected credit loss {result.total:,.0f}"
    in_stage_3 = result.by_period[~is_ahead].sum()
    if in_stage_3:
        title += f", of which {in_stage_3:,.0f} in stage 3"
    return finish(ax, title=title, xlim=0, xlabel="Years", ylabel="Discounted loss in the period")


def plot_change(steps: pd.Series | pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the steps from one provision to the next as a waterfall. Steps of 0 are left out.

    Parameters
    ----------
    steps : Series or DataFrame
        What `skctm.risk.explain_change` returned.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = plot_change(pd.Series({"opening": 100, "time": -8, "rating": 20, "closing": 112}))
    """
    totals = steps["total"] if isinstance(steps, pd.DataFrame) else steps
    if not isinstance(totals, pd.Series) or list(totals.index[[0, -1]]) != ["opening", "closing"]:
        raise ValueError("steps must be what explain_change returned.")
    ax = axes_for(ax)
    opening = totals["opening"]
    closing = totals["closing"]
    moves = totals.iloc[1:-1]
    moves = moves[moves != 0]
    levels = opening + np.append(0.0, moves.cumsum())
    # Three digits of the largest step are enough to read.
    largest = np.max(moves.abs().to_numpy(), initial=0.0) or abs(opening) or 1.0
    decimals = max(2 - int(np.floor(np.log10(largest))), 0)

    places = np.arange(len(moves) + 2)
    ends = ax.bar(places[[0, -1]], [opening, closing], color="0.6", label="provision")
    ax.bar_label(ends, fmt=f"{{:,.{decimals}f}}", fontsize="small")
    for name, colour, is_shown in [("rise", _RISE, moves > 0), ("fall", _FALL, moves < 0)]:
        if is_shown.any():
            shown = moves[is_shown]
            bottoms = levels[:-1][is_shown]
            bars = ax.bar(places[1:-1][is_shown], shown, bottom=bottoms, color=colour, label=name)
            labels = [f"{move:+,.{decimals}f}" for move in shown]
            ax.bar_label(bars, labels, fontsize="small", padding=3)
    ax.hlines(levels, places[:-1], places[1:], color="0.5", linewidth=0.6, zorder=0)
    ax.set_xticks(places, ["opening", *moves.index, "closing"], rotation=35, ha="right")
    ax.yaxis.set_major_formatter(amount_label)
    top = 1.1 * levels.max() or 1.0  # which leaves room for the labels
    return finish(ax, title="Why the provision moved", ylabel="Expected credit loss", ylim=(0, top))


def plot_projection(result: Projection, *, by: str = "state", ax: "Axes | None" = None) -> "Axes":
    """Plot a book's exposure over time, stacked with the worst at the bottom, and its provision.

    Parameters
    ----------
    result : Projection
        What `skctm.risk.project` returned.
    by : {"state", "stage"}, default="state"
        How to split the exposure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> from skctm.risk import project
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loan = pd.DataFrame({"rating": ["BB"], "exposure": 100, "lgd": 0.4, "maturity": 10})
    >>> ax = plot_projection(project(model, loan, years=3))
    """
    check_choice("by", by, ("state", "stage"))
    ax = axes_for(ax)
    if by == "stage":
        exposure = result.exposure_by_stage.add_prefix("stage ")
        colours = _STAGE_COLOURS
    else:
        exposure = result.exposure
        colours = list(rating_colours(exposure.shape[1]))
    years = exposure.index
    labels = [str(name) for name in exposure.columns]
    layers = ax.stackplot(
        years, exposure.T[::-1], labels=labels[::-1], colors=colours[::-1], alpha=0.75
    )
    (line,) = ax.plot(years, result.provision, "k.-", label="provision")
    ax.yaxis.set_major_formatter(amount_label)

    first, last = result.provision.iloc[[0, -1]]
    title = f"The provision goes from {first:,.0f} to {last:,.0f}"
    keys = [*layers[::-1], line]
    return finish(
        ax, keys=keys, title=title, xlim=(0, years[-1]), xlabel="Years", ylabel="Exposure"
    )
