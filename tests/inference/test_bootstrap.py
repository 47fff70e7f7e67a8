import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skctm import CohortEstimator, CovariateTDST, GeneratorEstimator, TDSTEstimator, TimeVaryingTDST
from skctm.datasets import make_panel
from skctm.exceptions import ModelWarning
from skctm.inference import bootstrap, confidence_intervals
from skctm.inference._resampling import by_issuer, by_period
from skctm.market import RiskNeutralTDST
from skctm.preprocessing import RatingEncoder
from tests.benchmarks.cycle import _by_period
from tests.support import ABD, assert_generator, assert_stochastic, histories, thin_data

MODELS = [
    CohortEstimator(),
    GeneratorEstimator(),
    TDSTEstimator(end="2010-06-30"),
    TimeVaryingTDST(),
    CovariateTDST(covariates=["last_move"]),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_an_issuer_drawn_twice_counts_twice(model, panel):
    ids = np.sort(panel["id"].unique())
    draws = np.arange(len(ids)) % 3
    copies = [
        panel[panel["id"].isin(ids[draws > k])].assign(id=lambda X, k=k: X["id"] + "*" * k)
        for k in (0, 1)
    ]
    copied = pd.concat(copies)
    refit = by_issuer(model.fit(panel), panel, None, None).refit(draws.astype(float))
    # The copies may end earlier than the panel, whose own end the resample keeps.
    closing = pd.DataFrame({"id": ["end"], "date": panel["date"].max(), "rating": "NR"})
    expected = model.fit(pd.concat([copied, closing])).transition_matrix()
    np.testing.assert_allclose(refit.transition_matrix(), expected, atol=1e-6)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_period_drawn_once_is_the_fit_itself(model, panel):
    resampler = by_period(model.fit(panel), panel, None)
    refit = resampler.refit(np.ones(resampler.n_units))
    np.testing.assert_allclose(refit.transition_matrix(2), model.transition_matrix(2), atol=1e-6)


@pytest.mark.slow
def test_issuers_agree_with_the_information_matrix_and_periods_carry_the_cycle():
    def width(found):
        return (found.upper - found.lower).loc["B", "D"]

    calm, cyclical = (make_panel(3000, cycle=cycle, random_state=0) for cycle in (0, 0.6))
    options = {"n_resamples": 300, "random_state": 0}
    formula = confidence_intervals(GeneratorEstimator().fit(calm))
    assert width(bootstrap(GeneratorEstimator(), calm, **options)) == pytest.approx(
        width(formula), rel=0.25
    )
    issuers, periods = (
        bootstrap(GeneratorEstimator(), cyclical, by=by, **options) for by in ("id", "period")
    )
    assert width(periods) > 2 * width(issuers)


@pytest.mark.slow
def test_pipelines_and_processes_change_nothing(pairs):
    pipeline = make_pipeline(RatingEncoder(rating="grade"), TDSTEstimator())
    options = {"of": "parameters", "n_resamples": 6, "random_state": 1}
    piped = bootstrap(pipeline, pairs.rename(columns={"rating": "grade"}), n_jobs=2, **options)
    pd.testing.assert_frame_equal(
        piped.samples, bootstrap(TDSTEstimator(), pairs, **options).samples
    )


def test_failures_are_counted_and_undrawn_ratings_give_no_estimate():
    panel = histories("A@0 B@1", "B@0 D@1", "A@0", "A@0")
    with thin_data(), pytest.warns(ModelWarning, match="failed and were left out"):
        result = bootstrap(CohortEstimator(scale=ABD), panel, n_resamples=60, random_state=0)
    assert 0 < result.n_failed == 60 - len(result.samples)
    assert result.lower.loc["B", "D"] == 1


@pytest.mark.slow
def test_quotes(quoted_spreads):
    found = bootstrap(
        RiskNeutralTDST(n_starts=1),
        *quoted_spreads,
        of="default_curve",
        t=5,
        n_resamples=4,
        random_state=0,
    )
    assert (found.lower < found.upper).all(axis=None)


@pytest.mark.slow
def test_intervals_by_period_cover_a_persistent_cycle():
    with thin_data():
        hits = [_by_period(np.random.default_rng(seed), 15, 0.6, 0.45, 60) for seed in range(40)]
    assert pd.DataFrame(hits)["coverage"].mean() >= 0.85


@pytest.mark.parametrize("of", ["transition_matrix", "generator"])
def test_widened_resamples_stay_valid(panel, of):
    found = bootstrap(TDSTEstimator(), panel, of=of, by="period", n_resamples=20, random_state=0)
    check = assert_stochastic if of == "transition_matrix" else assert_generator
    for sample in found.samples.to_numpy():
        check(sample.reshape(8, 8))


def test_too_few_periods_are_named():
    with pytest.warns(ModelWarning, match="covers 3 years.*too few"):
        bootstrap(TDSTEstimator(), make_panel(years=3, random_state=0), by="period", n_resamples=5)
