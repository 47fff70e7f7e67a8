"""Refit at each period's start, and score the forecast for that period."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skctm._utils import Attempt, attempt_all, check_count, check_number, counted, warn
from skctm.base import PROBABILITY_FLOOR, innermost, score_pairs, unwrap
from skctm.exceptions import ModelWarning
from skctm.metrics import kl_divergence, l1_distance, mean_distance
from skctm.model_selection._results import SCORES, Backtest
from skctm.model_selection._windows import Windows
from skctm.preprocessing import Grid
from skctm.scale import states_of


def backtest(
    models: Mapping[str, Any],
    X: Any,
    *,
    start: Any = None,
    end: Any = None,
    window: int | None = None,
    scenario: pd.DataFrame | None = None,
    freq: str = "YE",
    n_jobs: int | None = None,
    horizon: float | None = None,
) -> Backtest:
    """Test models out of sample, refitting each on what was known when each period began.

    Parameters
    ----------
    models : dict
        Estimators, pipelines or searches, by name. They are not changed.
    X : DataFrame
        A panel or pairs. An event panel is cut at each period's start, with its issuers at risk
        until then.
    start, end : int, str or Period, optional
        The first and last periods tested. By default the later half of those with data.
    window : int, optional
        Fit on only this many periods. By default on all that came before.
    scenario : DataFrame, optional
        The macro values that came true, by period, for the models that take a scenario to use in
        place of their own forecasts. The result is then labelled conditional.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The period.
    n_jobs : int, optional
        The number of processes.
    horizon : float, optional
        The years that each forecast covers: a whole number of periods, by default one. The last
        forecasts tested are those that end within the data, and by `end`.

    Returns
    -------
    Backtest
        `scores` by period and model; `summary()`, pooled by model; `defaults`, predicted and
        realised by rating; `compare(a, b)`; and the `failures` and `warnings` of the refits.

    Examples
    --------
    >>> from skctm import CohortEstimator, TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> models = {"cohort": CohortEstimator(), "tdst": TDSTEstimator()}
    >>> result = backtest(models, make_panel(500, years=8, random_state=0), start=2003)
    >>> result.summary()["log_loss"].idxmin()
    'tdst'
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('models must be a dict by name, such as {"tdst": TDSTEstimator()}.')
    window = None if window is None else check_count("window", window)
    _check_scenario(scenario, models)
    views = {name: Windows.of(estimator, X, freq) for name, estimator in models.items()}
    first = next(iter(views.values()))
    steps = 1 if horizon is None else _steps_in(horizon, first.grid)
    periods = _tested_periods(first, start, end, steps)
    tests = {name: view.tested(periods, steps) for name, view in views.items()}
    tasks = (
        (view.estimator, view.known(period, window), *next(tests[name]), scenario)
        for period in periods
        for name, view in views.items()
    )
    attempts = attempt_all(_fit_and_score, tasks, len(periods) * len(views), n_jobs, "backtest")
    levels = [first.grid.labels(np.array(periods)), list(views)]
    keys = [(period, name) for period in levels[0] for name in levels[1]]
    index = pd.MultiIndex.from_tuples(keys, names=["period", "model"])
    return replace(_collect(attempts, index, scenario is not None), steps=steps)


def _steps_in(horizon: float, grid: Grid) -> int:
    steps = check_number("horizon", horizon) / grid.years
    if abs(steps - round(steps)) > 1e-9 * steps:
        raise ValueError(
            f"horizon must be a whole number of periods of freq={grid.freq!r}, and {horizon:g} "
            "years is not. Change one of them."
        )
    return round(steps)


def _tested_periods(view: Windows, start: Any, end: Any, steps: int) -> list[int]:
    outcomes = view.pairs["next_rating"]
    periods = np.unique(np.floor(view.starts[outcomes.notna()])).astype(np.int64) + 1
    last = periods[-1] if end is None else view.grid.period_of(end, "end", last=True)
    periods, span = (
        periods[periods + steps - 1 <= min(last, periods[-1])],
        view.grid.labels(periods[[0, -1]]),
    )
    if start is None:
        periods = periods[(len(periods) + 1) // 2 :]
    else:
        periods = periods[periods >= view.grid.period_of(start, "start")]
    if not len(periods):
        raise ValueError(
            f"No period is left to test. X covers {span[0]} to {span[1]}, up to any end that the "
            "models have."
        )
    return [int(period) for period in periods]


def _check_scenario(scenario: Any, models: Mapping[str, Any]) -> None:
    if scenario is None:
        return
    known = {name for model in models.values() for name in innermost(model).scenario_names()}
    if not isinstance(scenario, pd.DataFrame) or not known.intersection(scenario.columns):
        raise ValueError(
            "scenario must be a DataFrame by period, with columns from the exog of a "
            "TimeVaryingTDST among the models."
        )


def _fit_and_score(
    estimator: Any,
    known: pd.DataFrame,
    tested: pd.DataFrame,
    weight: Any,
    scenario: pd.DataFrame | None,
) -> tuple[list[float], pd.DataFrame]:
    model, tested = unwrap(clone(estimator).fit(known, None), tested)
    if scenario is not None:
        used = scenario.columns.intersection(model.scenario_names())
        scenario = scenario[used] if len(used) else None
    scored = score_pairs(model, tested, weight, scenario)
    cells, hits = scored.cells, scored.hits
    brier = (scored.probabilities**2).sum(axis=1) - 2 * hits + 1
    scores = [
        -scored.mean_log_probability,
        mean_distance(scored, kl_divergence),
        mean_distance(scored, l1_distance),
        np.average(brier, weights=cells.weight),
        cells.weight.sum(),
        cells.weight[hits < PROBABILITY_FLOOR].sum(),
    ]
    states = states_of(model.scale_)
    amounts: dict[str, Any] = {
        "issuers": 1,
        "predicted": scored.probabilities @ states.is_default(np.arange(states.n)),
        "realised": states.is_default(cells.target),
    }
    totals = {
        name: np.bincount(cells.origin, cells.weight * amount, states.n)[states.ratings]
        for name, amount in amounts.items()
    }
    return scores, pd.DataFrame(totals, states.rating_index.rename("rating"))


def _collect(attempts: list[Attempt], index: pd.MultiIndex, conditional: bool) -> Backtest:
    keyed = list(zip(index, attempts, strict=True))
    failures = [(*key, attempt.error) for key, attempt in keyed if attempt.error]
    notes = [(*key, text) for key, attempt in keyed for _, text in attempt.warnings]
    if len(failures) == len(attempts):
        raise ValueError("Every fit failed. The first, for {} and {!r}: {}".format(*failures[0]))
    if failures:
        warn(
            f"{counted(len(failures), 'fit')} failed, so summary() pools fewer pairs for some "
            "models; "
            "see failures. The first, for {} and {!r}: {}".format(*failures[0]),
            ModelWarning,
        )
    if stalled := sum(
        kind is ConvergenceWarning for attempt in attempts for kind, _ in attempt.warnings
    ):
        warn(f"{counted(stalled, 'fit')} did not converge; see warnings.", ConvergenceWarning)
    blank = [np.nan] * (len(SCORES) - 2) + [0, 0]
    scores = pd.DataFrame(
        [blank if attempt.error else attempt.result[0] for attempt in attempts], index, SCORES
    )
    tables = {key: attempt.result[1] for key, attempt in keyed if not attempt.error}
    if len({len(table) for table in tables.values()}) > 1:
        warn("The models use different scales, so their scores do not compare.", ModelWarning)
    return Backtest(
        scores.round({"n_pairs": 0, "n_floored": 0}).astype({"n_pairs": int, "n_floored": int}),
        pd.concat(tables, names=index.names),
        pd.DataFrame(failures, columns=[*index.names, "error"]),
        pd.DataFrame(notes, columns=[*index.names, "warning"]),
        conditional,
    )
