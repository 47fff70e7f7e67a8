"""A panel that is too large for memory, as a DuckDB relation.

The file is parsed as ever, a part at a time, and its few columns that matter are spooled to disk.
DuckDB finds the distinct kinds of row, the ordinary reader tidies those, and a join brings the
result back to all rows. So no rule of reading is written twice.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from skctm.io._notes import Notes, reading
from skctm.io._reading._cells import as_arrow, text_column
from skctm.io._reading._files import Sheet, is_parquet, read_parts
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._layout import JOINT, Layout
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._panel import recognise, standardise
from skctm.io._reading._panels._rows import LONGEST_FOOTER, NO_ID, ROUNDED_ID
from skctm.io._reading._panels._rule_17g7 import follows_the_rule
from skctm.io._reading._panels._series import note_series

# Past this DuckDB spills to disk, which keeps the whole process within 4 GB.
MEMORY_LIMIT = "2GB"
LARGE_TEXT = 2**29
ROWS_AT_ONCE = 2_000_000


@contextmanager
def large_panel(path: Path, options: PanelOptions, encoding: str | None) -> Iterator[Any]:
    """The file's `id`, `date`, `rating` and `agency` as a relation; or None, to use `read_panel`.

    DuckDB is used, if it is installed, for Parquet and for long text, with a row for each rating.
    """
    suits = is_parquet(path) or (path.is_file() and path.stat().st_size > LARGE_TEXT)
    if not suits or not find_spec("duckdb") or options.ties != "worst" or options.weight:
        yield None
        return
    import duckdb

    with (
        TemporaryDirectory() as folder,
        duckdb.connect(config={"memory_limit": MEMORY_LIMIT, "temp_directory": folder}) as engine,
    ):
        engine.execute("SET enable_progress_bar = false")
        try:
            with (
                reading(path) as notes,
                closing(read_parts(path, encoding, ROWS_AT_ONCE, file_notes := Notes())) as parts,
            ):
                relation = _relation(engine, path, Path(folder), parts, options, file_notes)
                if relation is not None:
                    notes.take_over(file_notes)
            yield relation
        except duckdb.Error as error:
            raise ValueError(f"{path.name}: DuckDB could not read it ({error!s:.200}).") from None


def _relation(
    engine: Any,
    path: Path,
    folder: Path,
    parts: Iterator[Sheet],
    options: PanelOptions,
    notes: Notes,
) -> Any:
    if (first := next(parts, None)) is None:
        return None
    try:
        header = Header.find(first, options)
        table, layout = recognise(header.body(first, notes), options, notes)
    except ValueError:  # perhaps a matrix; the ordinary reader will say
        return None
    spells = "end_date" in table or "end_date" in layout.roles
    if layout.wide or spells or "next_rating" in layout.roles or follows_the_rule(table):
        return None
    _note_series(table, layout, options, notes)
    layout.roles.pop("outlook", None)
    filters = [layout.source_of(table, name) for name in options.where or {}]
    names = list(dict.fromkeys([*layout.used, *filters]))
    tables = chain([table], (header.body(sheet, notes) for sheet in parts))
    del first, table
    if not (last_lines := _view_in_place(engine, path, names, layout.id)):
        last_lines = _spool(tables, names, folder / "rows.parquet")
        engine.read_parquet(str(folder / "rows.parquet")).create_view("spooled")

    ids = [f"c{names.index(name)}" for name in layout.id]
    kind = _kind(names, ids, {f"c{names.index(name)}" for name in filters}, last_lines, engine)
    kinds = engine.sql(
        f"SELECT {', '.join(f'{how} AS {name}' for name, how in kind.items())}, "
        "min(line) AS first, count(*) AS size FROM spooled GROUP BY ALL ORDER BY first"
    ).arrow()
    kinds = pa.table(kinds)
    lines = pd.Index(kinds["first"].to_numpy(), name="line")
    cells = pd.DataFrame({name: _cells(kinds[f"c{i}"], lines) for i, name in enumerate(names)})
    tidy = standardise(cells, layout, options, None, notes, kinds["size"].to_numpy() * 1.0)[0]
    columns = {
        "date": tidy["date"].dt.normalize() if tidy["date"].dtype.kind == "M" else tidy["date"],
        **{name: as_arrow(_as_texts(tidy[name])) for name in ("rating", "agency") if name in tidy},
    }
    kept = kinds.take(lines.get_indexer(tidy.index))
    for name, column in columns.items():
        kept = kept.append_column(name, pa.array(column))
    engine.register("kinds", kept)
    id_ = f"s.{ids[0]}" if len(ids) == 1 else f"concat_ws('{JOINT}', s.{', s.'.join(ids)})"
    sources = {
        name: next(
            (other for other in kind if other not in ids and _same(kept[other], kept[name])), None
        )
        for name in columns
    }
    if len(kept) == len(kinds) and all(sources.values()):  # the rows were tidy as they stood
        chosen = ", ".join(f"{source} AS {name}" for name, source in sources.items())
        return engine.sql(f"SELECT {id_} AS id, {chosen} FROM spooled s")
    same = " AND ".join(f"k.{name} IS NOT DISTINCT FROM s.of_{name}" for name in kind)
    engine.sql(
        f"SELECT {id_} AS id, {', '.join(f'k.{name}' for name in columns)} FROM (SELECT *, "
        f"{', '.join(f'{how} AS of_{name}' for name, how in kind.items())} FROM spooled) s "
        f"JOIN kinds k ON {same}"
    ).write_parquet(str(folder / "panel.parquet"))
    return engine.read_parquet(str(folder / "panel.parquet"))


def _note_series(table: pd.DataFrame, layout: Layout, options: PanelOptions, notes: Notes) -> None:
    """Look for mixed series in the first part. Its errors will show with the whole."""
    try:
        tidy, scale = standardise(table, layout, options, None, part_notes := Notes())
    except ValueError:
        return
    note_series(tidy, layout.id, scale, notes)
    for remark in part_notes.remarks:
        notes.add(remark if "tells separate ratings" in remark else "")


def _view_in_place(engine: Any, path: Path, names: list[str], ids: Any) -> list[int]:
    """As `_spool`, but without a copy, for a Parquet file whose types need no tidying."""
    if not (path.is_file() and is_parquet(path)) or set("*?[") & set(str(path)):
        return []
    relation, chosen = engine.read_parquet(str(path), file_row_number=True), []
    types = dict(zip(relation.columns, map(str, relation.types), strict=True))
    for number, name in enumerate(names):
        column, kind = '"{}"'.format(name.replace('"', '""')), types.get(name, "")
        if kind in ("DATE", "TIMESTAMP", "TIMESTAMP_NS"):
            column = f"{column}::DATE::TIMESTAMP"
        elif kind not in ("BIGINT", "INTEGER") and (kind != "VARCHAR" or name in ids):
            return []
        chosen.append(f"{column} AS c{number}")
    relation.select(", ".join([*chosen, "file_row_number + 1 AS line"])).create_view("spooled")
    n_rows = pq.read_metadata(path).num_rows
    return list(range(max(n_rows - LONGEST_FOOTER, 1), n_rows + 1))


def _same(given: Any, tidy: Any) -> bool:
    return bool(given.to_pylist() == tidy.to_pylist())


def _spool(tables: Iterator[pd.DataFrame], names: list[str], file: Path) -> list[int]:
    """Write some columns as c0, c1 and so on, and give the last lines, which may be a footer."""
    writer = None
    lines: list[int] = []
    try:
        for table in tables:
            columns = {f"c{i}": _stored(table[name]) for i, name in enumerate(names)}
            part = pa.table(columns | {"line": np.asarray(table.index)})
            writer = writer or pq.ParquetWriter(file, part.schema, use_dictionary=list(columns))
            writer.write_table(part.cast(writer.schema))
            lines = [*lines, *table.index[-LONGEST_FOOTER - 1 :]][-LONGEST_FOOTER - 1 :]
    finally:
        if writer is not None:
            writer.close()
    return lines


def _stored(column: pd.Series) -> Any:
    if column.dtype.kind == "M":
        return pa.array(column.dt.normalize().dt.as_unit("us"))
    return (
        pa.array(column) if column.dtype.kind == "i" else as_arrow(column).cast(pa.large_string())
    )


def _kind(
    names: list[str], ids: list[str], filters: set[str], last_lines: list[int], engine: Any
) -> dict[str, str]:
    """What makes a kind of row, in SQL. Ordinary ids are all one, and each last line is its own."""
    kind = {f"c{i}": f"c{i}" for i in range(len(names))}
    types = dict(zip(engine.table("spooled").columns, engine.table("spooled").types, strict=True))
    for name in set(ids) - filters:
        tail = engine.sql(f"SELECT {name} FROM spooled WHERE line >= {last_lines[0]}").fetchall()
        values = ", ".join(
            "'{}'".format(str(value).replace("'", "''")) for (value,) in tail if value
        )
        odd, usual = f"{name} IS NULL" + f" OR {name} IN ({values})" * bool(values), "-1"
        if str(types[name]) == "VARCHAR":
            odd, usual = f"{odd} OR regexp_full_match({name}, '{NO_ID}|{ROUNDED_ID}')", "'-'"
        kind[name] = f"CASE WHEN {odd} THEN {name} ELSE {usual} END"
    return kind | {"tail": f"CASE WHEN line >= {last_lines[0]} THEN line END"}


def _cells(values: Any, lines: pd.Index) -> pd.Series:
    if pa.types.is_timestamp(values.type):
        return pd.Series(values.to_numpy(), lines)
    return text_column(values.cast(pa.string()), lines)


def _as_texts(column: pd.Series) -> pd.Series:
    return column.cat.rename_categories(str)
