import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skctm import (
    CalibratedEstimator,
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)
from skctm.datasets import make_panel
from skctm.inference import confidence_intervals
from skctm.io import load_model, save_model
from skctm.market import RiskNeutralTDST
from skctm.preprocessing import ObservationScheme, RatingEncoder
from tests.simulation import paths

SAVED = Path(__file__).parent / "saved"
PORTFOLIO = pd.DataFrame(
    {"rating": ["A", "B"], "last_move": ["up", "down"], "maturity": 5, "years_in_rating": 2.0}
)
BANK = RatingScale(["A", "B"], exits=["Prepaid"], cures=True)
FORMAT_1 = [
    "cohort",
    "generator",
    "tdst",
    "parameters",
    "time_varying",
    "covariate",
    "risk_neutral",
    "pipeline",
]
FORMAT_2 = [*FORMAT_1, "one_factor", "cycle_and_covariates", "var", "reviews", "pools", "horizons"]
NAMES = [*FORMAT_2, "regression", "regimes", "calibrated", "default_rates", "market_prior"]


@pytest.fixture(scope="module")
def models():
    return fit_models()


def fit_models():
    """One of each estimator, on simulated data, with the awkward kinds of parameter."""
    lumps = {"AAA": "A", "AA": "A", "BBB": "A", "BB": "B", "CCC": "B"}
    scale, panel = RatingScale(["A", "B"], aliases=lumps), make_panel(300, years=9, random_state=0)
    base = TDSTEstimator(scale=scale, end=pd.Timestamp("2008-12-31"))
    known = TDSTEstimator.from_params([0.1], [0.2, 0.3], None, None, scale)
    growth = pd.DataFrame(
        {"growth": np.sin(np.arange(12.0))}, pd.period_range("1998", periods=12, freq="Y")
    )
    quotes = pd.DataFrame({"rating": ["A", "A", "B", "B"], "maturity": [2, 10] * 2})
    crowd = make_panel(6000, years=12, cycle=0.8, random_state=0)
    tables = [known.transition_matrix(years).round(2) for years in (1, 3)]
    fits = [
        CohortEstimator(scale=scale).fit(panel),
        GeneratorEstimator(prior=FrozenEstimator(known), allowed=np.ones((3, 3), dtype=bool)).fit(
            panel
        ),
        clone(base).fit(panel),
        known,
        TimeVaryingTDST(estimator=base, exog=growth, factor_method="latent").fit(panel),
        CovariateTDST(estimator=base, covariates=make_column_selector("last_move")).fit(panel),
        RiskNeutralTDST(scale=scale, rate={1: 0.02, 5: 0.03}, n_starts=2).fit(
            quotes, [0.004, 0.008, 0.04, 0.045]
        ),
        make_pipeline(RatingEncoder(scale=scale), GeneratorEstimator()).fit(panel),
        OneFactorEstimator(base, exog=growth).fit(panel),
        TimeVaryingTDST(estimator=CovariateTDST(estimator=base, covariates=["last_move"])).fit(
            crowd
        ),
        TimeVaryingTDST(estimator=base, dynamics="var", exog=growth).fit(crowd),
        TDSTEstimator(scale=BANK, jump_to_default=True).fit(reviewed_loans()),
        CohortEstimator(scale=scale, freq="QE").fit(panel),
        TDSTEstimator(scale=scale).fit_matrix(tables, horizon=[1, 3], n_obs=500),
        TransitionRegression(["years_in_rating"], exog=growth, scale=scale).fit(
            crowd[crowd["date"] < "2009"]
        ),
        RegimeTDST(covariates=["last_move"], estimator=base).fit(panel),
        CalibratedEstimator(base, default_probabilities={"A": 0.004}, margin=0.9).fit(panel),
        OneFactorEstimator(FrozenEstimator(known), exog=growth).fit_default_rates(
            0.03 * np.exp(np.cos(np.arange(12.0) ** 2) / 4 - growth["growth"] / 2), n_obs=900
        ),
        RiskNeutralTDST(prior=FrozenEstimator(known), n_starts=2).fit(
            quotes, [0.004, 0.008, 0.04, 0.045]
        ),
    ]
    return dict(zip(NAMES, fits, strict=True))


def reviewed_loans():
    """Grades seen at year ends, with prepayments, defaults and cures on their day."""
    rates = np.array([[0, 2, 1, 0.2], [2, 0, 1, 1], [0, 0, 0, 0], [0, 4, 0, 0]]) / 10
    rows = paths(np.random.default_rng(0), rates - np.diag(rates.sum(1)), np.arange(200) % 2, 0, 4)
    rows = pd.DataFrame({"id": rows["id"], "date": rows["t"], "state": rows["state"]})
    due = pd.MultiIndex.from_product([np.arange(5.0), range(200)], names=["date", "id"])
    seen = pd.merge_asof(due.to_frame(index=False), rows.sort_values("date"), on="date", by="id")
    dated = (rows["state"] > 1) | (rows.groupby("id")["state"].shift() == 3)
    rows = pd.concat([seen[seen["state"] < 2], rows[dated]], ignore_index=True)
    return rows.assign(rating=np.array(BANK.states)[rows.pop("state")])


def answers(model):
    """What a user would ask of a model, as one list of numbers."""
    if isinstance(model, RiskNeutralTDST):
        results = [
            model.predict(PORTFOLIO),
            model.default_curve([1, 5]),
            model.residuals_["residual"],
        ]
    elif isinstance(model, TransitionRegression):
        results = [
            model.default_curve([1, 3], X=PORTFOLIO, scenario={"growth": [-1.0]}),
            model.coef_,
        ]
    elif isinstance(model, RegimeTDST | CalibratedEstimator):
        results = [model.default_curve([1, 10], X=PORTFOLIO), model.parameter_table()]
    elif isinstance(model, OneFactorEstimator):
        results = [model.default_curve([1, 3], scenario={"growth": [-2.0]}), model.correlation_]
    elif isinstance(model, TimeVaryingTDST) and model.exog is None:
        results = [model.default_curve([1, 3], X=PORTFOLIO, scenario={"down": [2.0]})]
    elif isinstance(model, TimeVaryingTDST) and model.dynamics == "var":
        results = [model.forecast(3, {"growth": [-2.0]}).default_curve, model.dynamics_.params]
    elif isinstance(model, TimeVaryingTDST):
        forecast = model.forecast(3, {"growth": [-2.0]})
        results = [forecast.default_curve_upper, forecast.factors, model.dynamics_["down"].params]
    else:
        results = [model.predict_proba(PORTFOLIO)]
        if not isinstance(model, TDSTEstimator) or hasattr(model, "counts_"):
            results += [
                confidence_intervals(model, of).upper.clip(upper=10)
                for of in ("transition_matrix", "parameters")
            ]
    return np.concatenate([np.ravel(own) for own in results]).tolist()


@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_model_is_the_same(name, models, tmp_path):
    model = models[name]
    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    np.testing.assert_allclose(answers(loaded), answers(model), rtol=1e-12)
    if name != "pipeline":
        assert set(vars(loaded)) == set(vars(model))
        assert str(loaded.summary()) == str(model.summary())


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (number, name)
        for number, names in enumerate([FORMAT_1, FORMAT_2, NAMES], 1)
        for name in names
    ],
)
def test_files_from_every_format_still_open(version, name):
    """The files under saved/ are never written again. A new format gets a new folder."""
    folder = SAVED / f"format_{version}"
    expected = json.loads((folder / "answers.json").read_text())[name]
    np.testing.assert_allclose(
        answers(load_model(folder / f"{name}.json")), expected, rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize(("name", "sampling"), [("tdst", "events"), ("reviews", "reviews")])
def test_older_files_get_a_scheme_from_their_sampling(name, sampling):
    assert load_model(SAVED / "format_2" / f"{name}.json").scheme_ == ObservationScheme(sampling)


def test_the_format_written_today_has_its_files(models, tmp_path):
    save_model(models["tdst"], tmp_path / "model.json")
    version = json.loads((tmp_path / "model.json").read_text())["format_version"]
    assert {file.stem for file in (SAVED / f"format_{version}").iterdir()} == {*NAMES, "answers"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace("0.0", "0.1", 1), "checksum"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "newer skctm"),
        (lambda text: "[1, 2]", "not a model"),
    ],
)
def test_a_bad_file_is_refused(change, message, tmp_path):
    (tmp_path / "m.json").write_text(change((SAVED / "format_1" / "tdst.json").read_text()))
    with pytest.raises(ValueError, match=f"m.json: .*{message}"):
        load_model(tmp_path / "m.json")


def test_a_failed_save_leaves_the_old_file(models, tmp_path, monkeypatch):
    file = tmp_path / "model.json"
    file.write_text("old")
    with pytest.raises(ValueError, match="FunctionTransformer cannot be stored"):
        save_model(make_pipeline(FunctionTransformer(), models["tdst"]), file)

    def disk_full(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        save_model(models["tdst"], file)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]
