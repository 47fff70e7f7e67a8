"""What every estimator promises, to its users and to scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.exceptions import DataWarning
from skctm.preprocessing import count_transitions, make_transitions, ratings_at
from skctm.scale._symbols import MOODYS
from tests.simulation import NOTCHES
from tests.support import assert_stochastic, slow, thin_data

STATIC = [
    CohortEstimator(),
    GeneratorEstimator(),
    GeneratorEstimator(method="weighted"),
    TDSTEstimator(),
]
MODELS = [
    *STATIC,
    GeneratorEstimator(prior=TDSTEstimator()),
    TimeVaryingTDST(),
    CovariateTDST(),
    OneFactorEstimator(),
]


@pytest.fixture(params=MODELS, ids=repr)
def model(request):
    return clone(request.param)


@pytest.fixture(params=MODELS, ids=repr, scope="module")
def fitted(request, panel):
    return clone(request.param).fit(panel)


def test_input_and_parameters_are_left_unchanged(model, panel):
    data, parameters = panel.copy(deep=True), repr(model)
    with pytest.raises(NotFittedError):
        model.transition_matrix()
    model.fit(data).score(data)
    pd.testing.assert_frame_equal(data, panel)
    assert repr(model) == parameters


def test_pickles(fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    pd.testing.assert_frame_equal(copy.transition_matrix(3), fitted.transition_matrix(3))


def test_curves_agree_with_matrices(fitted):
    times = [1, 2, 5]
    matrices = [fitted.transition_matrix(t) for t in times]
    assert_stochastic(matrices)
    cumulative = np.array([P["D"].iloc[:-1] for P in matrices]).T
    marginal = np.diff(cumulative, prepend=0)
    np.testing.assert_allclose(fitted.default_curve(times), cumulative)
    np.testing.assert_allclose(fitted.default_curve(times, "marginal"), marginal)
    conditional = marginal / (1 - cumulative + marginal)
    np.testing.assert_allclose(fitted.default_curve(times, "conditional"), conditional)
    with pytest.raises(ValueError, match="must increase"):
        fitted.default_curve([2, 1], "marginal")


def test_predictions_follow_the_horizon_and_keep_the_index(fitted):
    X = pd.DataFrame({"rating": ["BB+", "Caa1", "SD"], "horizon": [2, 1, 3]}, index=[7, 7, 0])
    result = fitted.predict_proba(X)
    assert result.index.equals(X.index)
    rows = [fitted.transition_matrix(t).loc[r] for r, t in [("BB", 2), ("CCC", 1), ("D", 3)]]
    np.testing.assert_allclose(result, rows, atol=1e-14)
    assert list(fitted.predict(X)) == ["BB", "CCC", "D"]
    with pytest.warns(DataWarning, match="row 1: the rating is withdrawn"):
        assert list(fitted.predict(pd.DataFrame({"rating": ["A", "NR"]})).isna()) == [False, True]


def test_score_is_the_mean_log_probability(fitted, panel, pairs):
    known = pairs[pairs["next_rating"] != "NR"]
    hits = fitted.predict_proba(known).to_numpy()[
        np.arange(len(known)), known["next_rating"].cat.codes
    ]
    assert fitted.score(pairs) == pytest.approx(np.log(hits.clip(1e-6)).mean())
    assert fitted.score(panel) == pytest.approx(fitted.score(pairs))


def test_a_weight_of_two_is_a_repeat(model, pairs):
    weights = 1 + np.arange(len(pairs)) % 2
    repeated = clone(model).fit(pairs.loc[pairs.index.repeat(weights)])
    model.fit(pairs, sample_weight=weights)
    np.testing.assert_allclose(model.transition_matrix(), repeated.transition_matrix(), atol=1e-9)


def test_samples_repeat(fitted):
    first, second = (fitted.sample({"BB": 50, "B": 20}, 3, random_state=0) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert list(first.groupby("id")["rating"].first().value_counts()[["BB", "B"]]) == [50, 20]
    assert np.ptp(first["date"]) == 3


@pytest.mark.parametrize("model", STATIC, ids=repr)
def test_samples_follow_the_model(model, martin_matrix):
    model = clone(model).fit_matrix(martin_matrix)
    refit = CohortEstimator().fit(model.sample(20_000, 1, random_state=0))
    np.testing.assert_allclose(refit.transition_matrix(), model.transition_matrix(), atol=0.012)


@pytest.mark.parametrize("model", STATIC, ids=repr)
def test_counts_stand_for_the_panel_on_any_coarser_scale(model, actions):
    model = clone(model).set_params(scale="letter")
    from_counts = clone(model).fit(count_transitions(actions, scale="notch"))
    np.testing.assert_allclose(
        from_counts.transition_matrix(), model.fit(actions).transition_matrix(), atol=1e-9
    )


def test_cohort_fills_in_its_periods_at_a_steady_rate(panel):
    model = CohortEstimator().fit_matrix([[0.9, 0.1]], n_obs=100)
    years = np.array([0.25, 1, 2.6])
    np.testing.assert_allclose(model.default_curve(years).iloc[0], 1 - 0.9**years, rtol=1e-13)
    with pytest.raises(ValueError, match="0.25 is not one. Use bootstrap"):
        model.confidence_bounds("default_curve", years, 0.9)
    quarterly = CohortEstimator(freq="QE").fit(panel)
    step = quarterly.transition_matrix(0.25).to_numpy()
    np.testing.assert_allclose(quarterly.transition_matrix(), np.linalg.matrix_power(step, 4))


@pytest.mark.parametrize("scale", ["letter", "notch"])
@pytest.mark.parametrize("method", ["cohort", "mle", "diagonal", "weighted", "jlt", "tdst"])
@pytest.mark.parametrize("source", ["actions", *slow(["sovereigns"])])
def test_every_window(method, scale, source, request):
    panel = request.getfixturevalue(source)
    other = request.getfixturevalue("anonymous" if source == "sovereigns" else "panel")
    kinds = {"cohort": CohortEstimator(), "tdst": TDSTEstimator()}
    model = kinds.get(method, GeneratorEstimator(method=method)).set_params(scale=scale)
    with thin_data():
        for data in (panel, other, make_transitions(other)):
            assert_stochastic(model.fit(data).predict_proba(ratings_at(panel)))
        for year in range(1990, 2022) if source == "sovereigns" else (1985, 1988, 2021):
            model.set_params(end=f"{year}-12-31")
            cohort = CohortEstimator(scale=scale, end=model.end).fit(panel).transition_matrix()
            # Where nobody kept some rating, the formulas of the repairs are undefined.
            undefined = {"jlt": not np.diag(cohort).all()}
            undefined["diagonal"] = undefined["weighted"] = any(
                value.real < 1e-12 and abs(value.imag) < 1e-12
                for value in np.linalg.eigvals(cohort)
            )
            if undefined.get(method):
                with pytest.raises(ValueError, match='method="mle"'):
                    model.fit(panel)
            else:
                assert_stochastic(model.fit(panel).transition_matrix(5))


@pytest.mark.parametrize("model", STATIC, ids=repr)
def test_no_default_warns(model, actions):
    moodys = actions[actions["rating"] != "D"].replace(
        {"rating": dict(zip(NOTCHES, MOODYS, strict=False))}
    )
    with pytest.warns(DataWarning, match="default rates mean nothing"):
        assert clone(model).set_params(scale="letter").fit(moodys).states_[:2] == ["Aaa", "Aa"]


def test_summary_accounts_for_what_was_left_out(sovereigns):
    text = str(TDSTEstimator().fit(sovereigns).summary())
    # The counts of plain pandas, and the log-likelihood of a fit in plain scipy.
    for fact in ("1,900 rows", "137 issuers", "missing ratings: 6", "794 moves", "-2580.75"):
        assert fact in text
