"""Reading rating histories, transition tables and scenarios from files of many layouts."""

from skctm.io._reading._curves import read_curves_file as read_curves_file
from skctm.io._reading._either import panel_or_tables as panel_or_tables
from skctm.io._reading._files import read_book as read_book
from skctm.io._reading._matrices import (
    Tables as Tables,
    read_matrices as read_matrices,
    read_matrix as read_matrix,
)
from skctm.io._reading._panels import (
    PanelOptions as PanelOptions,
    large_panel as large_panel,
    panel_from as panel_from,
    read_panel as read_panel,
)
from skctm.io._reading._scenario import (
    read_scenario_file as read_scenario_file,
    read_series_file as read_series_file,
    read_table_file as read_table_file,
)

__all__: list[str] = []
