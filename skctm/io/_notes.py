"""What a reader left out or guessed, gathered into one warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from skctm._utils import counted, warn


@dataclass
class Notes:
    """The remarks on one file."""

    left_out: dict[str, list[int]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, lines: Any) -> None:
        """Record the lines that were left out for one reason."""
        if len(lines):
            self.left_out.setdefault(reason, []).extend(lines)

    def add(self, remark: str) -> None:
        """Record a guess, as a whole sentence."""
        if remark not in self.remarks:
            self.remarks.append(remark)

    def __str__(self) -> str:
        reasons = [
            f"{len(lines):,} {why} (first: line {min(lines)})"
            for why, lines in self.left_out.items()
        ]
        total = counted(sum(map(len, self.left_out.values())), "row")
        return " ".join([f"Left out {total}: {'; '.join(reasons)}."] * bool(reasons) + self.remarks)


@contextmanager
def reading(path: Any) -> Iterator[Notes]:
    """Put the file's name on any error, and give one warning for all remarks."""
    notes, given = Notes(), getattr(path, "name", path)
    name = Path(given).name if isinstance(given, str | PathLike) else "The file"
    try:
        yield notes
    except ValueError as error:
        joint = ", " if str(error).startswith(("line ", "row ")) else ": "
        raise ValueError(f"{name}{joint}{error}") from None
    if str(notes):
        warn(f"{name}: {notes}")
