"""The credit cycle: each period's factors, their dynamics, and forecasts."""

from skctm.models._cycle._dynamics import Autoregression as Autoregression, reweighted as reweighted
from skctm.models._cycle._forecast import Forecast as Forecast
from skctm.models._cycle._model import TimeVaryingTDST as TimeVaryingTDST
from skctm.models._cycle._paths import Cycle as Cycle

__all__: list[str] = []
