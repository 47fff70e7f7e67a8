"""Intervals from refits on resampled issuers or periods."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline

from skctm._utils import (
    FloatArray,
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
from skctm.preprocessing import in_memory


def bootstrap(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    of: str = "transition_matrix",
    t: Any = None,
    level: float = 0.95,
    n_resamples: int = 1000,
    by: str = "id",
    sample_weight: Any = None,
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
        carry the credit cycle. Their resamples are spread further for its persistence.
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
    level, n_resamples = check_level(level), check_count("n_resamples", n_resamples, 2)
    X = in_memory(X)
    weight = None if sample_weight is None else check_weights(sample_weight, len(X))
    name = (
        f"{model.steps[-1][0]}__sample_weight" if isinstance(model, Pipeline) else "sample_weight"
    )
    fitted = clone(model).fit(X, y, **({} if weight is None else {name: weight}))
    inner, seen = unwrap(fitted, X, quotes=True)
    if "id" in getattr(X, "columns", ()) and "id" not in seen.columns:  # a step dropped it
        seen = seen.assign(id=X["id"].to_numpy())
    estimate = quantity(inner, of, t)
    with collect_warnings(DataWarning):  # the fit above has warned of the data already
        resampler = (
            by_issuer(inner, seen, y, weight) if by == "id" else by_period(inner, seen, weight)
        )
    if resampler.n_units < 2:
        raise ValueError(f"X has only one {by}, so there is nothing to resample.")
    rng = as_rng(random_state)
    seeds = rng.integers(2**63, size=(n_resamples, 1)).tolist()
    job = partial(_one_resample, resampler, of, t, estimate)
    attempts = attempt_all(job, seeds, n_resamples, n_jobs, "bootstrap")
    failures = pd.Series(
        {i: attempt.error for i, attempt in enumerate(attempts) if attempt.error}, dtype=object
    )
    if len(failures) > n_resamples - 2:
        raise ValueError(f"The refits failed. The first: {failures.iloc[0]}")
    if len(failures):
        warn(
            f"{counted(len(failures), 'refit')} of {n_resamples:,} failed and were left out, which "
            f"may narrow the intervals; see failures. The first: {failures.iloc[0]}",
            ModelWarning,
        )
    kept = {i: attempt.result for i, attempt in enumerate(attempts) if not attempt.error}
    columns = estimate.index if estimate.ndim == 1 else pd.MultiIndex.from_product(estimate.axes)
    samples = pd.DataFrame(list(kept.values()), pd.Index(list(kept), name="resample"), columns)
    method = f"{len(samples):,} resamples by {by}, {len(failures):,} more failed"
    if resampler.years is not None:
        samples[:] = _persistent(samples.to_numpy(), resampler, (of, t, estimate), rng, n_jobs)
        method += "; widened for persistence"
    tails = samples.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
    return Bootstrap(
        estimate,
        shaped_like(estimate, tails[0]),
        shaped_like(estimate, tails[1]),
        level,
        method,
        samples,
        failures,
    )


def _persistent(
    samples: FloatArray,
    resampler: Resampler,
    asked: tuple[str, Any, Any],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> FloatArray:
    """Resamples by period, spread as far as the persistence of the periods calls for."""
    (of, _, estimate), n, years = asked, resampler.n_units, resampler.years
    assert years is not None
    tasks = ((1.0 * (np.arange(n) != unit),) for unit in range(n))
    attempts = attempt_all(partial(_refitted, resampler, *asked), tasks, n, n_jobs, "periods")
    left_out = np.array(
        [np.nan * samples[0] if attempt.error else attempt.result for attempt in attempts]
    )
    positive: Any = ~(np.vstack([samples, left_out, np.ravel(estimate)]) <= 0).any(axis=0)
    positive |= of == "generator" and np.ravel(estimate) > 0
    ratios = widening(left_out, years, len(samples), rng)
    return widened(samples, estimate.to_numpy(), ratios, of, positive)


def _one_resample(resampler: Resampler, of: str, t: Any, estimate: Any, seed: int) -> FloatArray:
    n = resampler.n_units
    draws = np.bincount(np.random.default_rng(seed).integers(n, size=n), minlength=n)
    return _refitted(resampler, of, t, estimate, draws.astype(float))


def _refitted(
    resampler: Resampler, of: str, t: Any, estimate: Any, draws: FloatArray
) -> FloatArray:
    with as_part(), collect_warnings(ConvergenceWarning) as unconverged:
        model = resampler.refit(draws)
    if unconverged:
        raise ConvergenceWarning(unconverged[0].message)
    found = quantity(model, of, t)
    if of != "parameters" and not found.columns.equals(estimate.columns):
        raise ValueError("The resample was read on another scale. Give the model a scale=.")
    if not found.index.equals(estimate.index):
        found = found.reindex(estimate.index)
    values = found.to_numpy(copy=True)
    # A rating that was not drawn stays put, which is no estimate of its row.
    values[found.index.get_level_values(0).isin(getattr(model, "empty_ratings_", []))] = np.nan
    return np.asarray(values.ravel())
