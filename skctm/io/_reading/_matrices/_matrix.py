"""Reading published transition tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from skctm._utils import listing
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import Book, read_book
from skctm.io._reading._matrices._keys import has_doubtful_horizon, keys_of, name_of, with_tags
from skctm.io._reading._matrices._long import long_tables
from skctm.io._reading._matrices._stacks import unstacked
from skctm.io._reading._matrices._tables import MOST_ROWS, Table, find_tables
from skctm.io._reading._matrices._values import matrix_of
from skctm.io._reading._panels import move_counts
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol, resolve_scale


def read_matrix(
    path: Any,
    *,
    table: int | str | None = None,
    scale: ScaleLike | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a transition table from a text, workbook, Parquet, Stata or SAS file.

    Parameters
    ----------
    path : path or open file
        The file. It may hold counts, percentages or fractions, as a grid or as rows of from, to
        and a count. Such rows are summed over their dates.
    table : int or str, optional
        Which of several tables to read: its position from 0, or words from its title, sheet or
        year. By default the first, with a warning.
    scale : str, list or RatingScale, optional
        The states of a table that has no labels. Its columns are those states, then any NR.
    encoding : str, optional
        The encoding of a text file that is not Unicode.

    Returns
    -------
    DataFrame
        From × to, best first, then default and `NR`, which sums all kinds of withdrawal. It holds
        counts where the file gives them or its rates and issuers imply them, else probabilities.

    Examples
    --------
    >>> from io import StringIO
    >>> read_matrix(StringIO(";Issuers;A;B;Default;WR\nA;20;90%;5%;-;5%\nB;8;12,5%;75%;12,5%;-"))
    to     A  B  D  NR
    from
    A     18  1  0   1
    B      1  6  1   0
    """
    with reading(path) as notes:
        return Tables.find(read_book(path, encoding, notes), scale, notes).one(table, notes)


def read_matrices(
    path: Any, *, scale: ScaleLike | None = None, encoding: str | None = None
) -> dict[Any, pd.DataFrame]:
    r"""Read a transition table for each period or horizon, stacked or on sheets.

    Parameters
    ----------
    path, scale, encoding
        As in `read_matrix`.

    Returns
    -------
    dict
        The tables as `read_matrix` gives them. The keys are periods, such as 2019 or "2019Q4", for
        `TimeVaryingTDST.fit_matrices`; or horizons in years, for `fit_matrix`. They come from a
        column, the titles or the sheets' names. Failing that they are the titles, with a warning.

    Examples
    --------
    >>> from io import StringIO
    >>> text = "Year,From,A,B,D\n2019,A,190,10,0\n2019,B,5,293,2\n2020,A,180,19,1\n2020,B,2,290,8"
    >>> read_matrices(StringIO(text))[2020]
    to      A    B  D
    from
    A     180   19  1
    B       2  290  8
    """
    with reading(path) as notes:
        return Tables.find(read_book(path, encoding, notes), scale, notes, by_period=True).all(
            notes
        )


@dataclass(frozen=True)
class Tables:
    """The tables in a file, with the scale that was given and each sheet's remark."""

    tables: list[Table]
    scale: RatingScale | None
    remarks: list[str]

    @classmethod
    def find(cls, book: Book, scale: Any, notes: Notes, *, by_period: bool = False) -> "Tables":
        """Find grids of numbers or, failing that, rows of moves."""
        found, too_long = [], False
        for name, sheet in book:
            too_long |= (long := len(sheet.cells) > MOST_ROWS)
            grids = [] if long else find_tables(sheet.text(), name)
            if not any(grid.is_labelled for grid in grids):
                moves = move_counts(sheet, scale, notes)
                grids = grids if moves is None else long_tables(moves, name, by_period, notes)
            found += [(grid, sheet.remark) for grid in grids]
        if too_long and not found:
            raise ValueError(f"it has over {MOST_ROWS:,} rows, so it is no matrix. Use read_panel.")
        if any(grid.is_labelled for grid, _ in found):
            found = [
                (grid, remark)
                for grid, remark in found
                if grid.is_labelled or any(map(is_agency_symbol, grid.labels))
            ]
        symbols = [label for grid, _ in found for label in grid.labels]
        automatic = scale is None or (isinstance(scale, str) and scale == "auto")
        scale = None if automatic else resolve_scale(scale, symbols)
        parts = [(part, remark) for grid, remark in found for part in unstacked(grid, scale)]
        if not parts:
            raise ValueError(
                "no table of numbers was found. Rating histories are read by read_panel."
            )
        return cls([with_tags(part) for part, _ in parts], scale, [remark for _, remark in parts])

    @property
    def are_by_period(self) -> bool:
        """Whether there are several, and each has a period of its own."""
        return len(self.tables) > 1 and keys_of(self.tables)[1] == "period"

    def one(self, choice: Any, notes: Notes) -> pd.DataFrame:
        """The table at a position, or with some words in its name; by default the first."""
        names = [
            f"{i} at line {table.lines[0]}" + f" ({name_of(table):.40})" * bool(name_of(table))
            for i, table in enumerate(self.tables)
        ]
        keys, kind = keys_of(self.tables)
        if choice is None and len(names) > 1:
            notes.add(
                f"There are {len(names)} tables, and the first was read. table= picks from "
                f"{listing(names)}." + f" read_matrices gives them all, by {kind}." * bool(kind)
            )
        if isinstance(choice, str):
            texts = [name_of(table).lower() for table in self.tables]
            matches = [i for i, text in enumerate(texts) if choice.lower() == text]
            matches = matches or [i for i, text in enumerate(texts) if choice.lower() in text]
        else:
            among = keys if kind == "period" and choice in keys else range(len(names))
            matches = [i for i, key in enumerate(among) if key == (choice or 0)]
        if len(matches) != 1:
            raise ValueError(f"table={choice!r} must pick one of {listing(names, 20)}.")
        return self._read(matches[0], notes)

    def all(self, notes: Notes) -> dict[Any, pd.DataFrame]:
        """Every table, by its key."""
        (keys, kind), matrices = keys_of(self.tables), {}
        if kind is None:
            notes.add(f"No period or horizon tells the tables apart, so their keys are {keys}.")
        elif kind == "horizon" and any(map(has_doubtful_horizon, self.tables)):
            notes.add(f"The tables were taken to cover {listing(keys, 20)} years.")
        # A first year with 100 issuers in each rating would pass for percentages.
        n_counts = sum(map(self._holds_counts, range(len(keys)))) * bool(kind)
        for position, key in enumerate(keys):
            try:
                matrices[key] = self._read(position, notes, like_counts=2 * n_counts >= len(keys))
            except ValueError as error:
                raise ValueError(f"the table for {key}: {error}") from None
        return matrices

    def _holds_counts(self, position: int) -> bool:
        try:
            return bool(self._read(position, Notes()).to_numpy().dtype.kind == "i")
        except ValueError:
            return False

    def _read(self, position: int, notes: Notes, *, like_counts: bool = False) -> pd.DataFrame:
        notes.add(self.remarks[position])
        return matrix_of(self.tables[position], self.scale, notes, like_counts=like_counts)
