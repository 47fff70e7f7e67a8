"""What the models that scale a TDST generator's upgrades and downgrades share."""

from typing import cast

from sklearn.frozen import FrozenEstimator

from skctm.base import Balance, refit, require_exponential
from skctm.models._remedies import warn_of_gaps
from skctm.models._stacked import StackedModel
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import Observations


class ScaledTDST(StackedModel):
    """A model with the generator X⁺G⁺ + X⁻G⁻, where G is that of a TDST base."""

    @property
    def _tdst_base(self) -> TDSTEstimator:
        """The fitted TDST at the bottom."""
        return cast(TDSTEstimator, getattr(self.estimator_, "estimator_", self.estimator_))

    def _describe_base(self) -> str:
        return f"TDST with beta {self._tdst_base.beta_:.6g}, gamma {self._tdst_base.gamma_:.6g}"

    def _fitted_base(self, data: Observations) -> TDSTEstimator:
        base = self._base() if self._frozen else cast(TDSTEstimator, refit(self._base(), data))
        require_exponential(base, type(self).__name__)
        return base

    def _check_fit(self) -> None:
        data, given = self._observations, self._base()
        stacked = isinstance(given, ScaledTDST)
        if self._frozen or (stacked and isinstance(given.estimator, FrozenEstimator)):
            warn_of_gaps(self, self._balance())
        else:  # multipliers cannot mend the shape of the base, whose check is far quicker
            balance = Balance.of_generator(data, self._tdst_base.generator_.to_numpy(), False)
            warn_of_gaps(self, balance, (given.estimator or TDSTEstimator()) if stacked else given)
