"""Asking a model for the parts of the contract that it need not have."""

from skctm._utils import Model
from skctm.base._model import BaseTransitionModel
from skctm.base._overrides import overrides, writes
from skctm.preprocessing import Observations, observations_of


def sized_observations(model: Model) -> Observations:
    """Return the observations behind a fit, or raise unless they count numbers of issuers."""
    if not is_sized(model):
        raise ValueError(
            "This model was not told how many issuers stand behind it. Fit it on histories or "
            "counts, or pass n_obs, the issuers in each row, with the matrix. A model of your own "
            "must keep its counts_."
        )
    return observations_of(model.counts_)


def is_sized(model: Model) -> bool:
    """Say whether a fit keeps `counts_` that are numbers of issuers, and not merely shares."""
    return hasattr(model, "counts_") and observations_of(model.counts_).sized


def has_bounds(model: object) -> bool:
    """Say whether a model has `confidence_bounds` that apply to its transition matrices.

    If a subclass overrides `transition_matrices` alone, the bounds that it inherits describe its
    parent's matrices, and do not count.
    """
    return (
        isinstance(model, BaseTransitionModel)
        and writes(model, "confidence_bounds")
        and not overrides(model, "transition_matrices", past="confidence_bounds")
    )
