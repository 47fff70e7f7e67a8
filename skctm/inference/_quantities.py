"""The things that an interval can be asked for."""

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Model, Numbers, check_choice
from skctm.base import declared, parameter_values

QUANTITIES = ("transition_matrix", "generator", "default_curve", "parameters")


def quantity(model: Model, of: str, t: Numbers | None) -> pd.DataFrame | pd.Series:
    """Return the fitted model's value of the quantity named `of`, at any horizon or times `t`."""
    check_choice("of", of, QUANTITIES)
    if of == "transition_matrix":
        return model.transition_matrix(t)
    if of == "default_curve":
        return model.default_curve(model.horizon if t is None else t)
    if t is not None:
        raise ValueError(f'of="{of}" has no horizon. Leave out t.')
    if of == "parameters":
        return parameter_values(model)
    generator = declared(model).generator
    if generator is None:
        raise ValueError(f"{type(model).__name__} has no generator_. Use GeneratorEstimator.")
    return generator.copy()


def shaped_like(estimate: pd.DataFrame | pd.Series, values: FloatArray) -> pd.DataFrame | pd.Series:
    """Reshape `values` to the estimate's shape, and give them its labels."""
    return type(estimate)(np.reshape(values, estimate.shape), *estimate.axes)
