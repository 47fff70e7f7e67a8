"""What a reader left out or guessed, gathered into one warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from skctm._utils import FileLike, FloatArray, IntArray, RowError, counted, warn


class LeftOut(NamedTuple):
    """How many rows were left out for one reason, and the line number of the first."""

    n_rows: int
    first_line: int


@dataclass
class Notes:
    """The rows left out and the guesses made in reading one file. `str` gives the warning."""

    left_out: dict[str, LeftOut] = field(default_factory=dict)
    """The rows left out, keyed by the reason as the warning words it."""
    remarks: list[str] = field(default_factory=list)

    def leave_out(
        self, reason: str, lines: pd.Index, sizes: FloatArray | IntArray | None = None
    ) -> None:
        """Record the numbers of the lines that were left out for one reason.

        `sizes` gives the number of rows that each line stands for. None means one row each.
        """
        if not len(lines):
            return
        n_rows = len(lines) if sizes is None else int(sizes.sum())
        first_line = lines.min()
        if reason in self.left_out:
            earlier = self.left_out[reason]
            n_rows += earlier.n_rows
            first_line = min(earlier.first_line, first_line)
        self.left_out[reason] = LeftOut(n_rows, first_line)

    def take_over(self, other: "Notes") -> None:
        """Merge `other` into these notes. If both have a reason, the count in `other` wins."""
        self.left_out |= other.left_out
        for remark in other.remarks:
            self.add(remark)

    def add(self, remark: str) -> None:
        """Record a remark, which is a whole sentence. An empty or repeated remark is ignored."""
        if remark and remark not in self.remarks:
            self.remarks.append(remark)

    def __str__(self) -> str:
        if not self.left_out:
            return " ".join(self.remarks)
        total = sum(rows.n_rows for rows in self.left_out.values())
        reasons = "; ".join(
            f"{rows.n_rows:,} {reason} (first: line {rows.first_line})"
            for reason, rows in self.left_out.items()
        )
        summary = f"Left out {counted(total, 'row')}: {reasons}."
        return " ".join([summary, *self.remarks])


@contextmanager
def reading(path: FileLike) -> Iterator[Notes]:
    """Yield the `Notes` to fill while reading a file, and give them as one warning at the end.

    The file's name is put in front of that warning, and of any ValueError raised in the block.
    """
    name = _file_name(path)
    notes = Notes()
    try:
        yield notes
    except RowError as error:  # it starts with the line's number
        raise ValueError(f"{name}, {error}") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if str(notes):
        warn(f"{name}: {notes}")


def _file_name(path: FileLike) -> str:
    name = getattr(path, "name", path)
    if isinstance(name, str | PathLike):
        return Path(name).name
    return "The file"
