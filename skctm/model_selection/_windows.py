"""What was known when each period began, and what happened in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skctm._utils import FloatArray
from skctm.base import innermost
from skctm.models import ScaledTDST, StaticModel
from skctm.preprocessing import (
    PAIRS,
    Grid,
    Histories,
    RatingEncoder,
    as_frame,
    date_ticks,
    is_pairs,
    to_dates,
    weighted_transitions,
    years_between,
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
    histories: Histories | None

    @classmethod
    def of(cls, estimator: Any, X: Any, freq: str) -> "Windows":
        """Prepare the data once, so that every window reads it in the same way."""
        estimator = clone(estimator)
        if isinstance(estimator, Pipeline) and isinstance(estimator[0], RatingEncoder):
            # It reads one date at a time, so nothing leaks from applying it to all rows at once.
            X, estimator = estimator[0].fit_transform(X), estimator[1:]
        model = innermost(estimator)
        reader = model._base()[0] if isinstance(model, ScaledTDST) else model
        assert isinstance(reader, StaticModel)
        scale = getattr(reader, "scale_", reader._scale_to_read())
        # Categories outlive a cut, so an early window keeps the scale of the whole.
        frame = as_frame(X, PAIRS if is_pairs(X) else ["rating"])
        frame = frame.astype({name: "category" for name in frame.columns if name in PAIRS[1::2]})
        pairs, panel, histories = frame, None, None
        frozen = hasattr(reader, "scale_") or hasattr(model, "scale_")
        # Each window ends at its own cut. A later `end` would keep issuers at risk with no moves.
        settings: dict[str, Any] = {"end": None}
        if not is_pairs(frame):
            end = None if frozen else reader.end
            pairs, _, histories = weighted_transitions(
                frame, None, freq, scale, reader.sampling, end
            )
            settings["sampling"] = histories.sampling
            # A search splits its training data again, which only pairs allow.
            if not (model._fits_pairs or _is_search(estimator)):
                panel = frame.iloc[histories.source_row]
        if not frozen:
            prefix = "" if reader is model else "estimator__"
            model.set_params(**{prefix + name: value for name, value in settings.items()})
        if not len(pairs):
            raise ValueError("X holds no whole period, so there is nothing to test.")
        (start, stop), times, dated = date_ticks(pairs["date"], pairs["next_date"])
        grid = Grid.parse(freq, dated)
        position = grid.position(
            times, snap=bool(years_between(times, dated, start, stop)[1].all())
        )
        return cls(estimator, grid, pairs, position[start], position[stop], panel, histories)

    def tested(self, period: int) -> pd.DataFrame:
        """The pairs that start in a period."""
        return self.pairs[np.floor(self.starts) == period - 1]

    def known(self, period: int, window: int | None) -> pd.DataFrame:
        """The data from before a period began: all of it, or that of the last `window` periods."""
        stop, start = period - 1, -np.inf if window is None else period - 1 - window
        histories = self.histories
        if self.panel is None or histories is None:
            return self.pairs[(self.starts >= start) & (self.stops <= stop)]
        snap = histories.sampling == "snapshots" and histories.on_calendar
        position = self.grid.position(histories.times, snap=snap)[histories.tick]
        if histories.sampling == "snapshots":
            return self.panel[(position >= start) & (position <= stop)]

        # Whoever is rated at an edge of the window gets a row there, and so is at risk up to it.
        last = np.append(histories.history[1:] != histories.history[:-1], True)
        following = np.where(last, np.inf, np.roll(position, -1))
        rated = histories.state < len(histories.scale.ratings)
        dates = to_dates(histories.times[histories.tick], histories.dated)
        parts = [self.panel.assign(date=dates)[(position >= start) & (position <= stop)]]
        for edge in [stop] if window is None else [int(start), stop]:
            date = to_dates(self.grid.times(np.array([edge])), histories.dated)[0]
            parts.append(
                self.panel[rated & (position < edge) & (following > edge)].assign(date=date)
            )
        return pd.concat(parts, ignore_index=True)


def _is_search(estimator: Any) -> bool:
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    return hasattr(last, "cv")
