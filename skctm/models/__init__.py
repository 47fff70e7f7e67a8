"""The estimators: thin classes over one likelihood and one optimiser. Import them from `skctm`."""

from skctm.models._calibrated import CalibratedEstimator as CalibratedEstimator
from skctm.models._cohort import CohortEstimator as CohortEstimator
from skctm.models._covariate import CovariateTDST as CovariateTDST
from skctm.models._cycle import (
    Forecast as Forecast,
    OneFactorEstimator as OneFactorEstimator,
    TimeVaryingTDST as TimeVaryingTDST,
)
from skctm.models._generator import GeneratorEstimator as GeneratorEstimator
from skctm.models._messages import warn_if_unconverged as warn_if_unconverged
from skctm.models._regime import RegimeTDST as RegimeTDST
from skctm.models._regression import TransitionRegression as TransitionRegression
from skctm.models._tdst import TDSTEstimator as TDSTEstimator

__all__: list[str] = []
