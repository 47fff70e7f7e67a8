"""A warning for users of scikit-learn's metrics, which misread the order of the states.

Those metrics take the columns of `predict_proba` to be in sorted order. Ours run from best to
worst, and no estimator tag can say so. The metrics need `y`, which no model of rating histories
reads, so a fit that is given `y` warns.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from skctm._utils import Model, listing, warn


def with_order_warning(fit: Callable[..., Model]) -> Callable[..., Model]:
    """Wrap a model's `fit`, to warn if it is given `y` and the fitted states are not sorted."""

    @wraps(fit)
    def guarded(model: Model, *arguments: object, **options: object) -> Model:
        fitted = fit(model, *arguments, **options)
        y = arguments[1] if len(arguments) > 1 else options.get("y")
        if y is None:
            return fitted
        states = list(model.scale_.states)
        if not _is_sorted(states):
            warn(
                "y is not read, since the outcome is X's next_rating. The columns of predict_proba "
                f"are in the order {listing(states)}, and scikit-learn's metrics take them to be "
                "sorted, so neg_log_loss or roc_auc would be wrong. Leave out y, and score with "
                "the model's own score or skctm.metrics.kl_scorer."
            )
        return fitted

    return guarded


def _is_sorted(states: list[Any]) -> bool:
    is_text = [isinstance(state, str) for state in states]
    if any(is_text) and not all(is_text):  # text and numbers have no common order
        return False
    return states == sorted(states)
