"""Reading a sheet of cells as a panel.

A *panel* is a table of rating histories, with an id, a date and a rating in each row; or a table of
*pairs*, with a rating and the next rating in each row.
"""

from skctm.io._reading._panels._header_row import find_header as find_header
from skctm.io._reading._panels._large import large_panel as large_panel
from skctm.io._reading._panels._move_counts import move_counts as move_counts
from skctm.io._reading._panels._options import PanelOptions as PanelOptions
from skctm.io._reading._panels._panel import panel_from as panel_from, read_panel as read_panel
from skctm.io._reading._panels._tapes import field_names as field_names

__all__: list[str] = []
