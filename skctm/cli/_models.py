"""The models that the command line offers, by name."""

from typing import Any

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
    covariates: Any = (),
    method: str = "mle",
    factor_method: str = "mle",
    freq: str = "YE",
    horizon: float = 1.0,
    **reading: Any,
) -> Any:
    """An unfitted model. `reading` holds its scale, sampling and end."""
    base = TDSTEstimator(horizon=horizon, **reading)
    return {
        "cohort": CohortEstimator(horizon=horizon, freq=freq, **reading),
        "generator": GeneratorEstimator(method=method, horizon=horizon, **reading),
        "shrunk": GeneratorEstimator(prior=TDSTEstimator(), horizon=horizon, **reading),
        "tdst": base,
        "time-varying": TimeVaryingTDST(
            estimator=base, freq=freq, factor_method=factor_method, horizon=horizon
        ),
        "one-factor": OneFactorEstimator(base, freq=freq, horizon=horizon),
        "covariate": CovariateTDST(estimator=base, covariates=list(covariates), horizon=horizon),
    }[name]


def usual_covariates(panel: Any) -> list[str]:
    """The outlook, if the file has one, and the last move."""
    has_moves = "next_rating" not in panel.columns or "last_move" in panel.columns
    return ["outlook"] * ("outlook" in panel.columns) + ["last_move"] * has_moves
