"""Pictures of a portfolio's risk: the tail of its loss, and the fan of a bucket's share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from skctm._utils import Label, as_labels, listing
from skctm.plotting._axes import amount_label, axes_for, finish
from skctm.risk import LossDistribution, PortfolioPaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAST_THE_LEVEL = 0.05  # the curve goes on to this share of the tail's probability
_BANDS = (0.98, 0.9, 0.5)  # widest first, so that each is drawn on top of the one before


def plot_loss_distribution(result: LossDistribution, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the probability of each loss or a greater one, on a log scale that shows the tail.

    Parameters
    ----------
    result : LossDistribution
        What `skctm.risk.loss_distribution` returned.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from skctm import CohortEstimator
    >>> from skctm.risk import loss_distribution
    >>> model = CohortEstimator().fit_matrix([[0.98, 0.02]])
    >>> loans = pd.DataFrame({"rating": model.states_[:1] * 100, "exposure": 100, "lgd": 0.5})
    >>> ax = plot_loss_distribution(loss_distribution(model, loans, correlation=0.2))
    """
    ax = axes_for(ax)
    percent = 100 * result.exceedance()
    least = 100 * (1 - result.level) * _PAST_THE_LEVEL
    shown = percent.iloc[: (percent >= least).sum() + 1]
    ax.step(shown.index, shown, where="pre", color="C0")

    level = f"{100 * result.level:g}%"
    marks = [
        ("mean", result.mean, ":"),
        (f"{level} value at risk", result.value_at_risk(), "--"),
        ("expected shortfall", result.expected_shortfall(), "-"),
    ]
    for name, loss, style in marks:
        label = f"{name} {amount_label(float(f'{loss:.4g}'))}"
        ax.axvline(loss, color="0.3", linestyle=style, linewidth=1, label=label)
    ax.xaxis.set_major_formatter(amount_label)
    return finish(
        ax,
        log=True,
        title="The tail of the loss",
        xlabel="Loss",
        ylabel="Probability of that loss or more, %",
        ylim=(least, 120),
    )


def plot_share(
    paths: PortfolioPaths,
    states: Label | Iterable[Label],
    *,
    limit: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the fan of the share of a portfolio's exposure that is in some states.

    Parameters
    ----------
    paths : PortfolioPaths
        What `skctm.risk.simulate_portfolio` returned.
    states : label or list
        The bucket.
    limit : float, optional
        A limit on the share, drawn with the probability of a breach by the last date.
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
    >>> from skctm.risk import simulate_portfolio
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["B"] * 50, "exposure": 1})
    >>> ax = plot_share(simulate_portfolio(model, loans, years=3, correlation=0.2), "CCC")
    """
    labels = as_labels(states)
    percent = 100 * paths.share(labels)
    ax = axes_for(ax)
    for number, band in enumerate(_BANDS, start=1):
        lower, upper = percent.quantile([(1 - band) / 2, (1 + band) / 2]).to_numpy()
        label = f"{band:.0%} of draws"
        ax.fill_between(
            paths.years, lower, upper, color="C0", alpha=0.15 * number, lw=0, label=label
        )
    ax.plot(paths.years, percent.median(), color="C0", label="median")
    if limit is not None:
        label = f"limit, breached in {paths.breach(labels, limit).iloc[-1]:.0%}"
        ax.axhline(100 * limit, color="C3", linestyle="--", label=label)
    return finish(
        ax,
        title=f"The share in {listing(labels)}",
        xlabel="Years",
        ylabel="Share of today's exposure, %",
        xlim=(0, paths.years[-1]),
        ylim=0,
    )
