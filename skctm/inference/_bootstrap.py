"""Intervals from refits on resampled issuers or periods.

A *unit* is what is drawn: an issuer or a period. In an array's axes, *estimate* runs over the
numbers of the quantity asked for, flattened.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline

from skctm._utils import (
    FloatArray,
    Model,
    Numbers,
    Seed,
    as_rng,
    attempt_all,
    check_choice,
    check_count,
    check_level,
    check_weights,
    collect_warnings,
    counted,
    warn,
)
from skctm.base import as_part, unwrap
from skctm.exceptions import DataWarning, ModelWarning
from skctm.inference._persistence import widened, widening
from skctm.inference._quantities import QUANTITIES, quantity, shaped_like
from skctm.inference._resampling import Resampler, by_issuer, by_period
from skctm.inference._results import Bootstrap
from skctm.preprocessing import PanelLike, in_memory

_FEWEST_TO_VARY = 2  # units to draw from, or resamples to compare
_N_SEEDS = 2**63  # all that fit in a signed 64-bit integer


class _Target(NamedTuple):
    """The quantity that was asked for, and its estimate from all the data."""

    of: str
    t: Numbers | None
    estimate: pd.DataFrame | pd.Series


def bootstrap(
    model: Model,
    X: PanelLike,
    y: Numbers | None = None,
    *,
    of: str = "transition_matrix",
    t: Numbers | None = None,
    level: float = 0.95,
    n_resamples: int = 1000,
    by: str = "id",
    sample_weight: Numbers | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Give percentile intervals from refits on resampled data.

    A move that was never seen is in no resample either, so for such moves under the cohort and
    generator estimators, use `confidence_intervals`.

    Parameters
    ----------
    model : estimator, pipeline or search
        It is cloned. A pipeline's earlier steps, and a search's choice, are fitted once on all of
        `X`.
    X : DataFrame or TransitionCounts
        What the model fits. Counts must be kept by period.
    y : array-like, optional
        The quotes, for `RiskNeutralTDST`.
    of, t, level
        As in `confidence_intervals`.
    n_resamples : int, default=1000
        The number of refits.
    by : {"id", "period"}, default="id"
        Draw whole issuers, or whole periods: years, unless the model has a `freq`. Only periods
        carry the credit cycle. Intervals by period are widened, because successive periods are
        correlated.
    sample_weight : array-like, optional
        A weight for each row.
    random_state : int or Generator, optional
        Makes the result repeatable, with any `n_jobs`.
    n_jobs : int, optional
        The number of processes.

    Returns
    -------
    Bootstrap
        `estimate`, `lower` and `upper`; the `samples`; and `n_failed` refits, with their
        `failures`.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> panel = make_panel(random_state=0)
    >>> result = bootstrap(TDSTEstimator(), panel, of="default_curve", t=5, n_resamples=50)
    >>> bool((result.lower < result.upper).all(axis=None))
    True
    """
    check_choice("by", by, ("id", "period"))
    check_choice("of", of, QUANTITIES)
    level = check_level(level)
    n_resamples = check_count("n_resamples", n_resamples, _FEWEST_TO_VARY)
    data = in_memory(X)
    weight = None if sample_weight is None else check_weights(sample_weight, len(data))

    fitted, data = _fit_once(model, data, y, weight)
    target = _Target(of, t, quantity(fitted, of, t))
    with collect_warnings(DataWarning):  # the fit above has warned of the data already
        if by == "id":
            resampler = by_issuer(fitted, data, y, weight)
        else:
            resampler = by_period(fitted, data, weight)
    if resampler.n_units < _FEWEST_TO_VARY:
        raise ValueError(f"X has only one {by}, so there is nothing to resample.")

    rng = as_rng(random_state)
    samples, failures = _resample(resampler, target, n_resamples, rng, n_jobs)
    method = f"{len(samples):,} resamples by {by}, {len(failures):,} more failed"
    if resampler.years is not None:
        samples[:] = _widened_for_persistence(samples.to_numpy(), resampler, target, rng, n_jobs)
        method += "; widened for persistence"

    lower, upper = samples.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
    return Bootstrap(
        estimate=target.estimate,
        lower=shaped_like(target.estimate, lower),
        upper=shaped_like(target.estimate, upper),
        level=level,
        method=method,
        samples=samples,
        failures=failures,
    )


def _fit_once(
    model: Model, X: pd.DataFrame, y: Numbers | None, weight: FloatArray | None
) -> tuple[Model, pd.DataFrame]:
    """Fit a clone on all the data.

    Return the fitted model inside any pipeline or search, and the data as that model saw it.
    """
    fit_arguments = {}
    if weight is not None:
        prefix = f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
        fit_arguments[f"{prefix}sample_weight"] = weight
    fitted = clone(model).fit(X, y, **fit_arguments)
    inner_model, inner_X = unwrap(fitted, X, quotes=True)
    if "id" in getattr(X, "columns", ()) and "id" not in inner_X.columns:  # a step dropped it
        inner_X = inner_X.assign(id=X["id"].to_numpy())
    return inner_model, inner_X


def _resample(
    resampler: Resampler,
    target: _Target,
    n_resamples: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Refit on `n_resamples` resamples.

    Return the values of the refits that succeeded, as resample × estimate, and the errors of those
    that failed, by resample number.
    """
    seeds = rng.integers(_N_SEEDS, size=(n_resamples, 1)).tolist()
    job = partial(_one_resample, resampler, target)
    attempts = attempt_all(job, seeds, n_resamples, n_jobs, "bootstrap")
    errors = {i: attempt.error for i, attempt in enumerate(attempts) if attempt.error}
    results = {i: attempt.result for i, attempt in enumerate(attempts) if not attempt.error}

    failures = pd.Series(errors, dtype=object)
    if len(results) < _FEWEST_TO_VARY:
        raise ValueError(f"The refits failed. The first: {failures.iloc[0]}")
    if errors:
        warn(
            f"{counted(len(failures), 'refit')} of {n_resamples:,} failed and were left out, which "
            f"may narrow the intervals; see failures. The first: {failures.iloc[0]}",
            ModelWarning,
        )
    estimate = target.estimate
    index = pd.Index(list(results), name="resample")
    columns = estimate.index if estimate.ndim == 1 else pd.MultiIndex.from_product(estimate.axes)
    return pd.DataFrame(list(results.values()), index, columns), failures


def _widened_for_persistence(
    samples: FloatArray,
    resampler: Resampler,
    target: _Target,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> FloatArray:
    """Spread `samples` (resample × estimate) to allow for correlation between periods."""
    assert resampler.years is not None
    left_out = _without_each_period(resampler, target, n_jobs)
    estimate = target.estimate.to_numpy()
    all_values = np.vstack([samples, left_out, estimate.ravel()])
    is_positive = np.asarray(~(all_values <= 0).any(axis=0))
    if target.of == "generator":  # a rate stays positive, even if some resample lacks its move
        is_positive |= estimate.ravel() > 0
    ratios = widening(left_out, resampler.years, len(samples), rng)
    return widened(samples, estimate, ratios, target.of, is_positive)


def _without_each_period(resampler: Resampler, target: _Target, n_jobs: int | None) -> FloatArray:
    """Period × estimate: the values with one period left out, or NaN where that refit fails."""
    n_periods = resampler.n_units
    periods = np.arange(n_periods)
    tasks = (((periods != period).astype(float),) for period in periods)
    job = partial(_refitted_values, resampler, target)
    attempts = attempt_all(job, tasks, n_periods, n_jobs, "periods")
    unknown = np.full(target.estimate.size, np.nan)
    return np.array([unknown if attempt.error else attempt.result for attempt in attempts])


def _one_resample(resampler: Resampler, target: _Target, seed: int) -> FloatArray:
    """Draw as many units as there are, with replacement, and return the refit's values."""
    n_units = resampler.n_units
    drawn_units = np.random.default_rng(seed).integers(n_units, size=n_units)
    times_drawn = np.bincount(drawn_units, minlength=n_units)
    return _refitted_values(resampler, target, times_drawn.astype(float))


def _refitted_values(resampler: Resampler, target: _Target, times_drawn: FloatArray) -> FloatArray:
    """Refit with each unit counted `times_drawn` times, and return the quantity's values.

    They are flattened in the estimate's order. A refit that does not converge raises.
    """
    with as_part(), collect_warnings(ConvergenceWarning) as unconverged:
        model = resampler.refit(times_drawn)
    if unconverged:
        raise ConvergenceWarning(unconverged[0].message)
    refitted = quantity(model, target.of, target.t)
    if target.of != "parameters" and not refitted.columns.equals(target.estimate.columns):
        raise ValueError("The resample was read on another scale. Give the model a scale=.")
    if not refitted.index.equals(target.estimate.index):
        refitted = refitted.reindex(target.estimate.index)
    values = refitted.to_numpy(copy=True)
    # A rating that was not drawn stays put, which is no estimate of its row.
    empty_ratings = getattr(model, "empty_ratings_", [])
    values[refitted.index.get_level_values(0).isin(empty_ratings)] = np.nan
    return np.asarray(values.ravel())
