"""Summary lines, warnings and errors that several estimators share."""

from typing import Protocol, TypeAlias

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skctm._fitting import Optimum, SufficientStatistics
from skctm._utils import FloatArray, counted, warn
from skctm.scale import RatingScale, name_moves, states_of

Description: TypeAlias = tuple[dict[str, str], dict[str, pd.DataFrame]]
"""A summary's facts and its tables, each by title."""


class LikelihoodFit(Protocol):
    """A model that an optimiser has fitted."""

    log_likelihood_: float
    n_parameters_: int
    n_iter_: int
    converged_: bool


def describe_fit(model: LikelihoodFit) -> dict[str, str]:
    """Return the summary's lines on the parameters, the convergence and the log-likelihood."""
    fit = counted(model.n_parameters_, "parameter")
    if model.n_iter_:
        outcome = "converged" if model.converged_ else "NOT converged"
        fit += f", {outcome} after {counted(model.n_iter_, 'step')}"
    return {"Fit": fit, "Log-likelihood": f"{model.log_likelihood_:.10g}"}


def warn_if_no_default(seen: FloatArray, scale: RatingScale) -> None:
    """Warn if the scale has a default state, but the from × to counts `seen` hold no default."""
    if scale.default is not None and not seen[states_of(scale).defaults].any():
        warn(
            "The data holds no default, so this model's default rates mean nothing. If the source "
            f"has no default symbol, as Moody's has none, add defaults as rows {scale.default!r}."
        )


def warn_if_unconverged(model: object, optimum: Optimum) -> None:
    """Warn if the optimiser stopped before it converged."""
    if not optimum.converged:
        warn(
            f"{type(model).__name__} did not converge in {counted(optimum.n_iter, 'step')}. "
            "Raise max_iter, or fit fewer parameters with a coarser scale.",
            ConvergenceWarning,
        )


def refuse_impossible(
    statistics: SufficientStatistics, base: FloatArray, scale: RatingScale
) -> None:
    """Refuse a base generator under which some observed moves cannot happen."""
    impossible = statistics.impossible(base > 0)
    if impossible.any():
        raise ValueError(
            f"The base gives probability 0 to observed moves: {name_moves(impossible, scale)}. "
            "Use a base with a time change whose rates are all above 0, or fit the pairs from "
            "make_transitions."
        )
