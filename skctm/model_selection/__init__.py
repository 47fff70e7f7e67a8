"""Splitters and backtests."""

from skctm.model_selection._backtest import backtest
from skctm.model_selection._results import Backtest, Comparison
from skctm.model_selection._walk_forward import WalkForward

__all__ = ["Backtest", "Comparison", "WalkForward", "backtest"]
