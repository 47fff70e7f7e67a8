"""TransitionRegression's chain: clocks, the economy and stages, against slow loops and truth."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

from skctm import RatingScale, TransitionRegression
from skctm._utils import collect_warnings
from skctm.exceptions import DataWarning, ModelWarning
from skctm.preprocessing import make_transitions
from skctm.risk import assign_stages, expected_credit_loss
from skctm.validation import actual_and_predicted
from tests import mortgages
from tests.mortgages import MACRO, SCALE
from tests.support import data_file, thin_data

SCENARIOS = mortgages.scenarios(MACRO)


@pytest.fixture(scope="module")
def tape():
    return mortgages.tape(2500, MACRO)


@pytest.fixture(scope="module")
def model(tape):
    return TransitionRegression(["age", "fico"], exog=MACRO, scale=SCALE).fit(tape)


def one_month(coefficients, **terms):
    """A month's matrix from a table of straight effects."""
    odds = pd.DataFrame(np.eye(5), SCALE.states, SCALE.states)
    logits = coefficients @ pd.Series(terms | {"intercept": 1.0})[coefficients.columns]
    for move, logit in logits.items():
        odds.loc[move] = np.exp(logit)
    return odds.div(odds.sum(axis=1), axis=0).to_numpy()


def test_lifetime_loss_and_prepayment_match_the_truth():
    tape = mortgages.tape(30_000, MACRO)
    model = TransitionRegression(
        ["age", "fico", "ltv", "coupon"],
        transformer=FunctionTransformer(mortgages.with_incentive),
        splines=["age", "incentive"],
        exog=MACRO,
        scale=SCALE,
    ).fit(tape)
    book = mortgages.book_at_end(tape)[::3]
    for name, scenario in SCENARIOS.items():
        truth = mortgages.true_course(book, scenario, mortgages.TERM)
        defaults = truth[mortgages.TERM - book["age"], np.arange(len(book)), 4].sum()
        loss = expected_credit_loss(model, book, scenarios={name: scenario}, freq="ME")
        assert loss.total == pytest.approx(defaults, rel=0.05)

        incentive = book["coupon"] - scenario["market_rate"][:12].mean()
        band = np.digitize(incentive, [-1, -0.5, 0, 0.5, 1, 1.5])
        prepaid = model.predict_proba(book, scenario=scenario)["Prepaid"]
        np.testing.assert_allclose(
            np.bincount(band, prepaid), np.bincount(band, truth[12, :, 3]), 0.1
        )


@pytest.mark.parametrize("lag", [0, 2])
def test_age_advances_and_the_scenario_continues_the_economy(tape, lag):
    macro = pd.concat([MACRO[:2].shift(-2, "ME"), MACRO])
    model = TransitionRegression(["age", "fico"], exog=macro, exog_lag=lag, scale=SCALE).fit(tape)
    fitted = macro[3 - lag :]
    path = pd.concat([macro, SCENARIOS["severe"][:10]])
    centred = fitted - fitted.mean()
    persistence = (centred * centred.shift()).sum() / (centred**2).sum()
    rows = list(path.to_numpy())
    for _ in range(20):  # after the scenario, each series returns to its mean
        rows.append(fitted.mean() + persistence * (rows[-1] - fitted.mean()))
    values = np.array(rows)

    # One loan starts today, and another five months before the end of the data.
    for date, first in [("2016-12-31", len(macro)), ("2016-07-31", len(macro) - 5)]:
        chances = np.eye(5)[1]
        for month in range(24):
            economy = dict(zip(macro, values[first + month - lag], strict=True))
            chances = chances @ one_month(model.coef_, age=7 + month, fico=640, **economy)
        loan = pd.DataFrame({"rating": ["30"], "age": 7, "fico": 640, "date": pd.Timestamp(date)})
        found = model.predict_proba(loan.assign(horizon=2), scenario=SCENARIOS["severe"][:10])
        np.testing.assert_allclose(found.iloc[0], chances, rtol=1e-10)


def test_a_scenario_by_quarter_drives_a_monthly_model(model, tape):
    quarters = SCENARIOS["severe"].resample("QE").mean()
    months = quarters.reindex(SCENARIOS["severe"].index, method="bfill")
    loans = mortgages.book_at_end(tape)[:5]
    expected = model.default_curve(2, X=loans, scenario=months)
    for index in (
        quarters.index,
        quarters.index.to_period(),
        quarters.index.to_period().start_time,
    ):
        found = model.default_curve(2, X=loans, scenario=quarters.set_axis(index))
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("transformer", [None, FunctionTransformer()])
@pytest.mark.parametrize("clock", ["years_in_rating", "months_in_state"])
def test_the_time_in_a_state_starts_again_at_each_move(tape, clock, transformer):
    pairs = make_transitions(tape, freq="ME", scale=SCALE)
    pairs["months_in_state"] = 1 + (12 * pairs["years_in_rating"]).round()
    model = TransitionRegression(["age", clock], transformer=transformer).fit(pairs)
    entry, step = (0, 1 / 12) if clock == "years_in_rating" else (1, 1)

    matrices = {
        (month, n): one_month(model.coef_, age=20 + month, **{clock: entry + n * step})
        for month, n in product(range(5), range(9))
    }
    ends = np.zeros(5)
    for path in product(range(5), repeat=5):
        chance, state, n_months = 1.0, 1, 3
        for month, target in enumerate(path):
            chance *= matrices[month, n_months][state, target]
            n_months = n_months + 1 if target == state else 0
            state = target
        ends[state] += chance
    loan = {"age": 20, clock: entry + 3 * step}
    np.testing.assert_allclose(model.transition_matrix(5 / 12, X=loan).loc["30"], ends, 1e-10)

    panel = model.sample({"30": 20_000}, 5 / 12, 0, X=loan)
    shares = panel.groupby("id")["rating"].last().value_counts(normalize=True)
    np.testing.assert_allclose(shares[list(SCALE.states)], ends, atol=0.012)


def test_times_past_the_last_knot_are_pooled_without_error(tape):
    pairs = make_transitions(tape[tape["date"] < "2006-06"], freq="ME", scale=SCALE)
    options = {"covariates": ["years_in_rating"], "splines": ["years_in_rating"]}
    pooled = TransitionRegression(**options).fit(pairs)
    in_full = TransitionRegression(**options, transformer=FunctionTransformer()).fit(pairs)
    with pytest.warns(ModelWarning, match="is held flat"):
        found, expected = (each.default_curve([1, 4], X=pairs[:3]) for each in (pooled, in_full))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_clocks_are_found_in_any_unit(tape):
    made = tape["date"] - pd.to_timedelta(30.44 * tape.groupby("id")["age"].transform("min"), "D")
    X = tape.assign(
        left=360 - tape["age"],
        years=tape["age"] / 12,
        whole_years=tape["age"] // 12,
        days=(tape["date"] - made.groupby(tape["id"]).transform("min")).dt.days,
        noise=np.random.default_rng(0).poisson(0.1, len(tape)).cumsum(),
    )
    names = ["age", "left", "years", "whole_years", "days", "noise", "fico"]
    model = TransitionRegression(names, scale=SCALE).fit(X)
    assert model.clocks_.to_dict() == dict(zip(names, [12, -12, 1, 1, 365], strict=False))
    assert model.summary().facts["Clocks"].startswith("age +12 a year; left -12 a year")


def test_an_age_that_cannot_be_seen_to_run_brings_a_warning(tape):
    pairs = make_transitions(tape, freq="ME", scale=SCALE).drop(columns="id")
    with pytest.warns(DataWarning, match=r"'age' may count time.*clocks=\{'age': 12\}"):
        TransitionRegression(["age"]).fit(pairs)
    assert TransitionRegression(["age"], clocks={"age": 12}).fit(pairs).clocks_["age"] == 12


def test_going_well_outside_the_data_says_how_far(model, tape):
    loans = mortgages.book_at_end(tape)
    expected_credit_loss(model, loans, scenarios=[SCENARIOS["severe"]])  # each to its own maturity
    with pytest.warns(ModelWarning, match="'age' reaches 238, past the fitted 0 to 119 by 100%"):
        model.default_curve(10, X=loans)
    with pytest.warns(ModelWarning, match="'fico' reaches 7,"):
        model.predict_proba(loans.assign(fico=7))
    spike = {"unemployment": [6, 15, 6]}
    for X in (None, loans):
        with pytest.warns(ModelWarning, match="'unemployment' reaches 15"):
            model.default_curve(1, X=X, scenario=spike)


def test_a_series_with_a_trend_needs_a_scenario(tape):
    prices = pd.DataFrame({"prices": 100 * 1.003 ** np.arange(len(MACRO))}, MACRO.index)
    model = TransitionRegression(exog=prices, scale=SCALE).fit(tape)
    with pytest.warns(ModelWarning, match="'prices' in exog has a trend"):
        found = model.default_curve(3)
    assert found.equals(model.default_curve(3, scenario={"prices": prices.iloc[-1, 0]}))


def test_a_long_portfolio_warns_once_and_gives_the_same_numbers(model, tape, monkeypatch):
    loans = mortgages.book_at_end(tape).assign(maturity=lambda book: book["maturity"] + 5)

    def results():
        with collect_warnings() as caught:
            curves = model.default_curve([1, 10], X=loans)
            losses = expected_credit_loss(model, loans, freq="ME").loans
        assert len(caught) == 2
        return caught, np.hstack([curves, losses])

    messages, expected = results()
    monkeypatch.setattr("skctm.base._curves._MOST_CELLS", 200)
    monkeypatch.setattr("skctm.risk._curves._CELLS", 20_000)
    in_blocks, found = results()
    assert in_blocks == messages
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("age", ["age", "Age"])
def test_staging_turns_the_clocks_back_to_origination(tape, age):
    X = tape.rename(columns={"age": age})
    model = TransitionRegression([age, "fico"], exog=MACRO, scale=SCALE).fit(X)
    loan = {"rating": ["30"], age: 108, "fico": 640, "maturity": 1, "origination_rating": "Current"}
    course = [np.eye(5)[0]]
    for month in range(120):
        terms = {age: month, "fico": 640} | MACRO[1:].mean().to_dict()
        course.append(course[-1] @ one_month(model.coef_, **terms))
    expected = (course[120][4] - course[108][4]) / course[108][:3].sum()
    stages = assign_stages(model, pd.DataFrame(loan))
    assert stages.loc[0, "pd_origination"] == pytest.approx(expected, rel=1e-9)
    assert stages.loc[0, "stage"] == 2


def test_staging_asks_for_what_changed_since_origination(tape):
    X = tape.assign(ltv=tape["ltv"] * np.exp(-tape["age"] * (tape["id"] % 7) / 999))
    model = TransitionRegression(["age", "ltv"], scale=SCALE).fit(X)
    loans = mortgages.book_at_end(X).assign(origination_rating="Current")
    with pytest.raises(ValueError, match="origination_ltv"):
        assign_stages(model, loans)


def test_actual_and_predicted_by_date_age_and_vintage(model, tape):
    pairs = make_transitions(tape, freq="ME", scale=SCALE)
    chances = model.predict_proba(pairs)
    made = (pairs["date"].dt.to_period("M") - pairs["age"]).dt.year
    for by, segments in [
        ("date", pairs["date"]),
        ("age", pd.qcut(pairs["age"], 20)),
        ("vintage", made),
    ]:
        table = actual_and_predicted(model, tape, by)
        groups = pd.DataFrame(
            {"actual": pairs["next_rating"] == "Prepaid", "predicted": chances["Prepaid"]}
        )
        expected = groups.groupby(segments, observed=True).mean()
        assert list(table.index) == list(expected.index)
        np.testing.assert_allclose(table["Prepaid"], expected)
    with pytest.raises(ValueError, match="X has no 'region'"):
        actual_and_predicted(model, tape, "region")


@pytest.mark.parametrize(("quarter", "logit"), [(32, 0.2545), (40, 0.1817)])
def test_real_mortgages_score_as_well_as_scikit_learns_logit(quarter, logit):
    pairs = mortgages.real_pairs(data_file("us_mortgages.csv.gz"))
    scale = RatingScale(["Running"], default="Default", exits=["Prepaid"])
    model = TransitionRegression(mortgages.REAL_COVARIATES, scale=scale)
    model.fit(pairs[pairs["time"] <= quarter])
    assert (model.period_, model.clocks_.to_dict()) == (0.25, {"age": 4})
    with thin_data():
        assert -model.score(pairs[pairs["time"] > quarter]) < logit + 0.002


def test_days_past_due_are_no_clock_and_bring_a_warning(tape):
    pairs = make_transitions(tape, freq="ME", scale=SCALE)
    is_late = pairs["rating"] != "Current"
    pairs["dpd"] = (
        is_late * 30 * (pairs["rating"].cat.codes + 12 * pairs["years_in_rating"]).round()
    )
    pairs["tenths"] = (pairs["age"] / 12).round(1)
    model = TransitionRegression(["dpd", "tenths"]).fit(pairs)
    assert model.clocks_.to_dict() == {"tenths": 1}
    model.predict_proba(pairs[:5])
    with pytest.warns(ModelWarning, match="'dpd' changes when a loan moves.*years_in_rating"):
        model.default_curve(1, X=pairs[:5])


def test_pairs_without_a_next_date_last_one_period(tape):
    pairs = make_transitions(tape, freq="ME", scale=SCALE)
    undated = pairs.drop(columns="next_date")
    expected = TransitionRegression(["fico"]).fit(pairs)
    model = TransitionRegression(["fico"], freq="ME").fit(undated)
    assert model.coef_.equals(expected.coef_)
    assert model.score(undated) == pytest.approx(expected.score(pairs))
    with pytest.warns(DataWarning, match='come every 1 months.*freq="ME"'):
        TransitionRegression(["fico"]).fit(undated)


def test_a_scenario_that_misses_the_loans_says_so(model, tape):
    loans = mortgages.book_at_end(tape)[:5].drop(columns="date")
    later = loans.assign(Date=pd.Timestamp("2017-06-30"), maturity=1)
    with pytest.warns(DataWarning, match="no dates, so it starts in 2017-01.*start in 2017-07"):
        expected_credit_loss(model, later, scenarios=[{"unemployment": [8] * 12}])
    with pytest.warns(DataWarning, match="starts in 2017-02, and the loans need it from 2017-01"):
        model.predict_proba(loans, scenario=SCENARIOS["severe"][1:])

    covariates = {("Current", "30"): ["unemployment"]}
    partly = TransitionRegression(covariates, exog=MACRO.reset_index(names="date"), scale=SCALE)
    with pytest.warns(DataWarning, match="No move depends on 'market_rate'"):
        partly.fit(tape).predict_proba(loans, scenario={"market_rate": 4})


def test_a_sample_ages(model):
    panel = model.sample({"Current": 3}, 1, 0, X={"age": 10, "fico": 700})
    np.testing.assert_allclose(panel["age"], 10 + panel.groupby("id").cumcount())
