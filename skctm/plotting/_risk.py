"""A picture of expected loss."""

from typing import TYPE_CHECKING

import numpy as np

from skctm.plotting._axes import axes_for, finish
from skctm.risk import ExpectedLoss

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")

    title = f"Expected credit loss {result.total:,.0f}"
    in_stage_3 = result.by_period[~is_ahead].sum()
    if in_stage_3:
        title += f", of which {in_stage_3:,.0f} in stage 3"
    return finish(ax, title=title, xlim=0, xlabel="Years", ylabel="Discounted loss in the period")
