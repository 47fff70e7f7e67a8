"""Published tables, and simulated panels."""

from skctm.datasets._published import load_matrix
from skctm.datasets._simulated import make_panel, martin_model as martin_model

__all__ = ["load_matrix", "make_panel"]
