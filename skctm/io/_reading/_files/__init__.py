"""From a file of any kind to sheets of cells."""

from skctm.io._reading._files._sheets import (
    as_text as as_text,
    map_cells as map_cells,
    read_sheets as read_sheets,
    typed_as_sheet as typed_as_sheet,
)

__all__: list[str] = []
