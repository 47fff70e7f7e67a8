"""Whether the data could have come from the fitted model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    FloatArray,
    Seed,
    as_rng,
    attempt_all,
    check_count,
    collect_warnings,
    counted,
    warn,
)
from skctm.base import (
    alters,
    declared,
    refit,
    score_pairs,
    sized_observations,
    takes_counts,
    unwrap,
)
from skctm.exceptions import DataWarning, ModelWarning
from skctm.inference._deviance import conclude, deviances, length_classes
from skctm.inference._results import HypothesisTest
from skctm.matrix import off_diagonal
from skctm.preprocessing import Cells, Observations, Spells, TransitionCounts, is_about

_STEPS = ("fit", "fit_counts", "transition_matrices", "predict_proba")


def goodness_of_fit(
    model: Any, *, n_simulations: int = 999, random_state: Seed = 0, n_jobs: int | None = None
) -> HypothesisTest:
    """Test a fitted model against the saturated one, in which every move has its own chance.

    Event histories are compared by their moves, given the years at risk; other data by its pairs.
    With enough data every simple model is rejected, so read the cells as well as the p-value.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Fitted on histories, counts, or a matrix with `n_obs`. A model of your own is not refitted
        in the simulations, which makes their p-value err on the high side.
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
    data = sized_observations(model)
    # A user's own steps would be applied again in each refit, and so hide their own misfit.
    refits = takes_counts(model) and not alters(model, *_STEPS)
    on_pairs = model.fits_pairs or data.sampling == "reviews"
    if on_pairs or not refits:
        cells = data.known
        if (facts := declared(model)).fits_whole_periods:
            cells = cells.take(is_about(cells.length, facts.period))
        data = data.only(cells)
    if on_pairs and refits:
        with collect_warnings(DataWarning):  # the model's own fit has warned of the data already
            model = refit(model, data)
    observed, expected, chances = _compare(model, data)

    def simulate() -> FloatArray:
        seeds = as_rng(random_state).integers(2**63, size=(n_simulations, 1)).tolist()
        job = partial(_simulated_statistic, model, refits, data, chances)
        attempts = attempt_all(job, seeds, n_simulations, n_jobs, "simulations")
        errors = [attempt.error for attempt in attempts if attempt.error]
        if len(errors) == n_simulations:
            raise ValueError(f"Every simulated refit failed. The first: {errors[0]}")
        if errors:
            warn(
                f"{counted(len(errors), 'simulated refit')} failed. The first: {errors[0]}",
                ModelWarning,
            )
        return np.array([attempt.result for attempt in attempts if not attempt.error])

    states = list(data.scale.states)
    index = pd.MultiIndex.from_product(
        [range(len(observed)), states, states], names=["group", "from", "to"]
    )
    table = pd.DataFrame({"observed": observed.ravel(), "expected": expected.ravel()}, index)
    if len(observed) == 1:
        table = table.droplevel("group")
    elif declared(model).follows_cycle:
        labels = data.require_periods().labels(np.unique(data.known.period))
        table.index = index.set_levels(labels, level="group").rename("period", level="group")
    n_rows = int(expected.any(axis=2).sum())
    pooled = data.spells is None and len(_rows(data.known)[0].weight) > n_rows
    null = f"the data comes from this {type(model).__name__}"
    freedom = n_rows * (len(states) - 1) - model.degrees_of_freedom()
    return conclude(null, table, freedom, simulate, pooled=pooled)


def _rows(cells: Cells) -> tuple[Cells, Any]:
    """One cell for each start that pairs share, with their total weight, and its first position."""
    starts = np.column_stack([cells.origin, cells.length, cells.period, cells.group])
    _, first, which = np.unique(starts, axis=0, return_index=True, return_inverse=True)
    return cells.take(first)._replace(
        weight=np.bincount(which.ravel(), cells.weight).astype(float)
    ), first


def _compare(model: Any, data: Observations) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Observed and expected counts, as group × from × to; and what to simulate new ones from."""
    if (spells := data.spells) is not None:
        means = off_diagonal(model.generator_.to_numpy()) * spells.years.sum(axis=0)[:, None]
        return spells.moves.sum(axis=0)[None], means[None], means[None]
    cells, n = data.known, data.states.n
    group = length_classes(cells.length)
    if declared(model).follows_cycle:
        group = np.unique(cells.period, return_inverse=True)[1]
    chances = score_pairs(model, TransitionCounts(data)).probabilities
    observed, expected = np.zeros((2, group.max() + 1, n, n))
    np.add.at(observed, (group, cells.origin, cells.target), cells.weight)
    np.add.at(expected, (group, cells.origin), cells.weight[:, None] * chances)
    return observed, expected, chances


def _simulated_statistic(
    model: Any, refits: bool, data: Observations, chances: FloatArray, seed: int
) -> float:
    rng = np.random.default_rng(seed)
    if (spells := data.spells) is not None:
        moves, years = rng.poisson(chances).astype(float), spells.years.sum(axis=0)[None]
        blocks = data.blocks | {"time at risk": Spells(np.array([0]), moves, years)}
        simulated = replace(data, blocks=blocks)
    else:
        rows, first = _rows(data.known)
        sizes = np.floor(rows.weight + rng.random(len(first))).astype(np.int64)
        drawn = rng.multinomial(sizes, chances[first])
        row, target = np.nonzero(drawn)
        weight = drawn[row, target].astype(float)
        simulated = data.only(rows.take(row)._replace(target=target, weight=weight))
    fitted = refit(model, simulated) if refits else model
    return float(deviances(*_compare(fitted, simulated)[:2]).sum())
