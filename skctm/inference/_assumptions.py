"""Tests of the two assumptions behind every static model: no memory, and no cycle.

Within each rating, outcomes are pooled into up, same, down, default and exit, since a full table's
empty cells would drown the evidence.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import random_table

from skctm._utils import FloatArray, IntArray, NotApplicableError, Seed, as_rng, check_count
from skctm.inference._deviance import conclude, deviances, length_classes
from skctm.inference._results import HypothesisTest
from skctm.preprocessing import (
    Observations,
    ObservationScheme,
    count_transitions,
    observations_of,
    require_pairs,
)
from skctm.scale import ScaleLike

_OUTCOMES = ["up", "same", "down", "default", "exit"]


def markov_test(
    X: Any,
    *,
    freq: str = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: Any = None,
    n_simulations: int = 9999,
    random_state: Seed = 0,
) -> HypothesisTest:
    """Test whether, given the rating, the last move in the past year says anything of the next.

    A credit cycle also makes moves follow one another, so read this beside `homogeneity_test`.

    Parameters
    ----------
    X : DataFrame
        A panel, or pairs with `last_move`.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period of the pairs.
    scale, sampling, end
        As in `skctm.preprocessing.make_transitions`.
    n_simulations : int, default=9999
        The tables with the same margins to draw, where an expected count is below 5.
    random_state : int or Generator, default=0
        The seed of the draws.

    Returns
    -------
    HypothesisTest
        `statistic`, `degrees_of_freedom`, `p_value`, the `method`, and the `cells`.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> markov_test(make_panel(random_state=0)).p_value > 0.05
    True
    """
    counts = count_transitions(
        X, scale=scale, sampling=sampling, end=end, freq=freq, covariates=["last_move"]
    )
    data = observations_of(counts)
    if data.covariates is None or "last_move" not in data.covariates:
        raise NotApplicableError(
            'These counts lack the last move. Count with covariates=["last_move"].'
        )
    move, moves = pd.factorize(data.covariates["last_move"].fillna("unknown"), sort=True)
    null, groups = "the last move does not matter", move[require_pairs(data.known).group]
    return _independence(null, data, groups, moves.rename("last_move"), n_simulations, random_state)


def homogeneity_test(
    X: Any,
    *,
    freq: str = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: Any = None,
    n_simulations: int = 9999,
    random_state: Seed = 0,
) -> HypothesisTest:
    """Test whether, given the rating, all periods have the same chances.

    Parameters
    ----------
    X : DataFrame or TransitionCounts
        A panel, pairs, or counts kept by period.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period.
    scale, sampling, end
        As in `skctm.preprocessing.make_transitions`.
    n_simulations : int, default=9999
        The tables with the same margins to draw, where an expected count is below 5.
    random_state : int or Generator, default=0
        The seed of the draws.

    Returns
    -------
    HypothesisTest
        `statistic`, `degrees_of_freedom`, `p_value`, the `method`, and the `cells`.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> homogeneity_test(make_panel(cycle=0.5, random_state=0)).p_value
    0.0001
    """
    counts = count_transitions(
        X, scale=scale, sampling=sampling, end=end, freq=freq, by_period=True
    )
    data = observations_of(counts)
    grid = data.require_periods()
    periods, groups = np.unique(require_pairs(data.known).period, return_inverse=True)
    labels = grid.labels(periods)
    return _independence("all periods are alike", data, groups, labels, n_simulations, random_state)


def _independence(
    null: str,
    data: Observations,
    groups: IntArray,
    labels: pd.Index,
    n_simulations: int,
    random_state: Seed,
) -> HypothesisTest:
    """Test whether outcomes depend on the group, within each rating and interval length."""
    cells, ratings = data.known, data.scale.states
    n_simulations = check_count("n_simulations", n_simulations)
    if not data.sized:
        raise NotApplicableError("These counts are shares of a row. Give the matrices' n_obs.")
    upgrades, downgrades, defaults = data.states.outcomes
    exits = data.states.moves & data.states.is_exit(np.arange(data.states.n))
    kinds = [exits, upgrades | data.states.sideways, downgrades, defaults]  # a cure counts as up
    outcome = np.select(kinds, [4, 0, 2, 3], 1)[cells.origin, cells.target]
    length = length_classes(cells.length)
    observed = np.zeros((length.max() + 1, len(ratings), len(labels), len(_OUTCOMES)))
    np.add.at(observed, (length, cells.origin, groups, outcome), cells.weight)
    strata = [
        stratum[stratum.any(axis=1)][:, stratum.any(axis=0)]
        for stratum in observed.reshape(-1, *observed.shape[2:])
    ]
    strata = [stratum for stratum in strata if min(stratum.shape) > 1]
    if not strata:
        raise NotApplicableError(
            f"No rating has both different outcomes and different values of {labels.name}, so "
            "there is nothing to test. Use more data, or a coarser scale."
        )

    def simulate() -> FloatArray:
        rng, totals = as_rng(random_state), np.zeros(n_simulations)
        for whole in (np.ceil(stratum - 1e-9).astype(np.int64) for stratum in strata):
            tables = random_table(whole.sum(axis=1), whole.sum(axis=0), seed=rng).rvs(n_simulations)
            totals += deviances(tables, _expected(whole)).sum(axis=(1, 2))
        return totals

    levels = [range(len(observed)), ratings, labels, _OUTCOMES]
    index = pd.MultiIndex.from_product(
        levels, names=["length class", "rating", labels.name, "outcome"]
    )
    table = pd.DataFrame(
        {"observed": observed.ravel(), "expected": _expected(observed).ravel()}, index
    )
    freedom = sum((stratum.shape[0] - 1) * (stratum.shape[1] - 1) for stratum in strata)
    return conclude(null, table.droplevel(0) if len(observed) == 1 else table, freedom, simulate)


def _expected(tables: Any) -> FloatArray:
    rows, columns = tables.sum(axis=-1, keepdims=True), tables.sum(axis=-2, keepdims=True)
    return np.asarray(rows * (columns / rows.sum(axis=-2, keepdims=True).clip(1e-300)))
