import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from sklearn.frozen import FrozenEstimator

from skctm import CovariateTDST, TDSTEstimator, TimeVaryingTDST
from skctm.exceptions import DataWarning, ModelWarning
from skctm.io import load_model, save_model
from skctm.preprocessing import make_transitions
from skctm.testing import check_model
from tests.cycles import BB, MIX, STATES, autoregression, cycle_panel, default_rates, scaled

SECTOR = np.log([0.5, 2.0])
ISSUERS = pd.DataFrame({"rating": "BB", "sector": ["a", "b"]}, ["first", "second"])


def sectors(logs, n=6000):
    rng = np.random.default_rng(0)
    first, second = cycle_panel(rng, n, logs), cycle_panel(rng, n, logs + SECTOR, first_id=10**6)
    return pd.concat([first.assign(sector="a"), second.assign(sector="b")])


def outlooks(logs, shares, n=6000, kept=0.5):
    """Yearly pairs. An outlook is kept or drawn anew, and a negative one triples downgrades."""
    rng, parts = np.random.default_rng(0), []
    state, negative, ids = rng.choice(7, n, p=MIX), rng.random(n) < shares[0], np.arange(n)
    for year, (own, share) in enumerate(zip(np.exp(logs), shares, strict=True)):
        negative = np.where(rng.random(n) < kept, negative, rng.random(n) < share)
        rows = np.array([expm(scaled(own[0], own[1] * k)) for k in (1, 3)])[1 * negative, state]
        target = (rows.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
        pair = {"date": year, "rating": STATES[state], "next_date": year + 1}
        outlook = np.where(negative, "negative", "stable")
        parts.append(
            pd.DataFrame(pair | {"next_rating": STATES[target], "id": ids, "outlook": outlook})
        )
        state = np.where(target == 7, rng.choice(7, n, p=MIX), target)
        ids = np.where(target == 7, ids + n, ids)
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("freq", ["YE", "ME"])
def test_a_sector_never_fades(freq):
    pairs = make_transitions(sectors(np.zeros((8, 2))), freq=freq, end=8)
    model = CovariateTDST(covariates=["sector"]).fit(pairs)
    assert model.half_life_["sector"] == np.inf
    truth = [[default_rates([own], t)[BB] for t in (5, 10)] for own in (0 * SECTOR, SECTOR)]
    curves = model.default_curve([5, 10], X=ISSUERS)
    np.testing.assert_allclose(curves, truth, rtol=0.1)
    assert list(curves.index) == ["first", "second"]
    P = model.transition_matrix(5, X={"sector": "b"})
    assert P.loc["BB", "D"] == pytest.approx(curves.loc["second", 5])
    drawn = model.sample({"BB": 20_000}, 5, 0, X={"sector": "b"}).groupby("id")["rating"].last()
    assert (drawn == "D").mean() == pytest.approx(P.loc["BB", "D"], abs=0.01)


def test_an_outlook_fades_as_it_does_in_the_data():
    pairs = outlooks(np.zeros((10, 2)), [0.25] * 10)
    model = CovariateTDST(covariates=["outlook"]).fit(pairs)
    assert model.half_life_["outlook"] == pytest.approx(1.0, rel=0.05)
    # The exact chain on outlook × rating.
    switch = 0.5 * np.eye(2) + 0.5 * np.array([0.75, 0.25])
    year = np.block(
        [
            [expm(scaled(1, k)) * share for share in row]
            for k, row in zip((1, 3), switch, strict=True)
        ]
    )
    truth = np.linalg.matrix_power(year, 5)[[BB, 8 + BB]][:, [7, 15]].sum(axis=1)
    X = pd.DataFrame({"rating": "BB", "outlook": ["stable", "negative"]})
    np.testing.assert_allclose(model.default_curve(5, X=X)[5], truth, rtol=0.1)
    for life in (0, {"outlook": np.inf}):
        wrong = model.set_params(half_life=life).fit(pairs).default_curve(5, X=X)[5]
        assert abs(np.log(wrong[1] / wrong[0] * truth[0] / truth[1])) > 0.15
    for life, message in [(-1, "years of 0 or more"), ({"outlok": 1}, "names 'outlok'")]:
        with pytest.raises(ValueError, match=message):
            model.set_params(half_life=life).fit(pairs)
    with pytest.warns(DataWarning, match="weights average"):
        CovariateTDST(covariates=["outlook"]).fit(pairs, sample_weight=np.full(len(pairs), 1e-5))


@pytest.mark.parametrize("method", ["mle", "latent"])
def test_sectors_through_the_cycle(method, tmp_path):
    logs = autoregression(np.random.default_rng(1), 12, 0.6, 0.4)
    base = CovariateTDST(estimator=TDSTEstimator(end=12), covariates=["sector"])
    model = TimeVaryingTDST(estimator=base, factor_method=method).fit(sectors(logs))
    gaps = np.log(model.factors_) - logs
    assert gaps.std().max() < 0.1  # a lean year has under 200 upgrades
    stress = np.log([[0.5, 2.5]] * 2 + [[1, 1]] * 3)
    scenario = pd.DataFrame(np.exp(stress + gaps.mean().to_numpy()), columns=["up", "down"])
    truth = [default_rates(stress + own)[BB] for own in (0, SECTOR)]
    curves = model.default_curve([5], X=ISSUERS, scenario=scenario)
    np.testing.assert_allclose(curves[5], truth, rtol=0.1)
    predicted = model.predict_proba(ISSUERS.assign(horizon=5), scenario=scenario)
    np.testing.assert_allclose(predicted["D"], curves[5])
    drawn = model.sample(None, 5, 0, X=ISSUERS.iloc[[1] * 5000], scenario=scenario)
    assert (drawn["rating"] == "D").sum() / 5000 == pytest.approx(curves.iloc[1, 0], abs=0.02)
    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    pd.testing.assert_frame_equal(
        loaded.default_curve(5, X=ISSUERS), model.default_curve(5, X=ISSUERS)
    )
    assert "sector inf" in loaded.summary().facts["Half-lives"]


def test_a_downgrade_is_not_counted_twice():
    logs = np.log([[1, 0.6], [1, 0.6], [1, 1.8], [1, 1.8]] * 3)
    pairs = outlooks(logs, [0.05, 0.05, 0.6, 0.6] * 3, kept=0.2)
    issuers = CovariateTDST(covariates=["outlook"])
    model = TimeVaryingTDST(estimator=issuers).fit(pairs)
    together, alone = (
        np.exp(-own.coef_["down"].diff().iloc[1]) for own in (model.estimator_, issuers.fit(pairs))
    )
    assert together == pytest.approx(3, rel=0.06)
    assert alone > 4
    assert (np.log(model.factors_["down"]) - logs[:, 1]).std() < 0.06
    with pytest.warns(ModelWarning, match=r"made 3\d% of the swings"):
        model.forecast(2, {"down": 2})
    frozen = TimeVaryingTDST(estimator=FrozenEstimator(model.estimator_)).fit(pairs)
    np.testing.assert_allclose(frozen.factors_, model.factors_)
    with pytest.raises(ValueError, match="Moments pool"):
        model.set_params(factor_method="moments").fit(pairs)


def test_an_issuer_without_effects_follows_the_cycle_as_the_average_does(pairs):
    model = TimeVaryingTDST(
        estimator=CovariateTDST(covariates=["last_move"], alpha=1e9, half_life=0)
    )
    model.fit(pairs)
    X = pd.DataFrame({"rating": STATES[:7], "last_move": "none"})
    own, average = model.default_curve([1, 10], X=X), model.default_curve([1, 10])
    # The two bases are separate fits, whose rare defaults differ.
    np.testing.assert_allclose(own[5:], average[5:], rtol=0.02)


def test_the_joint_model_keeps_the_contract():
    check_model(TimeVaryingTDST(estimator=CovariateTDST(covariates=["last_move"])))


@pytest.mark.parametrize("units_per_year", [1, 12, -1])
def test_a_covariate_that_counts_time_warns(units_per_year):
    rng, alive, years = np.random.default_rng(0), np.arange(5000), []
    for age in range(7):
        defaults = rng.random(len(alive)) < 0.01 * np.exp(0.35 * age)
        pair = {"id": alive, "date": age, "rating": "A", "next_date": age + 1}
        pair |= {"next_rating": np.where(defaults, "D", "A"), "noise": rng.normal(size=len(alive))}
        years.append(pd.DataFrame(pair | {"age": age * units_per_year}))
        alive = alive[~defaults]
    base = TDSTEstimator(scale=["A", "D"], time_change=None)
    with pytest.warns(ModelWarning, match=r"'age' counts time.*downgrades by 1\.4") as caught:
        CovariateTDST(estimator=base, covariates=["noise", "age"]).fit(pd.concat(years))
    assert len(caught) == 1
