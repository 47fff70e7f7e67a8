"""Models that meet a masterscale, or carry a margin."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import beta
from sklearn.frozen import FrozenEstimator

from skctm import (
    CalibratedEstimator,
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)
from skctm.datasets import make_panel
from skctm.exceptions import ModelWarning
from skctm.model_selection import backtest
from skctm.risk import expected_credit_loss, irb_capital
from skctm.testing import check_model
from skctm.validation import validate
from tests import mortgages
from tests.support import LETTERS, random_generator, thin_data

PANEL = make_panel(1500, cycle=0.4, random_state=0)
LOANS = pd.DataFrame(
    {"rating": LETTERS, "exposure": 1, "lgd": 1, "maturity": 8, "last_move": "none"}
)
HIGH = [0.0003, 0.0006, 0.0012, 0.004, 0.015, 0.07, 0.4]
LOW = [1e-6, 2e-6, 1e-5, 1e-4, 5e-4, 0.004, 0.1]
MODELS = [
    CohortEstimator(),
    CohortEstimator(freq="QE"),
    GeneratorEstimator(),
    TDSTEstimator(),
    CovariateTDST(covariates=["last_move"]),
    RegimeTDST(),
    TimeVaryingTDST(),
    OneFactorEstimator(),
    TransitionRegression(["years_in_rating"], freq="QE"),
]


@pytest.mark.parametrize("original", MODELS, ids=repr)
def test_any_model_meets_its_targets_and_its_loss_rises_with_the_margin(original):
    with thin_data():
        frozen = FrozenEstimator(original.fit(PANEL))
        for targets in (HIGH, LOW):
            model = CalibratedEstimator(frozen, default_probabilities=targets).fit(PANEL)
            np.testing.assert_allclose(model.default_curve(1)[1], targets, rtol=1e-8)
            matrix = model.transition_matrix(7)
            assert matrix.min(axis=None) >= 0
            np.testing.assert_allclose(matrix.sum(axis=1), 1)
        prudent = [CalibratedEstimator(frozen, margin=level).fit() for level in (0.75, 0.95)]
        loans = LOANS.assign(years_in_rating=1.0)
        losses = [expected_credit_loss(each, loans).total for each in (original, *prudent)]
    assert losses[0] < losses[1] < losses[2]
    assert (prudent[1].margins_["margin"] > 0).all()
    assert (prudent[1].default_probabilities_.diff()[1:] > -1e-10).all()


def test_landos_multiples():
    P = [[0.95, 0.03, 0.01, 0.01], [0.1, 0.7, 0.1, 0.1], [0.1, 0.2, 0.4, 0.3]]
    original = GeneratorEstimator(method="weighted")
    model = CalibratedEstimator(original, default_probabilities=[0.02, 0.12, 0.35]).fit_matrix(P)
    assert model.margins_["amount"].round(4).tolist() == [2.4998, 1.2158, 1.2116]


def test_a_margin_is_the_exact_bound_and_a_small_safe_grade_borrows_its_neighbours():
    counts = [[20, 0, 0], [10, 980, 10]]
    model = CalibratedEstimator(CohortEstimator(), margin=0.9).fit_matrix(counts)
    np.testing.assert_allclose(model.default_probabilities_, beta.ppf(0.9, 11, 990))
    assert model.margins_["lever"].tolist() == ["jump", "defaults"]
    assert "Margins" in model.summary().tables


def test_current_loans_reach_their_target_by_rolling_faster():
    with thin_data():
        tape = mortgages.tape(1500, mortgages.MACRO)
        original = TransitionRegression(["age"], scale=mortgages.SCALE).fit(tape)
        target = 1.5 * original.default_curve(1).loc["Current", 1]
        model = CalibratedEstimator(original, default_probabilities={"Current": target}).fit()
    assert model.default_curve(1).loc["Current", 1] == pytest.approx(target, rel=1e-8)
    assert model.transition_matrix(1 / 12).loc["Current", "Default"] == 0


def test_it_keeps_the_contract_and_works_in_the_tools():
    model = CalibratedEstimator(TDSTEstimator(), default_probabilities=HIGH)
    check_model(model)
    assert backtest({"m": model}, PANEL, start=2018).failures.empty
    np.testing.assert_allclose(irb_capital(LOANS, model=model.fit(PANEL), pd_floor=0)["pd"], HIGH)
    findings = validate(model, PANEL).findings
    assert findings.query("part == 'Default rates'")["finding"].str.contains("too high").any()


def test_disorder_is_named():
    with pytest.warns(ModelWarning, match="By year 1, BB has 0.100% and BBB has 0.200%"):
        CalibratedEstimator(TDSTEstimator(), default_probabilities={"BBB": 2e-3, "BB": 1e-3}).fit(
            PANEL
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Give default_probabilities"),
        ({"margin": 0.1}, "confidence level above"),
        ({"margin": 0.9}, "needs confidence bounds"),
        ({"default_probabilities": [5, 20]}, "not percentages"),
        ({"default_probabilities": [0.1]}, "for 2 ratings"),
        ({"default_probabilities": {"Z": 0.1}}, "unknown rating"),
    ],
)
def test_bad_targets_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        CalibratedEstimator(CohortEstimator(), **options).fit_matrix(
            [[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]]
        )


# On these, one rating pulls another off its target, or the search ends at certain default.
@pytest.mark.parametrize("seed", [45, 71, 151, 161, 193, 211, 237, 267])
def test_targets_that_added_defaults_would_reach_are_met(seed):
    rng = np.random.default_rng(seed)
    n_states = rng.integers(3, 8)
    density = rng.choice([0.15, 0.5, 1])
    generator = random_generator(rng, n_states, density=density, decades=(-3, 0.3), absorbing=True)
    jumps = np.append(10 ** rng.uniform(-3, 0, n_states - 1), 0)
    riskier = generator - np.diag(jumps)
    riskier[:, -1] += jumps
    targets = expm(riskier)[:-1, -1]

    states = [f"R{number}" for number in range(n_states - 1)] + ["D"]
    table = pd.DataFrame(expm(generator).clip(0), states, states)
    with warnings.catch_warnings(action="ignore"):  # random ratings are out of order
        original = FrozenEstimator(GeneratorEstimator(scale=states).fit_matrix(table))
        model = CalibratedEstimator(original, default_probabilities=targets).fit()
    np.testing.assert_allclose(model.default_curve(1)[1], targets, rtol=1e-8)


def test_a_rating_that_never_survives_is_refused_by_name():
    states = ["A", "B", "D"]
    table = pd.DataFrame([[0.9, 0.1, 0], [0, 0, 1], [0, 0, 1]], states, states)
    original = FrozenEstimator(CohortEstimator().fit_matrix(table))
    with pytest.raises(ValueError, match=r"B cannot reach a rate of 0\.2, only 1"):
        CalibratedEstimator(original, default_probabilities=[0.01, 0.2]).fit()
