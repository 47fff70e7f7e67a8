"""What was known when each period began, and what happened in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skctm._utils import FloatArray
from skctm.base import fitted_reading, innermost, reading_of, set_reading
from skctm.model_selection._chains import chained
from skctm.preprocessing import (
    PAIRS,
    Grid,
    Histories,
    Observed,
    RatingEncoder,
    as_frame,
    date_ticks,
    is_last,
    is_pairs,
    warn_of,
    weighted_transitions,
    with_closing_rows,
    with_dates,
)


@dataclass(frozen=True)
class Windows:
    """One model's view of the data. `starts` and `stops` place each pair, in periods."""

    estimator: Any
    grid: Grid
    pairs: pd.DataFrame
    starts: FloatArray
    stops: FloatArray
    panel: pd.DataFrame | None
    histories: Observed[Histories] | None
    scale: Any

    @classmethod
    def of(cls, estimator: Any, X: Any, freq: str) -> "Windows":
        """Prepare the data once, so that every window reads it in the same way."""
        estimator = clone(estimator)
        if isinstance(estimator, Pipeline) and isinstance(estimator[0], RatingEncoder):
            # It reads one date at a time, so nothing leaks from applying it to all rows at once.
            X, estimator = estimator[0].fit_transform(X), estimator[1:]
        model = innermost(estimator)
        frozen = hasattr(model, "scale_")
        # A frozen model's `end` belongs to the data that it was fitted on.
        reading = replace(fitted_reading(model), end=None) if frozen else reading_of(model)
        # Categories outlive a cut, so an early window keeps the scale of the whole.
        X = with_dates(X, reading.horizon, by_period=True)
        frame = as_frame(X, PAIRS if is_pairs(X) else ["rating"])
        frame = frame.astype({name: "category" for name in frame.columns if name in PAIRS[1::2]})
        pairs, panel, histories = frame, None, None
        # Each window ends at its own cut. A later `end` would keep issuers at risk with no moves.
        settings: dict[str, Any] = {"end": "last" if is_last(reading.end) else None}
        if not is_pairs(frame):
            frame = with_closing_rows(frame, None)[0]
            pairs, _, histories = weighted_transitions(frame, None, replace(reading, freq=freq))
            warn_of(histories.doubts)
            settings["sampling"] = replace(histories.scheme, end=None)
            # Covariates look back past a window's start, and a search splits its data again.
            # Only pairs allow either.
            if reading.covariates is None and not _is_search(estimator):
                panel = frame.iloc[histories.table.source_row]
        if not frozen:
            set_reading(model, **settings)
            if reading_of(model).end != settings["end"]:
                raise ValueError(
                    f"Each window must end at its own cut, but {type(model).__name__} keeps its "
                    "end. Leave that unset, or name the parameter end."
                )
        if not len(pairs):
            raise ValueError("X holds no whole period, so there is nothing to test.")
        (start, stop), axis = date_ticks(pairs["date"], pairs["next_date"])
        grid = (
            histories.grid(freq)
            if histories
            else Grid.parse(freq, axis.dated, axis.months(snap=axis.dated)[0])
        )
        position = grid.position(axis, snap=axis.are_whole_months(start, stop))
        return cls(
            estimator,
            grid,
            pairs,
            position[start],
            position[stop],
            panel,
            histories,
            reading.scale,
        )

    def tested(self, periods: list[int], steps: int) -> Iterator[tuple[pd.DataFrame, Any]]:
        """For each period, the pairs that start in it and last so many, and any weights."""
        pairs, weight = self.pairs, None
        if steps > 1:
            scale = self.histories.table.scale if self.histories else self.scale
            pairs, weight = chained(pairs, self.starts, self.stops, scale, steps, self.grid.step)
        for period in periods:
            rows = np.floor(self.starts) == period - 1
            if weight is None:
                yield pairs[rows], None
            else:
                yield pairs[rows & (weight > 0)], weight[rows & (weight > 0)]

    def known(self, period: int, window: int | None) -> pd.DataFrame:
        """The data from before a period began: all of it, or that of the last `window` periods."""
        stop, start = period - 1, -np.inf if window is None else period - 1 - window
        histories = self.histories
        if self.panel is None or histories is None:
            return self.pairs[(self.starts >= start) & (self.stops <= stop)]
        position = ((histories.months - self.grid.offset) / self.grid.step)[histories.table.tick]
        if histories.sampling != "events":
            return self.panel[(position >= start) & (position <= stop)]

        # Whoever is rated at an edge of the window gets a row there, and so is at risk up to it.
        following = histories.table.runs.following(
            position, -np.inf if histories.table.to_last_row else np.inf
        )
        rated = histories.states.can_leave(histories.table.state)
        dates = histories.axis[histories.table.tick].dates()
        parts = [self.panel.assign(date=dates)[(position >= start) & (position <= stop)]]
        for edge in [stop] if window is None else [int(start), stop]:
            date = self.grid.times(np.array([edge])).dates()[0]
            parts.append(
                self.panel[rated & (position < edge) & (following > edge)].assign(date=date)
            )
        return pd.concat(parts, ignore_index=True)


def _is_search(estimator: Any) -> bool:
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    return hasattr(last, "cv")


def fit_but_last(estimator: Any, X: Any, freq: str) -> tuple[Any, Any]:
    """A model fitted on all before the last period that has outcomes, and that period's label."""
    view = Windows.of(estimator, X, freq)
    periods = np.floor(view.starts[view.pairs["next_rating"].notna()]).astype(np.int64) + 1
    if periods.min() == periods.max():
        raise ValueError(
            "The data has one period, so none is left to fit on. Give a model that was fitted on "
            "other data, or a shorter freq."
        )
    last = int(periods.max())
    return view.estimator.fit(view.known(last, None), None), view.grid.labels(np.array([last]))[0]
