"""Setting a model's predictions beside what happened."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, Model, Numbers, ScenarioLike
from skctm.base._declaration import declared
from skctm.base._overrides import fitted_reading, writes
from skctm.base._released import in_order
from skctm.preprocessing import (
    Cells,
    Grid,
    PanelLike,
    Reading,
    TransitionCounts,
    as_pairs,
    as_ratings,
    count_transitions,
    is_pairs,
    known_rows,
    observations_of,
    require_pairs,
    with_dates,
    without_step_names,
)

# Without a floor, one move that a model rules out would make its whole score -∞.
PROBABILITY_FLOOR = 1e-6
_MONTHS_IN_YEAR = 12


class Scored(NamedTuple):
    """Test pairs (`cells`), and the predicted `probabilities` for them, as pair × state."""

    cells: Cells
    probabilities: FloatArray

    @property
    def hits(self) -> FloatArray:
        """The probability that each pair's prediction gave to the state in which it ended."""
        pairs = np.arange(len(self.probabilities))
        return self.probabilities[pairs, self.cells.target]

    @property
    def mean_log_probability(self) -> float:
        """The weighted mean of the logs of `hits`, each floored at `PROBABILITY_FLOOR`."""
        logs = np.log(np.maximum(self.hits, PROBABILITY_FLOOR))
        return float(np.average(logs, weights=self.cells.weight))


def score_pairs(
    model: Model,
    X: PanelLike,
    sample_weight: Numbers | None = None,
    scenario: ScenarioLike | None = None,
) -> Scored:
    """Ask a model's `predict_proba` about each pair in `X` whose outcome is known."""
    check_is_fitted(model)
    reading = fitted_reading(model)
    X = with_dates(without_step_names(X), reading.horizon)
    reading = _for_testing(reading, X)
    if reading.by_period and isinstance(X, TransitionCounts):
        observations_of(X).require_periods()

    facts = declared(model)
    reads_rows = reading.covariates is not None or facts.covariates != () or facts.follows_cycle
    needs_whole_rows = reads_rows or writes(model, "predict_proba")
    if needs_whole_rows:
        cells, rows = known_rows(*as_pairs(X, sample_weight, reading), reading)
        rows = rows.drop(columns="next_rating")
    else:  # only the rating and the horizon matter, so equal pairs are asked about once
        counts = count_transitions(X, sample_weight=sample_weight, **reading.arguments())
        cells = require_pairs(observations_of(counts).known)
        ratings = as_ratings(cells.origin, model.scale_)
        rows = pd.DataFrame({"rating": ratings, "date": 0.0, "next_date": cells.length})

    # A user's method need not take a scenario.
    options = {} if scenario is None else {"scenario": scenario}
    predicted = model.predict_proba(rows, **options)
    return Scored(cells, in_order(predicted, model, len(rows)))


def _for_testing(reading: Reading, X: PanelLike) -> Reading:
    """Adapt the options by which a model read its training data, for reading test data `X`."""
    # Pairs are yearly, unless a year is no whole number of the model's periods.
    months_in_period = Grid.parse(reading.period, dated=True).step
    freq = "YE" if _MONTHS_IN_YEAR % months_in_period == 0 else reading.period
    # `end` says how long a panel was watched; it must not hide the pairs that test a fit.
    is_paired = is_pairs(X) or isinstance(X, TransitionCounts)
    end = None if is_paired else reading.end
    return replace(reading, freq=freq, end=end)
