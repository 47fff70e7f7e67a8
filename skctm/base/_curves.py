"""Default curves from transition matrices."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, check_amounts, check_choice
from skctm.scale import RatingScale

CURVE_KINDS = ("cumulative", "marginal", "conditional")


def check_curve(scale: RatingScale, times: Any, kind: str) -> FloatArray:
    """Check the arguments of a default curve, and return its times."""
    check_choice("kind", kind, CURVE_KINDS)
    years = check_amounts("times", times)
    if scale.default is None:
        raise ValueError(
            "This scale has no default state. Pass scale=RatingScale(..., default=...)."
        )
    if kind != "cumulative" and (np.diff(years) <= 0).any():
        raise ValueError(f"times must increase for a {kind} curve. Sort them, and drop repeats.")
    return years


def curve_of(matrices: FloatArray, kind: str = "cumulative") -> FloatArray:
    """Default probabilities (rating × time) from the matrix for each time."""
    defaulted, alive = matrices[:, :-1, -1].T, matrices[:, :-1, :-1].sum(axis=2).T
    if kind == "cumulative":
        return defaulted
    # Difference whichever side is small, so that no digits are lost.
    gained, lost = np.diff(defaulted, prepend=0.0), -np.diff(alive, prepend=1.0)
    marginal = np.where(defaulted < 0.5, gained, lost).clip(0.0)
    if kind == "marginal":
        return marginal
    before = np.insert(alive, 0, 1.0, axis=1)[:, :-1]
    hazard = np.divide(marginal, before, out=np.ones_like(before), where=before > 0)
    return np.asarray(hazard.clip(max=1.0))


def label_curve(values: FloatArray, scale: RatingScale, times: Any) -> pd.DataFrame:
    """Put ratings and times on a curve."""
    columns = pd.Index(np.atleast_1d(times), name="years")
    return pd.DataFrame(values, pd.Index(scale.ratings, name="rating"), columns)
