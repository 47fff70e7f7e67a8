"""The models that the command line offers, by name."""

from collections.abc import Sequence
from typing import Any

from skctm._utils import Model, TableLike
from skctm.models import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)

MODELS_OF_ROWS = ("covariate", "regression", "regime")  # those that read each row's covariates
NEEDS_MODEL_OF_ROWS = "--covariate needs --model covariate, regression or regime."


def make_model(
    name: str,
    *,
    covariates: Sequence[str] = (),
    method: str = "mle",
    factor_method: str = "mle",
    freq: str | None = None,
    horizon: float = 1.0,
    **reading: Any,
) -> Model:
    """Return the unfitted model that --model names. `reading` holds its scale, sampling and end."""
    own_freq = freq or "auto"
    freq = freq or "YE"
    tdst = TDSTEstimator(horizon=horizon, **reading)
    models = {
        "cohort": CohortEstimator(horizon=horizon, freq=freq, **reading),
        "generator": GeneratorEstimator(method=method, horizon=horizon, **reading),
        "shrunk": GeneratorEstimator(prior=TDSTEstimator(), horizon=horizon, **reading),
        "tdst": tdst,
        "time-varying": TimeVaryingTDST(
            estimator=tdst, freq=freq, factor_method=factor_method, horizon=horizon
        ),
        "one-factor": OneFactorEstimator(tdst, freq=freq, horizon=horizon),
        "covariate": CovariateTDST(estimator=tdst, covariates=list(covariates), horizon=horizon),
        "regime": RegimeTDST(tdst, covariates=list(covariates) or None, horizon=horizon),
        "regression": TransitionRegression(
            list(covariates), freq=own_freq, horizon=horizon, **reading
        ),
    }
    return models[name]


def usual_covariates(name: str | None, panel: TableLike) -> list[str]:
    """Return a model's default covariates: for "covariate", any outlook and the last move.

    The last move can be worked out from histories, but pairs must have a column for it.
    """
    covariates: list[str] = []
    if name != "covariate":
        return covariates
    if "outlook" in panel.columns:
        covariates.append("outlook")
    has_histories = "next_rating" not in panel.columns
    if has_histories or "last_move" in panel.columns:
        covariates.append("last_move")
    return covariates
