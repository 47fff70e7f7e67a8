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
    ax, ahead = axes_for(ax), result.by_period.index > 0
    years, table = result.by_period.index[ahead], result.by_period_and_scenario[ahead]
    width = np.min(years.to_numpy(), initial=1.0)
    middles = years - width / 2
    ax.bar(middles, result.by_period[ahead], 0.85 * width, color="0.8", label="weighted")
    for name, losses in table.items():
        label = f"{name} ({result.weights[name]:.0%}): {result.by_scenario[name]:,.0f}"
        ax.plot(middles, losses, ".-", label=label)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    title, now = f"Expected credit loss {result.total:,.0f}", result.by_period[~ahead].sum()
    title += f", of which {now:,.0f} in stage 3" * bool(now)
    return finish(ax, title=title, xlim=0, xlabel="Years", ylabel="Discounted loss in the period")
