"""One table gives one answer in every engine, whatever its columns' types; or the same refusal."""

import datetime
from decimal import Decimal
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skctm import RatingScale
from skctm.exceptions import DataWarning
from skctm.preprocessing import count_transitions
from tests.support import slow, thin_data

ZONE = "Europe/Berlin"
SCALE = RatingScale([1, 2, 3], default=4)


def day(number):
    return datetime.date(2018, 1, 1) + datetime.timedelta(61 * int(number))


def zoned(number):
    return pd.Timestamp(day(number)).tz_localize(ZONE)


# Each kind of column: how it writes a small whole number, and its type.
KEYS = {
    "integer": (int, pa.int32()),
    "float": (float, pa.float64()),
    "decimal": (lambda k: Decimal(int(k)), pa.decimal128(5, 0)),
    "text": (str, pa.string()),
    "category": (str, pa.dictionary(pa.int32(), pa.string())),
}
IDS = KEYS | {"binary": (lambda k: bytes([255, k]), pa.binary())}
DATES = {
    "years": (lambda k: k / 6 - 1.7, pa.float64()),
    "whole years": (lambda k: 2000 + int(k), pa.int16()),
    "date32": (day, pa.date32()),
    "date64": (day, pa.date64()),
    "timestamp": (lambda k: pd.Timestamp(day(k)) + pd.Timedelta(hours=23), pa.timestamp("us")),
    "zoned": (zoned, pa.timestamp("us", ZONE)),
    "text": (lambda k: str(day(k)), pa.string()),
    "compact text": (lambda k: f"{day(k):%Y%m%d}", pa.string()),
    "zoned text": (lambda k: str(zoned(k)), pa.string()),
}


def column(rng, kinds, numbers, missing, kind=None):
    """Missing values are null, and in floats NaN as well."""
    write, dtype = kinds[kind or rng.choice(list(kinds))]
    blanks = [None, np.nan if dtype == pa.float64() else None]
    values = [blanks[k % 2] if rng.random() < missing else write(n) for k, n in enumerate(numbers)]
    return pa.array(values, dtype, from_pandas=False)


def random_table(seed, n=60):
    rng = np.random.default_rng(seed)
    rarely, dates = lambda: 0.1 * (rng.random() < 0.08), rng.integers(24, size=n)
    kind = list(DATES)[seed % len(DATES)]
    table = {
        "id": column(rng, IDS, rng.integers(12, size=n), rarely()),
        "date": column(rng, DATES, dates, rarely(), kind),
        "rating": column(rng, KEYS, rng.integers(1, 5, n), 0.1),
        "debt.ebitda": column(rng, KEYS, rng.integers(2, size=n), 0, "float"),
    }
    if rng.random() < 0.5:
        table[rng.choice(["agency", "Rating.Agency"])] = column(
            rng, KEYS, rng.integers(2, size=n), 0.3
        )
    options = {"scale": SCALE, "sampling": str(rng.choice(["events", "snapshots"]))}
    layout = rng.choice(["panel", "spells", "pairs"])
    if layout == "spells":
        table["end_date"] = column(rng, DATES, dates + 1, rng.choice([0.5, 1]), kind)
    if layout == "pairs":
        table["next_date"] = column(rng, DATES, dates + 6, rarely(), kind)
        table["next_rating"] = column(rng, KEYS, rng.integers(1, 5, n), 0.1)
        options = {"scale": SCALE, "covariates": ["debt.ebitda"] if rng.random() < 0.5 else None}
    return pa.table(table), options


def outcome(X, options):
    try:
        with thin_data():
            counts = count_transitions(X, **options)
    except ValueError as error:
        return "refused", "missing" in str(error)
    years = counts.years_at_risk
    return counts.table.round(9).astype(str).values.tolist(), years is None or years.round(
        9
    ).tolist()


@cache
def duckdb_in_zone():
    """Kept, since in DuckDB 1.3 a relation does not keep its connection open."""
    return duckdb.connect().execute(f"SET TimeZone = '{ZONE}'")


ENGINES = {
    "arrow": lambda table: table,
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "duckdb": lambda table: duckdb_in_zone().from_arrow(table),
}


@pytest.mark.parametrize("seed", [*range(27), *slow(range(27, 72))])
def test_every_engine_agrees_with_pandas(seed):
    table, options = random_table(seed)
    expected = outcome(table.to_pandas(), options)
    for name, load in ENGINES.items():
        assert outcome(load(table), options) == expected, (name, table.schema)


def test_most_tables_are_counted():
    tables = map(random_table, range(72))
    refused = [outcome(table.to_pandas(), options)[0] == "refused" for table, options in tables]
    assert 0 < sum(refused) < 20


@pytest.mark.spark
def test_spark_agrees_with_pandas(spark, tmp_path):
    spark.conf.set("spark.sql.session.timeZone", ZONE)
    # Spark takes seconds for each. These have every type of column, every layout and a refusal.
    for seed in (0, 1, 2, 3, 6, 8, 11, 34, 40, 59):
        table, options = random_table(seed)
        pq.write_table(table, file := str(tmp_path / f"{seed}.parquet"))
        expected = outcome(table.to_pandas(), options)
        assert outcome(spark.read.parquet(file), options) == expected, (seed, table.schema)
    pq.write_table(
        pa.table({"id": [1, 1], "date": [zoned(0), zoned(9)], "rating": ["A", "B"]}), file
    )
    with pytest.warns(DataWarning, match="Spark keeps no time zone"):
        count_transitions(spark.read.parquet(file), sampling="events")


@pytest.mark.parametrize("id_", ["i", "'issuer ' || i"])
def test_a_query_that_changes_is_refused(id_):
    engine = duckdb.connect(config={"threads": 1})
    engine.execute(
        f"CREATE TABLE t AS SELECT {id_} AS id, 2000 + k AS date, 'BB' AS rating "
        "FROM range(2000) a(i), range(2) b(k)"
    )
    sample = "SELECT id FROM (SELECT DISTINCT id FROM t) USING SAMPLE 100 ROWS"
    refusals = [outcome(engine.sql(f"FROM t WHERE id IN ({sample})"), {})[0] for _ in range(5)]
    assert refusals.count("refused") >= 3
