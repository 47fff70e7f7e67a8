"""Sectors, issuers, hedges, capital and paths, beside plain simulations and Basel's tables."""

import re
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skctm import CohortEstimator, RatingScale, TDSTEstimator, TimeVaryingTDST
from skctm.datasets import load_matrix, make_panel
from skctm.exceptions import DataWarning
from skctm.risk import irb_capital, loss_distribution, simulate_portfolio
from tests.support import LETTERS

MODEL = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
NAMES = ["oil", "tea", "tin"]
SECTORS = pd.DataFrame([[1, 0.6, 0.1], [0.6, 1, 0.3], [0.1, 0.3, 1]], NAMES, NAMES)


def book(n):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "rating": rng.choice(LETTERS[2:], n, p=[0.2, 0.3, 0.25, 0.2, 0.05]),
            "exposure": rng.lognormal(0, 0.7, n),
            "lgd": rng.choice([0.3, 0.6], n),
            "sector": rng.choice(NAMES[::-1], n, p=[0.5, 0.3, 0.2]),
        }
    )


def plain_losses(loans, n_draws, horizon=1, df=None, lgd_std=0):
    """Draw × loan, with a normal number for every issuer."""
    rng = np.random.default_rng(1)
    factors = rng.multivariate_normal(np.zeros(3), SECTORS, n_draws)
    issuer = pd.factorize(loans.get("name", loans.index))[0]
    own = rng.standard_normal((n_draws, issuer.max() + 1))[:, issuer]
    returns = 0.3**0.5 * factors[:, SECTORS.index.get_indexer(loans["sector"])] + 0.7**0.5 * own
    law = stats.norm if df is None else stats.t(df)
    if df is not None:
        returns /= np.sqrt(rng.chisquare(df, (n_draws, 1)) / df)
    defaults = returns < law.ppf(MODEL.default_curve(horizon, X=loans)[horizon])
    lgd = loans["lgd"].to_numpy()
    if lgd_std:
        size = lgd * (1 - lgd) / lgd_std**2 - 1
        lgd = rng.beta(lgd * size, (1 - lgd) * size, defaults.shape)
    return defaults * lgd * loans["exposure"].to_numpy()


@pytest.mark.parametrize(
    "options", [{}, {"df": 4, "horizon": 3}, {"lgd_std": 0.3}, {"issuer": "name"}]
)
def test_sectors_agree_with_a_plain_simulation(options):
    loans = book(60)
    loans.loc[::7, "exposure"] *= -1
    if "issuer" in options:  # positions of one issuer differ in rating
        loans["name"] = loans["sector"] + (loans.index % 6).astype(str)
    plain = plain_losses(loans, 300_000, **{k: v for k, v in options.items() if k != "issuer"})
    totals = plain.sum(axis=1)
    found = loss_distribution(
        MODEL, loans, correlation=0.3, sector="sector", sector_correlation=SECTORS, **options
    )
    tail = plain[np.argsort(totals)[-3000:]]
    assert found.standard_deviation == pytest.approx(totals.std(), rel=0.015)
    assert found.value_at_risk() == pytest.approx(np.quantile(totals, 0.99), rel=0.02)
    assert found.expected_shortfall() == pytest.approx(tail.sum(axis=1).mean(), rel=0.02)
    errors = tail.std(axis=0) / 3000**0.5 + 0.001
    assert (abs(found.contributions - tail.mean(axis=0)) < 4.5 * errors).all()


def test_contributions_are_steady_far_in_the_tail():
    options = {"correlation": 0.2, "sector": "sector", "sector_correlation": 0.5, "level": 0.999}
    runs = [loss_distribution(MODEL, book(150), random_state=k, **options) for k in range(4)]
    contributions = pd.DataFrame([run.contributions for run in runs])
    assert (contributions.std() / contributions.mean()).max() < 0.08


@pytest.mark.parametrize(
    "options", [{}, {"lgd_std": 0.2}, {"values": dict.fromkeys(LETTERS, 1) | {"B": 0.8}}]
)
def test_an_issuers_positions_equal_their_sum_and_a_hedge_has_no_risk(options):
    loans = book(30).assign(name=range(30))
    options = options | {"correlation": 0.2, "issuer": "name", "n_draws": 10_000}

    def split(*parts):
        positions = [loans.assign(exposure=part * loans["exposure"]) for part in parts]
        return loss_distribution(MODEL, pd.concat(positions), **options)

    whole, halves, hedged = split(1), split(0.25, 0.75), split(1, -1)
    assert halves.expected_shortfall() == pytest.approx(whole.expected_shortfall(), rel=1e-6)
    np.testing.assert_allclose(halves.contributions.groupby(level=0).sum(), whole.contributions)
    assert hedged.standard_deviation == pytest.approx(0, abs=1e-12)
    assert hedged.value_at_risk() == pytest.approx(0, abs=1e-12)


def test_a_random_lgd_has_the_betas_quantiles_alone_and_its_variance_in_a_pool():
    model = CohortEstimator().fit_matrix([[0.5, 0.5]])
    loans = pd.DataFrame({"rating": model.states_[:1] * 100, "exposure": 1, "lgd": 0.4})
    alone = loss_distribution(model, loans[:1], correlation=0, lgd_std=0.2, level=0.95)
    assert alone.value_at_risk() == pytest.approx(stats.beta(2, 3).ppf(0.9), rel=0.01)
    pool = loss_distribution(model, loans, correlation=0, lgd_std=0.2)
    assert pool.standard_deviation**2 == pytest.approx(100 * (0.5 * 0.04 + 0.04), rel=0.03)


def test_with_cures_both_kinds_of_loss_count_first_defaults():
    scale = RatingScale(["A"], cures=True)
    model = CohortEstimator(scale=scale).fit_matrix([[0.9, 0.1], [0.5, 0.5]], horizon=0.5)
    loans = pd.DataFrame({"rating": ["A", "D"], "exposure": 100, "lgd": 0.4})
    options = {"correlation": 0.1, "n_draws": 2000}
    for values in (None, {"A": 1}):
        assert loss_distribution(model, loans[:1], values=values, **options).mean == pytest.approx(
            7.6
        )
    assert loss_distribution(model, loans[1:], values={"A": 1}, **options).mean == pytest.approx(
        -28
    )


def test_stage_3_is_default_also_with_values():
    values = dict(zip(LETTERS, np.linspace(1.05, 0.7, 7), strict=True))
    found = loss_distribution(MODEL, book(3).assign(stage=3), correlation=0.1, values=values)
    assert found.mean == pytest.approx(0, abs=1e-12)


def test_an_invalid_correlation_matrix_comes_back_as_a_valid_one():
    invalid = pd.DataFrame([[1, 0.9, -0.5], [0.9, 1, 0.9], [-0.5, 0.9, 1]], NAMES, NAMES)
    options = {"correlation": 0.2, "sector": "sector", "n_draws": 2000}
    with pytest.raises(ValueError, match="nearest valid") as refusal:
        loss_distribution(MODEL, book(20), sector_correlation=invalid, **options)
    offer = pd.read_csv(StringIO(re.split(":\n", str(refusal.value))[1]), sep=r"\s+")
    assert 0 < np.linalg.eigvalsh(offer).min() < 1e-3
    loss_distribution(MODEL, book(20), sector_correlation=offer, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sector": "sector"}, "Give both"),
        ({"sector": "sector", "sector_correlation": SECTORS.to_numpy()}, "labelled by sector"),
        ({"sector": "sector", "sector_correlation": SECTORS.iloc[:2, :2]}, "lacks 'tin'"),
        ({"sector": "sector", "sector_correlation": 0.5, "issuer": "rating"}, "another 'sector'"),
        ({"issuer": "name"}, "lacks 'name'"),
        ({"lgd_std": 0.48}, "no share with the mean 0.3"),
        ({"df": 0.5}, "df must be"),
    ],
)
def test_bad_links_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        loss_distribution(MODEL, book(30), correlation=0.2, **options)


@pytest.mark.parametrize(
    ("asset_class", "weights"),
    [
        ("corporate", [14.44, 29.65, 92.32, 149.85, 238.23]),
        ("mortgage", [4.15, 10.69, 56.40, 148.22, 253.12]),
        ("revolving", [0.98, 2.71, 17.22, 54.74, 117.99]),
        ("other retail", [4.45, 11.16, 45.77, 66.42, 100.28]),
    ],
)
def test_basels_risk_weights(asset_class, weights):
    loans = pd.DataFrame({"PD": [0.0003, 0.001, 0.01, 0.05, 0.2], "lgd": 0.45, "EAD": 200})
    found = irb_capital(loans, asset_class=asset_class, pd_floor=0)
    assert (100 * found["risk_weight"]).round(2).tolist() == weights
    np.testing.assert_allclose(found["capital"], 0.08 * 200 * found["risk_weight"])
    by_column = irb_capital(loans.assign(kind=asset_class), asset_class="kind", pd_floor=0)
    pd.testing.assert_frame_equal(by_column, found)


def test_capital_with_sales_maturities_floors_and_defaults():
    def weights(options=None, **columns):
        loans = pd.DataFrame({"pd": 0.01, "lgd": 0.45, "exposure": 1} | columns)
        return (100 * irb_capital(loans, **options or {})["risk_weight"]).round(2).tolist()

    assert weights(sales=[1, 5, 50, 900, None]) == [72.39, 72.39, 92.32, 92.32, 92.32]
    assert weights(maturity=[0.1, 1, 5, 30]) == [73.28, 73.28, 124.05, 124.05]
    assert weights(pd=[0, 0.0005]) == [19.65, 19.65]
    assert weights({"lgd_floor": 0.45}, lgd=[0.1]) == [92.32]
    assert weights(pd=1, elbe=[0.41, 0.5, None]) == [50, 0, 0]
    assert weights(pd=[None], stage=3, elbe=0.41) == [50]
    with pytest.raises(ValueError, match="maturity adjustment fails"):
        weights({"pd_floor": 0}, pd=[1e-6])
    with pytest.warns(DataWarning, match="looks like default"):
        weights(rating=["D"])
    with pytest.warns(DataWarning, match="revolving account"):
        weights({"asset_class": "revolving"}, pd=[0.0007])


def test_a_large_even_book_approaches_the_irb_formula():
    loans = pd.DataFrame(
        {"rating": ["BBB", "B"] * 100_000, "exposure": 1, "lgd": 0.45, "maturity": 1}
    )
    capital = irb_capital(loans, model=MODEL)
    loans["rho"] = capital["correlation"]
    found = loss_distribution(MODEL, loans, correlation="rho", level=0.999)
    assert found.value_at_risk() - found.mean == pytest.approx(capital["capital"].sum(), rel=0.005)


@pytest.mark.parametrize("freq", ["YE", "QE"])
def test_a_years_paths_have_the_loss_distributions_law_at_any_freq(freq):
    loans = book(40).assign(lgd=1.0, name=lambda table: table["sector"] + table["rating"])
    links = {
        "correlation": 0.3,
        "sector": "sector",
        "sector_correlation": SECTORS,
        "issuer": "name",
    }
    paths = simulate_portfolio(MODEL, loans, years=1, n_draws=100_000, freq=freq, df=5, **links)
    lost = paths.share("D")[1] * loans["exposure"].sum()
    expected = loss_distribution(MODEL, loans, df=5, **links)
    assert lost.std() == pytest.approx(expected.standard_deviation, rel=0.03)
    assert lost.nlargest(1000).mean() == pytest.approx(expected.expected_shortfall(), rel=0.04)


def test_a_breach_is_a_first_passage_and_matured_loans_leave():
    loan = pd.DataFrame({"rating": ["B"], "exposure": 1, "maturity": 2})
    paths = simulate_portfolio(MODEL, loan, years=3, correlation=0.2, n_draws=100_000, freq="QE")
    quarter = MODEL.transition_matrix(0.25).iloc[:6, :6]
    stayed_out = np.linalg.matrix_power(quarter, 8)[5].sum()
    assert paths.breach(["CCC", "D"], 0.5)[3] == pytest.approx(1 - stayed_out, abs=0.004)
    assert (paths.share(LETTERS)[2.25] == 0).all()
    np.testing.assert_array_equal(paths.share("D")[3], paths.share("D")[2])


def test_issuers_share_the_cycle_and_threads_change_nothing():
    model = TimeVaryingTDST().fit(make_panel(cycle=0.5, random_state=0))
    loans = pd.DataFrame({"rating": ["B"] * 1000, "exposure": 1})
    first, second = (
        simulate_portfolio(model, loans, years=3, correlation=0, n_draws=2000, n_jobs=n).share("D")
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    forecast = model.forecast(3)
    band = [forecast.default_curve_lower.loc["B", 3], forecast.default_curve_upper.loc["B", 3]]
    np.testing.assert_allclose(first[3].quantile([0.05, 0.95]), band, rtol=0.12)
