"""Reading a panel that is too large for memory.

The file is parsed in the usual way, one part at a time. Rows are of one *kind* if they differ only
in their id (see `_row_kinds`). Each row's id and kind go to a *spool* on disk, and the ordinary
reader tidies one row of each kind. So no rule of reading is written twice.
"""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd

from skctm._utils import ArrowArray, IntArray, read_ahead
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import Sheet, count_rows, is_parquet, read_parts, with_progress
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._layout import Layout
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._roles import note_leftovers
from skctm.io._reading._panels._row_kinds import RowKinds
from skctm.io._reading._panels._rule_17g7 import follows_the_rule
from skctm.io._reading._panels._series import note_series
from skctm.io._reading._panels._standard import recognise, standardise, with_its_scale
from skctm.preprocessing import Spool, SpooledPanel

# Read whole, a file of either size would take over a gigabyte.
LARGE_TEXT = 2**28  # bytes
LARGE_PARQUET = 5_000_000  # rows
ROWS_AT_ONCE = 2**20  # in a part, which bounds the memory in use
_FIRST_ROWS = 2**17  # enough to tell the layout by, and all their columns fit in memory


class _Plan(NamedTuple):
    """What a file's first rows show."""

    header: Header
    layout: Layout
    filters: list[str]
    """The columns that `where` looks at."""
    stored_names: dict[str, str] | None
    """Each column's name in a file that stores names, such as Parquet. The header may rename it."""
    n_rows: float
    """An estimate of the number of rows in the whole file."""


@contextmanager
def large_panel(
    path: Path, options: PanelOptions, encoding: str | None
) -> Iterator[SpooledPanel | None]:
    """Yield a large file's panel, which is kept on disk until the context closes.

    Yield None if the file is small, or if its layout or the options rule out reading it in parts.
    The caller should then use `read_panel`.
    """
    if options.ties != "worst" or options.weight:
        yield None
        return
    with TemporaryDirectory() as folder:
        with reading(path) as notes:
            plan = _plan(path, options, encoding, notes) if _is_large(path) else None
            panel = None
            if plan is not None:
                panel = _spooled(path, plan, options, encoding, Path(folder), notes)
        yield panel


def _is_large(path: Path) -> bool:
    if is_parquet(path):
        return count_rows(path) > LARGE_PARQUET
    return path.is_file() and path.stat().st_size > LARGE_TEXT


def _plan(path: Path, options: PanelOptions, encoding: str | None, notes: Notes) -> _Plan | None:
    """Recognise the layout from the first rows; or None, if it cannot be read in parts."""
    n_first_rows = min(_FIRST_ROWS, ROWS_AT_ONCE)
    with closing(read_parts(path, encoding, n_first_rows, Notes(), None)) as parts:
        first_part = next(parts, None)
    if first_part is None:
        return None
    sheet, share_read = first_part

    layout_notes = Notes()
    try:
        header = Header.find(sheet, options)
        table, layout = recognise(header.body(sheet, Notes()), options, layout_notes)
    except ValueError:  # perhaps a matrix; the ordinary reader will say
        return None
    has_spells = "end_date" in table or "end_date" in layout.roles
    if layout.wide or has_spells or layout.has_pairs or follows_the_rule(table):
        return None

    stored_names = None
    if sheet.names is not None:
        in_file = [sheet.names[number] for number in header.cells]
        stored_names = dict(zip(header.names, in_file, strict=True))
    notes.take_over(layout_notes)
    if layout.tape is None:
        _note_series(table, layout, options, notes)
    layout.roles.pop("outlook", None)  # a spooled panel has none
    filters = layout.filter_columns(table, options.where)
    return _Plan(header, layout, filters, stored_names, n_rows=len(sheet.cells) / share_read)


def _note_series(table: pd.DataFrame, layout: Layout, options: PanelOptions, notes: Notes) -> None:
    """Add notes if the first part seems to mix several series of ratings under one id.

    An error in these rows is ignored here, since it is raised when the whole file is read.
    """
    has_agency = "agency" in layout.roles
    note_leftovers(table.drop(columns=layout.used), notes, wide=False, has_agency=has_agency)
    try:
        tidy, scale = standardise(table, layout, options, epoch=None, notes=Notes())
    except ValueError:
        return
    note_series(tidy, layout.id, scale, notes)


def _spooled(
    path: Path, plan: _Plan, options: PanelOptions, encoding: str | None, folder: Path, notes: Notes
) -> SpooledPanel:
    """Write each row's id and kind to a folder, and tidy one row of each kind."""
    spool = Spool(folder, plan.n_rows)
    kinds = RowKinds(plan.layout, plan.filters, options.date_format)
    # Three threads form a line: one reads parts, one finds their kinds, and this one writes them.
    with (
        closing(_tables(path, plan, encoding, notes)) as tables,
        closing(read_ahead(tables)) as tables_ahead,
        closing(read_ahead(_ids_and_kinds(tables_ahead, kinds))) as parts,
    ):
        for ids, row_kinds in parts:
            spool.add(ids, row_kinds)

    examples = kinds.examples()
    tidy, scale = standardise(
        examples, plan.layout, options, epoch=None, notes=notes, sizes=kinds.sizes
    )
    tidy = tidy.filter(["date", "rating", "agency"])
    tidy = with_its_scale(tidy, scale, plan.layout, options)
    tidy_row_of_kind = tidy.index.get_indexer(examples.index)
    is_kept = tidy_row_of_kind >= 0
    return SpooledPanel(spool, tidy, kinds.sizes[is_kept], tidy_row_of_kind)


def _ids_and_kinds(
    tables: Iterator[pd.DataFrame], kinds: RowKinds
) -> Iterator[tuple[ArrowArray, IntArray]]:
    """Add each part to `kinds`, and yield its rows' ids and the numbers of their kinds."""
    for table, next_table in pairwise(chain(tables, [None])):
        assert table is not None
        yield kinds.ids(table), kinds.add(table, is_last=next_table is None)


def _tables(
    path: Path, plan: _Plan, encoding: str | None, notes: Notes
) -> Generator[pd.DataFrame, None, None]:
    """Yield the file's rows one part at a time, under the header's names."""
    needed = {*plan.layout.needed, *plan.filters}
    stored_names = {
        name: stored for name, stored in (plan.stored_names or {}).items() if name in needed
    }
    to_read = set(stored_names.values())
    with closing(read_parts(path, encoding, ROWS_AT_ONCE, notes, to_read)) as parts:
        for sheet in with_progress(parts):
            if plan.stored_names is None:
                table = plan.header.body(sheet, notes)
            else:
                table = _by_stored_names(sheet, stored_names)
            if len(table):
                yield table


def _by_stored_names(sheet: Sheet, stored_names: dict[str, str]) -> pd.DataFrame:
    """Pick columns from a file that stores its column names, such as Parquet.

    `stored_names` maps the name that each column gets to its name in the file.
    """
    assert sheet.names is not None
    columns = {}
    for name, stored in stored_names.items():
        columns[name] = sheet.cells[sheet.names.index(stored)]
    return pd.DataFrame(columns, copy=False)
