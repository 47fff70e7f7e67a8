"""Reading the rating files that people have."""

from skctm.io._reading._header import find_header as find_header
from skctm.io._reading._layout import first_readable as first_readable
from skctm.io._reading._matrix import matrix_from as matrix_from, read_matrix as read_matrix
from skctm.io._reading._panel import PanelOptions as PanelOptions, read_panel as read_panel
from skctm.io._reading._parquet import parquet_relation as parquet_relation
from skctm.io._reading._sheets import read_sheets as read_sheets
from skctm.io._reading._tables import find_tables as find_tables

__all__: list[str] = []
