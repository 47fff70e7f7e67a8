"""What format 1 stores of each kind of object.

A name in a file is its attribute's without the underscores at its ends. Renaming an attribute here
changes the format, which needs a new version and a migration from the old one.
"""

from typing import Any

from skctm._fitting import TDSTFamily
from skctm.market import RiskNeutralTDST
from skctm.models import (
    Autoregression,
    CohortEstimator,
    CovariateTDST,
    Cycle,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.preprocessing import Cells, Features, Grid, RatingEncoder, Spells, TransitionCounts

FORMAT_VERSION = 1

_DATA = "scale_ states_ sampling_ counts_"
_SEARCH = "log_likelihood_ n_parameters_ n_iter_ converged_"
_RATES = "upgrade_rates_ downgrade_rates_ jump_rates_ beta_ gamma_"

ESTIMATORS: dict[str, tuple[Any, str]] = {
    "CohortEstimator": (CohortEstimator, f"{_DATA} period_ _seen _step"),
    "GeneratorEstimator": (GeneratorEstimator, f"{_DATA} {_SEARCH} generator_ _allowed _prior"),
    "TDSTEstimator": (TDSTEstimator, f"{_DATA} {_SEARCH} generator_ {_RATES} _family _parameters"),
    "TimeVaryingTDST": (
        TimeVaryingTDST,
        f"{_DATA} estimator_ factors_ _cycle _generator _scenario",
    ),
    "CovariateTDST": (
        CovariateTDST,
        f"{_DATA} {_SEARCH} estimator_ coef_ baseline_generator_ period_ _features _parameters",
    ),
    "RiskNeutralTDST": (
        RiskNeutralTDST,
        "scale_ states_ generator_ sigma_ x0_ beta_ gamma_ residuals_ starts_ disagreement_ "
        "n_iter_ converged_ _family _parameters",
    ),
    "RatingEncoder": (RatingEncoder, "scale_ feature_names_in_ n_features_in_"),
}

RECORDS: dict[str, tuple[Any, str]] = {
    "counts": (
        TransitionCounts,
        "scale sampling _cells _spells _grid _covariates _source _sized _span _report",
    ),
    "cells": (Cells, "origin target length period group weight"),
    "spells": (Spells, "period moves years"),
    "grid": (Grid, "step offset dated"),
    "family": (TDSTFamily, "scale time_change knots"),
    "features": (Features, "levels"),
    "cycle": (Cycle, "grid first logs dynamics macro macro_dynamics macro_lag"),
    "autoregression": (Autoregression, "intercept lags loadings covariance"),
}
