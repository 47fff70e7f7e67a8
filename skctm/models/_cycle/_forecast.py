"""A forecast: the next periods' factors and matrices, with bands over the paths of the cycle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Label, as_html, one_thread
from skctm.base import Chain, label_curve
from skctm.models._cycle._paths import Future, even_normals
from skctm.scale import RatingScale, labelled


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """The result of a cycle model's `forecast`. Each band holds the share `level` of the paths.

    Examples
    --------
    >>> from skctm import TimeVaryingTDST
    >>> from skctm.datasets import make_panel
    >>> TimeVaryingTDST().fit(make_panel(random_state=0)).forecast(2).default_curve.shape
    (7, 2)
    """

    factors: pd.DataFrame
    transition_matrices: dict[Label, pd.DataFrame]
    cumulative_matrices: dict[Label, pd.DataFrame]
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


class _Band(NamedTuple):
    """A mean over the paths, with a lower and an upper quantile."""

    mean: FloatArray
    lower: FloatArray
    upper: FloatArray


def make_forecast(
    chain: Chain,
    future: Future,
    factors_of: Callable[[FloatArray], FloatArray],
    names: list[str],
    steps: int,
    level: float,
) -> Forecast:
    """Summarise the next `steps` periods over all paths of the cycle.

    `chain` must have one step for each period. `factors_of` converts values on the autoregression's
    scale to the factors, which are called `names`.
    """
    cycle = future.cycle
    scale = chain.scale
    states = chain.states
    tails = [(1 - level) / 2, (1 + level) / 2]
    labels = cycle.grid.labels(cycle.last + 1 + np.arange(steps))

    transition_matrices = {}
    cumulative_matrices = {}
    default_bands = []
    stopped_steps = chain.first_defaults().paths().all_steps()
    start = chain.today_inside  # from × inner state
    product = start[None]
    stopped_product = product  # the same if default absorbed, which gives first defaults
    with one_thread():
        for label, step in zip(labels, chain.all_steps(), strict=False):
            (matrices,) = step.matrices()
            product = product @ matrices
            if states.cures:
                stopped_product = stopped_product @ next(stopped_steps).matrices()[0]
            else:
                stopped_product = product
            transition_matrices[label] = _labelled(start @ matrices.mean(axis=0), chain)
            cumulative_matrices[label] = _labelled(product.mean(axis=0), chain)
            defaults = stopped_product[:, states.ratings, -1].clip(max=1.0)  # default is last
            lower, upper = np.quantile(defaults, tails, axis=0)
            default_bands.append(_Band(defaults.mean(axis=0), lower, upper))
        factors = _factor_bands(future, factors_of, names, labels, tails)

    years = np.arange(1, steps + 1) * cycle.grid.step / 12
    curves = _Band(*np.transpose(default_bands, (1, 2, 0)))  # each is rating × period
    return Forecast(
        factors=factors,
        transition_matrices=transition_matrices,
        cumulative_matrices=cumulative_matrices,
        default_curve=label_curve(curves.mean, scale, years),
        default_curve_lower=label_curve(curves.lower, scale, years),
        default_curve_upper=label_curve(curves.upper, scale, years),
        level=level,
        scale=scale,
    )


def with_bands_of(forecast: Forecast, wider: Forecast) -> Forecast:
    """Return `forecast` with its bands widened to cover the bands of `wider`."""
    factors = forecast.factors.copy()
    lower = factors.columns[factors.columns.str.endswith("_lower")]
    upper = factors.columns[factors.columns.str.endswith("_upper")]
    factors[lower] = np.minimum(factors[lower], wider.factors[lower])
    factors[upper] = np.maximum(factors[upper], wider.factors[upper])
    return replace(
        forecast,
        factors=factors,
        default_curve_lower=np.minimum(forecast.default_curve_lower, wider.default_curve_lower),
        default_curve_upper=np.maximum(forecast.default_curve_upper, wider.default_curve_upper),
    )


def _labelled(by_inner_state: FloatArray, chain: Chain) -> pd.DataFrame:
    """Sum a from × inner state matrix into the scale's states, capping rounding errors at 1."""
    return labelled((by_inner_state @ chain.shown).clip(max=1.0), chain.scale)


def _factor_bands(
    future: Future,
    factors_of: Callable[[FloatArray], FloatArray],
    names: list[str],
    labels: pd.Index,
    tails: list[float],
) -> pd.DataFrame:
    """Tabulate by period the factors' medians, and then the two ends of each factor's band.

    The median is the path without shocks. `tails` holds the levels of the two quantiles.
    """
    no_shocks = repeat(np.zeros(1))
    median_path = future.cycle.log_paths(future.scenario, no_shocks)
    all_paths = future.cycle.log_paths(future.scenario, even_normals())
    rows = []
    for median_logs, logs in islice(zip(median_path, all_paths, strict=False), len(labels)):
        medians = factors_of(median_logs)[0]
        bands = np.quantile(factors_of(logs), tails, axis=0).T
        rows.append([*medians, *bands.ravel()])
    band_names = [f"{name}_{side}" for name in names for side in ("lower", "upper")]
    return pd.DataFrame(rows, index=labels, columns=[*names, *band_names])
