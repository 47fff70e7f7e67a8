"""The base class of the models that are built on another estimator, which is called their base."""

from typing import Any, Self

from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import Model
from skctm.base import Declaration, declared
from skctm.models._counted import CountedModel
from skctm.models._tdst import TDSTEstimator


class StackedModel(CountedModel):
    """A model with a base, which is TDST unless `estimator` gives another."""

    estimator: Model | None
    estimator_: Model
    _BASES: tuple[type, ...] = (TDSTEstimator,)

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data, which is as its base does."""
        base = self._base()
        options: dict[str, Any] = base.count_options() | {"horizon": self.horizon}
        if self._frozen:  # its `end` belongs to the data that it was fitted on
            options |= {"scale": base.scale_, "end": None}
        return options

    def set_params(self, **params: object) -> Self:
        """Set parameters. Those of the form `estimator__name` also reach the default estimator."""
        reaches_base = any(name.startswith("estimator__") for name in params)
        if reaches_base and params.get("estimator", self.estimator) is None:
            params["estimator"] = TDSTEstimator()
        updated: Self = super().set_params(**params)
        return updated

    @property
    def _frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    def _base(self) -> Model:
        """Check and return the base: `estimator` without any `FrozenEstimator`, or a new TDST.

        The result is not a copy. The caller must clone it before fitting it.
        """
        base: Model = self.estimator
        if self._frozen:
            base = base.estimator
        if base is None:
            base = TDSTEstimator()
        if not isinstance(base, self._BASES):
            kinds = " or ".join(kind.__name__ for kind in self._BASES)
            raise ValueError(
                f"estimator must be a {kinds}, or a fitted one in a FrozenEstimator, "
                f"not a {type(base).__name__}."
            )
        if self._frozen:
            check_is_fitted(base)
        return base

    def declaration(self) -> Declaration:
        """Declare the base's generator. If it has none, only whole periods are fitted."""
        generator = declared(self.estimator_).generator
        declaration = super().declaration()
        return declaration._replace(generator=generator, fits_whole_periods=generator is None)
