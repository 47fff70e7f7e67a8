"""What the models that scale a TDST generator's upgrades and downgrades share."""

from typing import cast

from sklearn.frozen import FrozenEstimator

from skctm.base import Balance, refit, require_exponential
from skctm.models._remedies import warn_of_gaps
from skctm.models._stacked import StackedModel
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import Observations


class ScaledTDST(StackedModel):
    """A model that multiplies the upgrade and downgrade rates of a TDST base.

    Its generator is X⁺G⁺ + X⁻G⁻, where G⁺ holds the base's upgrades, G⁻ holds its downgrades and
    defaults, and X⁺ and X⁻ are the multipliers.
    """

    @property
    def _tdst_base(self) -> TDSTEstimator:
        """The fitted `TDSTEstimator`: the base, or the base's base if that has covariates."""
        return cast(TDSTEstimator, getattr(self.estimator_, "estimator_", self.estimator_))

    def _describe_base(self) -> str:
        tdst = self._tdst_base
        return f"TDST with beta {tdst.beta_:.6g}, gamma {tdst.gamma_:.6g}"

    def _fitted_base(self, data: Observations) -> TDSTEstimator:
        """Return the base itself if it is frozen, or else a copy of it fitted on the data."""
        base: TDSTEstimator = self._base()
        if not self._frozen:
            base = refit(base, data)
        require_exponential(base, type(self).__name__)
        return base

    def _check_fit(self) -> None:
        tdst = self._base()
        is_frozen = self._frozen
        if isinstance(tdst, ScaledTDST):  # the TDST lies one level further down
            tdst = tdst.estimator or TDSTEstimator()
            is_frozen = is_frozen or isinstance(tdst, FrozenEstimator)
        if is_frozen:
            warn_of_gaps(self, self._balance())
            return
        # Multipliers cannot mend the shape of the base, whose check is far quicker.
        generator = self._tdst_base.generator_.to_numpy()
        balance = Balance.of_generator(self._observations, generator, on_pairs=False)
        warn_of_gaps(self, balance, tdst)
