"""Reading published transition tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from skctm._utils import FileLike, is_auto, listing
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import Book, Sheet, read_book
from skctm.io._reading._matrices._keys import has_doubtful_horizon, keys_of, name_of, with_tags
from skctm.io._reading._matrices._long import long_tables
from skctm.io._reading._matrices._stacks import unstacked
from skctm.io._reading._matrices._tables import MOST_ROWS, Table, find_tables
from skctm.io._reading._matrices._values import matrix_of
from skctm.io._reading._panels import move_counts
from skctm.scale import RatingScale, ScaleLike, is_agency_symbol, resolve_scale

_MOST_LISTED = 20  # tables, in a message that should name them all


def read_matrix(
    path: FileLike,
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
        book = read_book(path, encoding, notes)
        tables = Tables.find(book, scale, notes)
        return tables.one(table, notes)


def read_matrices(
    path: FileLike, *, scale: ScaleLike | None = None, encoding: str | None = None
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
        book = read_book(path, encoding, notes)
        tables = Tables.find(book, scale, notes, by_period=True)
        return tables.all(notes)


@dataclass(frozen=True)
class Tables:
    """The tables found in a file, whose cells `one` and `all` convert to matrices.

    `scale` is the user's, or None if the labels decide. `remarks` has, for each table, the caution
    that goes with its sheet, or "".
    """

    tables: list[Table]
    scale: RatingScale | None
    remarks: list[str]

    @classmethod
    def find(
        cls, book: Book, scale: ScaleLike | None, notes: Notes, *, by_period: bool = False
    ) -> "Tables":
        """Find a book's tables, as grids of numbers or else as rows of from, to and a count.

        With `by_period`, such rows give a table for each period, and are not summed over their
        dates.
        """
        candidates = _candidates(book, scale, by_period, notes)
        given_scale = _given_scale(scale, candidates)
        tables = []
        remarks = []
        for candidate in candidates:
            for table in unstacked(candidate.table, given_scale):
                tables.append(with_tags(table))
                remarks.append(candidate.remark)
        if not tables:
            raise ValueError(
                "no table of numbers was found. Rating histories are read by read_panel."
            )
        return cls(tables, given_scale, remarks)

    @property
    def are_by_period(self) -> bool:
        """Whether there are several tables, and each covers a different period."""
        return len(self.tables) > 1 and keys_of(self.tables).kind == "period"

    def one(self, choice: int | str | None, notes: Notes) -> pd.DataFrame:
        """Return the matrix of the chosen table, or of the first if `choice` is None.

        Text picks a table by words in its name. A number picks it by its year, or else by position.
        """
        descriptions = [_describe(position, table) for position, table in enumerate(self.tables)]
        if choice is None and len(self.tables) > 1:
            remark = (
                f"There are {len(self.tables)} tables, and the first was read. table= picks from "
                f"{listing(descriptions)}."
            )
            if kind := keys_of(self.tables).kind:
                remark += f" read_matrices gives them all, by {kind}."
            notes.add(remark)
        positions = self._named(choice) if isinstance(choice, str) else self._numbered(choice)
        if len(positions) != 1:
            choices = listing(descriptions, _MOST_LISTED)
            raise ValueError(f"table={choice!r} must pick one of {choices}.")
        return self._read(positions[0], notes)

    def _named(self, words: str) -> list[int]:
        """The positions of the tables with just this name, or else with these words in it."""
        words = words.lower()
        names = [name_of(table).lower() for table in self.tables]
        if words in names:
            return [position for position, name in enumerate(names) if name == words]
        return [position for position, name in enumerate(names) if words in name]

    def _numbered(self, number: int | None) -> list[int]:
        """List the position of the table for the year `number`, or else `number` itself.

        None means position 0. The list is empty if there is no such table.
        """
        keys, kind = keys_of(self.tables)
        if kind == "period" and number in keys:
            return [keys.index(number)]
        wanted = number or 0
        return [position for position in range(len(self.tables)) if position == wanted]

    def all(self, notes: Notes) -> dict[Any, pd.DataFrame]:
        """Return the matrix of every table, keyed by its period, its horizon or else its name."""
        keys, kind = keys_of(self.tables)
        if kind is None:
            notes.add(f"No period or horizon tells the tables apart, so their keys are {keys}.")
        elif kind == "horizon" and any(map(has_doubtful_horizon, self.tables)):
            notes.add(f"The tables were taken to cover {listing(keys, _MOST_LISTED)} years.")

        # Read alone, counts with 100 issuers in each rating would pass for percentages. So if
        # at least half of the tables hold counts, whole numbers in the others are counts too.
        n_of_counts = sum(map(self._holds_counts, range(len(keys))))
        like_counts = kind is not None and n_of_counts >= len(keys) / 2
        matrices = {}
        for position, key in enumerate(keys):
            try:
                matrices[key] = self._read(position, notes, like_counts=like_counts)
            except ValueError as error:
                raise ValueError(f"the table for {key}: {error}") from None
        return matrices

    def _holds_counts(self, position: int) -> bool:
        try:
            matrix = self._read(position, Notes())
        except ValueError:
            return False
        return bool(matrix.to_numpy().dtype.kind == "i")

    def _read(self, position: int, notes: Notes, *, like_counts: bool = False) -> pd.DataFrame:
        notes.add(self.remarks[position])
        return matrix_of(self.tables[position], self.scale, notes, like_counts=like_counts)


class _Candidate(NamedTuple):
    """A table, with the remark on its sheet."""

    table: Table
    remark: str


def _candidates(
    book: Book, scale: ScaleLike | None, by_period: bool, notes: Notes
) -> list[_Candidate]:
    """Collect the tables on all sheets, each with its sheet's remark.

    If any table has states on both sides, only such tables and those with agency ratings are kept.
    """
    candidates = []
    has_long_sheet = False
    for name, sheet in book:
        has_long_sheet |= len(sheet.cells) > MOST_ROWS
        for table in _tables_on(sheet, name, scale, by_period, notes):
            candidates.append(_Candidate(table, sheet.remark))
    if has_long_sheet and not candidates:
        raise ValueError(f"it has over {MOST_ROWS:,} rows, so it is no matrix. Use read_panel.")
    if any(candidate.table.is_labelled for candidate in candidates):
        return [candidate for candidate in candidates if _is_of_ratings(candidate.table)]
    return candidates


def _tables_on(
    sheet: Sheet, name: str, scale: ScaleLike | None, by_period: bool, notes: Notes
) -> list[Table]:
    """Return the tables on one sheet.

    Grids with states on both sides are preferred, then rows of moves, and then any other grids.
    """
    grids = []
    if len(sheet.cells) <= MOST_ROWS:
        grids = find_tables(sheet.text(), name)
    if any(grid.is_labelled for grid in grids):
        return grids
    moves = move_counts(sheet, scale, notes)
    if moves is None:
        return grids
    return long_tables(moves, name, by_period, notes)


def _is_of_ratings(table: Table) -> bool:
    return table.is_labelled or any(map(is_agency_symbol, table.labels))


def _given_scale(scale: ScaleLike | None, candidates: list[_Candidate]) -> RatingScale | None:
    """The scale that the user named, or None if the labels are to decide."""
    if scale is None or is_auto(scale):
        return None
    symbols = [label for candidate in candidates for label in candidate.table.labels]
    return resolve_scale(scale, symbols)


def _describe(position: int, table: Table) -> str:
    """How a message names a table."""
    description = f"{position} at line {table.lines[0]}"
    if name := name_of(table):
        description += f" ({name:.40})"
    return description
