"""From sheets to transition tables."""

from skctm.io._reading._matrices._matrix import (
    Tables as Tables,
    read_matrices as read_matrices,
    read_matrix as read_matrix,
)
from skctm.io._reading._matrices._tables import find_tables as find_tables

__all__: list[str] = []
