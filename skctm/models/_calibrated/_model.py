"""The estimator that wraps another, and changes its default rates."""

from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import ByLabel, Label, MatrixLike, Model, Numbers, check_level, warn
from skctm.base import (
    BaseTransitionModel,
    Chain,
    Declaration,
    Question,
    declared,
    is_part,
    whole_paths,
)
from skctm.exceptions import ModelWarning
from skctm.models._calibrated._levers import Levers, levers_for, one_year_rates
from skctm.models._calibrated._targets import masterscale, with_margin
from skctm.models._messages import Description
from skctm.preprocessing import PanelLike, TransitionCounts
from skctm.scale import labelled

_CHECKED_YEARS = (1, 2, 3, 5, 7, 10)  # at which default rates should rise with the rating
_NEAR_TIE = 0.99  # a worse rating's default rate may be this share of a better one's
_MEDIAN = 0.5
_SHARED_ATTRIBUTES = ("counts_", "sampling_", "scheme_", "period_")


class CalibratedEstimator(BaseTransitionModel):
    """Any model, changed so that its one-year default rates meet a masterscale, or are prudent.

    Each rating's rate of default is multiplied by one number, at all times and for all issuers. So
    the result is a valid model at every horizon, with the covariates and scenarios of the original.
    Where that cannot reach a target, the rating's downgrades are scaled too, or it gets a rate
    straight to default. The targets are met by ``default_curve(1)``: the average issuer of each
    rating, with no scenario.

    Parameters
    ----------
    estimator : model
        The model to change. In a `FrozenEstimator` it is not refitted.
    default_probabilities : array-like, dict or Series, optional
        The masterscale: a fraction for each rating in order, or some by label. A rating that is
        left out keeps its own.
    margin : float, optional
        A confidence level, such as 0.9. The rates become the model's one-sided upper bounds at that
        level, put in order. A masterscale is raised by the same multiples.

    Attributes
    ----------
    estimator_ : model
        The fitted original.
    default_probabilities_ : Series
        The one-year default rates that were met.
    margins_ : DataFrame
        By rating: the `model`'s rate, the `calibrated` one, the `margin` between them and their
        `ratio`; and the `lever` that was pulled, with its `amount`.
    states_, scale_
        As in the original.

    See Also
    --------
    skctm.matrix.calibrate : The same for one matrix.
    skctm.validation.prudent_default_rates : Bounds that need no model.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> model = CalibratedEstimator(TDSTEstimator(), default_probabilities={"BB": 0.01, "B": 0.05})
    >>> model.fit(make_panel(random_state=0)).default_curve(1).loc["BB":"B", 1].round(8).tolist()
    [0.01, 0.05]
    """

    def __init__(
        self,
        estimator: Model,
        *,
        default_probabilities: ByLabel | None = None,
        margin: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.default_probabilities = default_probabilities
        self.margin = margin

    @property
    def horizon(self) -> float:  # type: ignore[override]
        """The years that predictions cover, which are the original's."""
        return float(self._original().horizon)

    @property
    def fits_pairs(self) -> bool:
        """Whether the original's fit sees only where issuers start and end each interval."""
        return bool(self.estimator_.fits_pairs)

    def fit(
        self, X: PanelLike | None = None, y: object = None, sample_weight: Numbers | None = None
    ) -> Self:
        """Fit a copy of the original, and calibrate it.

        Parameters
        ----------
        X : DataFrame or TransitionCounts, optional
            As in the original's `fit`. Without it, the original must be fitted already.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row.

        Returns
        -------
        self
        """
        self._check_parameters()
        original = self._original()
        if X is None or isinstance(self.estimator, FrozenEstimator):
            check_is_fitted(original, msg="estimator is not fitted. Fit it first, or give X.")
            return self._calibrate(copy(original))
        options = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self._calibrate(clone(original).fit(X, **options))

    def fit_counts(self, counts: TransitionCounts) -> Self:
        """Fit a copy of the original on counts, and calibrate it."""
        self._check_parameters()
        if isinstance(self.estimator, FrozenEstimator):
            return self.fit()
        return self._calibrate(clone(self._original()).fit_counts(counts))

    def fit_matrix(self, P: MatrixLike, **options: Any) -> Self:
        """Fit a copy of the original by its own `fit_matrix`, and calibrate it."""
        self._check_parameters()
        return self._calibrate(clone(self._original()).fit_matrix(P, **options))

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data, which is as the original does."""
        options: dict[str, Any] = self._original().count_options()
        if isinstance(self.estimator, FrozenEstimator):  # its `end` belongs to its own data
            options |= {"scale": self._original().scale_, "end": None}
        return options

    def scenario_names(self) -> list[Label]:
        """Name what a scenario may fix, as the original does."""
        return list(self._original().scenario_names())

    def chain(self, question: Question) -> Chain:
        """Give the original's chain, with each rating's lever pulled."""
        return self._levers.on(whole_paths(self.estimator_, question))

    def declaration(self) -> Declaration:
        """Declare what the original does, with the levers pulled in its generator and its base."""
        declaration = declared(self.estimator_)
        generator = declaration.generator
        if generator is not None:
            rates = self._levers.on_generator(generator.to_numpy(), self._state_space)
            generator = labelled(rates, self.scale_)
        base = None
        if declaration.base is not None:
            base = CalibratedEstimator(declaration.base)
            base._adopt(declaration.base, self._levers)
        return declaration._replace(generator=generator, base=base)

    def parameter_table(self) -> pd.Series:
        """Give each rating's multiple, or its rate of jumps."""
        return pd.Series(self._levers.amounts, self._ratings, name="amount")

    def degrees_of_freedom(self) -> int:
        """Count the original's parameters. The levers do not follow the data."""
        return int(self.estimator_.degrees_of_freedom())

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit."""
        levers = self._levers
        return {"base": self.estimator_, "levers": levers.kinds, "amounts": levers.amounts}

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave."""
        self._adopt(state["base"], Levers(list(state["levers"]), state["amounts"]))
        self._set_margins()
        return self

    def _original(self) -> Model:
        """Check and return `estimator`, without any `FrozenEstimator`. It is no copy."""
        original = self.estimator
        if isinstance(original, FrozenEstimator):
            original = original.estimator
        if not isinstance(original, BaseTransitionModel):
            raise ValueError(
                f"estimator must be a model of rating histories, not a {type(original).__name__}. "
                "In a pipeline or a search, put the CalibratedEstimator in that model's place."
            )
        return original

    def _check_parameters(self) -> None:
        if self.default_probabilities is None and self.margin is None:
            raise ValueError("Give default_probabilities, a margin such as 0.9, or both.")
        if self.margin is not None and check_level(self.margin) <= _MEDIAN:
            raise ValueError(
                f"margin is a confidence level above 0.5, such as 0.9, and not {self.margin!r}."
            )

    def _calibrate(self, original: Model) -> Self:
        if original.scale_.default is None:
            raise ValueError("CalibratedEstimator needs a scale with a default state.")
        chain = _of_each_rating(original)
        targets = one_year_rates(chain)
        if self.default_probabilities is not None:
            targets = masterscale(self.default_probabilities, targets, original.scale_)
        if self.margin is not None:
            targets = with_margin(targets, original, self.margin)
        self._adopt(original, levers_for(chain, targets))
        self._set_margins()
        if not is_part() and (disorder := self._disorder()):
            warn(f"The default rates are out of order. {disorder}", ModelWarning)
        return self

    def _adopt(self, original: Model, levers: Levers) -> None:
        self.estimator_ = original
        self._levers = levers
        self.scale_ = original.scale_
        self.states_ = list(original.scale_.states)
        for name in _SHARED_ATTRIBUTES:
            self.__dict__.pop(name, None)
            if hasattr(original, name):
                setattr(self, name, getattr(original, name))

    def _set_margins(self) -> None:
        chain = _of_each_rating(self.estimator_)
        own = pd.Series(one_year_rates(chain), self._ratings)
        calibrated = pd.Series(one_year_rates(self._levers.on(chain)), self._ratings)
        self.default_probabilities_ = calibrated.rename("default_probability")
        columns = {
            "model": own,
            "calibrated": calibrated,
            "margin": calibrated - own,
            "ratio": calibrated / own,
            "lever": self._levers.kinds,
            "amount": self._levers.amounts,
        }
        self.margins_ = pd.DataFrame(columns)

    @property
    def _ratings(self) -> pd.Index:
        return self._state_space.rating_index.rename("rating")

    def _disorder(self) -> str:
        """Say where a rating first has a lower default rate than a better one, or return ""."""
        curves = self.default_curve(list(_CHECKED_YEARS))
        is_lower = curves < _NEAR_TIE * curves.cummax()
        if not is_lower.any(axis=None):
            return ""
        years = is_lower.any().idxmax()
        rates = curves[years]
        place = int(is_lower[years].argmax())
        better = rates.iloc[:place].idxmax()
        remedy = "Give default_probabilities that rise with the rating."
        if years > 1:
            remedy = "The first year's are in order, and the model's own moves then reverse them."
        return (
            f"By year {years}, {rates.index[place]} has {rates.iloc[place]:.3%} and {better} has "
            f"{rates[better]:.3%}. {remedy}"
        )

    def _describe(self) -> Description:
        targets = [] if self.default_probabilities is None else ["the masterscale"]
        if self.margin is not None:
            targets.append(f"a margin for the estimate's error at {self.margin:.1%}")
        facts = {
            "Original": type(self.estimator_).__name__,
            "Calibrated to": ", with ".join(targets),
            "Order": self._disorder() or "default rates rise with the rating, up to 10 years",
        }
        return facts, {"Margins": self.margins_}


def _of_each_rating(model: Model) -> Chain:
    """The chain of each rating's average issuer, over one year."""
    ratings = np.arange(len(model.scale_.ratings))
    return whole_paths(model, Question(ratings, 1.0))
