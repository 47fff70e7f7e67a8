from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.base import BaseTransitionModel
from skctm.exceptions import DataWarning
from skctm.plotting import plot_loss
from skctm.preprocessing import RatingEncoder
from skctm.risk import assign_stages, expected_credit_loss
from tests.support import LETTERS

LOAN = pd.DataFrame({"rating": ["A"], "exposure": 100.0, "lgd": 0.5, "maturity": 2.0})
STATES = ["A", "B", "Paid", "D"]
TAPE = pd.DataFrame(
    [[0.7, 0.08, 0.2, 0.02], [0.1, 0.7, 0.1, 0.1], [0, 0, 1, 0], [0.05, 0.15, 0, 0.8]],
    STATES,
    STATES,
)


class Curve(BaseTransitionModel):
    """One rating with a given cumulative default curve."""

    def __init__(self, points=None):
        self.points = points

    def fit(self, X=None, y=None, sample_weight=None):
        self.scale_ = RatingScale(["A"])
        return self

    def transition_matrices(self, times):
        chances = np.interp(times, [0, *self.points], [0, *self.points.values()])
        return [[[1 - p, p], [0, 1]] for p in chances]


def random_loans(ratings, n=14):
    rng = np.random.default_rng(0)
    columns = {
        "rating": rng.choice(ratings, n),
        "exposure": rng.uniform(10, 1000, n),
        "lgd": rng.random(n),
        "maturity": np.append(rng.uniform(0.1, 3.5, n - 3), [0.4, 1, 3]),
        "rate": rng.choice([0, 0.03, 0.12], n),
        "amortisation": np.resize(["bullet", "linear", "annuity"], n),
        "stage": rng.choice([1, 2, 2, 3], n),
        "last_move": rng.choice(["up", "down", "none"], n),
    }
    return pd.DataFrame(columns, [f"loan {i}" for i in range(n)][::-1])


def plain_loop(model, loans, step, scenario=None):
    losses = []
    for label, loan in loans.iterrows():
        end = min(loan.maturity, 1) if loan.stage == 1 else loan.maturity
        times = [*np.arange(0, end - 1e-9, step), end]
        curve = model.default_curve(times, X=loans.loc[[label]], scenario=scenario).iloc[0]
        loss, v = 0.0, 1 / (1 + loan.rate)
        for start, stop in pairwise(times):
            owed = 1 if loan.amortisation == "bullet" else 1 - start / loan.maturity
            if loan.amortisation == "annuity" and loan.rate:
                owed = (1 - v ** (loan.maturity - start)) / (1 - v**loan.maturity)
            loss += (curve[stop] - curve[start]) * loan.lgd * loan.exposure * owed * v**stop
        losses.append(loan.exposure * loan.lgd if loan.stage == 3 else loss)
    return np.array(losses)


def test_the_reference_loan():
    marginal = [0.0081783, 0.0061554, 0.0040823, 0.0027698, 0.0018538, 0.0012233, 0.00082562]
    model = Curve(dict(enumerate(np.cumsum(marginal), 1))).fit()
    loan = LOAN.assign(exposure=100_000, lgd=0.55, rate=0.045, maturity=7)
    result = expected_credit_loss(model, loan)
    assert (result.by_period[1], result.total) == pytest.approx((430.44, 1231.80), abs=0.005)
    assert expected_credit_loss(model, loan.assign(stage=1)).total == pytest.approx(
        430.44, abs=0.005
    )
    assert list(result.loans.iloc[0, :2]) == pytest.approx([marginal[0], sum(marginal)])


@pytest.mark.parametrize(("freq", "step"), [("YE", 1), ("QE", 0.25), ("ME", 1 / 12)])
@pytest.mark.parametrize("cures", [False, True])
def test_a_plain_loop_with_exits_and_cures(freq, step, cures):
    scale = RatingScale(["A", "B"], exits=["Paid"], cures=cures)
    model = GeneratorEstimator(scale=scale).fit_matrix(TAPE if cures else TAPE[:3])
    loans = random_loans(["A", "B"])
    result = expected_credit_loss(model, loans, freq=freq)
    np.testing.assert_allclose(result.loans["ecl"], plain_loop(model, loans, step), rtol=1e-10)
    assert result.by_period.sum() == pytest.approx(result.total)
    assert result.loans.index.equals(loans.index)


@pytest.mark.parametrize(
    ("model", "stress"),
    [
        (TimeVaryingTDST(), {"down": [3, 2]}),
        (TimeVaryingTDST(estimator=CovariateTDST(covariates=["last_move"])), {"down": [3]}),
        (OneFactorEstimator(correlation=0.02), {"z": [-3]}),
    ],
    ids=["cycle", "cycle and covariates", "one factor"],
)
def test_a_plain_loop_over_scenarios(model, stress, pairs):
    loans, model = random_loans(LETTERS), model.fit(pairs)
    options = {"scenarios": {"base": None, "bad": stress}, "weights": {"bad": 0.3, "base": 0.7}}
    result = expected_credit_loss(model, loans, freq="QE", **options)
    base, bad = (plain_loop(model, loans, 0.25, scenario) for scenario in (None, stress))
    np.testing.assert_allclose(result.loans["ecl"], 0.7 * base + 0.3 * bad, rtol=1e-10)
    assert result.by_scenario.to_dict() == pytest.approx({"base": base.sum(), "bad": bad.sum()})
    ax = plot_loss(result)
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), result.by_period_and_scenario["bad"].iloc[1:]
    )


def test_batches_and_pipelines_change_nothing(panel, monkeypatch):
    loans = random_loans(LETTERS, 200)
    model = TDSTEstimator().fit(panel)
    expected = expected_credit_loss(model, loans).loans
    monkeypatch.setattr("skctm.risk._curves._CELLS", 10)
    monkeypatch.setattr("skctm.risk._expected_loss._BLOCK", 50)
    pipeline = make_pipeline(RatingEncoder(rating="grade"), TDSTEstimator())
    pipeline.fit(panel.rename(columns={"rating": "grade"}))
    found = expected_credit_loss(pipeline, loans.rename(columns={"rating": "grade"})).loans
    pd.testing.assert_frame_equal(found, expected, rtol=1e-10)


def test_between_a_cohorts_steps_the_rates_are_steady():
    scale = RatingScale(["A"], exits=["Paid"])
    table = pd.DataFrame([[0.7, 0.2, 0.1]], ["A"], ["A", "Paid", "D"])
    loans = random_loans(["A"])
    stepped, smooth = (
        expected_credit_loss(kind(scale=scale).fit_matrix(table), loans, freq="ME").loans
        for kind in (CohortEstimator, GeneratorEstimator)
    )
    pd.testing.assert_frame_equal(stepped, smooth, rtol=1e-6)


def test_own_schedules():
    model, loans = Curve({1: 0.1, 2: 0.3}).fit(), pd.concat([LOAN, LOAN]).set_axis(["x", "y"])
    own = pd.DataFrame([[80, 40]], ["y"])
    found = expected_credit_loss(model, loans, exposure_schedule=own, lgd_schedule=own / 100)
    assert list(found.loans["ecl"]) == pytest.approx([15, 0.1 * 64 + 0.2 * 16])
    for table, message in [
        (own[[0]], "row y: the loan runs for 2 periods"),
        (own.set_axis(["z"]), "row z: the portfolio's index has no such loan"),
        (own.replace(40, np.nan), "column 1, row y: exposure is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            expected_credit_loss(model, loans, exposure_schedule=table)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("lgd", 45, "lgd is 45.*not percentages"),
        ("lgd", np.nan, "lgd is missing"),
        ("rate", 4.5, "rate is 4.5.*not percentages"),
        ("exposure", -1, "exposure is -1"),
        ("maturity", 0, "the loan has matured"),
        ("maturity", 360, "maturity is 360.*not months"),
        ("rating", "Z", "unknown rating 'Z'"),
        ("rating", "NR", "the rating is missing or withdrawn"),
        ("rating", None, "the rating is missing or withdrawn"),
        ("stage", 1.5, "stage is 1.5"),
        ("amortisation", "balloon", "amortisation is 'balloon'"),
    ],
)
def test_a_bad_loan_is_named(column, value, message):
    loans = (
        pd.concat([LOAN, LOAN]).set_axis(["x", "y"]).assign(rate=0, stage=1, amortisation="linear")
    )
    loans[column] = [loans[column].iloc[0], value]
    with pytest.raises(ValueError, match=f"row y: {message}"):
        expected_credit_loss(Curve({2: 0.3}).fit(), loans)


def test_bad_weights_are_refused():
    model, both = Curve({2: 0.3}).fit(), {"a": None, "b": None}
    for options, message in [
        ({"scenarios": both, "weights": [0.5, 0.4]}, "sum to 0.9"),
        ({"scenarios": both, "weights": {"a": 0.5, "c": 0.5}}, "must name a, b"),
        ({"scenarios": both}, "Give weights"),
        ({"scenarios": {"down": [2.0]}}, "dict of scenarios by name"),
        ({"scenarios": {"a": {"down": [2.0]}}}, "takes no scenario"),
    ]:
        with pytest.raises(ValueError, match=message):
            expected_credit_loss(model, LOAN, **options)


def test_defaulted_and_exited_loans_are_counted():
    model = CohortEstimator(scale=RatingScale(["A", "B"], exits=["Paid"])).fit_matrix(TAPE[:3])
    loans = pd.DataFrame({"rating": ["D", "Paid"], "exposure": 100, "lgd": 0.5, "maturity": -1})
    with pytest.warns(DataWarning, match="row 0.*stage 3|row 1: the loan has exited") as said:
        result = expected_credit_loss(model, loans.assign(stage=1))
    assert len(said) == 2
    assert result.loans["ecl"].tolist() == [50, 0]
    assert result.by_period.to_dict() == {0: 50}


def test_the_reference_window():
    then, now = Curve({2: 0.025, 5: 0.1}).fit(), Curve({3: 0.16}).fit()
    loan = LOAN.assign(origination_rating="A", age=2, maturity=3)
    found = assign_stages(now, loan, origination_model=then).iloc[0]
    assert list(found) == [2, "significant rise", pytest.approx(0.16), pytest.approx(0.075 / 0.975)]
    for options in ({"relative": 2.1}, {"absolute": 0.09}, {"low_risk": "A"}):
        assert assign_stages(now, loan, origination_model=then, **options)["stage"].item() == 1


def test_each_rule_gives_its_reason(pairs):
    model = TimeVaryingTDST().fit(pairs)
    loans = pd.DataFrame(
        [("D", 0), ("A", 91), ("A", 31), ("BBB", 30), ("BB", 0), ("AAA", 0)],
        columns=["rating", "days_past_due"],
    ).assign(origination_rating="AAA", age=1, maturity=4)
    found = assign_stages(model, loans, low_risk="BBB")
    assert found["stage"].tolist() == [3, 3, 2, 1, 2, 1]
    assert found["reason"].tolist() == [
        "in default",
        "over 90 days past due",
        "over 30 days past due",
        "low risk",
        "significant rise",
        "low risk",
    ]
    expected = model.estimator_.default_curve([1, 5], "conditional").loc["AAA", 5]
    assert found["pd_origination"][5] == pytest.approx(expected)
    same = loans[-1:].assign(rating="B", origination_rating="B")
    assert assign_stages(model, same)["stage"].item() == 1
    assert assign_stages(model, same, scenarios={"bad": {"down": 4}})["stage"].item() == 2


@pytest.mark.parametrize("cures", [False, True])
def test_the_window_is_that_of_a_loan_that_has_not_prepaid(cures):
    scale = RatingScale(["A", "B"], exits=["Paid"], cures=cures)
    model = GeneratorEstimator(scale=scale).fit_matrix(TAPE if cures else TAPE[:3])
    found = assign_stages(model, LOAN.assign(origination_rating="B", age=1.5))["pd_origination"]
    assert found.item() == pytest.approx(model.default_curve([1.5, 3.5], "conditional").iloc[1, 1])


def test_covariates_that_fade_are_needed_at_origination(pairs):
    model = CovariateTDST(covariates=["last_move"]).fit(pairs)
    loan = LOAN.assign(origination_rating="A", age=0.5, last_move="down")
    with pytest.raises(ValueError, match="origination_last_move"):
        assign_stages(model, loan)
    found = assign_stages(model, loan.assign(origination_last_move="up"))["pd_origination"].item()
    expected = model.default_curve([0.5, 2.5], "conditional", X=loan.assign(last_move="up"))
    assert found == pytest.approx(expected.iloc[0, 1])


def test_columns_in_any_case_count_once():
    model = Curve({1: 0.1, 2: 0.3}).fit()
    assert expected_credit_loss(model, LOAN.assign(Stage=1)).total == pytest.approx(5)
    late = LOAN.assign(origination_pd=0.3, **{"Days Past Due": 120})
    assert assign_stages(model, late)["stage"].item() == 3
    with pytest.raises(ValueError, match="several columns named 'lgd'"):
        expected_credit_loss(model, LOAN.assign(LGD=0.2))
    with pytest.warns(DataWarning, match="24 columns.*pass that freq"):
        expected_credit_loss(model, LOAN, exposure_schedule=pd.DataFrame([[100] * 24]))


def test_a_pipeline_that_was_fitted_on_pairs(pairs):
    scaler = make_column_transformer((StandardScaler(), ["size"]), remainder="passthrough")
    model = CovariateTDST(covariates=["standardscaler__size"])
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), model)
    pipeline.fit(pairs.assign(size=pairs["id"].str[-1].astype(float)))
    row = pairs[:1].assign(rating="A", size=9.0)
    found = expected_credit_loss(pipeline, LOAN.assign(size=9.0)).loans["pd_12m"].item()
    assert found == pytest.approx(pipeline.predict_proba(row)["D"].item())


@pytest.mark.parametrize("name", ["origination_rating", "origination_grade"])
def test_a_pipeline_that_renames_the_rating_can_stage(name, panel):
    pipeline = make_pipeline(RatingEncoder(rating="grade"), TDSTEstimator())
    pipeline.fit(panel.rename(columns={"rating": "grade"}))
    loan = pd.DataFrame({"maturity": [3], "age": 2})
    expected = assign_stages(pipeline[-1], loan.assign(rating="B", origination_rating="A"))
    found = assign_stages(pipeline, loan.assign(grade="B", **{name: "A"}))
    pd.testing.assert_frame_equal(found, expected)


def test_a_covariate_named_age_is_read_as_it_was_at_origination(pairs):
    years = np.random.default_rng(0).uniform(0, 9, len(pairs)) + (pairs["next_rating"] == "D")
    found = []
    for name in ("seasoning", "age"):
        scaler = make_column_transformer(
            (StandardScaler(), [name]), remainder="passthrough", verbose_feature_names_out=False
        )
        model = CovariateTDST(covariates=[name], half_life=5)
        pipeline = make_pipeline(scaler.set_output(transform="pandas"), model)
        pipeline.fit(pairs.assign(**{name: years}))
        loan = {"rating": ["BB"], "origination_rating": "BB", "maturity": 3, "age": 6.0}
        loan |= {name: 6.0, f"origination_{name}": 0.0}
        found.append(assign_stages(pipeline, pd.DataFrame(loan)))
    pd.testing.assert_frame_equal(*found)


def test_a_stage_1_loan_needs_a_schedule_only_for_its_first_year():
    matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], ["A", "D"], ["A", "D"])
    model = CohortEstimator().fit_matrix(matrix)
    loan = LOAN.assign(maturity=5, stage=1)
    schedule = pd.DataFrame([[80.0] * 4])
    loss = expected_credit_loss(model, loan, freq="QE", exposure_schedule=schedule)
    assert loss.total == pytest.approx(0.1 * 0.5 * 80)
