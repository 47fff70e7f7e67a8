"""The book at future dates, beside loans simulated one by one and losses worked out afresh."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skctm import (
    CohortEstimator,
    OneFactorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)
from skctm.datasets import load_matrix, make_panel
from skctm.risk import assign_stages, expected_credit_loss, project
from tests import mortgages
from tests.support import LETTERS, thin_data

SCALE = RatingScale(["A", "B", "C"], exits=["Paid"], cures=True)
QUARTER = pd.DataFrame(
    [
        [0.92, 0.04, 0.01, 0.025, 0.005],
        [0.05, 0.86, 0.05, 0.02, 0.02],
        [0.01, 0.1, 0.73, 0.01, 0.15],
        [0, 0, 0, 1, 0],
        [0, 0.03, 0.07, 0.01, 0.89],
    ],
    *[list(SCALE.states)] * 2,
)


@pytest.fixture(scope="module")
def tdst():
    return TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))


@pytest.fixture(scope="module")
def cycle():
    return TimeVaryingTDST().fit(make_panel(2000, cycle=0.5, random_state=0))


def book(n, ratings=LETTERS):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "rating": rng.choice(ratings, n),
            "exposure": rng.uniform(50, 150, n),
            "lgd": rng.uniform(0.2, 0.6, n),
            "maturity": rng.uniform(0.1, 6, n),
            "amortisation": rng.choice(["bullet", "linear", "annuity"], n),
        }
    )


@pytest.mark.parametrize("renew", [False, True])
def test_it_agrees_with_loans_simulated_one_by_one(renew):
    loans = book(200_000, ["A", "B", "C", "D"])
    n_quarters = np.ceil(4 * loans["maturity"]).to_numpy()
    loans["maturity"] = n_quarters / 4
    model = CohortEstimator(scale=SCALE).fit_matrix(QUARTER, horizon=0.25)
    course = project(model, loans, years=3, renew=renew)

    def agrees(found, by_loan):
        assert found == pytest.approx(by_loan.sum(), abs=4 * by_loan.std() * len(by_loan) ** 0.5)

    rng = np.random.default_rng(0)
    state = QUARTER.index.get_indexer(loans["rating"])
    owed = loans["exposure"].to_numpy(copy=True)
    has_defaulted = state == 4
    for quarter in range(1, 13):
        before = state
        state = (QUARTER.to_numpy().cumsum(axis=1)[state] < rng.random((len(owed), 1))).sum(axis=1)
        first = owed * ((state == 4) & ~has_defaulted)
        has_defaulted |= state == 4
        agrees(course.defaults.iloc[quarter], first)
        agrees(course.losses.iloc[quarter], first * loans["lgd"])
        agrees(course.exits.iloc[quarter], owed * ((state == 3) & (before != 3)))
        if renew:
            state = np.where(state == 3, np.minimum(before, 2), state)
        else:
            left = (n_quarters - quarter + 1).clip(1)
            share = np.where(loans["amortisation"] == "bullet", left == 1, 1 / left)
            paid = owed * share * (state < 3)
            agrees(course.repaid.iloc[quarter], paid)
            owed -= paid
        for code in range(5):
            agrees(course.exposure.iloc[quarter, code], owed * (state == code))

    in_default = course.defaults.cumsum() - course.net_cures.cumsum()
    np.testing.assert_allclose(in_default, course.exposure["D"], rtol=1e-12)
    kept = course.exposure.sum(axis=1) + course.repaid.cumsum() * (not renew)
    np.testing.assert_allclose(kept, loans["exposure"].sum(), rtol=1e-12)


@pytest.mark.parametrize("freq", ["YE", "ME"])
def test_the_opening_provision_is_the_lifetime_losses(cycle, freq):
    loans = book(300, [*LETTERS, "D"])
    scenario = {"down": [2.0]}
    course = project(cycle, loans, years=6, scenario=scenario, freq=freq)
    today = expected_credit_loss(cycle, loans, scenarios=[scenario], freq=freq)
    assert course.losses.sum() == pytest.approx(today.total, rel=1e-10)
    # Defaults stay provided for, so without a change of view the provision never moves.
    np.testing.assert_allclose(course.provision, today.total, rtol=1e-10)


@pytest.mark.parametrize("renew", [False, True])
def test_a_future_provision_is_that_of_the_book_then(tdst, renew):
    loans = book(40).assign(rate=0.06, amortisation="linear", origination_rating="BBB", age=1.3)
    loans["maturity"] = np.ceil(4 * loans["maturity"]) / 4 + 2
    policy = {"relative": 1.5, "low_risk": "A"}
    loans["stage"] = assign_stages(tdst, loans, **policy)["stage"]
    course = project(tdst, loans, years=2, renew=renew, **policy)

    gone = 0 if renew else 2
    chances = pd.DataFrame(expm(2 * tdst.generator_.to_numpy()), tdst.states_, tdst.states_)
    then = pd.concat(
        loans.assign(
            rating=rating,
            exposure=loans["exposure"] * chances.loc[loans["rating"], rating].to_numpy(),
        )
        for rating in LETTERS
    ).reset_index(drop=True)
    then["exposure"] *= 1 - gone / then["maturity"]
    then = then.assign(maturity=then["maturity"] - gone, age=then["age"] + gone)
    then["stage"] = assign_stages(tdst, then, **policy)["stage"]
    losses = expected_credit_loss(tdst, then, freq="QE").loans
    assert set(then["stage"]) == {1, 2}
    for found, amounts in [
        (course.provision_by_stage, losses["ecl"]),
        (course.exposure_by_stage, then["exposure"]),
    ]:
        np.testing.assert_allclose(found.loc[2, [1, 2]], amounts.groupby(then["stage"]).sum())


def test_a_loan_that_the_rule_does_not_explain_stays_in_stage_2_until_it_is_upgraded(tdst):
    loan = pd.DataFrame({"rating": ["BB"], "exposure": 1, "lgd": 1, "maturity": 5, "stage": 2})
    chances = tdst.transition_matrix(1).loc["BB"]
    for more in [{}, {"origination_pd": 0.07}, {"origination_rating": "BB", "age": 0}]:
        stages = project(tdst, loan.assign(**more), years=1).exposure_by_stage.loc[1]
        assert stages[1] == pytest.approx(chances[:"BBB"].sum())


@pytest.mark.parametrize("kind", ["rates", "matrices", "cohort base", "regression base"])
def test_reversion_blends_each_period_with_the_long_run(kind):
    panel = make_panel(2000, cycle=0.5, random_state=0)
    bases = {"cohort base": CohortEstimator(), "regression base": TransitionRegression()}
    model = TimeVaryingTDST() if kind == "rates" else OneFactorEstimator(bases.get(kind))
    with thin_data():
        model.fit(panel)
    # The scenario leaves the later years open, so the two chains meet along many paths.
    scenario = {"up": 0.6, "down": 3.0} if kind == "rates" else {"z": [-2.0] * 3}
    bad = model.transition_matrix(1, scenario=scenario).to_numpy()
    usual = model.estimator_.transition_matrix(1).to_numpy()
    if kind == "rates":
        bad, usual = (
            each.transition_matrix(1 / 12, **options).to_numpy()
            for each, options in [(model, {"scenario": scenario}), (model.estimator_, {})]
        )
    n = 12 if kind == "rates" else 1
    weights = ((np.arange(5 * n) + 0.5) / n - 1).clip(0, 2) / 2
    expected = np.linalg.multi_dot([(1 - weight) * bad + weight * usual for weight in weights])

    loans = pd.DataFrame({"rating": LETTERS, "exposure": 1, "lgd": 1, "maturity": 5})
    found = expected_credit_loss(model, loans, scenarios=[scenario], reversion=(1, 2))
    np.testing.assert_allclose(found.loans["ecl"], expected[:7, -1], rtol=1e-9)

    reverting = expected_credit_loss(model, loans, reversion=(0.5, 2)).total
    course = project(model, loans, years=5, reversion=(0.5, 2))
    assert course.losses.sum() == pytest.approx(reverting, rel=1e-9)


def test_a_monthly_model_with_time_in_rating_is_projected_by_quarter():
    with thin_data():
        model = TransitionRegression(["age", "years_in_rating"], scale=mortgages.SCALE)
        model.fit(mortgages.tape(1500, mortgages.MACRO))
        loans = book(20, ["Current", "30"]).assign(age=12, years_in_rating=0.25, maturity=2)
        course = project(model, loans.assign(amortisation="bullet"), years=1)
        chances = model.predict_proba(loans)
    np.testing.assert_allclose(course.exposure.loc[1], loans["exposure"] @ chances, rtol=1e-9)


def test_notches_that_share_the_cycles_paths_keep_their_own_default_curves():
    model = TimeVaryingTDST().fit(make_panel(cycle=0.5, scale="notch18", random_state=0))
    ratings = list(model.scale_.ratings)
    exposure = np.arange(len(ratings), 0, -1.0)
    loans = pd.DataFrame({"rating": ratings, "exposure": exposure, "lgd": 1.0, "maturity": 2.0})
    defaults = project(model, loans, years=2, freq="YE").defaults.cumsum()
    expected = exposure @ model.default_curve([1, 2]).loc[ratings]
    np.testing.assert_allclose(defaults[[1, 2]], expected, rtol=1e-9)


def test_a_book_that_is_all_in_stage_3_stays_there(tdst):
    loans = book(3).assign(stage=3, maturity=np.nan)
    course = project(tdst, loans, years=1)
    np.testing.assert_allclose(course.provision, loans["exposure"] @ loans["lgd"])
    assert "stage 3" in repr(course)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"years": 360}, "not months"),
        ({"years": 1, "freq": "W"}, "freq must be"),
        ({"years": 1, "reversion": 2}, "years on the scenario"),
        ({"years": 1, "scenario": {"down": 2}}, "takes no scenario"),
    ],
)
def test_bad_arguments_are_refused(tdst, options, words):
    with pytest.raises(ValueError, match=words):
        project(tdst, book(3), **options)
