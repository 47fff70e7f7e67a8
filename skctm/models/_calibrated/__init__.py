"""Any model, moved to a masterscale or to prudent default rates."""

from skctm.models._calibrated._model import CalibratedEstimator as CalibratedEstimator

__all__: list[str] = []
