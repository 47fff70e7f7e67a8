import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from skctm import read_panel
from skctm.datasets import load_matrix, make_panel
from skctm.preprocessing import adjust_withdrawn, make_transitions
from tests.simulation import NOTCHES, agency_actions
from tests.support import data_file, thin_data

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sovereigns():
    return read_panel(data_file("sovereign_ratings.csv"), where={"Agency": "S&P"})


@pytest.fixture(scope="session")
def sovereign_pairs(sovereigns):
    return make_transitions(sovereigns)


@pytest.fixture(scope="session")
def actions():
    return agency_actions()


@pytest.fixture(scope="session")
def action_pairs(actions):
    return make_transitions(actions)


@pytest.fixture(scope="session")
def macro():
    series = np.random.default_rng(0).normal(2, 2, (44, 2))
    return pd.DataFrame(series, range(1980, 2024), ["growth", "inflation"])


@pytest.fixture(scope="session")
def drawn_counts():
    """A year of 400 issuers in each rating, drawn from S&P's table. Many cells are empty."""
    P = adjust_withdrawn(load_matrix("sp_1981_2018")).iloc[:-1]
    return pd.DataFrame(np.random.default_rng(0).multinomial(400, P), *P.axes)


@pytest.fixture(scope="session")
def quoted_spreads():
    """Noisy spreads that rise with the notch and the maturity."""
    X = pd.DataFrame({"rating": np.repeat(NOTCHES, 4), "maturity": [1, 3, 5, 10] * 17})
    logs = 0.25 * (X.index // 4) + 0.15 * np.log(X["maturity"])
    return X, 0.002 * np.exp(logs + np.random.default_rng(0).normal(0, 0.05, len(X))).to_numpy()


@pytest.fixture(scope="session")
def anonymous():
    with thin_data():
        return read_panel(data_file("anonymous_ratings.csv"))


@pytest.fixture(scope="session")
def panel():
    return make_panel(700, years=12, random_state=1)


@pytest.fixture(scope="session")
def pairs(panel):
    return make_transitions(panel)


@pytest.fixture(scope="session")
def martin_matrix():
    return adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default")


@pytest.fixture(scope="session")
def industrial_spreads():
    table = pd.read_csv(data_file("industrial_spreads_2004.csv"), index_col=0)
    table.columns = [int(name.split()[0]) for name in table.columns]
    quotes = table.rename_axis(index="rating", columns="maturity").stack() / 1e4
    return quotes.index.to_frame(index=False), quotes.to_numpy()


@pytest.fixture(scope="session")
def spark():
    sql = pytest.importorskip("pyspark.sql")
    if not shutil.which("java"):
        pytest.skip("Spark needs Java")
    settings = {
        "driver.host": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
        "sql.shuffle.partitions": "2",
        # On tiny tables, the time would all go to compiling and planning.
        "sql.codegen.wholeStage": "false",
        "sql.codegen.factoryMode": "NO_CODEGEN",
        "sql.adaptive.enabled": "false",
        "driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    builder = sql.SparkSession.builder.master("local[2]")
    for name, value in settings.items():
        builder = builder.config(f"spark.{name}", value)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = builder.getOrCreate()
    yield session
    session.stop()
