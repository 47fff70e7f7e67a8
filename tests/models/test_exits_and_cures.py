"""States beside the ratings and default, against closed forms and whole simulated paths."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from sklearn.base import clone

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
    read_matrix,
)
from skctm._fitting._likelihood import SufficientStatistics
from skctm._fitting._tdst_fit import tdst_fit
from skctm.inference import (
    aalen_johansen,
    bootstrap,
    confidence_intervals,
    goodness_of_fit,
    homogeneity_test,
)
from skctm.io import load_model, save_model
from skctm.market import spread_curve
from skctm.model_selection import backtest
from skctm.preprocessing import adjust_withdrawn, make_transitions, observations_of
from skctm.testing import check_model
from tests.simulation import paths, tdst_generator
from tests.support import central_differences, data_file, thin_data

SCALE = RatingScale([1, 2, 3], exits=["Prepaid"], cures=True)
TRUTH = np.zeros((5, 5))
TRUTH[np.ix_([0, 1, 2, 4], [0, 1, 2, 4])] = tdst_generator([0.2, 0.3], [0.2, 0.3, 0.4], 0.5, 0.5)
TRUTH[:3, 3], TRUTH[4, 1:4] = [0.2, 0.1, 0.05], [0.1, 0.5, 0.1]
TRUTH -= np.diag(TRUTH.sum(axis=1))
MODELS = [
    CohortEstimator(scale=SCALE),
    GeneratorEstimator(scale=SCALE),
    GeneratorEstimator(scale=SCALE, method="weighted"),
    GeneratorEstimator(prior=TDSTEstimator(scale=SCALE)),
    TDSTEstimator(scale=SCALE),
    TimeVaryingTDST(estimator=TDSTEstimator(scale=SCALE)),
    CovariateTDST(estimator=TDSTEstimator(scale=SCALE), covariates=["last_move"]),
]


def stopped(generator, *states):
    return generator * ~np.isin(np.arange(len(generator)), states)[:, None]


@pytest.fixture(scope="module")
def loans():
    rows = paths(np.random.default_rng(0), TRUTH, np.arange(45_000) % 3, 0, 8)
    ratings = np.array(SCALE.states, dtype=object)[rows["state"]]
    return pd.DataFrame({"id": rows["id"], "date": rows["t"], "rating": ratings})


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_model_recovers_the_truth(model, loans, tmp_path):
    model = clone(model).fit(loans)
    assert model.states_ == [1, 2, 3, "Prepaid", "D"]
    np.testing.assert_allclose(model.transition_matrix(2), expm(2 * TRUTH), atol=0.015)
    ever = expm(3 * stopped(TRUTH, 4))[:3, 4]
    np.testing.assert_allclose(model.default_curve(3)[3], ever, rtol=0.05)
    np.testing.assert_allclose(model.first_passage("D", 3), model.default_curve(3))
    np.testing.assert_allclose(model.time_in_states(3).sum(axis=1), 3)
    assert set(model.sample(300, 4, 0)["rating"]) == set(SCALE.states)
    if isinstance(model, TimeVaryingTDST):
        np.testing.assert_allclose(model.forecast(3).default_curve[3], model.default_curve(3)[3])
    else:
        found = confidence_intervals(model, "default_curve", 3, level=0.9999)
        assert (
            (found.lower[3] < ever) & (ever < found.upper[3]) & (found.upper[3] < 1.2 * ever)
        ).all()
    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.scale_ == SCALE
    pd.testing.assert_frame_equal(loaded.default_curve(3), model.default_curve(3))
    assert str(loaded.summary()) == str(model.summary())


def test_the_tools(loans):
    few, model = loans[loans["id"] < 1500], TDSTEstimator(scale=SCALE)
    check_model(model, few)
    assert goodness_of_fit(model.fit(few), n_simulations=19).p_value > 0.05
    assert homogeneity_test(few, scale=SCALE, n_simulations=99).p_value > 0.05
    assert bootstrap(model, few, n_resamples=3).n_failed == 0
    totals = backtest({"m": model}, few).defaults.sum()
    assert totals["predicted"] == pytest.approx(totals["realised"], rel=0.15)
    np.testing.assert_allclose(
        aalen_johansen(loans, 0, 2, scale=SCALE)[:3], expm(2 * TRUTH)[:3], atol=0.02
    )
    contract = stopped(model.generator_.to_numpy(), 4)[np.ix_([0, 1, 2, 4], [0, 1, 2, 4])]
    np.testing.assert_allclose(
        spread_curve(model, 5), spread_curve(contract - np.diag(contract.sum(axis=1)), 5)
    )


def test_no_factor_scales_an_exit_or_a_cure(loans):
    model = TimeVaryingTDST(estimator=TDSTEstimator(scale=SCALE)).fit(loans)
    G = model.estimator_.generator_.to_numpy().copy()
    G[[1, 2, 2], [0, 0, 1]] *= 0.5
    G[[0, 0, 1, 0, 1, 2], [1, 2, 2, 4, 4, 4]] *= 3
    (found,) = model.forecast(1, {"up": 0.5, "down": 3}).transition_matrices.values()
    np.testing.assert_allclose(found, expm(G - np.diag(G.sum(axis=1))), atol=1e-10)


@pytest.mark.parametrize("time_change", ["cmy", None])
def test_the_gradient_with_exits_and_cures(time_change, loans):
    with thin_data():
        model = TDSTEstimator(scale=SCALE, time_change=time_change).fit(
            make_transitions(loans[:2000], scale=SCALE)
        )
    (family, point), statistics = (
        tdst_fit(model),
        SufficientStatistics.of(observations_of(model.counts_)),
    )
    found = statistics.evaluate(*family.differentiate(point + 0.2, statistics.seen > 0)).gradient
    plain = central_differences(
        lambda at: statistics.log_likelihood(family.generator(family.unpack(at))), point + 0.2
    )
    np.testing.assert_allclose(found, plain, rtol=1e-5, atol=1e-5)


def test_first_passage_and_time_in_states_against_scipy(loans):
    model = GeneratorEstimator(scale=SCALE).fit(loans)
    G = model.generator_.to_numpy()
    expected = expm(4 * stopped(G, 2, 4))[:3, [2, 4]].sum(axis=1)
    np.testing.assert_allclose(model.first_passage([3, "D"], 4)[4], expected)
    integral = quad_vec(lambda t: expm(t * G), 0, 4.5)[0]
    np.testing.assert_allclose(model.time_in_states(4.5), integral, atol=1e-10)
    cycle = TimeVaryingTDST(estimator=TDSTEstimator(scale=SCALE)).fit(loans)
    np.testing.assert_allclose(cycle.time_in_states(4.5), integral, atol=0.06)
    marginal = model.default_curve([1, 2], "marginal")[2]
    on_the_books = expm(stopped(G, 4))[:3, :3].sum(axis=1)
    np.testing.assert_allclose(
        model.default_curve([1, 2], "conditional")[2], marginal / on_the_books
    )


def test_a_yearly_cohort_keeps_the_exits_of_a_monthly_tape():
    months = pd.date_range("2019-12-31", periods=13, freq="ME")
    ends = ["Prepaid"] * 40 + ["D"] * 10 + [None] * 50
    rows = [
        (loan, date, end if end and date.month == 6 else "B")
        for loan, end in enumerate(ends)
        for date in months[: 7 if end else 13]
    ]
    tape = pd.DataFrame(rows, columns=["id", "date", "rating"])
    P = CohortEstimator(scale=["B", "Prepaid", "D"]).fit(tape).transition_matrix()
    assert list(P.loc["B"]) == pytest.approx([0.5, 0.4, 0.1])


def rolls(*states):
    rows = [[0.9, 0.05, 0, 0.05], [0.3, 0.4, 0.28, 0.02], [0, 0, 1, 0], [0, 0, 0, 1]]
    return pd.DataFrame(rows, ["Current", "Late", *states], ["Current", "Late", *states])


@pytest.mark.parametrize("n_rows", [2, 4])
@pytest.mark.parametrize(
    "names", [("Charged Off", "Paid"), ("Default", "Prepaid"), ("Loss", "Gone")]
)
def test_default_is_found_by_its_name(names, n_rows, tmp_path):
    table = rolls(*names).iloc[:n_rows]
    tables = [table]
    if n_rows == 4 or names[1] != "Gone":
        table.to_csv(tmp_path / "rolls.csv")
        tables.append(read_matrix(tmp_path / "rolls.csv"))
    for P in tables:
        model = CohortEstimator().fit_matrix(P)
        assert model.scale_.exits == names[1:]
        assert list(model.default_curve(1)[1]) == pytest.approx([0, 0.28, 0])
        assert list(adjust_withdrawn(P, "downgrade").loc["Late"]) == pytest.approx(
            [0.3, 0.4, 0.02, 0.28]
        )
    with thin_data():
        assert TDSTEstimator().fit_matrix(table).transition_matrix(5).loc[names[1], names[1]] == 1


@pytest.mark.parametrize("names", [("Bad", "Paid"), ("Bad", "Gone"), ("Default", "Write-off")])
def test_a_doubt_about_default_is_an_error(names):
    with pytest.raises(ValueError, match="could be default. Say which"):
        CohortEstimator().fit_matrix(rolls(*names))


def test_small_things_that_were_refused():
    table = rolls("Bad", "Paid").iloc[:2, :3].mul(1000).round()
    assert (
        CohortEstimator(scale=["Current", "Late", "Bad"]).fit_matrix(table).scale_.default == "Bad"
    )
    scale = RatingScale(range(1, 6), default=[4, 5])
    assert (scale.states, scale.aliases) == ((1, 2, 3, 4), {5: 4})
    panel = pd.DataFrame({"id": 1, "date": [0, 1, 2], "rating": [1, 2, 5]})
    assert list(make_transitions(panel, scale=scale)["next_rating"].astype(int)) == [2, 4]
    with pytest.raises(ValueError, match="no default state. Add 'D'"):
        make_transitions(panel.assign(rating=[1, 2, "D"]), scale=[1, 2])
    with pytest.raises(ValueError, match=r"exits=\['Prepaid'\]"):
        make_transitions(panel.assign(rating=["A", "B", "Prepaid"]))


def test_withdrawal_as_a_state():
    scale = RatingScale(["A", "B"], exits=["NR"])
    panel = pd.DataFrame({"id": [1, 1, 2, 2], "date": [0, 1] * 2, "rating": ["A", "WR", "B", "D"]})
    assert list(CohortEstimator(scale=scale).fit(panel).transition_matrix().loc["A"]) == [
        0,
        0,
        1,
        0,
    ]


def test_the_card_accounts():
    tape = pd.read_csv(data_file("credit_record.csv.zip")).set_axis(
        ["id", "date", "rating"], axis=1
    )
    scale = RatingScale(["X", 0, 1, 2, 3, 4], default=5, exits=["C"], cures=True)
    with thin_data():
        model = CohortEstimator(scale=scale, freq="ME").fit(tape.assign(date=tape["date"] / 12))
    # Counted and multiplied in plain pandas and numpy.
    pairs = model.counts_.table.groupby(model.counts_.table["from"] == 5)["weight"].sum()
    assert list(pairs) == [581_655, 1_611]
    month, year = model.transition_matrix(1 / 12), 100 * model.transition_matrix(1)
    assert [month.loc[i, i + 1] for i in range(5)] == pytest.approx(
        [0.0189, 0.0521, 0.3027, 0.5892, 0.6651], abs=5e-5
    )
    for found, expected in [
        (100 * model.default_curve(1)[1], [0.3231, 0.3361, 1.7925, 19.640, 51.089, 74.830]),
        (year[5].iloc[:6], [0.2087, 0.2232, 0.9455, 8.607, 19.835, 25.932]),
        (year["C"].iloc[:6], [29.58, 40.98, 45.67, 45.69, 45.27, 44.96]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=3e-4)
