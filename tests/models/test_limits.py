import numpy as np
import pandas as pd
import pytest

from skctm import (
    CohortEstimator,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from tests.support import histories, thin_data


def test_an_id_column_is_no_scale():
    with pytest.raises(ValueError, match="2 to 200 states, not 100,001"):
        RatingScale(range(100_000))


@pytest.mark.parametrize(
    ("model", "limit"), [(GeneratorEstimator(), "limit is 40"), (TDSTEstimator(), "at most 64")]
)
def test_too_many_states(model, limit):
    with thin_data(), pytest.raises(ValueError, match=limit):
        model.fit_matrix(np.full((100, 100), 0.01))


def test_too_many_lengths_and_periods():
    pairs = pd.DataFrame(
        {"date": 0, "rating": "A", "next_date": np.linspace(1, 2, 200_001), "next_rating": "D"}
    )
    with pytest.raises(ValueError, match="200,001 different lengths"):
        TDSTEstimator().fit(pairs)
    with pytest.raises(ValueError, match="limit is 20,000"):
        CohortEstimator(freq="ME", sampling="events").fit(histories("A@0 B@2000"))


@pytest.mark.parametrize("model", [TimeVaryingTDST(), OneFactorEstimator()])
def test_no_question_starts_on_a_horizon_that_is_too_long(model, panel):
    model.fit(panel)
    for ask in [
        lambda: model.forecast(20_000),
        lambda: model.sample({"B": 5}, 20_000),
        lambda: model.first_passage("D", 20_000),
        lambda: model.time_in_states(20_000),
        lambda: model.default_curve(1e9, scenario={model.scenario_names()[0]: 2}),
    ]:
        with pytest.raises(ValueError, match="over 12,000 periods"):
            ask()
