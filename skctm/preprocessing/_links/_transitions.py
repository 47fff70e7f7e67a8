"""Tables with one row per observation: pairs, and the portfolio on a date."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, counted, warn
from skctm.preprocessing._histories import (
    CLOSES,
    PAIRS,
    PANEL,
    Histories,
    is_pairs,
    with_closing_rows,
)
from skctm.preprocessing._links._peers import PEERS, peer_signals
from skctm.preprocessing._links._periods import grid_for_pairs, whole_periods
from skctm.preprocessing._links._reviews import successive_pairs
from skctm.preprocessing._scheme import (
    ChangesOnlyAtReviews,
    EventsOnGrid,
    Gaps,
    ObservationScheme,
    Observed,
    Reading,
    observe_histories,
)
from skctm.preprocessing._table import (
    MONTH,
    SLIP,
    Grid,
    Times,
    as_frame,
    as_ratings,
    carry_scale,
    history_codes,
    warn_of,
    without_step_names,
)
from skctm.scale import ScaleLike


def make_transitions(
    panel: Any,
    *,
    freq: str | None = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: Any = None,
    step: str | None = None,
    peers: bool = False,
) -> pd.DataFrame:
    """Turn a panel into pairs: one row for each issuer and whole period.

    Each row is one whole observation, so any scikit-learn splitter is valid on the result.

    Parameters
    ----------
    panel : DataFrame
        Rating histories with `id`, `date` and `rating`, in any order.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...} or None, default="YE"
        The periods. Snapshots on a finer calendar grid are thinned to them; other snapshots, and
        all snapshots with None, each pair with the next.
    scale : str, list or RatingScale, default="auto"
        The rating scale.
    sampling : {"auto", "events", "snapshots", "reviews"} or ObservationScheme, default="auto"
        What is dated: every change, nothing, or only defaults and exits. The rest is known only on
        the dates given. "auto" goes by the bulk of the rows.
    end : date, float or "last", optional
        The end of observation. By default the panel's last date.
        "last" follows each history to its own last row.
    step : str, optional
        Start a cohort this often, such as "ME", so that cohorts overlap. Estimators find the
        overlap from the ids and dates, and count each issuer's time once.
    peers : bool, default=False
        Add what the other agencies in the column `agency` then said of the issuer, as means over
        them: `peer_gap`, the steps by which they rated it worse, up to 3 each way; `peer_outlook`,
        1 for negative and -1 for positive; and `peer_move`, 1 for a downgrade and -1 for an
        upgrade, fading within months. Each is 0 where no other agency rated it.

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
    frame, histories = _read(panel, None, Reading(scale, sampling, end))
    warn_of(histories.doubts)
    asked = None if freq is None else histories.grid(freq)
    if step is None:
        grid = grid_for_pairs(histories, asked)
        _warn_of_hidden_defaults(histories, grid)
        pairs = _pairs(frame, histories, grid, peers)[0]
        if end is None:
            _warn_of_late_defaults(histories, grid)
        return pairs
    stride = histories.grid(step)
    if asked is None or asked.step % stride.step:
        raise ValueError(
            f"freq must be a whole number of steps, and {freq!r} is not one of {step!r}."
        )
    if histories.sampling != "events" and (
        histories.regular is None or Gaps.of(histories.table).interval > stride.step * MONTH
    ):
        raise ValueError(
            f"Ratings are not known at every step of {step!r}, so no cohort can start there. Use a "
            'longer step or, if each rating holds until the next, pass sampling="events".'
        )
    offsets = range(stride.offset, asked.step, stride.step)
    _warn_of_hidden_defaults(histories, asked)
    parts = [
        _pairs(frame, histories, replace(asked, offset=offset), peers)[0] for offset in offsets
    ]
    pairs = pd.concat(
        [
            part.astype(
                {
                    name: as_ratings(np.zeros(0, int), histories.table.scale).dtype
                    for name in PAIRS[1::2]
                }
            )
            for part in parts
        ]
    )
    order = np.lexsort([pairs["date"], history_codes(pairs, ordered=True)])
    return carry_scale(pairs.take(order).reset_index(drop=True), histories.table.scale)


def weighted_transitions(
    panel: Any, sample_weight: Any, reading: Reading
) -> tuple[pd.DataFrame, FloatArray | None, Observed[Histories]]:
    """A panel's pairs, with any peer signals; their weights; and its histories, with any doubts."""
    frame, histories = _read(panel, sample_weight, reading)
    grid = grid_for_pairs(histories, histories.grid(reading.period))
    covariates = reading.covariates
    names = [] if covariates is None or callable(covariates) else np.ravel(covariates).tolist()
    peers = any(name in PEERS and name not in frame.columns for name in names)
    return *_pairs(frame, histories, grid, peers), histories


def _read(
    panel: Any, sample_weight: Any, reading: Reading
) -> tuple[pd.DataFrame, Observed[Histories]]:
    frame, weight = with_closing_rows(_as_panel(without_step_names(panel)), sample_weight)
    histories = observe_histories(frame, reading, weight, keep_rows=True)
    return frame.drop(columns=CLOSES, errors="ignore"), histories


def _pairs(
    frame: pd.DataFrame, histories: Observed[Histories], grid: Grid | None, peers: bool
) -> tuple[pd.DataFrame, FloatArray | None]:
    links, weight = histories.table.links(histories.places(grid)), histories.table.weight
    if grid is None:
        ends, link, *ticks = successive_pairs(
            histories, links, None if weight is None else weight[links.row]
        )
        outcome, (start, stop) = links.target[link], (ends.axis[each] for each in ticks)
    else:
        link, outcome, first, last = whole_periods(histories, grid, list(links[:4]))
        start, stop = grid.times(first), grid.times(last)
        if histories.sampling == "snapshots":
            _warn_of_skipped_rows(histories, grid, links.row[link], outcome, start, last - first)
    rows = links.row[link]
    outcomes = {
        "next_date": stop.dates(),
        "next_rating": as_ratings(outcome, histories.table.scale),
    }
    table = _as_they_stood(frame, histories, rows, start, outcomes, peers)
    return table, None if weight is None else weight[rows]


def _warn_of_skipped_rows(
    histories: Observed[Histories],
    grid: Grid,
    rows: IntArray,
    outcome: IntArray,
    start: Times,
    periods: IntArray,
) -> None:
    """Issuers whose reviews leave the period ends come back only if they default."""
    following = histories.table.times[
        histories.table.runs.following(histories.table.tick, -1)[rows]
    ]
    early = start.in_years(following - start.values) < 0.8 * grid.years
    defaults = histories.states.is_default(outcome)
    if (skipping := int((defaults & early & (periods > 1)).sum())) > max(0.01 * defaults.sum(), 4):
        warn(
            f"{counted(skipping, 'pair')} that end in default, {skipping / defaults.sum():.0%} of "
            f"all, skip reviews that fall between the ends of freq={grid.freq!r}. Survivors with "
            "such reviews make no pair, so default rates come out too high. Fit "
            "make_transitions(panel, freq=None), which joins each row to the next."
        )


def _warn_of_late_defaults(histories: Observed[Histories], grid: Grid | None) -> None:
    """A file of changes seldom ends on a period's last day, so that period is not whole."""
    if grid is None or histories.sampling != "events":
        return
    links, states = histories.table.links(), histories.states
    defaults = states.is_rating(links.origin) & states.is_default(links.target)
    last = grid.times(np.floor(grid.position(histories.axis[-1:], snap=True)).astype(np.int64))
    late = int((histories.table.times[links.stop[defaults]] > last.values).sum())
    # Survivors are left out alike, so this biases nothing. It matters where defaults are few.
    if late > 0.2 * defaults.sum():
        warn(
            f"No pair has the {counted(late, 'default')} after {last.show()}, "
            f"of {defaults.sum():,} in all, since the rows stop before that period ends. If the "
            "ratings are known to its end, pass that date as end."
        )


def _warn_of_hidden_defaults(histories: Observed[Histories], grid: Grid | None) -> None:
    """With cures, a pair shows where its issuer ends, and not a default on the way."""
    if grid is None or not histories.table.scale.cures:
        return
    totals = []
    for observed in (histories, histories.without_cures()):
        links, weight = observed.table.count_links(places=observed.on_grid(grid))
        link, outcome, *_ = whole_periods(observed, grid, links)
        states = observed.states
        totals.append(
            weight[link] @ (states.is_rating(links[0][link]) & states.is_default(outcome))
        )
    if totals[0] < 0.95 * totals[1]:
        warn(
            f"{totals[1] - totals[0]:,.0f} of {totals[1]:,.0f} defaults are over by the end of "
            "their period, so no pair shows them. A generator allows for that, but a cohort's "
            "default curve would be too low: fit it on the panel, or use a shorter freq."
        )


def ratings_at(
    panel: Any,
    date: Any = None,
    *,
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    peers: bool = False,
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
    sampling : {"auto", "events", "snapshots", "reviews"} or ObservationScheme, default="auto"
        With "snapshots" or "reviews", only issuers seen in the latest round by `date` are given.
        Otherwise each issuer's latest rating holds.
    peers : bool, default=False
        Add what the other agencies say, as in `make_transitions`.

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
    frame, histories = _read(panel, None, Reading(scale, sampling, date))
    # How the rows were sampled does not change the latest one.
    warn_of(
        doubt
        for doubt in histories.doubts
        if not isinstance(doubt, EventsOnGrid | ChangesOnlyAtReviews)
    )
    links = histories.table.links()
    rows = links.row[links.target == histories.table.open]
    if histories.schedule is not None:  # issuers may be seen on different days of one round
        schedule = histories.schedule
        absent = (
            histories.table.days[histories.table.tick[rows]]
            <= schedule.last - schedule.interval + 2 * SLIP
        )
    else:
        absent = histories.table.tick[rows] < len(histories.table.times) - 2
    if sampling != "auto" and histories.sampling != "events":
        rows = rows[~absent]
    elif sampling == "auto" and histories.sampling != "events" and absent.any():
        warn(
            f"The latest snapshot lacks {counted(absent.sum(), 'issuer')}, whose last rating was "
            'kept. Pass sampling="snapshots" to leave them out, or "events" to keep them.'
        )
    return _as_they_stood(frame, histories, rows, histories.axis[np.full(len(rows), -1)], {}, peers)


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
    histories: Observed[Histories],
    rows: IntArray,
    times: Times,
    outcomes: dict[str, Any],
    peers: bool,
) -> pd.DataFrame:
    """Describe each of the histories' rows at a time when it was in force."""
    assert histories.table.source_row is not None
    source = frame.iloc[histories.table.source_row[rows]].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "id": source["id"],
            "date": times.dates(),
            "rating": as_ratings(histories.table.state[rows], histories.table.scale),
            **outcomes,
        }
    )
    features = _features(histories, rows, times)
    if peers:
        features = features.join(peer_signals(frame, histories.table, rows, times))
    carried = source.drop(columns=list(PANEL))
    supplied = features.columns.intersection(
        carried.columns
    )  # the user's columns are not overwritten
    table = pd.concat([table, carried, features.drop(columns=supplied)], axis=1)
    return carry_scale(table, histories.table.scale)


def _features(histories: Observed[Histories], rows: IntArray, times: Times) -> pd.DataFrame:
    """How each issuer came to its rating. Only rows up to its own are read."""
    state = histories.table.state
    previous = histories.table.runs.preceding(state, histories.table.open)
    entry = np.maximum.accumulate(np.where(state != previous, np.arange(len(state)), 0))[rows]
    entered = histories.axis[histories.table.tick[entry]]

    snap = bool(histories.snapped.any())
    months = (times.months(snap=snap) - entered.months(snap=snap)).round(9)
    moved = histories.states.can_leave(previous[entry]) & (months < 12)
    direction = np.where(moved, np.where(state[entry] < previous[entry], 1, 2), 0)
    return pd.DataFrame(
        {
            "last_move": pd.Categorical.from_codes(direction, ["none", "up", "down"]),
            "years_in_rating": months / 12
            if snap
            else times.in_years(times.values - entered.values),
        }
    )
