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
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    RatingScale,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.datasets import make_panel
from skctm.inference import confidence_intervals
from skctm.io import load_model, save_model
from skctm.market import RiskNeutralTDST
from skctm.preprocessing import RatingEncoder

SAVED = Path(__file__).parent / "saved"
PORTFOLIO = pd.DataFrame(
    {"rating": ["A", "B"], "last_move": ["up", "down"], "maturity": 5, "years_in_rating": 2.0}
)
NAMES = [
    "cohort",
    "generator",
    "tdst",
    "parameters",
    "time_varying",
    "covariate",
    "risk_neutral",
    "pipeline",
]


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
    ]
    return dict(zip(NAMES, fits, strict=True))


def answers(model):
    """What a user would ask of a model, as one list of numbers."""
    if isinstance(model, RiskNeutralTDST):
        results = [
            model.predict(PORTFOLIO),
            model.default_curve([1, 5]),
            model.residuals_["residual"],
        ]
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


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("folder", sorted(SAVED.iterdir()), ids=lambda folder: folder.name)
def test_files_from_every_format_still_open(folder, name):
    """The files under saved/ are never written again. A new format gets a new folder."""
    expected = json.loads((folder / "answers.json").read_text())[name]
    np.testing.assert_allclose(
        answers(load_model(folder / f"{name}.json")), expected, rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace("0.0", "0.1", 1), "checksum"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "newer skctm"),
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
