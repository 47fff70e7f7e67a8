"""Reading rating files, and saving models."""

from skctm.io._notes import reading as reading
from skctm.io._reading import (
    PanelOptions as PanelOptions,
    find_header as find_header,
    find_tables as find_tables,
    first_readable as first_readable,
    matrix_from as matrix_from,
    parquet_relation as parquet_relation,
    read_matrix,
    read_panel,
    read_sheets as read_sheets,
)
from skctm.io._saving import load_model, save_model
from skctm.io._writing import (
    as_csv as as_csv,
    as_workbook as as_workbook,
    write_atomically as write_atomically,
)

__all__ = ["load_model", "read_matrix", "read_panel", "save_model"]
