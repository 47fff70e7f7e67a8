"""Splitters and backtests."""

from skctm.model_selection._backtest import backtest
from skctm.model_selection._results import Backtest, Comparison
from skctm.model_selection._walk_forward import WalkForward
from skctm.model_selection._windows import fit_but_last as fit_but_last

__all__ = ["Backtest", "Comparison", "WalkForward", "backtest"]
