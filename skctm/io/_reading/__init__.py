"""Reading the rating files that people have."""

from skctm.io._reading._files import read_sheets as read_sheets
from skctm.io._reading._matrices import (
    find_tables as find_tables,
    matrix_from as matrix_from,
    read_matrix as read_matrix,
)
from skctm.io._reading._panels import (
    PanelOptions as PanelOptions,
    find_header as find_header,
    first_readable as first_readable,
    parquet_relation as parquet_relation,
    read_panel as read_panel,
)

__all__: list[str] = []
