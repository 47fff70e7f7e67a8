"""A forecast: the next periods' factors and matrices, with bands over the paths of the cycle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, as_html, one_thread
from skctm.base import Chain, label_curve
from skctm.models._cycle._paths import Future, even_normals
from skctm.scale import RatingScale, labelled


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """What a model of the cycle's `forecast` returns. Bands hold `level` of the factor paths.

    Examples
    --------
    >>> from skctm import TimeVaryingTDST
    >>> from skctm.datasets import make_panel
    >>> TimeVaryingTDST().fit(make_panel(random_state=0)).forecast(2).default_curve.shape
    (7, 2)
    """

    factors: pd.DataFrame
    transition_matrices: dict[Any, pd.DataFrame]
    cumulative_matrices: dict[Any, pd.DataFrame]
    default_curve: pd.DataFrame
    default_curve_lower: pd.DataFrame
    default_curve_upper: pd.DataFrame
    level: float
    scale: RatingScale

    def _repr_html_(self) -> str:
        tables = {
            f"Factors: medians and {100 * self.level:g}% bands": self.factors,
            "Cumulative default probability, %": 100 * self.default_curve,
        }
        return as_html("Forecast", {}, tables)

    def __repr__(self) -> str:
        return (
            f"Factors: medians and {100 * self.level:g}% bands\n{self.factors.round(3)}\n\n"
            f"Cumulative default probability, %\n{(100 * self.default_curve).round(4)}"
        )


def make_forecast(
    chain: Chain,
    future: Future,
    factors_of: Callable[[FloatArray], FloatArray],
    names: list[str],
    steps: int,
    level: float,
) -> Forecast:
    """Summarise the next periods over all paths. The chain has one step for each period."""
    cycle, scale, states = future.cycle, chain.scale, chain.states
    tails = [(1 - level) / 2, (1 + level) / 2]
    labels = cycle.grid.labels(cycle.last + 1 + np.arange(steps))
    medians = map(factors_of, cycle.log_paths(future.scenario, repeat(np.zeros(1))))
    drawn = map(factors_of, cycle.log_paths(future.scenario, even_normals()))
    stopped_steps = chain.first_defaults().paths().all_steps()
    factors, single, cumulative, curves = [], {}, {}, []
    product = first_default = np.eye(states.n)[None]
    with one_thread():
        for label, step in zip(labels, chain.all_steps(), strict=False):
            (matrices,) = step.matrices()
            product = product @ matrices
            if states.cures:
                first_default = first_default @ next(stopped_steps).matrices()[0]
            else:
                first_default = product
            factors.append([*next(medians)[0], *np.quantile(next(drawn), tails, axis=0).T.ravel()])
            single[label] = labelled(matrices.mean(axis=0).clip(max=1.0), scale)
            cumulative[label] = labelled(product.mean(axis=0).clip(max=1.0), scale)
            defaults = first_default[:, states.ratings, states.default].clip(max=1.0)
            curves.append([defaults.mean(axis=0), *np.quantile(defaults, tails, axis=0)])
    columns = [*names, *(f"{name}_{side}" for name in names for side in ("lower", "upper"))]
    years = np.arange(1, steps + 1) * cycle.grid.step / 12
    mean, lower, upper = (
        label_curve(curve, scale, years) for curve in np.transpose(curves, (1, 2, 0))
    )
    return Forecast(
        pd.DataFrame(factors, labels, columns), single, cumulative, mean, lower, upper, level, scale
    )


def with_bands_of(forecast: Forecast, wider: Forecast) -> Forecast:
    """One forecast's medians and means, within bands that hold another's too."""
    factors = forecast.factors.copy()
    for side, outer in (("_lower", np.minimum), ("_upper", np.maximum)):
        side_columns = factors.columns[factors.columns.str.endswith(side)]
        factors[side_columns] = outer(factors[side_columns], wider.factors[side_columns])
    return replace(
        forecast,
        factors=factors,
        default_curve_lower=np.minimum(forecast.default_curve_lower, wider.default_curve_lower),
        default_curve_upper=np.maximum(forecast.default_curve_upper, wider.default_curve_upper),
    )
