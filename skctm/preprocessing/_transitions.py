"""Tables with one row per observation: pairs, and the portfolio on a date."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted, warn
from skctm.preprocessing._calendar import Grid, to_dates, to_months, to_years
from skctm.preprocessing._columns import as_frame, as_ratings, carry_scale
from skctm.preprocessing._histories import Histories, read_histories
from skctm.preprocessing._observed import PANEL, is_pairs
from skctm.preprocessing._periods import grid_for_pairs, whole_periods
from skctm.scale import ScaleLike


def make_transitions(
    panel: Any,
    *,
    freq: str | None = "YE",
    scale: ScaleLike = "auto",
    sampling: str = "auto",
    end: Any = None,
) -> pd.DataFrame:
    """Turn a panel into pairs: one row for each issuer and whole period.

    Each row is one whole observation, so any scikit-learn splitter is valid on the result.

    Parameters
    ----------
    panel : DataFrame
        Rating histories with `id`, `date` and `rating`, in any order.
    freq : {"YE", "QE", "ME"} or None, default="YE"
        The periods. Snapshots on a finer calendar grid are thinned to them; other snapshots, and
        all snapshots with None, each pair with the next.
    scale : str, list or RatingScale, default="auto"
        The rating scale.
    sampling : {"auto", "events", "snapshots"}, default="auto"
        Whether a rating holds until the next row, or is known only on the dates given.
    end : date or float, optional
        The end of observation. By default the panel's last date.

    Returns
    -------
    DataFrame
        `id`, `date`, `rating`, `next_date` and `next_rating`, which is the first default or
        withdrawal in the period if there was one. The panel's other columns follow as they stood
        on `date`, then `last_move` (the latest in the past year: "up", "down" or "none") and
        `years_in_rating`.

    Examples
    --------
    >>> panel = pd.DataFrame({"id": "x", "date": [0.0, 1.4], "rating": ["A", "BBB"]})
    >>> make_transitions(panel, end=3).drop(columns="id")
       date rating  next_date next_rating last_move  years_in_rating
    0   0.0      A        1.0           A      none              0.0
    1   1.0      A        2.0         BBB      none              1.0
    2   2.0    BBB        3.0         BBB      down              0.6
    """
    return weighted_transitions(panel, None, freq, scale, sampling, end)[0]


def weighted_transitions(
    panel: Any, sample_weight: Any, freq: str | None, scale: ScaleLike, sampling: str, end: Any
) -> tuple[pd.DataFrame, FloatArray | None, Histories]:
    """The pairs of a panel, the weight of each, and the histories that they came from."""
    frame = _as_panel(panel)
    histories = read_histories(frame, scale, sampling, end, sample_weight, keep_rows=True)
    grid = grid_for_pairs(histories, None if freq is None else Grid.parse(freq, histories.dated))
    links = histories.links(grid)
    if grid is None:
        link = np.flatnonzero(links.target != histories.open)
        outcome = links.target[link]
        start, stop = histories.times[links.start[link]], histories.times[links.stop[link]]
    else:
        link, outcome, first, last = whole_periods(histories, grid, list(links[:4]))
        start, stop = grid.times(first), grid.times(last)
    rows = links.row[link]
    outcomes = {
        "next_date": to_dates(stop, histories.dated),
        "next_rating": as_ratings(outcome, histories.scale),
    }
    weight = None if histories.weight is None else histories.weight[rows]
    return _as_they_stood(frame, histories, rows, start, outcomes), weight, histories


def ratings_at(
    panel: Any, date: Any = None, *, scale: ScaleLike = "auto", sampling: str = "auto"
) -> pd.DataFrame:
    """Give the issuers that are rated on a date, ready for `predict_proba`.

    Parameters
    ----------
    panel : DataFrame
        Rating histories with `id`, `date` and `rating`, in any order.
    date : date or float, optional
        By default the panel's last date. Later rows are never read.
    scale : str, list or RatingScale, default="auto"
        The rating scale.
    sampling : {"auto", "events", "snapshots"}, default="auto"
        With "snapshots", only issuers in the latest snapshot by `date` are given. Otherwise each
        issuer's latest rating holds.

    Returns
    -------
    DataFrame
        One row for each issuer that is neither in default nor withdrawn, with the columns of
        `make_transitions` except the outcome.

    Examples
    --------
    >>> panel = pd.DataFrame({"id": "x", "date": [0.0, 1.4], "rating": ["A", "BBB"]})
    >>> ratings_at(panel, 2)
      id  date rating last_move  years_in_rating
    0  x   2.0    BBB      down              0.6
    """
    frame = _as_panel(panel)
    histories = read_histories(frame, scale, sampling, date, keep_rows=True)
    links = histories.links()
    rows = links.row[links.target == histories.open]
    absent = histories.tick[rows] < len(histories.times) - 2
    if sampling == "snapshots":
        rows = rows[~absent]
    elif sampling == "auto" and histories.sampling == "snapshots" and absent.any():
        warn(
            f"The latest snapshot lacks {counted(absent.sum(), 'issuer')}, whose last rating was "
            'kept. Pass sampling="snapshots" to leave them out, or "events" to keep them.'
        )
    return _as_they_stood(frame, histories, rows, np.full(len(rows), histories.times[-1]), {})


def _as_panel(panel: Any) -> pd.DataFrame:
    frame = as_frame(panel, PANEL, "panel")
    if is_pairs(frame):
        raise ValueError(
            "This table has next_date or next_rating, so it holds pairs already. "
            "Give it to an estimator as it is, or pass the panel that it came from."
        )
    return frame


def _as_they_stood(
    frame: pd.DataFrame,
    histories: Histories,
    rows: IntArray,
    times: FloatArray,
    outcomes: dict[str, Any],
) -> pd.DataFrame:
    """Describe each of the histories' rows at a time when it was in force."""
    assert histories.source_row is not None
    source = frame.iloc[histories.source_row[rows]].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "id": source["id"],
            "date": to_dates(times, histories.dated),
            "rating": as_ratings(histories.state[rows], histories.scale),
            **outcomes,
        }
    )
    features = _features(histories, rows, times)
    carried = source.drop(columns=list(PANEL))
    supplied = features.columns.intersection(
        carried.columns
    )  # the user's columns are not overwritten
    table = pd.concat([table, carried, features.drop(columns=supplied)], axis=1)
    return carry_scale(table, histories.scale)


def _features(histories: Histories, rows: IntArray, times: FloatArray) -> pd.DataFrame:
    """How each issuer came to its rating. Only rows up to its own are read."""
    state, dated = histories.state, histories.dated
    previous = np.full_like(state, histories.open)
    np.copyto(previous[1:], state[:-1], where=histories.history[1:] == histories.history[:-1])
    entry = np.maximum.accumulate(np.where(state != previous, np.arange(len(state)), 0))[rows]
    entered = histories.times[histories.tick[entry]]

    snap = histories.sampling == "snapshots" and histories.on_calendar
    months = (to_months(times, dated, snap=snap) - to_months(entered, dated, snap=snap)).round(9)
    moved = histories.states.can_leave(previous[entry]) & (months < 12)
    direction = np.where(moved, np.where(state[entry] < previous[entry], 1, 2), 0)
    return pd.DataFrame(
        {
            "last_move": pd.Categorical.from_codes(direction, ["none", "up", "down"]),
            "years_in_rating": months / 12 if snap else to_years(times - entered, dated),
        }
    )
