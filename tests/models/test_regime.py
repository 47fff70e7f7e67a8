"""RegimeTDST: against simulated regimes, finite differences, and the agencies' own numbers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.linalg import expm
from sklearn.frozen import FrozenEstimator

from skctm import (
    OneFactorEstimator,
    RatingScale,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    read_matrix,
)
from skctm.cli import main
from skctm.datasets import load_matrix, make_panel
from skctm.exceptions import DataWarning, ModelWarning
from skctm.inference import confidence_intervals, goodness_of_fit, markov_test
from skctm.io import load_model, save_model
from skctm.models._regime import _fit
from skctm.risk import expected_credit_loss
from skctm.testing import check_model
from tests.oracle import regime_generator
from tests.simulation import tdst_generator
from tests.support import (
    LETTERS,
    assert_stochastic,
    central_differences,
    data_file,
    histories,
    thin_data,
)

SCALE = RatingScale("letter")
CALM = tdst_generator(
    np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.15]),
    np.array([0.05, 0.04, 0.03, 0.03, 0.05, 0.06, 0.2]),
    beta=0.1,
    gamma=0.6,
)
TRUTH = pd.DataFrame(
    [[1, 1, 0, 0, 0], [9, 0.4, 0.12, 0.45, 0.75], [0.4, 6, 0.1, 0.45, 0.5]],
    ["calm", "falling", "rising"],
    ["downgrades", "upgrades", "from calm", "to calm", "after a move"],
)


@cache
def simulated(n_issuers, seed=0, has_momentum=True, down=(1,) * 15):
    """Fifteen years of pairs, and the true ten-year default rates. Leavers are replaced."""
    regimes = TRUTH if has_momentum else TRUTH.assign(downgrades=1, upgrades=1)
    rates = regime_generator(CALM, SCALE, regimes)
    is_down = np.arange(22) // 3 > np.arange(22)[:, None] // 3
    rng, ids, names = np.random.default_rng(seed), np.arange(n_issuers), np.array(SCALE.states)
    state, parts = 3 * rng.integers(7, size=n_issuers), []
    for year, factor in enumerate((1,) * 10 + down):
        own = rates * np.where(is_down, factor, 1 - np.eye(22))
        thresholds = expm(own - np.diag(own.sum(axis=1))).cumsum(axis=1)[:, :-1]
        after = (thresholds[state] < rng.random((n_issuers, 1))).sum(axis=1)
        ratings = {"rating": names[state // 3], "next_rating": names[after // 3], "inner": state}
        parts.append(pd.DataFrame({"id": ids, "date": year, "next_date": year + 1} | ratings))
        is_new = (after == 21) | (rng.random(n_issuers) < 0.05)
        state = np.where(is_new, 3 * rng.integers(7, size=n_issuers), after)
        ids = np.where(is_new, ids + (year + 1) * 99 * n_issuers, ids)
    pairs = pd.concat(parts[10:], ignore_index=True)
    shown = np.where(rng.random(len(pairs)) < 0.7, pairs["inner"] % 3, 0)
    pairs["outlook"] = np.array(["stable", "negative", "positive"])[shown]
    by_pair = pd.Series(expm(10 * rates)[pairs["inner"], -1])
    return pairs, by_pair.groupby(pairs["rating"]).mean()[LETTERS]


@pytest.mark.parametrize("covariates", [None, ["outlook"]])
def test_it_recovers_ten_year_default_rates_where_tdst_does_not(covariates):
    pairs, truth = simulated(20_000)
    model = RegimeTDST(covariates=covariates).fit(pairs)
    np.testing.assert_allclose(model.default_curve(10)[10]["A":], truth["A":], rtol=0.1)
    assert (model.estimator_.default_curve(10)[10] / truth)["A":"BBB"].max() < 0.7
    assert model.regimes_.loc["falling", "downgrades"] == pytest.approx(9, rel=0.2)
    assert "times as fast as a calm one" in model.summary().facts["Falling"]


def test_an_outlook_tells_the_regime_and_a_rating_alone_gives_the_average():
    pairs, _ = simulated(3000)
    model = RegimeTDST(covariates=["outlook"]).fit(pairs)
    chances = model.regime_probabilities(pairs)
    assert chances["falling"][pairs["outlook"] == "negative"].min() > 0.85
    average = chances.groupby(pairs["rating"]).mean().loc[LETTERS]
    ratings = pd.DataFrame({"rating": LETTERS}, LETTERS)
    np.testing.assert_allclose(model.regime_probabilities(ratings), average)
    losses = expected_credit_loss(model, ratings.assign(exposure=1, lgd=1, maturity=5)).loans
    np.testing.assert_allclose(losses["ecl"], model.default_curve(5)[5])
    with pytest.raises(ValueError, match="'outlook' must name one column"):
        model.predict_proba(ratings.assign(Outlook="stable"))


def test_without_momentum_it_gives_tdsts_own_answer():
    pairs, _ = simulated(3000, has_momentum=False)
    table = pd.DataFrame(expm(CALM), SCALE.states, SCALE.states)
    fits = [
        (RegimeTDST().fit(pairs), TDSTEstimator().fit(pairs)),
        (RegimeTDST().fit_matrix(table), TDSTEstimator().fit_matrix(table)),
    ]
    for model, tdst in fits:
        np.testing.assert_allclose(model.transition_matrix(10), tdst.transition_matrix(10), 1e-8)
        assert "shows none" in model.summary().facts["Momentum"]
    with pytest.warns(DataWarning, match="do not follow any issuer.*Keep the column id"):
        RegimeTDST().fit(pairs.drop(columns="id"))


def searches(monkeypatch, fit):
    """The arguments of each search that a fit makes."""
    calls, search = [], _fit.likeliest
    monkeypatch.setattr(_fit, "likeliest", lambda *given: calls.append(given) or search(*given))
    with thin_data():
        fit()
    return calls


CURVES = pd.DataFrame({t: expm(3 * CALM * t)[:-1, -1] for t in (1, 2, 5, 10)}, LETTERS)
FITS = {
    "histories": lambda: RegimeTDST().fit(simulated(300)[0]),
    "outlooks": lambda: RegimeTDST(covariates=["outlook"]).fit(simulated(300)[0]),
    "many lengths": lambda: RegimeTDST().fit(
        simulated(30)[0].assign(next_date=lambda X: X["date"] + 0.5 + X.index % 12 / 24)
    ),
    "table": lambda: RegimeTDST().fit_matrix(load_matrix("sp_1981_2018")),
    "curves": lambda: RegimeTDST().fit_default_curves(CURVES),
}


@pytest.mark.parametrize("kind", FITS)
def test_derivatives_are_exact_and_every_start_gives_one_answer(kind, monkeypatch):
    search = _fit.likeliest
    ((evaluate, prior, start, bounds),) = searches(monkeypatch, FITS[kind])
    numerical = central_differences(lambda point: evaluate(point).value, start)
    np.testing.assert_allclose(evaluate(start).gradient, numerical, rtol=1e-5, atol=1e-4)

    best, rng = search(evaluate, prior, start, bounds)[0], np.random.default_rng(0)
    for _ in range(2):
        other = search(evaluate, prior, start + rng.normal(0, 0.7, len(start)), bounds)[0]
        assert other.value == pytest.approx(best.value, abs=1e-3)


@pytest.mark.parametrize(
    "issuers",
    [
        ["A@0 A@1 A@2"],
        ["A@0 D@1", "CCC@0 AAA@1 D@2"],
        ["AAA@0 CCC@1 AAA@2 CCC@3 AAA@4 CCC@5 AAA@6 D@7"] * 40,
    ],
)
def test_small_and_wild_data_give_no_degenerate_rates(issuers):
    with thin_data():
        model = RegimeTDST(TDSTEstimator(sampling="snapshots")).fit(histories(*issuers))
    assert_stochastic(model.transition_matrix(10))
    assert model.regimes_.loc["falling":].stack().between(1e-3, 1e4).all()


@pytest.mark.parametrize(("years", "most"), [([1], 0.23), ([1, 2, 3], 0.18), ([1, 2, 3, 5], 0.15)])
def test_sps_tables_give_its_long_default_rates(years, most):
    file, horizons = data_file("sp_letter_horizons_1981_2016.csv"), [1, 2, 3, 5, 7, 10]
    tables = {t: read_matrix(file, scale="letter", table=i) for i, t in enumerate(horizons)}
    model = RegimeTDST(TDSTEstimator(scale=RatingScale("letter", exits=["NR"])))
    with thin_data():
        found = model.fit_matrix([tables[t] for t in years], horizon=years).default_curve([7, 10])
    logs = [np.log(found.loc["A":, t] / tables[t].loc["A":"CCC", "D"]) for t in (7, 10)]
    assert np.sqrt(np.mean(np.square(logs))) < most


@pytest.mark.parametrize("make", [TDSTEstimator, RegimeTDST])
def test_default_curves_alone(make, tmp_path):
    in_percent = (100 * CURVES[::-1]).rename(columns="Year {}".format).reset_index(names="Rating")
    in_percent.iloc[0, 2] = np.nan
    with pytest.warns(ModelWarning, match=r"says little of migration.*factor of \d"):
        model = make().fit_default_curves(in_percent, n_obs=100_000)
    np.testing.assert_allclose(model.default_curve([1, 2, 5, 10])[2:], CURVES[2:], rtol=0.05)
    save_model(model, path := tmp_path / "model.json")
    assert "little of migration" in load_model(path).summary().facts["Read"]
    for table, message in [
        (CURVES.diff(axis=1), "row CCC, column 10: .* not cumulative"),
        (CURVES.T, "columns must be different horizons"),
        (CURVES.astype(object).replace(CURVES.iloc[0, 0], "n/a"), "n/a is no number"),
        (pd.concat([CURVES, CURVES[:1]]), "one row for each rating"),
    ]:
        with pytest.raises(ValueError, match=message):
            make().fit_default_curves(table)


def test_the_command_fits_sps_cumulative_default_rates():
    file = str(data_file("sp_cumulative_default_1981_2024.csv"))
    assert "--default-curves" in CliRunner().invoke(main, ["fit", file]).stderr
    options = ["--default-curves", "--model", "regime", "--scale", "letter", "--exit", "NR"]
    result = CliRunner().invoke(main, ["fit", file, *options])
    assert "matched within about 15%" in result.stderr
    assert "a falling issuer is downgraded" in result.stdout


def test_intervals_cover_the_truth():
    n_covered = 0
    for seed in range(20):
        pairs, truth = simulated(500, seed)
        with thin_data():
            model = RegimeTDST().fit(pairs)
        bounds = confidence_intervals(model, "default_curve", 10)
        n_covered += (truth.between(bounds.lower[10], bounds.upper[10])).mean()
    assert n_covered > 0.85 * 20
    bounds = confidence_intervals(model, "parameters")
    assert (bounds.lower < bounds.estimate).all()
    assert bounds.lower["falling: downgrades"] < 9 < bounds.upper["falling: downgrades"]
    errors = np.sqrt(np.diag(model.parameter_covariance()))
    np.testing.assert_allclose(bounds.upper[-4:] - bounds.estimate[-4:], 1.96 * errors[-4:], 1e-3)


def test_the_cycle_on_regimes_finds_its_factors():
    down = tuple(np.exp(0.5 * np.sin(np.arange(15))))
    pairs, _ = simulated(3000, down=down)
    with thin_data():
        found = TimeVaryingTDST(estimator=RegimeTDST()).fit(pairs).factors_["down"]
        z = OneFactorEstimator(RegimeTDST()).fit(pairs).factors_["z"]
    assert np.corrcoef(np.log(found), np.log(down))[0, 1] > 0.9
    assert np.corrcoef(z, np.log(down))[0, 1] < -0.9


def test_a_frozen_base_keeps_its_shape():
    base = TDSTEstimator().fit_matrix(pd.DataFrame(expm(2 * CALM), SCALE.states, SCALE.states))
    pairs, truth = simulated(20_000)
    model = RegimeTDST(FrozenEstimator(base)).fit(pairs)
    multiple = model.parameter_table()["calm: downgrades"]
    np.testing.assert_allclose(model.calm_generator_["D"], multiple * base.generator_["D"])
    np.testing.assert_allclose(model.default_curve(10)[10]["A":], truth["A":], rtol=0.1)


def test_it_keeps_the_contract_and_the_markov_test_names_it():
    check_model(RegimeTDST(), make_panel(300, years=6, random_state=0))
    pairs, _ = simulated(500)
    check_model(RegimeTDST(covariates=["outlook"]), pairs)
    assert goodness_of_fit(RegimeTDST().fit(pairs), n_simulations=3).p_value > 0

    panel = pairs[["id", "date", "rating"]]
    assert "RegimeTDST" in repr(markov_test(panel, n_simulations=99, sampling="snapshots"))
