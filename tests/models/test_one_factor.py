import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
)
from skctm.exceptions import ModelWarning
from skctm.inference import bootstrap
from skctm.io import load_model, save_model
from skctm.matrix import shift
from skctm.plotting import plot_factors
from skctm.testing import check_model
from tests.cycles import BASE, MIX, STATES, B, autoregression
from tests.simulation import paths

P = expm(BASE).clip(0)


def simulate(z, correlation, n=4000, step=1.0, seed=0):
    """Pairs from each issuer's own asset return, which z and its own luck make."""
    rng, parts = np.random.default_rng(seed), []
    cuts = norm.ppf(expm(BASE * step)[:, ::-1].cumsum(axis=1)[:, -2::-1].clip(0, 1))
    for period, own in enumerate(z):
        origin = rng.choice(7, n, p=MIX)
        returns = correlation**0.5 * own + (1 - correlation) ** 0.5 * rng.normal(size=(n, 1))
        target = (returns < cuts[origin]).sum(axis=1)
        dates = {"date": period * step, "next_date": (period + 1) * step}
        parts.append(
            pd.DataFrame({"rating": STATES[origin], "next_rating": STATES[target]} | dates)
        )
    return pd.concat(parts, ignore_index=True)


def standard(z):
    return (z - z.mean()) / z.std()


Z = standard(autoregression(np.random.default_rng(0), 30, 0.6, 1.0)[:, 0])


@pytest.fixture(scope="module")
def model():
    return OneFactorEstimator().fit(simulate(Z, 0.1))


@pytest.mark.parametrize("base", [None, CohortEstimator()])
@pytest.mark.parametrize("correlation", [0.02, 0.15])
def test_z_and_the_correlation_are_recovered(base, correlation):
    model = OneFactorEstimator(base).fit(simulate(Z, correlation))
    assert model.correlation_ == pytest.approx(correlation, rel=0.12)
    assert (model.factors_["z"] - Z).std() < 0.2


def test_noise_is_not_taken_for_correlation():
    assert OneFactorEstimator().fit(simulate(Z, 0.0, n=300)).correlation_ < 0.003
    monthly = simulate(np.repeat(Z[:8], 12), 0.02, n=300, step=1 / 12)
    with pytest.warns(ModelWarning, match="variance of z is noise"):
        OneFactorEstimator(freq="ME").fit(monthly)


def test_a_forecast_has_the_closed_form(model):
    (constant, lag), rho = model.dynamics_["z"].params, model.correlation_
    mean = constant + lag * model.factors_["z"].iloc[-1]
    variance = model.parameter_table().loc["shock deviation", "z"] ** 2
    cuts = norm.ppf(model.estimator_.default_curve(1)[1])
    expected = norm.cdf((cuts - rho**0.5 * mean) / (1 - rho + rho * variance) ** 0.5)
    np.testing.assert_allclose(model.default_curve(1)[1], expected, rtol=0.004)
    np.testing.assert_allclose(model.forecast(3).default_curve, model.default_curve([1, 2, 3]))
    wide = model.forecast(3, estimation_error=True).factors
    assert (wide["z_upper"] > model.forecast(3).factors["z_upper"]).all()


def test_a_scenario_is_a_product_of_shifts(model):
    base, scenario = model.estimator_.transition_matrix(), {"z": [-2, 0.5]}
    first, second = (shift(base, z, model.correlation_) for z in scenario["z"])
    np.testing.assert_allclose(
        model.transition_matrix(2, scenario=scenario), first @ second, atol=1e-14
    )
    curve = model.default_curve([1, 1.25, 1.5, 2], scenario=scenario).iloc[B]
    assert curve.is_monotonic_increasing
    assert curve[1.5] == pytest.approx((curve[1] + curve[2]) / 2, rel=0.05)
    drawn = model.sample({"B": 20_000}, 2, 0, scenario=scenario)
    assert (drawn["rating"] == "D").sum() / 20_000 == pytest.approx(curve[2], abs=0.01)
    past = model.predict_proba(pd.DataFrame({"rating": ["B"], "date": [4.0]}))
    np.testing.assert_allclose(
        past.iloc[0], shift(base, model.factors_["z"][4], model.correlation_).iloc[B]
    )


def test_macro_series_drive_z(tmp_path):
    rng = np.random.default_rng(1)
    growth = standard(rng.normal(size=30))
    X = simulate(standard(0.9 * growth + 0.3 * rng.normal(size=30)), 0.1)
    model = OneFactorEstimator(exog=pd.DataFrame({"growth": 2 + 2 * growth}), correlation=0.1).fit(
        X
    )
    effect = model.summary().tables["Macro effects"].loc["growth", "z"]
    assert effect["coefficient"] == pytest.approx(0.9 / 0.95 / 2, abs=0.08)
    save_model(model, tmp_path / "model.json")
    ours, theirs = (
        own.forecast(2, {"growth": [-2]}) for own in (model, load_model(tmp_path / "model.json"))
    )
    pd.testing.assert_frame_equal(ours.default_curve, theirs.default_curve)
    assert ours.factors["z"].iloc[0] == pytest.approx(-1.9, abs=0.4)
    assert plot_factors(model, ours).get_yscale() == "linear"


@pytest.mark.slow
def test_the_contract_and_the_bootstrap():
    check_model(OneFactorEstimator())
    X = simulate(Z, 0.1, n=500)
    found = bootstrap(
        OneFactorEstimator(), X, of="parameters", by="period", n_resamples=10, random_state=0
    )
    assert found.lower.loc["correlation", "z"] < 0.1 < found.upper.loc["correlation", "z"]


def test_bases_that_cannot_serve():
    X = simulate(Z[:6], 0.1)
    with pytest.raises(ValueError, match="one matrix for all issuers"):
        OneFactorEstimator(CovariateTDST()).fit(X)
    few = FrozenEstimator(CohortEstimator().fit(X.query("next_rating != 'AA' or rating != 'A'")))
    with pytest.raises(ValueError, match="no chance to A to AA"):
        OneFactorEstimator(few).fit(X)


def test_a_default_that_cures_within_the_period_counts(tmp_path):
    rates = BASE.copy()
    rates[7, 5] = 1.5
    rows = paths(np.random.default_rng(0), rates, np.arange(7000) % 7, 0.0, 8.0)
    X = pd.DataFrame({"id": rows["id"], "date": rows["t"], "rating": STATES[rows["state"]]})
    base = GeneratorEstimator(scale=RatingScale("letter", cures=True), end=8)
    save_model(OneFactorEstimator(base).fit(X), tmp_path / "model.json")
    model, truth = load_model(tmp_path / "model.json"), [expm(BASE * t)[6, 7] for t in (1, 2)]
    for curve in (model.default_curve([1, 2]), model.forecast(2).default_curve):
        np.testing.assert_allclose(curve.loc["CCC"], truth, rtol=0.05)
    assert model.transition_matrix().loc["CCC", "D"] < 0.6 * truth[0]
