"""What was known when each period began, and what happened in it.

A *panel* holds whole rating histories. A *pair* is an issuer's rating at one date with its outcome
at a later date. A *window* is the data for one refit, and its *cut* is the start of the period
tested. A model's *reading* is its settings for reading data, such as scale, sampling and end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skctm._utils import FloatArray, IntArray, Model, TableLike
from skctm.base import fitted_reading, innermost, reading_of, set_reading
from skctm.model_selection._chains import chained
from skctm.preprocessing import (
    PAIRS,
    Grid,
    Histories,
    Observed,
    RatingEncoder,
    Reading,
    as_frame,
    date_ticks,
    is_last,
    is_pairs,
    pairs_of_tables,
    warn_of,
    weighted_transitions,
    with_closing_rows,
    with_dates,
)
from skctm.scale import ScaleLike


class TestedPairs(NamedTuple):
    """The pairs that test one forecast. They have weights if it covers several periods."""

    pairs: pd.DataFrame
    weight: FloatArray | None


class _Pairs(NamedTuple):
    """Pairs, and the times at which they start and stop, in periods."""

    table: pd.DataFrame
    starts: FloatArray
    stops: FloatArray

    @classmethod
    def on(cls, grid: Grid, table: pd.DataFrame) -> "_Pairs":
        (start, stop), axis = date_ticks(table["date"], table["next_date"])
        position = grid.position(axis, snap=axis.are_whole_months(start, stop))
        return cls(table, position[start], position[stop])


@dataclass(frozen=True)
class Windows:
    """The data as one model reads it, ready to be cut into training windows and test pairs.

    `starts` and `stops` are each pair's times, in periods of `grid`. Period k runs from k - 1 to k.
    `histories` is None if the data came as pairs.
    """

    estimator: Model
    grid: Grid
    pairs: pd.DataFrame
    starts: FloatArray
    stops: FloatArray
    panel: pd.DataFrame | None
    """The rows of `histories`, if the model is refitted on a panel and not on pairs."""
    histories: Observed[Histories] | None
    scale: ScaleLike
    own_pairs: "_Pairs | None" = None
    """The pairs to fit on, if the model's own period is not that of the forecasts."""

    @classmethod
    def of(cls, estimator: Model, X: TableLike, freq: str) -> "Windows":
        """Prepare the data once, so that every window reads it in the same way."""
        estimator = clone(estimator)
        X = pairs_of_tables(X, reading_of(innermost(estimator)).scale, freq)
        if isinstance(estimator, Pipeline) and isinstance(estimator[0], RatingEncoder):
            # The encoder reads one date at a time, so applying it to all rows leaks no future data.
            X = estimator[0].fit_transform(X)
            estimator = estimator[1:]
        model = innermost(estimator)
        is_frozen = hasattr(model, "scale_")  # only a frozen model is still fitted after a clone
        # A frozen model's `end` belongs to the data that it was fitted on.
        reading = replace(fitted_reading(model), end=None) if is_frozen else reading_of(model)
        table = _as_table(X, reading)

        # Each window ends at its own cut. A later `end` would keep issuers at risk with no moves.
        settings: dict[str, Any] = {"end": "last" if is_last(reading.end) else None}
        panel = None
        histories = None
        own_pairs = None
        if is_pairs(table):
            pairs = table
        else:
            table = with_closing_rows(table, None)[0]
            pairs, _, histories = weighted_transitions(table, None, replace(reading, freq=freq))
            warn_of(histories.doubts)
            settings["sampling"] = replace(histories.scheme, end=None)
            # Covariates look back past a window's start, and a search splits its data again.
            # Both need pairs, so only other models are refitted on the panel.
            if reading.covariates is None and not _is_search(estimator):
                panel = table.iloc[histories.table.source_row]
            elif reading.freq == "auto":
                own_table, _, _ = weighted_transitions(table, None, reading)
                own_pairs = _Pairs.on(histories.grid(freq), own_table)
        if not is_frozen:
            _apply_settings(model, settings)
        if not len(pairs):
            raise ValueError("X holds no whole period, so there is nothing to test.")

        if histories:
            grid = histories.grid(freq)
        else:
            _, axis = date_ticks(pairs["date"], pairs["next_date"])
            first_month = axis.months(snap=axis.dated)[0]
            grid = Grid.parse(freq, axis.dated, first_month)
        _, starts, stops = _Pairs.on(grid, pairs)
        return cls(
            estimator, grid, pairs, starts, stops, panel, histories, reading.scale, own_pairs
        )

    def periods_with_outcomes(self) -> IntArray:
        """In order, the periods in which some pair starts whose outcome is not missing."""
        starts = self.starts[self.pairs["next_rating"].notna()]
        return np.unique(np.floor(starts)).astype(np.int64) + 1

    def tested(self, periods: list[int], steps: int) -> Iterator[TestedPairs]:
        """Yield, for each of `periods`, the pairs that start in it and their weights.

        If `steps` is 1, the weights are None. Otherwise the pairs are extended to `steps` periods,
        and those lost on the way are left out.
        """
        pairs = self.pairs
        weight = None
        if steps > 1:
            scale = self.histories.table.scale if self.histories else self.scale
            pairs, weight = chained(pairs, self.starts, self.stops, scale, steps, self.grid.step)
        for period in periods:
            in_period = np.floor(self.starts) == period - 1
            if weight is None:
                yield TestedPairs(pairs[in_period], None)
            else:
                is_followed = in_period & (weight > 0)
                yield TestedPairs(pairs[is_followed], weight[is_followed])

    def known(self, period: int, window: int | None) -> pd.DataFrame:
        """Return the training data from before `period` began, as a panel or as pairs.

        It covers the last `window` periods, or all earlier ones if `window` is None.
        """
        stop = period - 1
        start = -np.inf if window is None else stop - window
        histories = self.histories
        if self.panel is None or histories is None:
            pairs, starts, stops = self.own_pairs or (self.pairs, self.starts, self.stops)
            return pairs[(starts >= start) & (stops <= stop)]

        rows = histories.table
        # A tick numbers one of the data's distinct times. `position` is each row's time in periods.
        position_of_tick = (histories.months - self.grid.offset) / self.grid.step
        position = position_of_tick[rows.tick]
        in_window = (position >= start) & (position <= stop)
        if histories.sampling != "events":
            return self.panel[in_window]

        # Whoever is rated at an edge of the window gets a row there, and so is at risk up to it.
        # A history's last rating holds for ever, unless observation stops at its last row.
        after_last_row = -np.inf if rows.to_last_row else np.inf
        next_position = rows.runs.following(position, after_last_row)
        is_rated = histories.states.can_leave(rows.state)
        dates = histories.axis[rows.tick].dates()
        parts = [self.panel.assign(date=dates)[in_window]]
        edges = [stop] if window is None else [stop - window, stop]
        for edge in edges:
            edge_date = self.grid.times(np.array([edge])).dates()[0]
            spans_edge = is_rated & (position < edge) & (next_position > edge)
            parts.append(self.panel[spans_edge].assign(date=edge_date))
        return pd.concat(parts, ignore_index=True)


def _as_table(X: TableLike, reading: Reading) -> pd.DataFrame:
    """A panel or pairs, with dates, and with its ratings as categories."""
    X = with_dates(X, reading.horizon, by_period=True)
    table = as_frame(X, PAIRS if is_pairs(X) else ["rating"])
    # A categorical column keeps all its categories when rows are dropped,
    # so an early window keeps the scale of the whole.
    ratings = [name for name in table.columns if name in ("rating", "next_rating")]
    return table.astype(dict.fromkeys(ratings, "category"))


def _apply_settings(model: Model, settings: dict[str, Any]) -> None:
    """Set how a model reads each window, and refuse one whose end cannot be set."""
    set_reading(model, **settings)
    if reading_of(model).end != settings["end"]:
        raise ValueError(
            f"Each window must end at its own cut, but {type(model).__name__} keeps its "
            "end. Leave that unset, or name the parameter end."
        )


def _is_search(estimator: Model) -> bool:
    """Return whether the estimator, or a pipeline's last step, is a cross-validated search."""
    last_step = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    return hasattr(last_step, "cv")


def fit_but_last(estimator: Model, X: TableLike, freq: str) -> tuple[Model, Any]:
    """Fit a clone on the data from before the last period that has outcomes.

    Return the fitted model, and the label of the period that was held out.
    """
    view = Windows.of(estimator, X, freq)
    periods = view.periods_with_outcomes()
    if periods.min() == periods.max():
        raise ValueError(
            "The data has one period, so none is left to fit on. Give a model that was fitted on "
            "other data, or a shorter freq."
        )
    last = int(periods.max())
    model = view.estimator.fit(view.known(last, None), None)
    (label,) = view.grid.labels(np.array([last]))
    return model, label
