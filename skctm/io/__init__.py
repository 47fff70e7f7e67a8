"""Reading rating files, and saving models."""

from skctm.io._notes import reading as reading
from skctm.io._reading import (
    PanelOptions as PanelOptions,
    Tables as Tables,
    large_panel as large_panel,
    panel_from as panel_from,
    panel_or_tables as panel_or_tables,
    read_book as read_book,
    read_curves_file as read_curves_file,
    read_matrices,
    read_matrix,
    read_panel,
    read_scenario_file as read_scenario_file,
    read_series_file as read_series_file,
    read_table_file as read_table_file,
)
from skctm.io._saving import load_model, save_model
from skctm.io._writing import (
    as_csv as as_csv,
    as_workbook as as_workbook,
    write_atomically as write_atomically,
)

__all__ = ["load_model", "read_matrices", "read_matrix", "read_panel", "save_model"]
