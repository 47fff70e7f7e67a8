"""Credit rating transition matrices, generators and default curves, scikit-learn style."""

from skctm.io import read_matrix, read_panel
from skctm.models import (
    CohortEstimator,
    CovariateTDST,
    Forecast,
    GeneratorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
)
from skctm.scale import RatingScale

__version__ = "0.1.0"

__all__ = [
    "CohortEstimator",
    "CovariateTDST",
    "Forecast",
    "GeneratorEstimator",
    "RatingScale",
    "TDSTEstimator",
    "TimeVaryingTDST",
    "read_matrix",
    "read_panel",
]
