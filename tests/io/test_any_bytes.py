"""Whatever a file holds, a reader gives a result or a ValueError."""

from contextlib import suppress
from io import BytesIO

import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from skctm.io import load_model, read_matrix, read_panel
from tests.io.test_matrix_forms import COUNT_FORMS, RATE_FORMS
from tests.io.test_panel_forms import FORMS
from tests.support import thin_data

SAMPLES = [
    own if isinstance(own, bytes) else own.encode()
    for forms in (FORMS, RATE_FORMS, COUNT_FORMS)
    for own in forms.values()
]
WORDS = [
    *(
        "id",
        "date",
        "rating",
        "next_date",
        "next_rating",
        "agency",
        "outlook",
        "year",
        "month",
        "n",
    ),
    *(
        "A",
        "BB",
        "D",
        "NR",
        "Total",
        "",
        "",
        "-",
        "0",
        "1",
        "2",
        "0.5",
        "1,5",
        "100",
        "1e999",
        "50%",
        "²",
    ),
    *("2019", "2020", "2019-12-31", "1/2/2019", "13/13/13", "99999999", '"', "x y"),
]


@st.composite
def damaged(draw):
    data = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=3) | st.sampled_from([*WORDS, ",", "\n"]).map(str.encode))
        data = data[:start] + patch + data[start + draw(st.integers(0, 12)) :]
    return data


grids = st.lists(st.lists(st.sampled_from(WORDS), max_size=6).map(",".join), max_size=6)


@pytest.mark.slow
@settings(max_examples=500)
@given(st.binary(max_size=100) | damaged() | grids.map(lambda rows: "\n".join(rows).encode()))
def test_a_result_or_a_value_error(data):
    for read in (
        read_panel,
        read_matrix,
        lambda file: read_matrix(file, scale=["A", "BB"]),
        load_model,
    ):
        with thin_data(), suppress(ValueError):
            assert isinstance(read(BytesIO(data)), pd.DataFrame)
