"""What the models that are built on another share."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skctm.base import Declaration, declared
from skctm.models._counted import CountedModel
from skctm.models._tdst import TDSTEstimator


class StackedModel(CountedModel):
    """A model with a base, which is TDST unless `estimator` gives another."""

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

    def _declaration(self) -> Declaration:
        base = declared(self.estimator_)
        own = super()._declaration()
        return own._replace(generator=base.generator, fits_whole_periods=base.generator is None)
