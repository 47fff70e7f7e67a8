"""Pictures. Each function takes `ax=None` and returns the axes. They need the "plot" extra."""

from skctm.plotting._curves import plot_default_curves
from skctm.plotting._cycle import plot_backtest, plot_factors
from skctm.plotting._effects import plot_actual_and_predicted, plot_effect
from skctm.plotting._market import plot_spectrum, plot_spread_curves
from skctm.plotting._matrix import plot_matrix
from skctm.plotting._portfolio import plot_loss_distribution, plot_share
from skctm.plotting._risk import plot_change, plot_loss, plot_projection
from skctm.plotting._validation import plot_calibration, plot_lifetime as plot_lifetime

__all__ = [
    "plot_actual_and_predicted",
    "plot_backtest",
    "plot_calibration",
    "plot_change",
    "plot_default_curves",
    "plot_effect",
    "plot_factors",
    "plot_loss",
    "plot_loss_distribution",
    "plot_matrix",
    "plot_projection",
    "plot_share",
    "plot_spectrum",
    "plot_spread_curves",
]
