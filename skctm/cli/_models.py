"""The models that the command line offers, by name."""

from collections.abc import Sequence
from typing import Any

from skctm._utils import Model, TableLike
from skctm.models import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)


def make_model(
    name: str,
    *,
    covariates: Sequence[str] = (),
    method: str = "mle",
    factor_method: str = "mle",
    freq: str = "YE",
    horizon: float = 1.0,
    **reading: Any,
) -> Model:
    """An unfitted model. `reading` holds its scale, sampling and end."""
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
    }
    return models[name]


def usual_covariates(panel: TableLike) -> list[str]:
    """The outlook, if the file has one, and the last move, which histories show themselves."""
    covariates = []
    if "outlook" in panel.columns:
        covariates.append("outlook")
    has_histories = "next_rating" not in panel.columns
    if has_histories or "last_move" in panel.columns:
        covariates.append("last_move")
    return covariates
