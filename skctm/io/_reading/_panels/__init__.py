"""From a sheet to rating histories or pairs."""

from skctm.io._reading._panels._header import find_header as find_header
from skctm.io._reading._panels._layout import first_readable as first_readable
from skctm.io._reading._panels._panel import PanelOptions as PanelOptions, read_panel as read_panel
from skctm.io._reading._panels._parquet import parquet_relation as parquet_relation

__all__: list[str] = []
