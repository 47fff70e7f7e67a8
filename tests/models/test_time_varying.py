import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.ar_model import ar_select_order

from skctm import TDSTEstimator, TimeVaryingTDST
from skctm.datasets import load_matrix, make_panel
from skctm.datasets._simulated import martin_model
from skctm.exceptions import DataWarning, ModelWarning
from skctm.matrix import ordered_exponential, split_generator
from skctm.metrics import kl_scorer
from skctm.model_selection import WalkForward
from skctm.preprocessing import adjust_withdrawn, count_transitions, make_transitions, ratings_at
from tests.cycles import autoregression, cycle_panel
from tests.support import assert_stochastic, data_file, thin_data

BASE = martin_model("letter")
UP, DOWN = (part.to_numpy() for part in split_generator(BASE.generator_))
SHOCKS = np.array([[0.09, -0.06], [-0.06, 0.16]])


def matrix(up, down, t=1):
    return expm((up * UP + down * DOWN) * t)


def totals(up, down):
    P = matrix(up, down)[:-1]
    return np.triu(P[:, :-1], 1).sum() / np.tril(P, -1).sum(), P[:, -1].mean()


def path(n, rng, slopes=(0.5, 0.7), drive=0.0):
    logs = rng.multivariate_normal([0, 0], SHOCKS, n) + drive
    for t in range(1, n):
        logs[t] += np.multiply(slopes, logs[t - 1])
    return logs


def fit_path(logs, first=1950, skip=(), **parameters):
    table = pd.DataFrame(
        [totals(*factors) for factors in np.exp(logs)],
        first + np.arange(len(logs)),
        ["downgrade_ratio", "default_rate"],
    )
    model = TimeVaryingTDST(estimator=FrozenEstimator(BASE), **parameters)
    return model.fit_aggregates(table.drop(index=list(skip)), mix=1)


@pytest.fixture(scope="module")
def logs():
    return path(60, np.random.default_rng(0))


@pytest.fixture(scope="module")
def model(logs):
    return fit_path(logs)


def test_the_reference_moments_invert(logs):
    # From scipy's expm, with the printed parameters of Martin's (2021) Figure 1(iv).
    assert totals(0.5, 2) == pytest.approx((5.111085, 0.0839059), rel=5e-7)
    found = fit_path(np.vstack([logs[:8], np.log([0.5, 2])])).factors_
    np.testing.assert_allclose(found, [*np.exp(logs[:8]), [0.5, 2]], rtol=1e-7)


@pytest.mark.parametrize(("method", "rtol"), [("moments", 1e-7), ("mle", 2e-3)])
def test_matrices_give_back_their_factors(logs, method, rtol):
    labels = pd.period_range("2019Q1", periods=9, freq="Q")
    matrices = {str(q): matrix(*np.exp(own), 0.25) for q, own in zip(labels, logs, strict=False)}
    model = TimeVaryingTDST(estimator=FrozenEstimator(BASE), freq="QE", factor_method=method)
    model.fit_matrices(matrices, n_obs=100_000)
    assert model.factors_.index.equals(labels)
    np.testing.assert_allclose(model.factors_, np.exp(logs[:9]), rtol=rtol)


@pytest.mark.parametrize(
    "prepare", [lambda panel: panel, make_transitions], ids=["events", "pairs"]
)
@pytest.mark.filterwarnings("ignore:.* pairs end in a withdrawal")  # all at a period's start
def test_factors_are_recovered_from_a_simulated_panel(logs, prepare):
    years = []
    for year, factors in enumerate(np.exp(logs[:10])):
        truth = fit_path(np.log(factors) + 1e-7 * logs[:5], first=year - 5, lags=0)
        panel = truth.sample(6000, 1, random_state=year)
        years.append(panel.assign(agency=year))
        if year < 9:  # this year's issuers are not watched in the next
            years.append(
                panel.drop_duplicates("id").assign(agency=year, date=year + 1 + 1e-9, rating="NR")
            )
    model = TimeVaryingTDST(estimator=FrozenEstimator(BASE)).fit(prepare(pd.concat(years)))
    np.testing.assert_allclose(np.log(model.factors_), logs[:10], atol=0.1)


def test_dynamics_are_statsmodels_own(logs, model):
    for column, name in enumerate(["up", "down"]):
        direct = AutoReg(logs[:, column], 1).fit()
        np.testing.assert_allclose(model.dynamics_[name].params, direct.params, atol=1e-6)
        np.testing.assert_allclose(
            np.log(model.forecast(4).factors[name]), direct.forecast(4), atol=1e-6
        )
    forecast = fit_path(logs, dynamics="var", lags=2).forecast(3).factors
    middle, lower, _ = VAR(logs).fit(2).forecast_interval(logs[-2:], 3, alpha=0.1)
    np.testing.assert_allclose(np.log(forecast[["up", "down"]]), middle, atol=1e-6)
    np.testing.assert_allclose(np.log(forecast[["up_lower", "down_lower"]]), lower, atol=0.02)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_lags_are_chosen_as_statsmodels_would(logs, criterion):
    chosen = fit_path(logs, lags=criterion).dynamics_
    for column, name in enumerate(["up", "down"]):
        assert chosen[name].model.ar_lags == ar_select_order(logs[:, column], 3, criterion).ar_lags
    joint = fit_path(logs, lags=criterion, dynamics="var").dynamics_
    assert joint.k_ar == getattr(VAR(logs).select_order(3), criterion)


@pytest.mark.parametrize("dynamics", ["ar", "var"])
def test_macro_coefficients_are_recovered_and_scenarios_use_them(dynamics):
    rng = np.random.default_rng(1)
    gdp = pd.DataFrame({"gdp": rng.normal(0, 2, 301)}, range(1699, 2000))
    logs = path(300, rng, drive=gdp.to_numpy()[:-1] * [0.1, -0.15])
    model = fit_path(logs, 1700, exog=gdp.sample(frac=1, random_state=0), dynamics=dynamics)
    found = model.summary().tables["Coefficients"]
    np.testing.assert_allclose(found.loc["gdp, lag 1"], [0.1, -0.15], atol=0.025)
    np.testing.assert_allclose(
        found.loc[["up, lag 1", "down, lag 1"]], np.diag([0.5, 0.7]), atol=0.1
    )
    np.testing.assert_allclose(model._cycle.dynamics.covariance, SHOCKS, rtol=0.2)
    slump, flat = (model.forecast(2, pd.DataFrame({"gdp": [g]}, [2000])).factors for g in (-4, 0))
    effect = np.log(slump / flat)[["up", "down"]]
    np.testing.assert_allclose(effect, [[0, 0], -4 * found.loc["gdp, lag 1"]], atol=1e-12)


def test_bands_cover_about_ninety_percent():
    rng, hits = np.random.default_rng(2), []
    for _ in range(12):
        forecast = fit_path(logs := path(70, rng)).forecast(2)
        futures = np.tile(logs[-1], (100, 1))
        products = np.eye(8)
        for step in range(2):
            futures = futures * [0.5, 0.7] + rng.multivariate_normal([0, 0], SHOCKS, 100)
            products = products @ np.array([matrix(*factors) for factors in np.exp(futures)])
            down, default, band = (
                np.exp(futures[:, 1]),
                products[:, 5, 7],
                forecast.factors.iloc[step],
            )
            low, high = (
                forecast.default_curve_lower.iloc[5, step],
                forecast.default_curve_upper.iloc[5, step],
            )
            hits.append(
                [
                    (band.down_lower < down) & (down < band.down_upper),
                    (low < default) & (default < high),
                ]
            )
    np.testing.assert_allclose(np.mean(hits, axis=(0, 2)), 0.9, atol=0.04)


def test_a_horizon_is_the_mean_ordered_product(logs, model):
    rng, dynamics = np.random.default_rng(3), model._cycle.dynamics
    current, products = np.tile(logs[-1], (20_000, 1)), np.eye(8)
    for t in (1, 1, 0.5):
        shocks = rng.multivariate_normal([0, 0], dynamics.covariance, len(current))
        current = dynamics.intercept + current @ dynamics.lags[0].T + shocks
        products = products @ expm(np.tensordot(np.exp(current), [UP, DOWN], 1) * t)
    error = 4 * products.std(axis=0) / len(products) ** 0.5 + 1e-12
    assert (np.abs(model.transition_matrix(2.5) - products.mean(axis=0)) < error).all(axis=None)
    forecast = model.forecast(3)
    np.testing.assert_allclose(forecast.cumulative_matrices[2012], model.transition_matrix(3))
    np.testing.assert_allclose(forecast.transition_matrices[2010], model.transition_matrix(1))
    pd.testing.assert_frame_equal(forecast.default_curve, model.forecast(3).default_curve)
    assert_stochastic([model.transition_matrix(t) for t in (0, 1e-6, 50)])


def test_fixed_factors_give_the_ordered_exponential(model):
    forecast = model.forecast(2, {"up": [2, 0.5], "down": [0.5, 2]})
    # A product of two scipy expm, with the printed parameters of Martin's Figure 1(iv).
    assert forecast.default_curve.loc["CCC", 2] == pytest.approx(0.407686, abs=5e-7)
    pd.testing.assert_frame_equal(forecast.default_curve_lower, forecast.default_curve_upper)


def test_predictions_use_each_rows_date(model):
    rows = pd.DataFrame({"rating": "B", "date": pd.to_datetime(["1970-06-30", "2009-12-31"])})
    generators = [up * UP + down * DOWN for up, down in model.factors_.loc[[1970, 1971]].to_numpy()]
    expected = [ordered_exponential(generators, 0.5)[5], model.transition_matrix().loc["B"]]
    np.testing.assert_allclose(model.predict_proba(rows), expected, atol=1e-13)


@pytest.mark.parametrize("dynamics", ["ar", "var"])
def test_a_gap_is_never_closed_up(logs, dynamics):
    model = fit_path(logs, skip=[1980, 2008], dynamics=dynamics, lags=2)
    assert list(model.factors_.index[model.factors_["up"].isna()]) == [1980, 2008]
    rows = np.array([t for t in range(2, 60) if not {30, 58} & {t, t - 1, t - 2}])
    columns = [1] if dynamics == "ar" else [0, 1]
    design = np.column_stack(
        [np.ones(len(rows)), logs[rows - 1][:, columns], logs[rows - 2][:, columns]]
    )
    expected = np.linalg.lstsq(design, logs[rows, 1])[0]
    fitted = model.dynamics_["down"].params if dynamics == "ar" else model.dynamics_.params["down"]
    np.testing.assert_allclose(fitted, expected, atol=1e-6)
    assert_stochastic(model.transition_matrix(2))


def test_momentum_follows_the_autocovariances(logs, model):
    dynamics = model._cycle.dynamics
    slope = dynamics.lags[0].diagonal()
    expected = -dynamics.covariance.diagonal() * (1 - slope) / (1 + slope)
    np.testing.assert_allclose(dynamics.momentum(), expected)
    wave = np.sin(np.arange(60) / 3)[:, None] + logs / 20
    assert "up yes" in str(fit_path(wave, lags=2).summary())


def test_explosive_roots_warn(logs):
    with pytest.warns(ModelWarning, match="explosive"):
        model = fit_path(0.01 * 1.5 ** np.arange(12)[:, None] + logs[:12] / 1000)
    assert_stochastic(model.transition_matrix(40))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"lags": 5}, "cover 12 periods.*at least 13"),
        (
            {"exog": pd.DataFrame({"g": np.arange(11.0) % 3}, range(2000, 2011))},
            "lacks values for 2011",
        ),
        ({"exog": pd.DataFrame({"g": 1.0}, range(1990, 2020))}, "constant"),
        ({"lags": "hqic"}, "lags must be"),
    ],
)
def test_refusals(panel, parameters, message):
    with pytest.raises(ValueError, match=message):
        TimeVaryingTDST(**parameters).fit(panel)


def test_bad_scenarios_counts_and_bases(model, panel):
    for scenario, message in [
        ({"gdp": [1]}, "'gdp'"),
        ({"up": [0]}, "above 0"),
        ({"up": {1990: 1}}, "no row"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(2, scenario)
    with pytest.raises(ValueError, match="by_period=True"):
        TimeVaryingTDST().fit(count_transitions(panel))
    with pytest.raises(ValueError, match="fitted one"):
        TimeVaryingTDST().fit_aggregates(pd.DataFrame(), 1)


def test_monthly_factors_and_counts():
    panel = make_panel(3000, years=3, random_state=0)
    model = TimeVaryingTDST(freq="ME", factor_method="latent").fit(panel)
    assert len(model.factors_) == 36
    counted = TimeVaryingTDST(freq="ME", factor_method="latent").fit(model.counts_)
    pd.testing.assert_frame_equal(counted.factors_, model.factors_)


def test_an_agency_file_and_no_look_ahead_in_macro_series(actions, action_pairs, macro):
    macro = macro.loc[1990:]
    with pytest.warns(DataWarning, match='"mle" was used there'):
        moments = TimeVaryingTDST(factor_method="moments").fit(actions)
    assert np.isfinite(moments.factors_).all(axis=None)
    with pytest.warns(DataWarning, match="exog starts in 1990"):
        model = TimeVaryingTDST(exog=macro).fit(actions)
    assert_stochastic(model.predict_proba(ratings_at(actions)))
    blind = TimeVaryingTDST(exog=macro.mask(macro.index.to_series() > 2021, np.inf, axis=0))
    with thin_data():
        blind.fit(actions)
    pd.testing.assert_frame_equal(blind.default_curve(3), model.default_curve(3))
    grid = {"lags": [0, 1], "estimator__time_change": ["cmy", None]}
    search = GridSearchCV(TimeVaryingTDST(), grid, scoring=kl_scorer, cv=WalkForward(2))
    with thin_data():
        assert np.isfinite(search.fit(action_pairs).cv_results_["mean_test_score"]).all()


def test_martins_figure_3():
    shares = pd.read_csv(data_file("sp_annual_rating_activity_1981_2024.csv"), index_col=0)[:38]
    table = pd.DataFrame(
        {
            "downgrade_ratio": shares["downgrade_upgrade_ratio"],
            "default_rate": shares["default"] / 100,
        }
    )
    base = TDSTEstimator().fit_matrix(adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default"))
    model = TimeVaryingTDST(estimator=FrozenEstimator(base))
    factors = model.fit_aggregates(table, [2.5, 9, 24, 26, 17, 19, 2.5]).factors_
    found = [*factors.mean(), *factors.std(), factors["up"].corr(factors["down"])]
    # Recomputed in plain numpy, and then the paper's own, whose mix of ratings is not given.
    assert found == pytest.approx([0.979, 1.003, 0.355, 0.635, 0.523], abs=6e-4)
    assert found == pytest.approx([0.95, 0.95, 0.42, 0.65, 0.55], abs=0.07)


def test_small_weights_keep_the_cycle():
    X = cycle_panel(np.random.default_rng(0), 600, np.log([[1, 0.5], [1, 2.5], [1, 0.6]] * 3))
    model = TimeVaryingTDST(estimator=TDSTEstimator(end=9))
    plain = model.fit(X).factors_
    weighted = model.fit(X, sample_weight=np.full(len(X), 1 / len(X))).factors_
    np.testing.assert_allclose(weighted, plain, rtol=1e-4)


def test_a_factor_that_never_moves_is_refused_in_a_var():
    tables = dict.fromkeys(range(2000, 2012), load_matrix("sp_1981_2018"))
    with pytest.raises(ValueError, match='same in every period.*dynamics="ar"'):
        TimeVaryingTDST(dynamics="var").fit_matrices(tables, n_obs=500)


@pytest.mark.parametrize("dynamics", ["ar", "var"])
def test_the_errors_of_macro_effects_are_statsmodels(logs, dynamics):
    exog = pd.DataFrame({"x": np.random.default_rng(1).normal(size=61)}, range(1949, 2010))
    model = fit_path(logs, exog=exog, dynamics=dynamics)
    errors = model.summary().tables["Macro effects"]["standard error"]
    if dynamics == "var":
        np.testing.assert_allclose(errors, model.dynamics_.stderr.loc["x"])
    else:  # AutoReg does not allow for its three coefficients
        own = [fit.bse["x"] * (59 / 56) ** 0.5 for fit in model.dynamics_.values()]
        np.testing.assert_allclose(errors, own)


@pytest.mark.slow
def test_estimation_error_widens_the_bands_until_they_cover():
    rng, hits = np.random.default_rng(0), []
    for _ in range(40):
        logs = autoregression(rng, 15, 0.6, 0.45)
        with thin_data():
            model = fit_path(logs)
        plain, wide = model.forecast(4), model.forecast(4, estimation_error=True)
        pd.testing.assert_frame_equal(wide.default_curve, plain.default_curve)
        # The true law of the fourth year's log factor.
        truth = norm(0.6**4 * logs[-1, 1], 0.45 * (1 - 0.6**8) ** 0.5)
        bands = [own.factors.iloc[-1][["down_lower", "down_upper"]] for own in (plain, wide)]
        hits.append(np.diff(truth.cdf(np.log(bands))).ravel())
    plain, wide = np.mean(hits, axis=0)
    assert plain < 0.83
    assert 0.86 < wide < 0.95
