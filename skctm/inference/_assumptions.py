"""Tests of the two assumptions behind every static model: no memory, and no cycle.

Within each rating, outcomes are pooled into up, same, down, default and exit, since a full table's
empty cells would drown the evidence.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import random_table

from skctm._utils import (
    TINY,
    DateLike,
    FloatArray,
    IntArray,
    NotApplicableError,
    Seed,
    as_rng,
    check_count,
)
from skctm.inference._deviance import conclude, deviances, length_classes
from skctm.inference._results import HypothesisTest
from skctm.preprocessing import (
    Observations,
    ObservationScheme,
    PanelLike,
    count_transitions,
    observations_of,
    require_pairs,
)
from skctm.scale import ScaleLike, States

_OUTCOMES = ["up", "same", "down", "default", "exit"]
_ROUNDING = 1e-9  # so that a sum of weights that is all but whole is not rounded up past it

_CUSTOMARY_LEVEL = 0.05


def markov_test(
    X: PanelLike,
    *,
    freq: str = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: DateLike | None = None,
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
    move_of_group, last_moves = pd.factorize(
        data.covariates["last_move"].fillna("unknown"), sort=True
    )
    groups = move_of_group[require_pairs(data.known).group]
    labels = last_moves.rename("last_move")
    null = "the last move does not matter"
    result = _test_independence(null, data, groups, labels, n_simulations, random_state)
    if result.p_value >= _CUSTOMARY_LEVEL:
        return result
    return replace(result, remedy="Ratings have momentum, which RegimeTDST allows for.")


def homogeneity_test(
    X: PanelLike,
    *,
    freq: str = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: DateLike | None = None,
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
    return _test_independence(
        "all periods are alike", data, groups, labels, n_simulations, random_state
    )


def _test_independence(
    null: str,
    data: Observations,
    groups: IntArray,
    labels: pd.Index,
    n_simulations: int,
    random_state: Seed,
) -> HypothesisTest:
    """Test whether outcomes depend on the group, within each rating and interval length.

    `groups` gives each known pair's position in `labels`. `null` is the hypothesis in words.
    """
    n_simulations = check_count("n_simulations", n_simulations)
    if not data.sized:
        raise NotApplicableError("These counts are shares of a row. Give the matrices' n_obs.")
    observed = _count_outcomes(data, groups, len(labels))
    tables = _testable_tables(observed)
    if not tables:
        raise NotApplicableError(
            f"No rating has both different outcomes and different values of {labels.name}, so "
            "there is nothing to test. Use more data, or a coarser scale."
        )

    n_length_classes = len(observed)
    index = pd.MultiIndex.from_product(
        [range(n_length_classes), data.scale.states, labels, _OUTCOMES],
        names=["length class", "rating", labels.name, "outcome"],
    )
    expected = _expected(observed)
    cells = pd.DataFrame({"observed": observed.ravel(), "expected": expected.ravel()}, index)
    if n_length_classes == 1:
        cells = cells.droplevel(0)
    freedom = sum((table.shape[0] - 1) * (table.shape[1] - 1) for table in tables)
    simulate = partial(_simulated_statistics, tables, n_simulations, random_state)
    return conclude(null, cells, freedom, simulate)


def _count_outcomes(data: Observations, groups: IntArray, n_groups: int) -> FloatArray:
    """The known pairs, as length class × rating × group × outcome."""
    pairs = data.known
    outcome = _outcome_of_moves(data.states)[pairs.origin, pairs.target]
    length_class = length_classes(pairs.length)
    counts = np.zeros((length_class.max() + 1, data.states.n, n_groups, len(_OUTCOMES)))
    np.add.at(counts, (length_class, pairs.origin, groups, outcome), pairs.weight)
    return counts


def _outcome_of_moves(states: States) -> IntArray:
    """From × to: the position of each move's outcome among `_OUTCOMES`."""
    upgrades, downgrades, defaults = states.outcomes
    moves_by_outcome = {
        "exit": states.moves & states.is_exit(np.arange(states.n)),
        "up": upgrades | states.sideways,  # a cure counts as up
        "down": downgrades,
        "default": defaults,
    }
    positions = [_OUTCOMES.index(outcome) for outcome in moves_by_outcome]
    return np.select(list(moves_by_outcome.values()), positions, _OUTCOMES.index("same"))


def _testable_tables(counts: FloatArray) -> list[FloatArray]:
    """Split `counts` into tables of group × outcome, without their empty rows and columns.

    Only tables that still have at least two rows and two columns are returned.
    """
    *_, n_groups, n_outcomes = counts.shape
    tables = []
    for table in counts.reshape(-1, n_groups, n_outcomes):
        has_group = table.any(axis=1)
        has_outcome = table.any(axis=0)
        if has_group.sum() > 1 and has_outcome.sum() > 1:
            tables.append(table[has_group][:, has_outcome])
    return tables


def _simulated_statistics(
    tables: list[FloatArray], n_simulations: int, random_state: Seed
) -> FloatArray:
    """Return the total deviance of each simulation, which redraws every table with its margins."""
    rng = as_rng(random_state)
    statistics = np.zeros(n_simulations)
    for table in tables:
        counts = np.ceil(table - _ROUNDING).astype(np.int64)
        distribution = random_table(counts.sum(axis=1), counts.sum(axis=0), seed=rng)
        simulated = distribution.rvs(n_simulations)
        statistics += deviances(simulated, _expected(counts)).sum(axis=(1, 2))
    return statistics


def _expected(tables: FloatArray | IntArray) -> FloatArray:
    """The counts under independence: row total × column total / grand total."""
    row_totals = tables.sum(axis=-1, keepdims=True)
    column_totals = tables.sum(axis=-2, keepdims=True)
    grand_totals = row_totals.sum(axis=-2, keepdims=True)
    return np.asarray(row_totals * (column_totals / grand_totals.clip(TINY)))
