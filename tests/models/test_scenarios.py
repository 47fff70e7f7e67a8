import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skctm import TimeVaryingTDST
from skctm.exceptions import DataWarning
from skctm.plotting import plot_default_curves
from tests.cycles import STATES, B, default_rates, scaled
from tests.support import data_file

GROWTH = "Real GDP growth"
QUARTERS = pd.DataFrame(
    {
        "Scenario Name": "Severe",
        "Date": [f"{year} Q{quarter}" for year in (2025, 2026) for quarter in (1, 2, 3, 4)],
        GROWTH: [-8.0, -6, -4, -2, 0, 1, 2, 3],
        "Prime rate": 3.0,
    }
)


def fit(freq="Y", *, exog_lag=0, change=lambda exog: exog, effects=(0.1, -0.15)):
    rng, periods = np.random.default_rng(0), pd.period_range(end="2024-12", periods=31, freq=freq)
    growth = rng.normal(2, 2, 31)
    logs = np.outer(growth - 2, effects)[1 - exog_lag :][:30] + rng.normal(0, 0.05, (30, 2))
    years = 1 if freq == "Y" else 0.25
    tables = {
        str(period): pd.DataFrame(expm(scaled(*np.exp(own)) * years).clip(0), STATES, STATES)
        for period, own in zip(periods[1:], logs, strict=True)
    }
    exog = change(pd.DataFrame({GROWTH: growth}, periods))
    model = TimeVaryingTDST(freq=f"{freq}E", exog=exog, exog_lag=exog_lag)
    return model.fit_matrices(tables, n_obs=100_000)


def by_quarter(exog):
    """Quarters that average to each year's value."""
    quarters = pd.period_range(end="2024Q4", periods=4 * len(exog), freq="Q")
    return pd.DataFrame(
        {GROWTH: np.add.outer(exog[GROWTH].to_numpy(), [-1, 2, 0, -1]).ravel()}, quarters
    )


@pytest.fixture(scope="module")
def yearly():
    return fit()


@pytest.mark.parametrize(
    "dates",
    [
        QUARTERS["Date"],
        [f"Q{quarter} {year}" for year in (2025, 2026) for quarter in (1, 2, 3, 4)],
        pd.period_range("2025Q1", periods=8, freq="Q"),
        pd.date_range("2025", periods=8, freq="QE"),
        pd.date_range("2025", periods=8, freq="QS").astype(str),
    ],
)
def test_quarters_are_averaged_for_a_yearly_model(yearly, dates):
    found = yearly.forecast(2, QUARTERS.assign(Date=dates)[::-1]).default_curve
    pd.testing.assert_frame_equal(found, yearly.forecast(2, {GROWTH: [-5, 1.5]}).default_curve)
    truth = default_rates(np.outer([-7, -0.5], [0.1, -0.15]))
    np.testing.assert_allclose(found[2][3:], truth[3:], rtol=0.1)


def test_a_history_by_quarter_is_averaged_too(yearly):
    np.testing.assert_allclose(fit(change=by_quarter).default_curve(5), yearly.default_curve(5))


@pytest.mark.parametrize(
    "years",
    [
        [2025, 2026],
        ["2025", "2026"],
        pd.period_range("2025", periods=2, freq="Y"),
        pd.date_range("2025", periods=2, freq="YE"),
        pd.date_range("2025", periods=2, freq="YS"),
        ["2025-12", "2026-12"],
    ],
)
def test_a_year_holds_through_its_quarters(years):
    model = fit("Q")
    found = model.forecast(8, pd.DataFrame({GROWTH: [-3, 0]}, years)).factors
    pd.testing.assert_frame_equal(found, model.forecast(8, {GROWTH: [-3] * 4 + [0] * 4}).factors)


def test_units_that_look_unlike_the_history(yearly):
    with pytest.warns(DataWarning, match="stays within 0.05 of 0.*percent"):
        yearly.forecast(3, {GROWTH: [-0.05, 0.01, 0.03]})
    yearly.forecast(1, {GROWTH: [0.05]})  # one year without growth is no sign
    with pytest.warns(DataWarning, match="both or neither are annualised"):
        fit("Q", change=lambda exog: exog / 4).forecast(8, QUARTERS)


def test_the_federal_reserves_file(yearly):
    fed = pd.read_csv(data_file("fed_2025_severely_adverse.csv"))
    by_hand = {GROWTH: fed[GROWTH][:12].to_numpy().reshape(3, 4).mean(axis=1)}
    with pytest.warns(DataWarning, match=r"averages -7.38 .* annualised .* about -\d"):
        found = yearly.forecast(3, fed)
    np.testing.assert_allclose(found.factors, yearly.forecast(3, by_hand).factors)
    with pytest.warns(DataWarning, match="only part of 2028"):
        fit(change=by_quarter).forecast(4, fed)  # its history is averaged alike
    model = fit("Q")
    by_hand = {GROWTH: fed[GROWTH].tolist()}
    np.testing.assert_allclose(model.forecast(13, fed).factors, model.forecast(13, by_hand).factors)


def test_what_cannot_be_matched_is_refused(yearly):
    other = fit(change=lambda exog: exog.set_axis(["gdp_growth"], axis=1))
    with pytest.raises(ValueError, match="rename.*'Real GDP growth': 'gdp_growth'"):
        other.forecast(2, QUARTERS)
    with pytest.raises(ValueError, match="one entry for each period of freq='QE'"):
        fit("Q").forecast(4, pd.DataFrame({GROWTH: [-3, 0]}, ["2025", "2025Q2"]))
    for scenario, message in [
        (QUARTERS[:3], "fills no period"),
        (pd.concat([QUARTERS, QUARTERS]), "rows repeat"),
        (QUARTERS.assign(**{"Scenario Name": list("aaaabbbb")}), "one at a time"),
        (QUARTERS.assign(Down=2.0), "column 'Down'"),
        ({GROWTH: [1], "Prime rate": [3]}, "column 'Prime rate'"),
    ]:
        with pytest.raises(ValueError, match=message):
            yearly.forecast(2, scenario)


def test_values_without_effect_are_named(yearly):
    lagging, X = fit(exog_lag=1), pd.DataFrame({"rating": ["B"]})
    for ask in (
        lambda: lagging.forecast(1, {GROWTH: [-10]}),
        lambda: lagging.predict_proba(X, scenario={GROWTH: -10}),
        lambda: lagging.default_curve(1, scenario=QUARTERS),
    ):
        with pytest.warns(DataWarning, match="for 2025 acts from 2026.*exog_lag=0"):
            ask()
    lagging.forecast(2, {GROWTH: [-10]})
    with pytest.warns(DataWarning, match="2026 come after the forecast"):
        yearly.forecast(1, QUARTERS)
    with pytest.warns(DataWarning, match="2024 lie within the fitted data"):
        yearly.forecast(1, pd.DataFrame({GROWTH: [-3, -3]}, [2024, 2025]))
    with pytest.warns(DataWarning, match="one unit"):
        fit(change=lambda exog: exog / 100).forecast(2, QUARTERS)


def test_neither_units_nor_earlier_rows_change_a_forecast():
    def two(exog):
        return exog.assign(level=np.cos(np.arange(31)) + 5)

    early = pd.DataFrame({GROWTH: 9.0, "level": 1.0}, pd.period_range("1950", "1993", freq="Y"))
    expected = fit(change=two).default_curve(10)
    for change in (lambda X: two(X) * [1e-9, 2e16], lambda X: pd.concat([early, two(X)])):
        np.testing.assert_allclose(fit(change=change).default_curve(10), expected, rtol=1e-7)


def test_the_summary_doubts_signs_and_weak_effects():
    assert "implausible sign for down" in fit(effects=(0.1, 0.15)).summary().facts["Macro series"]
    unnamed = fit(effects=(0.1, 0.15), change=lambda exog: exog.set_axis(["x"], axis=1))
    assert "up and down alike" in unnamed.summary().facts["Macro series"]
    assert "insignificant at 5% for up" in fit(effects=(0, -0.15)).summary().facts["Macro series"]


def test_every_method_takes_the_same_scenario(yearly):
    forecast = yearly.forecast(2, QUARTERS)
    np.testing.assert_allclose(
        yearly.default_curve([1, 2], scenario=QUARTERS), forecast.default_curve
    )
    P = yearly.transition_matrix(2, scenario=QUARTERS)
    np.testing.assert_allclose(P, forecast.cumulative_matrices[pd.Period("2026")], atol=1e-14)
    stress = {"up": [0.5, 0.5], "down": [3, 2]}
    ends = yearly.sample({"B": 20_000}, 2, 0, scenario=stress).groupby("id")["rating"].last()
    truth = yearly.default_curve(2, scenario=stress).iloc[B, 0]
    assert (ends == "D").mean() == pytest.approx(truth, rel=0.04)
    ax = plot_default_curves({"base": yearly.forecast(2), "severe": forecast}, ratings="B")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 100 * forecast.default_curve.loc["B"])
    ax.figure.clear()
