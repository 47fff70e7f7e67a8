"""From a file of any kind to sheets of cells."""

from skctm.io._reading._files._sheet import Sheet as Sheet
from skctm.io._reading._files._sheets import (
    Book as Book,
    count_rows as count_rows,
    is_parquet as is_parquet,
    read_book as read_book,
    read_parts as read_parts,
    with_progress as with_progress,
)

__all__: list[str] = []
