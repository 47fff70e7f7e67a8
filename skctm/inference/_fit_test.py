"""Whether the data could have come from the fitted model."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, Seed, as_rng, attempt_all, check_count, counted, warn
from skctm.base import unwrap
from skctm.exceptions import DataWarning, ModelWarning
from skctm.inference._deviance import conclude, deviances, length_classes
from skctm.inference._quantities import sized_counts
from skctm.inference._results import HypothesisTest
from skctm.matrix import off_diagonal
from skctm.models import CohortEstimator, GeneratorEstimator, ScaledTDST, TimeVaryingTDST
from skctm.preprocessing import Cells, Spells, TransitionCounts


def goodness_of_fit(
    model: Any, *, n_simulations: int = 999, random_state: Seed = 0, n_jobs: int | None = None
) -> HypothesisTest:
    """Test a fitted model against the saturated one, in which every move has its own chance.

    Event histories are compared by their moves, given the years at risk; other data by its pairs.
    With enough data every simple model is rejected, so read the cells as well as the p-value.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Fitted on histories, counts, or a matrix with `n_obs`.
    n_simulations : int, default=999
        The data sets to simulate and refit, where an expected count is below 5.
    random_state : int or Generator, default=0
        The seed of the simulations.
    n_jobs : int, optional
        The number of processes.

    Returns
    -------
    HypothesisTest
        `statistic`, `degrees_of_freedom`, `p_value`, the `method`, and the `cells`.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"), n_obs=20_000)
    >>> goodness_of_fit(model, n_simulations=19).p_value
    0.05
    """
    model, n_simulations = unwrap(model)[0], check_count("n_simulations", n_simulations)
    check_is_fitted(model)
    counts = sized_counts(model)
    on_pairs = (
        isinstance(model, CohortEstimator | ScaledTDST) or getattr(model, "method", "mle") != "mle"
    )
    if on_pairs:
        cells = counts._known()
        if isinstance(model, CohortEstimator):
            cells = cells.take(cells.length == model.period_)
        counts = replace(counts, _cells=cells, _spells=None)
        with warnings.catch_warnings():  # the model's own fit has warned of the data already
            warnings.simplefilter("ignore", DataWarning)
            model = model._refit(counts)
    observed, expected = _compare(model)

    def simulate() -> FloatArray:
        seeds = as_rng(random_state).integers(2**63, size=(n_simulations, 1)).tolist()
        attempts = attempt_all(
            partial(_simulated_statistic, model), seeds, n_simulations, n_jobs, "simulations"
        )
        errors = [own.error for own in attempts if own.error]
        if len(errors) == n_simulations:
            raise ValueError(f"Every simulated refit failed. The first: {errors[0]}")
        if errors:
            warn(
                f"{counted(len(errors), 'simulated refit')} failed. The first: {errors[0]}",
                ModelWarning,
            )
        return np.array([own.result for own in attempts if not own.error])

    states = model.states_
    index = pd.MultiIndex.from_product(
        [range(len(observed)), states, states], names=["group", "from", "to"]
    )
    table = pd.DataFrame({"observed": observed.ravel(), "expected": expected.ravel()}, index)
    if len(observed) == 1:
        table = table.droplevel("group")
    elif isinstance(model, TimeVaryingTDST) and counts._grid is not None:
        labels = counts._grid.labels(np.unique(counts._known().period))
        table.index = index.set_levels(labels, level="group").rename("period", level="group")
    pooled = (
        counts._spells is None
        and len(_rows(counts._known())[0].weight) > expected.any(axis=2).sum()
    )
    null = f"the data comes from this {type(model).__name__}"
    freedom = int(expected.any(axis=2).sum()) * (len(states) - 1) - _n_parameters(model)
    return conclude(null, table, freedom, simulate, pooled=pooled)


def _n_parameters(model: Any) -> int:
    """The parameters that were free to follow the data; a rate stuck at 0 in a matrix was not."""
    if isinstance(model, CohortEstimator):
        return int(model._seen.any(axis=1).sum()) * (len(model.states_) - 1)
    if isinstance(model, TimeVaryingTDST):
        return int(
            model.factors_.count().sum()
            + (0 if model._frozen else model.estimator_.n_parameters_ - 1)
        )
    if isinstance(model, GeneratorEstimator) and model.counts_._spells is None:
        return int((model.generator_.to_numpy() > 0).sum())
    return int(model.n_parameters_)


def _compare(model: Any) -> tuple[FloatArray, FloatArray]:
    """The observed and expected counts, as group × from × to."""
    counts, n = model.counts_, len(model.states_)
    if counts._spells is not None:
        rates = off_diagonal(model.generator_.to_numpy())
        return counts._spells.moves.sum(axis=0)[None], rates[None] * counts._spells.years.sum(
            axis=0
        )[:, None]
    cells = counts._known()
    group = length_classes(cells.length)
    if isinstance(model, TimeVaryingTDST):
        group = np.unique(cells.period, return_inverse=True)[1]
    observed, expected = np.zeros((2, group.max() + 1, n, n))
    np.add.at(observed, (group, cells.origin, cells.target), cells.weight)
    np.add.at(
        expected,
        (group, cells.origin),
        cells.weight[:, None] * model._score_pairs(counts, None).probabilities,
    )
    return observed, expected


def _rows(cells: Cells) -> tuple[Cells, Any]:
    """One cell for each start that pairs share, with their total weight, and its first position."""
    starts = np.column_stack([cells.origin, cells.length, cells.period, cells.group])
    _, first, which = np.unique(starts, axis=0, return_index=True, return_inverse=True)
    return cells.take(first)._replace(
        weight=np.bincount(which.ravel(), cells.weight).astype(float)
    ), first


def _simulated_statistic(model: Any, seed: int) -> float:
    rng, counts = np.random.default_rng(seed), model.counts_
    simulated: TransitionCounts
    if counts._spells is not None:
        moves, years = (
            rng.poisson(_compare(model)[1]).astype(float),
            counts._spells.years.sum(axis=0),
        )
        simulated = replace(counts, _spells=Spells(np.array([0]), moves, years[None]))
    else:
        rows, first = _rows(counts._known())
        sizes = np.floor(rows.weight + rng.random(len(first))).astype(np.int64)
        drawn = rng.multinomial(sizes, model._score_pairs(counts, None).probabilities[first])
        row, target = np.nonzero(drawn)
        cells = rows.take(row)._replace(target=target, weight=drawn[row, target].astype(float))
        simulated = replace(counts, _cells=cells)
    return float(deviances(*_compare(model._refit(simulated))).sum())
