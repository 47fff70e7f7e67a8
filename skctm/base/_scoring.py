"""Setting a model's predictions beside what happened."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray
from skctm.base._overrides import fitted_reading, writes
from skctm.base._released import in_order
from skctm.preprocessing import (
    Cells,
    Grid,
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

PROBABILITY_FLOOR = 1e-6


class Scored(NamedTuple):
    """Test pairs beside their predictions."""

    cells: Cells
    probabilities: FloatArray

    @property
    def hits(self) -> FloatArray:
        """The probability given to what happened."""
        return self.probabilities[np.arange(len(self.probabilities)), self.cells.target]

    @property
    def mean_log_probability(self) -> float:
        """The score of the predictions."""
        logs = np.log(np.maximum(self.hits, PROBABILITY_FLOOR))
        return float(np.average(logs, weights=self.cells.weight))


def score_pairs(model: Any, X: Any, sample_weight: Any = None, scenario: Any = None) -> Scored:
    """Ask a model's `predict_proba` about each pair in `X` whose outcome is known."""
    check_is_fitted(model)
    reading = fitted_reading(model)
    X = with_dates(without_step_names(X), reading.horizon)
    # Pairs are yearly, unless a year is no whole number of the model's periods.
    freq = reading.period if 12 % Grid.parse(reading.period, True).step else "YE"
    # `end` says how long a panel was watched; it must not hide the pairs that test a fit.
    end = None if is_pairs(X) or isinstance(X, TransitionCounts) else reading.end
    reading = replace(reading, freq=freq, end=end)
    if reading.by_period and isinstance(X, TransitionCounts):
        observations_of(X).require_periods()
    if reading.by_period or reading.covariates is not None or writes(model, "predict_proba"):
        cells, rows = known_rows(*as_pairs(X, sample_weight, reading), reading)
        rows = rows.drop(columns="next_rating")
    else:  # only the rating and the horizon matter, so equal pairs are asked about once
        counts = count_transitions(X, sample_weight=sample_weight, **reading.arguments())
        cells = require_pairs(observations_of(counts).known)
        ratings = as_ratings(cells.origin, model.scale_)
        rows = pd.DataFrame({"rating": ratings, "date": 0.0, "next_date": cells.length})
    predicted = model.predict_proba(rows, **({} if scenario is None else {"scenario": scenario}))
    return Scored(cells, in_order(predicted, model, len(rows)))
