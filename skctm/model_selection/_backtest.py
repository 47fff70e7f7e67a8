"""Refit at each period's start, and score the forecast for that period.

A *pair* is an issuer's rating at one date with its outcome at a later date. Periods are numbered as
in `Windows`, and `steps` is the number of periods that one forecast covers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skctm._utils import (
    Attempt,
    DateLike,
    FloatArray,
    Label,
    Model,
    TableLike,
    attempt_all,
    check_count,
    check_number,
    counted,
    warn,
)
from skctm.base import PROBABILITY_FLOOR, Scored, innermost, score_pairs, unwrap
from skctm.exceptions import ModelWarning
from skctm.metrics import kl_divergence, l1_distance, mean_distance
from skctm.model_selection._results import Backtest
from skctm.model_selection._windows import Windows
from skctm.preprocessing import Grid, TablesByPeriod
from skctm.scale import States, states_of

_ROUNDING = 1e-9  # a horizon may differ by this share from a whole number of periods


class _Scores(NamedTuple):
    """A row of `Backtest.scores`. The fields' default values stand for a fit that failed."""

    log_loss: float = np.nan
    kl: float = np.nan
    l1: float = np.nan
    brier: float = np.nan
    n_pairs: float = 0
    n_floored: float = 0


class _Refit(NamedTuple):
    """How one model did in one period."""

    scores: _Scores
    defaults: pd.DataFrame


class _Failure(NamedTuple):
    """A row of `Backtest.failures`."""

    period: Label
    model: str
    error: str

    def __str__(self) -> str:
        return f"for {self.period} and {self.model!r}: {self.error}"


def backtest(
    models: Mapping[str, Model],
    X: TableLike | TablesByPeriod,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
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
    X : DataFrame or dict
        A panel, pairs, or tables of counts by period, as `skctm.io.read_matrices` gives them. An
        event panel is cut at each period's start, with its issuers at risk until then.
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
    if window is not None:
        window = check_count("window", window)
    _check_scenario(scenario, models)

    views = {name: Windows.of(estimator, X, freq) for name, estimator in models.items()}
    first_view = next(iter(views.values()))
    steps = 1 if horizon is None else _steps_in(horizon, first_view.grid)
    periods = _tested_periods(first_view, start, end, steps)

    # These are generators, so that each window's data is made only when its turn comes.
    tests = {name: view.tested(periods, steps) for name, view in views.items()}
    tasks = (
        (view.estimator, view.known(period, window), *next(tests[name]), scenario)
        for period in periods
        for name, view in views.items()
    )
    attempts = attempt_all(_fit_and_score, tasks, len(periods) * len(views), n_jobs, "backtest")

    labels = first_view.grid.labels(np.array(periods))
    keys = [(label, name) for label in labels for name in views]
    index = pd.MultiIndex.from_tuples(keys, names=["period", "model"])
    return _collect(attempts, index, conditional=scenario is not None, steps=steps)


def _steps_in(horizon: float, grid: Grid) -> int:
    """Return the number of periods in `horizon` years, which must be a whole number."""
    steps = check_number("horizon", horizon) / grid.years
    if abs(steps - round(steps)) > _ROUNDING * steps:
        raise ValueError(
            f"horizon must be a whole number of periods of freq={grid.freq!r}, and {horizon:g} "
            "years is not. Change one of them."
        )
    return round(steps)


def _tested_periods(
    view: Windows, start: DateLike | None, end: DateLike | None, steps: int
) -> list[int]:
    """Return the numbers of the periods in which a tested forecast begins.

    Each forecast must end within the data and by `end`. Without `start`, the later half of such
    periods is tested.
    """
    with_outcomes = view.periods_with_outcomes()
    last = with_outcomes[-1]
    if end is not None:
        last = min(view.grid.period_of(end, "end", last=True), last)
    forecast_ends = with_outcomes + steps - 1
    periods = with_outcomes[forecast_ends <= last]
    if start is None:
        middle = (len(periods) + 1) // 2
        periods = periods[middle:]
    else:
        periods = periods[periods >= view.grid.period_of(start, "start")]
    if not len(periods):
        first_label, last_label = view.grid.labels(with_outcomes[[0, -1]])
        raise ValueError(
            f"No period is left to test. X covers {first_label} to {last_label}, up to any end "
            "that the models have."
        )
    return [int(period) for period in periods]


def _check_scenario(scenario: pd.DataFrame | None, models: Mapping[str, Model]) -> None:
    """Refuse a scenario that no model would read."""
    if scenario is None:
        return
    names = {name for model in models.values() for name in innermost(model).scenario_names()}
    if not isinstance(scenario, pd.DataFrame) or not names.intersection(scenario.columns):
        raise ValueError(
            "scenario must be a DataFrame by period, with columns from the exog of one of the "
            "models."
        )


def _fit_and_score(
    estimator: Model,
    known: pd.DataFrame,
    tested: pd.DataFrame,
    weight: FloatArray | None,
    scenario: pd.DataFrame | None,
) -> _Refit:
    """Fit a clone of the estimator on `known`, and score its forecast of the `tested` pairs.

    `weight` belongs to the tested pairs. The model gets only those columns of `scenario` that it
    reads.
    """
    fitted = clone(estimator).fit(known, None)
    model, tested = unwrap(fitted, tested)
    if scenario is not None:
        read = scenario.columns.intersection(model.scenario_names())
        scenario = scenario[read] if len(read) else None
    scored = score_pairs(model, tested, weight, scenario)
    return _Refit(_scores(scored), _defaults_by_rating(scored, states_of(model.scale_)))


def _scores(scored: Scored) -> _Scores:
    """Compute a row of `Backtest.scores` from the predictions for one period's pairs."""
    weight = scored.cells.weight
    hits = scored.hits  # the probability given to each pair's actual outcome
    # Σ (probability - outcome)² over the states, where the outcome is 1 in one state and else 0.
    brier = (scored.probabilities**2).sum(axis=1) - 2 * hits + 1
    return _Scores(
        log_loss=-scored.mean_log_probability,
        kl=mean_distance(scored, kl_divergence),
        l1=mean_distance(scored, l1_distance),
        brier=np.average(brier, weights=weight),
        n_pairs=weight.sum(),
        n_floored=weight[hits < PROBABILITY_FLOOR].sum(),
    )


def _defaults_by_rating(scored: Scored, states: States) -> pd.DataFrame:
    """Each rating's issuers, and their predicted and realised defaults."""
    cells = scored.cells

    def by_rating(amounts: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(cells.origin, amounts, states.n)[states.ratings])

    default_probabilities = scored.probabilities @ states.is_default(np.arange(states.n))
    columns = {
        "issuers": by_rating(cells.weight),
        "predicted": by_rating(cells.weight * default_probabilities),
        "realised": by_rating(cells.weight * states.is_default(cells.target)),
    }
    return pd.DataFrame(columns, states.rating_index.rename("rating"))


def _collect(
    attempts: list[Attempt], index: pd.MultiIndex, *, conditional: bool, steps: int
) -> Backtest:
    """Build the result from the `attempts`, one for each (period, model) of `index`, in order."""
    scores = []
    defaults = {}
    failures = []
    warnings = []
    for (period, name), attempt in zip(index, attempts, strict=True):
        warnings += [(period, name, text) for _, text in attempt.warnings]
        if attempt.error:
            failures.append(_Failure(period, name, attempt.error))
            scores.append(_Scores())
        else:
            scores.append(attempt.result.scores)
            defaults[period, name] = attempt.result.defaults

    _report_trouble(attempts, failures)
    scale_sizes = {len(table) for table in defaults.values()}
    if len(scale_sizes) > 1:
        warn("The models use different scales, so their scores do not compare.", ModelWarning)

    score_table = pd.DataFrame(scores, index)
    for column in ("n_pairs", "n_floored"):
        score_table[column] = score_table[column].round().astype(int)
    return Backtest(
        scores=score_table,
        defaults=pd.concat(defaults, names=index.names),
        failures=pd.DataFrame(failures, columns=[*index.names, "error"]),
        warnings=pd.DataFrame(warnings, columns=[*index.names, "warning"]),
        conditional=conditional,
        steps=steps,
    )


def _report_trouble(attempts: list[Attempt], failures: list[_Failure]) -> None:
    """Raise if every fit failed, and warn of any that failed or did not converge."""
    if len(failures) == len(attempts):
        raise ValueError(f"Every fit failed. The first, {failures[0]}")
    if failures:
        warn(
            f"{counted(len(failures), 'fit')} failed, so summary() pools fewer pairs for some "
            f"models; see failures. The first, {failures[0]}",
            ModelWarning,
        )
    categories = [category for attempt in attempts for category, _ in attempt.warnings]
    n_unconverged = categories.count(ConvergenceWarning)
    if n_unconverged:
        warn(f"{counted(n_unconverged, 'fit')} did not converge; see warnings.", ConvergenceWarning)
