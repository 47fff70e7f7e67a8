"""The credit cycle: each period's factors, their dynamics, and forecasts."""

from skctm.models._cycle._forecast import Forecast as Forecast
from skctm.models._cycle._model import TimeVaryingTDST as TimeVaryingTDST
from skctm.models._cycle._one_factor import OneFactorEstimator as OneFactorEstimator

__all__: list[str] = []
