"""What a reader left out or guessed, gathered into one warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from skctm._utils import RowError, counted, warn


@dataclass
class Notes:
    """The remarks on one file."""

    left_out: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each reason, the number of rows and the first line."""
    remarks: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, lines: Any, sizes: Any = None) -> None:
        """Record the lines that were left out for one reason. Each may stand for several rows."""
        if len(lines):
            before, first = self.left_out.get(reason, (0, lines.min()))
            number = len(lines) if sizes is None else int(sizes.sum())
            self.left_out[reason] = before + number, min(first, lines.min())

    def take_over(self, other: "Notes") -> None:
        """Add the notes on one part of the file."""
        self.left_out |= other.left_out
        for remark in other.remarks:
            self.add(remark)

    def add(self, remark: str) -> None:
        """Record a guess, as a whole sentence."""
        if remark and remark not in self.remarks:
            self.remarks.append(remark)

    def __str__(self) -> str:
        reasons = [f"{n:,} {why} (first: line {line})" for why, (n, line) in self.left_out.items()]
        total = counted(sum(n for n, _ in self.left_out.values()), "row")
        return " ".join([f"Left out {total}: {'; '.join(reasons)}."] * bool(reasons) + self.remarks)


@contextmanager
def reading(path: Any) -> Iterator[Notes]:
    """Put the file's name on any error, and give one warning for all remarks."""
    notes, given = Notes(), getattr(path, "name", path)
    name = Path(given).name if isinstance(given, str | PathLike) else "The file"
    try:
        yield notes
    except ValueError as error:
        joint = ", " if isinstance(error, RowError) else ": "
        raise ValueError(f"{name}{joint}{error}") from None
    if str(notes):
        warn(f"{name}: {notes}")
