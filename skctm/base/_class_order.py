"""scikit-learn's tools for classifiers take the columns of `predict_proba` to be in sorted order.

Ours run from best to worst, and no tag can say so. So a model looks at who is asking.
"""

import inspect
from types import FrameType
from typing import Any

from skctm._utils import listing, warn
from skctm.scale import RatingScale

_SCORERS = "sklearn.utils._response"


def check_caller(scale: RatingScale) -> None:
    """Refuse a tool that would match our columns to the wrong labels."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    # Past pipelines, searches and subclasses, which only hand the call on.
    while frame is not None and frame.f_code.co_name in ("predict_proba", "<lambda>"):
        frame = frame.f_back
    if frame is None:
        return
    if frame.f_globals.get("__name__") == _SCORERS and not _is_sorted(scale):
        raise ValueError(
            "This scorer takes the columns of predict_proba to be in sorted order, but they are "
            f"{listing(scale.states)}, so its score would be wrong. For log loss leave scoring "
            "out, which uses the model's own score; or use skctm.metrics.kl_scorer."
        )
    if frame.f_code.co_name == "_fit_and_predict":
        _check_cross_val_predict(frame, scale)


def _is_sorted(scale: RatingScale) -> bool:
    states: list[Any] = list(scale.states)
    return len({isinstance(state, str) for state in states}) == 1 and states == sorted(states)


def _check_cross_val_predict(frame: FrameType, scale: RatingScale) -> None:
    if (y := frame.f_locals.get("y")) is None:
        return
    if len(set(y)) != len(scale):
        raise ValueError(
            f"cross_val_predict wants a column for each of the {len(set(y))} values of y, but the "
            f"model has {len(scale)} states. Leave out y: the outcome is X's next_rating."
        )
    if not _is_sorted(scale):
        warn(
            f"cross_val_predict's columns are {listing(scale.states)}, not y's values in sorted "
            "order as scikit-learn's metrics assume. Leave out y, and label them with states_."
        )
