"""The estimators: thin classes over one likelihood and one optimiser. Import them from `skctm`."""

from skctm.models._cohort import CohortEstimator as CohortEstimator
from skctm.models._covariate import CovariateTDST as CovariateTDST
from skctm.models._cycle import (
    Autoregression as Autoregression,
    Cycle as Cycle,
    Forecast as Forecast,
    TimeVaryingTDST as TimeVaryingTDST,
    reweighted as reweighted,
)
from skctm.models._generator import GeneratorEstimator as GeneratorEstimator
from skctm.models._messages import warn_if_unconverged as warn_if_unconverged
from skctm.models._scaled import (
    DIRECTIONS as DIRECTIONS,
    ScaledTDST as ScaledTDST,
    as_pairs as as_pairs,
)
from skctm.models._static import StaticModel as StaticModel
from skctm.models._tdst import TDSTEstimator as TDSTEstimator

__all__: list[str] = []
