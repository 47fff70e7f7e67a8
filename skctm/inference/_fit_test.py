"""Whether the data could have come from the fitted model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    FloatArray,
    IntArray,
    Model,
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

# The methods in which a user's subclass may add steps of its own.
_STEPS = ("fit", "fit_counts", "transition_matrices", "predict_proba")
_N_SEEDS = 2**63  # all that fit in a signed 64-bit integer


class _Comparison(NamedTuple):
    """The observed counts and those that the model expects, each as group × from × to."""

    observed: FloatArray
    expected: FloatArray
    prediction: FloatArray
    """What to simulate from: each pair's probabilities or, for events, the expected moves."""


def goodness_of_fit(
    model: Model, *, n_simulations: int = 999, random_state: Seed = 0, n_jobs: int | None = None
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
    model, _ = unwrap(model)
    n_simulations = check_count("n_simulations", n_simulations)
    check_is_fitted(model)
    data = sized_observations(model)
    # A user's own steps would be applied again in each refit, and so hide their own misfit.
    can_refit = takes_counts(model) and not alters(model, *_STEPS)
    on_pairs = model.fits_pairs or data.sampling == "reviews"
    if on_pairs or not can_refit:
        data = data.only(_pairs_to_test(model, data))
    if on_pairs and can_refit:
        with collect_warnings(DataWarning):  # the model's own fit has warned of the data already
            model = refit(model, data)
    comparison = _compare(model, data)

    def simulate() -> FloatArray:
        job = partial(_simulated_statistic, model, can_refit, data, comparison.prediction)
        return _run_simulations(job, n_simulations, random_state, n_jobs)

    cells = _labelled_cells(comparison, model, data)
    # Each row of counts has one constraint, its total.
    n_rows = int(comparison.expected.any(axis=2).sum())
    freedom = n_rows * (data.states.n - 1) - model.degrees_of_freedom()
    pooled = data.spells is None and len(_distinct_starts(data.known)[0].weight) > n_rows
    null = f"the data comes from this {type(model).__name__}"
    return conclude(null, cells, freedom, simulate, pooled=pooled)


def _pairs_to_test(model: Model, data: Observations) -> Cells:
    """The known pairs or, for a model of one period, those of about that length."""
    pairs = data.known
    declaration = declared(model)
    if declaration.fits_whole_periods:
        return pairs.take(is_about(pairs.length, declaration.period))
    return pairs


def _compare(model: Model, data: Observations) -> _Comparison:
    """Tabulate the observed counts and the model's expected counts.

    Events are compared by their moves, in one group. Pairs are grouped by period if the model
    follows a credit cycle, and otherwise by length.
    """
    spells = data.spells
    if spells is not None:
        rates = off_diagonal(model.generator_.to_numpy())
        years_at_risk = spells.years.sum(axis=0)
        expected_moves = (rates * years_at_risk[:, None])[None]
        return _Comparison(spells.moves.sum(axis=0)[None], expected_moves, expected_moves)

    pairs = data.known
    group = length_classes(pairs.length)
    if declared(model).follows_cycle:
        _, group = np.unique(pairs.period, return_inverse=True)
    probabilities = score_pairs(model, TransitionCounts(data)).probabilities
    observed = np.zeros((group.max() + 1, data.states.n, data.states.n))
    np.add.at(observed, (group, pairs.origin, pairs.target), pairs.weight)
    expected = np.zeros_like(observed)
    np.add.at(expected, (group, pairs.origin), pairs.weight[:, None] * probabilities)
    return _Comparison(observed, expected, probabilities)


def _labelled_cells(comparison: _Comparison, model: Model, data: Observations) -> pd.DataFrame:
    """A row for each count, labelled by its move, and by its group if there are several."""
    states = list(data.scale.states)
    n_groups = len(comparison.observed)
    index = pd.MultiIndex.from_product(
        [range(n_groups), states, states], names=["group", "from", "to"]
    )
    counts = {"observed": comparison.observed.ravel(), "expected": comparison.expected.ravel()}
    cells = pd.DataFrame(counts, index)
    if n_groups == 1:
        return cells.droplevel("group")
    if declared(model).follows_cycle:
        periods = data.require_periods().labels(np.unique(data.known.period))
        cells.index = index.set_levels(periods, level="group").rename("period", level="group")
    return cells


def _distinct_starts(pairs: Cells) -> tuple[Cells, IntArray]:
    """Merge the pairs that differ only in their target.

    Return a cell for each distinct origin, length, period and group, with the total weight; and the
    position in `pairs` of the first pair of each.
    """
    starts = np.column_stack([pairs.origin, pairs.length, pairs.period, pairs.group])
    _, first, start_of_pair = np.unique(starts, axis=0, return_index=True, return_inverse=True)
    weight = np.bincount(start_of_pair.ravel(), pairs.weight).astype(float)
    return pairs.take(first)._replace(weight=weight), first


def _run_simulations(
    job: Callable[[int], float], n_simulations: int, random_state: Seed, n_jobs: int | None
) -> FloatArray:
    """Run `job` with `n_simulations` seeds, and return the statistics of the runs that succeed."""
    seeds = as_rng(random_state).integers(_N_SEEDS, size=(n_simulations, 1)).tolist()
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


def _simulated_statistic(
    model: Model, can_refit: bool, data: Observations, prediction: FloatArray, seed: int
) -> float:
    """The statistic of one data set that is drawn from the model."""
    rng = np.random.default_rng(seed)
    if data.spells is not None:
        spells = _simulated_spells(data.spells, prediction, rng)
        simulated = replace(data, blocks=data.blocks | {"time at risk": spells})
    else:
        simulated = data.only(_simulated_pairs(data.known, prediction, rng))
    fitted = refit(model, simulated) if can_refit else model
    comparison = _compare(fitted, simulated)
    return float(deviances(comparison.observed, comparison.expected).sum())


def _simulated_spells(
    spells: Spells, expected_moves: FloatArray, rng: np.random.Generator
) -> Spells:
    """Draw Poisson numbers of moves, keeping the observed years at risk, all as one period."""
    moves = rng.poisson(expected_moves).astype(float)
    years = spells.years.sum(axis=0)[None]
    return Spells(np.array([0]), moves, years)


def _simulated_pairs(pairs: Cells, probabilities: FloatArray, rng: np.random.Generator) -> Cells:
    """Draw new targets for the pairs from `probabilities`, which is pair × target state."""
    starts, first = _distinct_starts(pairs)
    # Rounding up or down at random keeps the mean of a weight that is not whole.
    sizes = np.floor(starts.weight + rng.random(len(first))).astype(np.int64)
    counts = rng.multinomial(sizes, probabilities[first])
    start, target = np.nonzero(counts)
    weight = counts[start, target].astype(float)
    return starts.take(start)._replace(target=target, weight=weight)
