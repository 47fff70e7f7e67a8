import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from statsmodels.tsa.statespace.mlemodel import MLEResultsWrapper

from skctm import TDSTEstimator, TimeVaryingTDST
from skctm.datasets._simulated import martin_model
from skctm.exceptions import ModelWarning
from skctm.inference import bootstrap
from skctm.io import load_model, save_model
from skctm.preprocessing import make_transitions
from tests.cycles import B, autoregression, cycle_panel, default_rates
from tests.support import thin_data


def fit(X, years, **parameters):
    base = TDSTEstimator(end=years, sampling="events")
    return TimeVaryingTDST(**{"estimator": base, "factor_method": "latent"} | parameters).fit(X)


@pytest.fixture(scope="module")
def quarterly():
    rng = np.random.default_rng(0)
    logs = autoregression(rng, 60, 0.88, 0.45)
    X = cycle_panel(rng, 500, logs, 0.25)
    return logs, X, fit(X, 15, freq="QE")


@pytest.mark.slow
@pytest.mark.parametrize(("freq", "per_year"), [("ME", 12), ("QE", 4)])
def test_the_persistence_of_a_small_portfolio_is_found(freq, per_year):
    rng, truth, found = np.random.default_rng(1), 0.6 ** (1 / per_year), []
    for _ in range(5):
        X = cycle_panel(rng, 500, autoregression(rng, 15 * per_year, truth, 0.45), 1 / per_year)
        found += [own.params.iloc[1] for own in fit(X, 15, freq=freq).dynamics_.values()]
    assert np.mean(found) == pytest.approx(truth, abs=0.1)
    with pytest.warns(ModelWarning, match='noise.*factor_method="latent"'):
        noisy = fit(X, 15, freq=freq, factor_method="mle")
    assert noisy.dynamics_["up"].params.iloc[1] < truth - 0.25


def test_the_factors_are_the_posterior_means_of_a_filter_on_a_grid(quarterly):
    logs, X, model = quarterly
    # The down factor alone, by exact forward and backward passes over 400 values.
    constant, lag, variance = (fitted := model.dynamics_["down"]).params
    seen, expected = model._moves.moves[:, :, 1]
    grid = np.linspace(-3, 3, 400)
    evidence = np.exp(np.outer(seen, grid) - np.outer(expected, np.exp(grid)))
    step = np.exp(-((grid - constant - lag * grid[:, None]) ** 2) / (2 * variance))
    ahead = [np.exp(-((grid - constant / (1 - lag)) ** 2) * (1 - lag**2) / (2 * variance))]
    behind = [np.ones(400)]
    for first, last in zip(evidence[:-1], evidence[:0:-1], strict=True):
        ahead.append((own := ahead[-1] * first) / own.sum() @ step)
        behind.append(step @ ((own := behind[-1] * last) / own.sum()))
    posterior = np.array(ahead) * evidence * behind[::-1]
    exact = posterior @ grid / posterior.sum(axis=1)
    np.testing.assert_allclose(fitted.smoothed_state[0], exact, atol=0.005)
    assert isinstance(fitted, MLEResultsWrapper)
    moves = X.sort_values(["id", "date"]).assign(
        code=lambda X: X["rating"].map(model.states_.index)
    )
    assert seen.sum() == pytest.approx((moves.groupby("id")["code"].diff() > 0).sum())
    with thin_data():
        noisy = fit(X, 15, freq="QE", factor_method="mle")
    misses = [(np.log(own.factors_) - logs).std().mean() for own in (model, noisy)]
    assert misses[0] < 0.8 * misses[1]


def test_a_recession_is_remembered():
    rng = np.random.default_rng(2)
    logs = autoregression(rng, 180, lag := 0.6 ** (1 / 12), 0.45)
    logs[-12:, 1] = np.linspace(logs[-13, 1], 1.8, 12).clip(max=0.9)
    futures = (autoregression(rng, 13, lag, 0.45, logs[-1])[1:] for _ in range(100))
    truth = np.mean([default_rates(future, 1 / 12)[B] for future in futures])
    model = fit(cycle_panel(rng, 1000, logs, 1 / 12), 15, freq="ME")
    assert model.default_curve(1).iloc[B, 0] == pytest.approx(truth, rel=0.25)
    assert model.estimator_.default_curve(1).iloc[B, 0] < 0.65 * truth


@pytest.mark.slow
def test_without_a_cycle_the_bands_narrow():
    widths = []
    for seed in range(3):
        X = cycle_panel(np.random.default_rng(seed), 500, np.zeros((15, 2)))
        with thin_data():
            models = [fit(X, 15, freq="ME", factor_method=method) for method in ("latent", "mle")]
        bands = [np.log(model.forecast(12).factors.iloc[-1, 2:]) for model in models]
        widths.append([own.diff().iloc[[1, 3]].mean() for own in bands])
    latent, noisy = np.mean(widths, axis=0)
    assert latent < 0.4 * noisy


@pytest.mark.parametrize("dynamics", ["ar", "var"])
def test_macro_series_and_gaps(dynamics):
    rng = np.random.default_rng(3)
    growth, logs = rng.normal(2, 2, 40), rng.normal(0, 0.15, (40, 2))
    for t in range(1, 40):
        logs[t] += 0.5 * logs[t - 1] + np.array([0.1, -0.15]) * (growth[t] - 2)
    pairs = make_transitions(cycle_panel(rng, 1500, logs), sampling="events", end=40)
    exog = pd.DataFrame({"growth": growth * 1e9})
    options = {"exog": exog, "exog_lag": 0, "dynamics": dynamics, "factor_method": "latent"}
    model = TimeVaryingTDST(**options).fit(pairs[~pairs["date"].isin([10, 11])])
    effects = model.summary().tables["Macro effects"] * 1e9
    assert (abs(effects["coefficient"] - [0.1, -0.15]) < 2.5 * effects["standard error"]).all()
    assert effects["standard error"].between(0.01, 0.025).all()
    assert model.summary().facts["Macro series"].startswith("every effect is significant")
    np.testing.assert_allclose(np.diag(model.parameter_table().iloc[1:3]), 0.5, atol=0.2)
    np.testing.assert_allclose(np.log(model.factors_.loc[[10, 11]]), logs[10:12], atol=0.5)


def test_a_criterion_finds_the_second_lag():
    rng = np.random.default_rng(4)
    logs = rng.normal(0, 0.3, (80, 2))
    for t in range(2, 80):
        logs[t, 1] += 0.9 * logs[t - 1, 1] - 0.6 * logs[t - 2, 1]
    model = fit(cycle_panel(rng, 1500, logs), 80, lags="bic")
    assert [own.model.order for own in model.dynamics_.values()] == [0, 2]
    assert list(model.dynamics_["down"].params[1:3]) == pytest.approx([0.9, -0.6], abs=0.2)


def test_it_is_saved_pickled_and_resampled(quarterly, tmp_path):
    _, X, model = quarterly
    save_model(model, tmp_path / "model.json")
    for copy in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert str(copy.summary()) == str(model.summary())
        ours, theirs = (own.forecast(4, estimation_error=True).factors for own in (model, copy))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    median = np.exp(model.dynamics_["down"].forecast(1).item())
    assert median == pytest.approx(model.forecast(1).factors["down"].item(), rel=0.05)
    found = bootstrap(model, X, of="parameters", n_resamples=3, random_state=0)
    assert found.samples["down, lag 1", "down"].nunique() == 3


def test_totals_are_refused():
    model = TimeVaryingTDST(
        estimator=FrozenEstimator(martin_model("letter")), factor_method="latent"
    )
    with pytest.raises(ValueError, match="how noisy"):
        model.fit_aggregates(pd.DataFrame(), 1)
