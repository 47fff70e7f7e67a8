"""What the models that scale a TDST generator's upgrades and downgrades share."""

from typing import Any, cast

from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skctm.base import Balance, is_foreign, refit, require_exponential
from skctm.models._counted import CountedModel
from skctm.models._remedies import warn_of_gaps
from skctm.models._tdst import TDSTEstimator
from skctm.preprocessing import Observations


class ScaledTDST(CountedModel):
    """A model with the generator X⁺G⁺ + X⁻G⁻, where G is that of a TDST base."""

    estimator: Any
    estimator_: Any
    _BASES: tuple[type, ...] = (TDSTEstimator,)

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data, which is as its base does."""
        options: dict[str, Any] = self._base().count_options() | {"horizon": self.horizon}
        if self._frozen:  # its `end` belongs to the data that it was fitted on
            options |= {"scale": self._base().scale_, "end": None}
        return options

    def set_params(self, **params: Any) -> Any:
        """Set parameters. Those of the form `estimator__name` also reach the default estimator."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = TDSTEstimator()
        return super().set_params(**params)

    @property
    def _frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    @property
    def _tdst_base(self) -> TDSTEstimator:
        """The fitted TDST at the bottom."""
        return cast(TDSTEstimator, getattr(self.estimator_, "estimator_", self.estimator_))

    def _describe_base(self) -> str:
        return f"TDST with beta {self._tdst_base.beta_:.6g}, gamma {self._tdst_base.gamma_:.6g}"

    def _base(self) -> Any:
        """The base as it was given: to be copied and fitted or, if it is frozen, used as it is."""
        base = self.estimator.estimator if self._frozen else self.estimator
        base = TDSTEstimator() if base is None else base
        if not isinstance(base, self._BASES):
            raise ValueError(
                f"estimator must be a {' or '.join(kind.__name__ for kind in self._BASES)}, or a "
                f"fitted one in a FrozenEstimator, not a {type(base).__name__}."
            )
        if self._frozen:
            check_is_fitted(base)
        return base

    def _fitted_base(self, data: Observations) -> TDSTEstimator:
        base = self._base() if self._frozen else cast(TDSTEstimator, refit(self._base(), data))
        require_exponential(base, type(self).__name__)
        return base

    def _check_fit(self) -> None:
        data, given = self._observations, self._base()
        stacked = isinstance(given, ScaledTDST)
        if self._frozen or (stacked and given._frozen):
            warn_of_gaps(self, self._balance())
        else:  # multipliers cannot mend the shape of the base, whose check is far quicker
            balance = Balance.of_generator(data, self._tdst_base.generator_.to_numpy(), False)
            warn_of_gaps(self, balance, given._base() if stacked else given)

    def _require_own_matrices(self, method: str) -> None:
        if is_foreign(self, "transition_matrices") and not is_foreign(self, method):
            raise ValueError(
                f"{type(self).__name__} overrides transition_matrices, which {method} does not "
                f"go through here. Override {method} as well."
            )
