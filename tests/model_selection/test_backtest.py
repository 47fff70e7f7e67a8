import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import t as student
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from skctm import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
    read_panel,
)
from skctm.datasets import make_panel
from skctm.exceptions import ModelWarning
from skctm.model_selection import backtest
from skctm.model_selection._windows import Windows
from skctm.preprocessing import RatingEncoder, count_transitions, make_transitions
from tests.benchmarks.cycle import false_alarms
from tests.cycles import BASE, STATES, B
from tests.simulation import paths
from tests.support import data_file, thin_data


def test_the_reference_walk_forward(sovereigns, sovereign_pairs):
    models = {"cohort": CohortEstimator(), "mle": GeneratorEstimator(), "tdst": TDSTEstimator()}
    result = backtest(models, sovereigns, start=2000, end=2021)
    summary = result.summary()
    assert list(summary) == ["log_loss", "kl", "l1", "brier", "n_pairs", "n_floored"]
    assert list(summary["n_pairs"]) == [2375] * 3
    # The losses are from a walk-forward in plain numpy and scipy.
    assert list(summary["log_loss"][:2]) == pytest.approx([0.9728, 0.8520], abs=5e-5)
    # Early windows have no true maximum, so the reference is given only to within 0.005.
    assert summary.loc["tdst", "log_loss"] == pytest.approx(0.8194, abs=0.005)
    # skctm's own figure, kept to catch a change. The formula is checked by hand further down.
    assert result.compare("tdst", "cohort").p_value == pytest.approx(0.0373, abs=5e-4)
    on_pairs = backtest({"tdst": TDSTEstimator()}, sovereign_pairs, start=2000).summary()
    assert on_pairs.loc["tdst", "log_loss"] == pytest.approx(0.8179, abs=0.005)


def test_one_period_by_hand(panel, pairs):
    raw = panel.rename(columns={"rating": "grade"})
    pipeline = make_pipeline(RatingEncoder(rating="grade"), TDSTEstimator())
    result = backtest({"m": pipeline}, raw, start=2010, end=2010, n_jobs=2)
    tested = pairs[(pairs["next_date"].dt.year == 2010) & (pairs["next_rating"] != "NR")]
    predicted = TDSTEstimator(end="2009-12-31").fit(panel).predict_proba(tested)
    happened = pd.get_dummies(tested["next_rating"]).drop(columns="NR").to_numpy()
    scores = result.scores.iloc[0]
    assert scores["log_loss"] == pytest.approx(-np.log(predicted.to_numpy()[happened]).mean())
    assert scores["brier"] == pytest.approx(((predicted - happened) ** 2).sum(axis=1).mean())
    assert list(result.defaults.sum()) == pytest.approx(
        [len(tested), predicted["D"].sum(), happened[:, -1].sum()]
    )


def test_a_rolling_window_keeps_its_issuers_at_risk(panel):
    window = count_transitions(Windows.of(TDSTEstimator(), panel, "YE").known(2009, 3))
    before, after = (count_transitions(panel, end=f"{year}-12-31") for year in (2004, 2007))
    pd.testing.assert_frame_equal(window.moves, after.moves - before.moves)
    pd.testing.assert_series_equal(window.years_at_risk, after.years_at_risk - before.years_at_risk)


def test_no_look_ahead(actions, macro):
    def forecasts(panel, exog):
        models = [GeneratorEstimator(), TimeVaryingTDST(exog=exog, exog_lag=0)]
        views = [Windows.of(model, panel, "YE") for model in models]
        period = views[0].grid.period_of(2010, "start")
        with thin_data():
            fits = [view.estimator.fit(view.known(period, None)) for view in views]
        return pd.concat(
            [
                fit.predict_proba(next(view.tested([period], 1))[0])
                for fit, view in zip(fits, views, strict=True)
            ],
            ignore_index=True,
        )

    later = actions["date"] > "2009-12-31"
    changed = actions.assign(
        rating=actions["rating"].mask(later & (actions["rating"] != "NR"), "CCC")
    )
    shocked = macro.mask(macro.index.to_series() > 2009, 99.0, axis=0)
    pd.testing.assert_frame_equal(
        forecasts(changed, shocked), forecasts(actions, macro), check_exact=True
    )


def test_a_scenario_is_used_and_labelled(actions, macro):
    models = {"cycle": TimeVaryingTDST(exog=macro, exog_lag=0), "static": TDSTEstimator()}
    plain, told = (
        backtest(models, actions, start=2020, end=2020, scenario=s) for s in (None, macro)
    )
    assert list(plain.scores["log_loss"] == told.scores["log_loss"]) == [False, True]
    assert (plain.conditional, told.conditional) == (False, True)
    assert "conditional" in str(told)


@pytest.mark.slow
def test_the_cycle_model_beats_the_static_one_on_a_cycle():
    panel = make_panel(6000, years=40, cycle=0.6, withdrawal_rate=0, random_state=0)
    result = backtest({"static": TDSTEstimator(), "cycle": TimeVaryingTDST()}, panel, start=2015)
    test = result.compare("cycle", "static")
    assert test.difference == pytest.approx(result.summary()["log_loss"].diff().iloc[1])
    assert test.difference < 0
    # By hand, with the eight cosine waves that 25 periods get.
    weights = result.scores["n_pairs"].to_numpy()[::2]
    gaps = weights * (np.diff(result.scores["log_loss"])[::2] - test.difference)
    waves = np.sqrt(2 / 25) * np.cos(np.pi * np.outer(range(1, 9), np.arange(0.5, 25)) / 25) @ gaps
    assert test.standard_error == pytest.approx((25 * np.mean(waves**2)) ** 0.5 / weights.sum())
    assert test.p_value == pytest.approx(2 * student.sf(abs(test.statistic), 8))


@pytest.mark.slow
def test_equally_good_models_are_told_apart_once_in_twenty():
    rng = np.random.default_rng(0)
    rejected = [false_alarms(rng, 10, 0.0)["rejected"] for _ in range(1000)]
    assert 0.035 < np.mean(rejected) < 0.065


def test_several_years_ahead_counts_defaults_and_survivors_alike():
    rng, rates = np.random.default_rng(0), np.zeros((9, 9))
    rates[:8, :8], rates[:7, 8] = BASE, 0.2
    rows = paths(rng, rates, np.full(20_000, B), 0.0, 7.0)
    X = pd.DataFrame({"id": rows["id"], "date": rows["t"]})
    X["rating"] = np.append(STATES, "NR")[rows["state"]]
    model = TDSTEstimator(sampling="events", end=7)
    with thin_data():
        result = backtest({"tdst": model}, X, start=1, horizon=5)
    assert list(result.scores.index.unique("period")) == [1, 2]
    totals = result.defaults.xs("B", level="rating").sum()
    # Among the issuers whose outcome is known, 36% default. Those that leave within a year's
    # pair hide a little more of the survivors than of the defaults.
    assert totals["realised"] / totals["issuers"] == pytest.approx(expm(5 * BASE)[B, -1], rel=0.12)
    assert totals["predicted"] / totals["issuers"] == pytest.approx(expm(5 * BASE)[B, -1], rel=0.05)
    with pytest.raises(ValueError, match="whole number of periods"):
        backtest({"tdst": model}, X, horizon=1.5)


@pytest.mark.slow
@thin_data()
def test_the_reference_scores_of_peers_and_horizons():
    agencies = {"Agency": ["S&P", "Moody's", "DBRS"]}
    panel = read_panel(data_file("sovereign_ratings.csv"), where=agencies)
    pairs = make_transitions(panel, peers=True)
    own = pairs[pairs["agency"] == "S&P"]
    signals = ["outlook", "last_move", "peer_gap", "peer_outlook", "peer_move"]
    is_early = own["next_date"] < "2010"
    # The benchmark "horizons" holds the whole backtest of peers to its reference scores.
    without_peers, with_peers = (
        CovariateTDST(covariates=names).fit(own[is_early]).score(own[~is_early])
        for names in (signals[:2], signals)
    )
    assert with_peers > without_peers
    result = backtest({"static": TDSTEstimator()}, own, start=2000, end=2021, horizon=3)
    assert result.summary()["log_loss"].item() == pytest.approx(1.515, abs=0.002)


def test_a_failed_fit_loses_nothing_else(panel):
    models = {"cycle": TimeVaryingTDST(), "static": TDSTEstimator()}
    with pytest.warns(ModelWarning, match="1 fit failed.*2004.*at least 5"):
        result = backtest(models, panel, start=2004, end=2005)
    assert list(result.scores["log_loss"].isna()) == [True, False, False, False]
    assert list(result.failures["model"]) == ["cycle"]
    with pytest.raises(ValueError, match="covers 2000 to 2011"):
        backtest(models, panel, start=2030)


def test_an_end_adds_no_years_to_earlier_windows(actions):
    ended = TDSTEstimator(end="2022-12-31")
    models = {
        "a": TDSTEstimator(),
        "b": ended,
        "c": TimeVaryingTDST(),
        "d": TimeVaryingTDST(estimator=ended),
    }
    a, b, c, d = backtest(models, actions, start=2005, end=2005).scores["log_loss"]
    assert (a, c) == (b, d)


def test_a_frozen_model_is_scored_as_it_is(panel, pairs):
    model = TDSTEstimator().fit(panel)
    result = backtest({"frozen": FrozenEstimator(model)}, panel, start=2010, end=2010)
    tested = pairs[pairs["next_date"].dt.year == 2010]
    assert result.scores["log_loss"].iloc[0] == pytest.approx(-model.score(tested))
