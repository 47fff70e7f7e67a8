"""Tables with one row per observation: pairs, and the portfolio on a date."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    DateLike,
    FloatArray,
    IntArray,
    Numbers,
    TableLike,
    counted,
    warn,
)
from skctm.preprocessing._histories import CLOSES, PANEL, Histories, is_pairs, with_closing_rows
from skctm.preprocessing._links._features import as_they_stood
from skctm.preprocessing._links._lost_defaults import (
    warn_of_hidden_defaults,
    warn_of_late_defaults,
    warn_of_skipped_rows,
)
from skctm.preprocessing._links._peers import PEERS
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
    as_frame,
    as_ratings,
    carry_scale,
    history_codes,
    warn_of,
    without_step_names,
)
from skctm.scale import ScaleLike


def make_transitions(
    panel: TableLike,
    *,
    freq: str | None = "YE",
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: DateLike | None = None,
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
    frame, observed = _read(panel, None, Reading(scale, sampling, end))
    warn_of(observed.doubts)
    periods = None if freq is None else observed.grid(freq)
    if step is None:
        grid = grid_for_pairs(observed, periods)
        warn_of_hidden_defaults(observed, grid)
        pairs, _ = _pairs(frame, observed, grid, peers)
        if end is None:
            warn_of_late_defaults(observed, grid)
        return pairs

    starts = observed.grid(step)
    if periods is None or periods.step % starts.step:
        raise ValueError(
            f"freq must be a whole number of steps, and {freq!r} is not one of {step!r}."
        )
    if not _are_known_on(observed, starts):
        raise ValueError(
            f"Ratings are not known at every step of {step!r}, so no cohort can start there. Use a "
            'longer step or, if each rating holds until the next, pass sampling="events".'
        )
    warn_of_hidden_defaults(observed, periods)
    return _overlapping_pairs(frame, observed, periods, starts, peers)


def _are_known_on(observed: Observed[Histories], grid: Grid) -> bool:
    """Whether ratings hold between rows, or are seen on a calendar at least as fine as a grid."""
    if observed.sampling == "events":
        return True
    if observed.regular is None:
        return False
    return Gaps.of(observed.table).interval <= grid.step * MONTH


def _overlapping_pairs(
    frame: pd.DataFrame, observed: Observed[Histories], periods: Grid, starts: Grid, peers: bool
) -> pd.DataFrame:
    """Stack the pairs of cohorts that start at each point of `starts`, by history and date."""
    scale = observed.table.scale
    # Each cohort's ratings must have the same categories, to keep them when stacked.
    dtype = as_ratings(np.zeros(0, int), scale).dtype
    cohorts = []
    for offset in range(starts.offset, periods.step, starts.step):
        cohort, _ = _pairs(frame, observed, replace(periods, offset=offset), peers)
        cohorts.append(cohort.astype({"rating": dtype, "next_rating": dtype}))
    pairs = pd.concat(cohorts)
    order = np.lexsort([pairs["date"], history_codes(pairs, ordered=True)])
    return carry_scale(pairs.take(order).reset_index(drop=True), scale)


def weighted_transitions(
    panel: TableLike, sample_weight: Numbers | None, reading: Reading
) -> tuple[pd.DataFrame, FloatArray | None, Observed[Histories]]:
    """Turn a panel into pairs, adding peer signals if the covariates ask for them.

    Return the pairs, their weights (None if unweighted), and the histories that they came from. The
    histories hold any doubts about the data, which are left for the caller to show.
    """
    frame, observed = _read(panel, sample_weight, reading)
    grid = grid_for_pairs(observed, observed.grid(reading.period))
    covariates = reading.covariates
    names = [] if covariates is None or callable(covariates) else np.ravel(covariates).tolist()
    needs_peers = any(name in PEERS and name not in frame.columns for name in names)
    pairs, weight = _pairs(frame, observed, grid, needs_peers)
    return pairs, weight, observed


def _read(
    panel: TableLike, sample_weight: Numbers | None, reading: Reading
) -> tuple[pd.DataFrame, Observed[Histories]]:
    """Read a panel. Return its rows, and its histories, whose `source_row` indexes those rows."""
    frame = _as_panel(without_step_names(panel))
    frame, weight = with_closing_rows(frame, sample_weight)
    observed = observe_histories(frame, reading, weight, keep_rows=True)
    return frame.drop(columns=CLOSES, errors="ignore"), observed


def _pairs(
    frame: pd.DataFrame, observed: Observed[Histories], grid: Grid | None, peers: bool
) -> tuple[pd.DataFrame, FloatArray | None]:
    """Return the table of pairs, and their weights or None.

    The pairs span the periods of `grid` or, if that is None, join each sighting to the next.
    """
    links = observed.table.links(observed.places(grid))
    weight = observed.table.weight
    if grid is None:
        ends = successive_pairs(observed, links, None if weight is None else weight[links.row])
        rows = links.row[ends.link]
        outcome = links.target[ends.link]
        start = ends.observed.axis[ends.start]
        stop = ends.observed.axis[ends.stop]
    else:
        on_grid = whole_periods(observed, grid, links)
        rows = links.row[on_grid.link]
        outcome = on_grid.outcome
        start = grid.times(on_grid.start)
        stop = grid.times(on_grid.stop)
        if observed.sampling == "snapshots":
            warn_of_skipped_rows(observed, grid, on_grid, rows, start)
    outcomes = {"next_date": stop.dates(), "next_rating": as_ratings(outcome, observed.table.scale)}
    pairs = as_they_stood(frame, observed, rows, start, outcomes, peers)
    return pairs, None if weight is None else weight[rows]


def ratings_at(
    panel: TableLike,
    date: DateLike | None = None,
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
    frame, observed = _read(panel, None, Reading(scale, sampling, date))
    # How the rows were sampled does not change the latest one.
    about_sampling = (EventsOnGrid, ChangesOnlyAtReviews)
    warn_of(doubt for doubt in observed.doubts if not isinstance(doubt, about_sampling))
    links = observed.table.links()
    rows = links.row[links.target == observed.table.open]
    if observed.sampling != "events":
        is_absent = _miss_latest_round(observed, rows)
        if sampling != "auto":
            rows = rows[~is_absent]
        elif is_absent.any():
            warn(
                f"The latest snapshot lacks {counted(is_absent.sum(), 'issuer')}, whose last "
                'rating was kept. Pass sampling="snapshots" to leave them out, or "events" to keep '
                "them."
            )
    at_the_end = observed.axis[np.full(len(rows), -1)]
    return as_they_stood(frame, observed, rows, at_the_end, {}, peers)


def _miss_latest_round(observed: Observed[Histories], last_rows: IntArray) -> BoolArray:
    """Which histories' last rows come before the latest round of sightings."""
    table = observed.table
    tick = table.tick[last_rows]
    schedule = observed.schedule
    if schedule is None:
        last_date = len(table.times) - 2  # the tick after it is the end of observation
        return tick < last_date
    # Issuers may be seen on different days of one round.
    round_before = schedule.last - schedule.interval
    return table.days[tick] <= round_before + 2 * SLIP


def _as_panel(panel: TableLike) -> pd.DataFrame:
    """Return the panel as a DataFrame, and refuse a table of pairs."""
    frame = as_frame(panel, PANEL, "panel")
    if is_pairs(frame):
        raise ValueError(
            "This table has next_date or next_rating, so it holds pairs already. "
            "Give it to an estimator as it is, or pass the panel that it came from."
        )
    return frame
