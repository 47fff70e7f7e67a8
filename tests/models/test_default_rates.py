"""The cycle from default rates alone, the yearly correlation, and scenarios that would mislead."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator

from skctm import OneFactorEstimator, TDSTEstimator, TimeVaryingTDST, TransitionRegression
from skctm.datasets import load_matrix, make_panel
from skctm.exceptions import DataWarning, ModelWarning
from skctm.io import load_model, save_model
from skctm.risk import expected_credit_loss
from tests.support import DATA, thin_data

YEARS = pd.RangeIndex(1960, 2020)
BASE = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
LOANS = pd.DataFrame({"rating": ["BB", "B"], "exposure": 100, "lgd": 0.45, "maturity": 4})


def simulated(seed, n_obs, rates=(0.02,)):
    """Default rates at a correlation of 0.1, where z has a lag of 0.5 and 0.6 of growth."""
    rng = np.random.default_rng(seed)
    growth, z = rng.normal(size=len(YEARS)), np.zeros(len(YEARS))
    for year in range(1, len(z)):
        z[year] = 0.5 * z[year - 1] + 0.6 * growth[year] + rng.normal(0, 0.39**0.5)
    chances = norm.cdf((norm.ppf(rates) - 0.1**0.5 * z[:, None]) / 0.9**0.5)
    table = pd.DataFrame(rng.binomial(n_obs, chances) / n_obs, YEARS)
    return table, pd.DataFrame({"growth": growth}, YEARS), z


def test_the_noise_of_small_counts_is_neither_cycle_nor_a_weaker_link():
    fits = []
    for seed in range(15):
        rates, growth, _ = simulated(seed, 150)
        with thin_data():
            model = OneFactorEstimator(BASE, exog=growth).fit_default_rates(rates[0], 150)
        fits.append(model.parameter_table()["z"])
    means = pd.DataFrame(fits).mean()
    # Each margin is about three standard errors of the mean.
    assert means["correlation"] == pytest.approx(0.1, abs=0.03)
    assert means["growth, lag 0"] == pytest.approx(0.6, abs=0.12)
    assert means["z, lag 1"] == pytest.approx(0.5, abs=0.13)


def test_a_table_by_rating_finds_z_and_is_saved(tmp_path):
    rates, growth, z = simulated(0, 2000, BASE.default_curve(1).loc["BB":, 1])
    rates.columns = ["BB", "B", "CCC/C"]
    model = OneFactorEstimator(FrozenEstimator(BASE), exog=growth)
    found = model.fit_default_rates(100 * rates[::-1], 2000).factors_["z"].to_numpy()
    assert np.corrcoef(found, z)[0, 1] > 0.99
    for n_obs in (dict.fromkeys(rates, 2000), 0 * rates + 2000):
        np.testing.assert_allclose(
            model.fit_default_rates(rates, n_obs).factors_["z"], found, atol=1e-4
        )

    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.default_curve(5), model.default_curve(5))
    assert str(loaded.summary()) == str(model.summary())
    with pytest.warns(ModelWarning, match="The rates average"):
        model.fit_default_rates(rates / 3, 2000)
    with pytest.warns(ModelWarning, match="percentages below 1"):
        model.fit_default_rates((20 * rates["BB"]).clip(0.1, 0.9), 2000)


@pytest.mark.parametrize(
    ("base", "rates", "n_obs", "words"),
    [
        (None, pd.Series(0.01, YEARS), None, "pass a fitted one"),
        (BASE, [0.01, 0.02], None, "Series or DataFrame"),
        (BASE, pd.Series(0.0, YEARS), 100, "no default"),
        (BASE, pd.Series(-0.1, YEARS), 100, "row 1960"),
        (BASE, pd.Series(0.01, YEARS), pd.Series(100, YEARS[1:]), "issuers for 1960"),
        (BASE, pd.DataFrame({"year": YEARS, "BB": 0.01}), 100, "periods in the index"),
    ],
)
def test_bad_rates_are_refused(base, rates, n_obs, words):
    with pytest.raises(ValueError, match=words):
        OneFactorEstimator(base).fit_default_rates(rates, n_obs)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public files")
def test_the_feds_scenario_raises_the_loss_on_sps_default_rates():
    rates = pd.read_csv(DATA / "sp_annual_default_rates_1981_2024.csv", index_col=0).loc[:2023]
    growth = pd.read_csv(DATA / "us_macro.csv", index_col=0)[["gdp_growth"]]
    fed = pd.read_csv(DATA / "fed_2025_severely_adverse.csv")
    scenarios = {"base": None, "fed": fed.rename(columns={"Real GDP growth": "gdp_growth"})}
    with pytest.warns(DataWarning, match="Give n_obs"):
        model = OneFactorEstimator(BASE, exog=growth).fit_default_rates(rates)
    with pytest.warns(DataWarning, match="annualised"):
        loss = expected_credit_loss(model, LOANS, scenarios=scenarios, weights=[0.5, 0.5])
    assert loss.by_scenario["fed"] > 1.5 * loss.by_scenario["base"]


def test_a_reversed_effect_is_named_with_a_remedy_that_works():
    _, growth, z = simulated(0, 1)
    down = np.exp(-0.15 * growth["growth"] + 0.3 * simulated(1, 1)[2])
    table = pd.DataFrame({"downgrade_ratio": 1.5 * down, "default_rate": 0.02 * down})
    table["downgrade_ratio"] *= np.random.default_rng(1).lognormal(0, 0.1, len(z))
    model = TimeVaryingTDST(estimator=BASE, exog=growth)
    mix = [2, 8, 22, 26, 17, 21, 4]
    with pytest.warns(ModelWarning, match="goes with fewer downgrades.*Fit with exog_lag=0"):
        model.fit_aggregates(table, mix)
    model.set_params(exog_lag=0).fit_aggregates(table, mix)
    assert (model.default_curve(2, scenario={"growth": [-3]}) > model.default_curve(2)).all(
        axis=None
    )

    model.fit_aggregates(table.assign(default_rate=2 * table["default_rate"]), mix)
    with pytest.warns(ModelWarning, match="reversion is to the model's base"):
        expected_credit_loss(model, LOANS, reversion=(1, 1))


def test_a_regression_names_a_series_that_another_overlaps():
    rng = np.random.default_rng(0)
    stress = rng.normal(size=len(YEARS))
    macro = pd.DataFrame({"stress": stress, "echo": stress + rng.normal(0, 0.5, len(YEARS))}, YEARS)
    years = YEARS.repeat(400)
    chances = 0.05 * np.exp(0.8 * macro["stress"] - 0.3 * macro["echo"])[years].to_numpy()
    outcomes = np.where(rng.random(len(years)) < chances, "D", "B")
    pairs = {"date": years, "next_date": years + 1, "rating": "B", "next_rating": outcomes}
    with pytest.warns(ModelWarning, match="a higher 'echo' goes with more"):
        TransitionRegression(exog=macro, scale=["B", "D"]).fit(pd.DataFrame(pairs))


def test_the_yearly_correlation_hardly_depends_on_freq():
    panel = make_panel(3000, cycle=0.5, random_state=0)
    yearly = OneFactorEstimator().fit(panel)
    assert yearly.yearly_correlation_ == yearly.correlation_
    for freq in ("ME", "QE", "2YE"):
        with thin_data():
            model = OneFactorEstimator(freq=freq).fit(panel)
        assert model.yearly_correlation_ == pytest.approx(yearly.correlation_, rel=0.12)


def test_a_given_correlation_that_thins_the_long_run_is_named():
    panel = make_panel(3000, cycle=0.3, random_state=1)
    with pytest.warns(ModelWarning, match="of the base's. Leave correlation out"):
        OneFactorEstimator(correlation=0.12).fit(panel)
    OneFactorEstimator(correlation=OneFactorEstimator().fit(panel).correlation_).fit(panel)
