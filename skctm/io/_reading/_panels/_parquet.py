"""A Parquet panel as a DuckDB relation, for files that are too large to read into memory."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from skctm._utils import counted
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import as_text, typed_as_sheet
from skctm.io._reading._names import plain_name
from skctm.io._reading._panels._layout import Layout
from skctm.io._reading._panels._panel import PanelOptions
from skctm.preprocessing import is_pairs
from skctm.scale import key_of

# Past this DuckDB spills to disk, which keeps the whole process within 4 GB.
MEMORY_LIMIT = "2GB"


@contextmanager
def parquet_relation(path: Path, options: PanelOptions) -> Iterator[Any]:
    """The file's `id`, `date`, `rating` and `agency` as a relation; or None, to use `read_panel`.

    DuckDB is used if it is installed, and the file is a long panel with a column of real dates.
    """
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    if not (is_parquet and find_spec("duckdb") and find_spec("pyarrow")) or options.ties != "worst":
        yield None
        return
    import duckdb

    with (
        TemporaryDirectory() as spill,
        duckdb.connect(config={"memory_limit": MEMORY_LIMIT, "temp_directory": spill}) as engine,
    ):
        engine.execute("SET enable_progress_bar = false")
        try:
            with reading(path) as notes:
                relation = _standardised(
                    engine.read_parquet(glob.escape(str(path.resolve()))), options, notes
                )
            yield relation
        except duckdb.Error as error:
            raise ValueError(f"{path.name}: DuckDB could not read it ({error!s:.200}).") from None


def _standardised(relation: Any, options: PanelOptions, notes: Notes) -> Any:
    types = {name: str(dtype) for name, dtype in zip(relation.columns, relation.types, strict=True)}
    if (
        is_pairs(relation)
        or "enddate" in (plain_name(name).replace(" ", "") for name in types)
        or "TIMESTAMP WITH TIME ZONE" in types.values()
    ):  # DuckDB forgets the zone
        return None
    try:
        layout = options.layout(typed_as_sheet(relation.limit(10_000).df()), Notes())[1]
    except ValueError:  # perhaps a matrix; the full reader will say
        return None
    names = [*layout.id, *layout.date, layout.rating, *([layout.agency] if layout.agency else [])]
    if (
        len(names) != 3 + bool(layout.agency)
        or not set(names) <= set(types)
        or not types[names[1]].startswith(("DATE", "TIMESTAMP"))
    ):
        return None
    relation = _filtered(relation, layout, options.where or {})
    if relation is None:
        return None
    columns = [_quoted(name) for name in names]
    if types[names[0]] == "VARCHAR":
        columns[0] = f"nullif(trim({columns[0]}), '')"
    roles = zip(columns, ("id", "date", "rating", "agency"), strict=False)
    relation = relation.project(", ".join(f'{column} AS "{role}"' for column, role in roles))
    if lacking := len(relation.filter('"id" IS NULL OR "date" IS NULL')):
        notes.add(f"Left out {counted(lacking, 'row')} without an id or a date.")
    return relation.filter('"id" IS NOT NULL AND "date" IS NOT NULL')


def _filtered(relation: Any, layout: Layout, where: dict[str, list[str]]) -> Any:
    """The rows that `where` keeps; None if the full reader must judge it."""
    import duckdb

    columns = {name.lower(): name for name in relation.columns} | (
        {"agency": layout.agency} if layout.agency else {}
    )
    for name, values in where.items():
        if name.lower() not in columns:
            return None
        column, wanted = _quoted(columns[name.lower()]), set(map(key_of, values))
        found = [
            value
            for (value,) in relation.project(column).distinct().fetchall()
            if key_of(as_text(value)) in wanted
        ]
        if {key_of(as_text(value)) for value in found} != wanted or None in found:
            return None
        relation = relation.filter(
            duckdb.SQLExpression(column).isin(*map(duckdb.ConstantExpression, found))
        )
    return relation


def _quoted(name: Any) -> str:
    return '"{}"'.format(str(name).replace('"', '""'))
