"""The pull of a risk-neutral generator toward a historical one.

Spreads fix the rates of default, and say little of the moves between ratings. So the prior is on
three *flows* out of each rating: to any better rating, to the next worse one or beyond, and to the
second worse or beyond. Default is in none of them. Each flow's log is normal around history's.
"""

from typing import NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from skctm._utils import MOST_STATES_LISTED, BoolArray, FloatArray, Model, listing
from skctm.base import declared, unwrap
from skctm.scale import RatingScale

_DEVIATION = 0.15  # of a flow's log, which is about the error of history's own estimate
_LEAST_FLOW = 1e-3  # a year. It is added to both sides, since history may show none


def fitted_prior(prior: Model) -> Model:
    """Check the argument `prior`, and return the model inside it."""
    model, _ = unwrap(prior)
    try:
        check_is_fitted(model)
    except NotFittedError:
        raise ValueError(
            "prior must be fitted. Cloning, as in a search, forgets a fit, so there pass "
            "FrozenEstimator(prior)."
        ) from None
    if declared(model).generator is None:
        raise ValueError(
            f"prior needs a generator, and a {type(model).__name__} has none. Fit a "
            "TDSTEstimator or a GeneratorEstimator to the same data."
        )
    return model


class Prior(NamedTuple):
    """The moves in each flow, as flow × from × to, and the log of each flow in history."""

    moves: BoolArray
    history: FloatArray

    @staticmethod
    def scale_of(model: Model) -> RatingScale:
        """Return a model's scale without its exits and cures, of which quotes say nothing."""
        scale: RatingScale = model.scale_
        if not (scale.exits or scale.cures):
            return scale
        return RatingScale(list(scale.ratings), default=scale.default)

    @classmethod
    def of(cls, model: Model, scale: RatingScale) -> "Prior":
        """Build the prior of a model, whose ratings must be those of `scale`."""
        ratings = list(scale.ratings)
        if list(model.scale_.ratings) != ratings:
            raise ValueError(
                f"prior has the ratings {listing(model.scale_.ratings, MOST_STATES_LISTED)}, which "
                "are not those of scale. Leave scale out, or fit the prior on it."
            )
        places = np.arange(len(ratings))
        fall = places - places[:, None]
        kinds = np.array([fall < 0, fall >= 1, fall >= 2])
        is_own_row = np.eye(len(ratings), dtype=bool)[:, :, None]
        moves = (kinds[:, None] & is_own_row).reshape(-1, *fall.shape)
        moves = moves[moves.any(axis=(1, 2))]
        rates = np.asarray(declared(model).generator)[: len(ratings), : len(ratings)]
        return cls(moves, np.log((moves * rates).sum(axis=(1, 2)) + _LEAST_FLOW))

    def misses(self, generators: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the flows' logs in history less those in a fit, their derivatives and precisions.

        `generators` is the fit's generator, and then its derivative along each parameter.
        """
        stack = np.tensordot(generators[:, :-1, :-1], self.moves, ((1, 2), (1, 2)))
        flows = stack[0].clip(0.0) + _LEAST_FLOW
        precisions = np.full(len(flows), _DEVIATION**-2)
        return self.history - np.log(flows), stack[1:] / flows, precisions
