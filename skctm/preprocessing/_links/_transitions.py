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
from skctm.preprocessing._histories import (
    CLOSES,
    PANEL,
    Histories,
    is_pairs,
    with_closing_rows,
)
from skctm.preprocessing._links._peers import PEERS, peer_signals
from skctm.preprocessing._links._periods import GridPairs, grid_for_pairs, whole_periods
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

# A row that comes within this share of a period is between its ends, and not a little early.
_EARLY_SHARE = 0.8
# So many defaults may skip such rows without a warning: this share of all, or this number.
_SKIPPING_SHARE = 0.01
_FEW_SKIPPING = 4
_LATE_SHARE = 0.2  # of the defaults: the loss of more to an unfinished period is worth a warning
_SHOWN_SHARE = 0.95  # of the defaults: if pairs show fewer, cures hide enough for a warning

_LAST_MOVES = ["none", "up", "down"]
_RECENT_MONTHS = 12  # an older move is no longer the last move
_MONTH_DIGITS = 9  # so that rounding error does not make a whole year less than one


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
        _warn_of_hidden_defaults(observed, grid)
        pairs, _ = _pairs(frame, observed, grid, peers)
        if end is None:
            _warn_of_late_defaults(observed, grid)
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
    _warn_of_hidden_defaults(observed, periods)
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
    """The pairs of a cohort from each of the `starts`, by history and date."""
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
    """A panel's pairs, with any peer signals; their weights; and its histories, with any doubts."""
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
    """A panel's rows, and its histories, which point back to those rows."""
    frame = _as_panel(without_step_names(panel))
    frame, weight = with_closing_rows(frame, sample_weight)
    observed = observe_histories(frame, reading, weight, keep_rows=True)
    return frame.drop(columns=CLOSES, errors="ignore"), observed


def _pairs(
    frame: pd.DataFrame, observed: Observed[Histories], grid: Grid | None, peers: bool
) -> tuple[pd.DataFrame, FloatArray | None]:
    """The pairs on a grid, or else of successive sightings; and their weights."""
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
            _warn_of_skipped_rows(observed, grid, on_grid, rows, start)
    outcomes = {"next_date": stop.dates(), "next_rating": as_ratings(outcome, observed.table.scale)}
    pairs = _as_they_stood(frame, observed, rows, start, outcomes, peers)
    return pairs, None if weight is None else weight[rows]


def _warn_of_skipped_rows(
    observed: Observed[Histories], grid: Grid, pairs: GridPairs, rows: IntArray, start: Times
) -> None:
    """Issuers whose reviews leave the period ends come back only if they default."""
    table = observed.table
    next_tick = table.runs.following(table.tick, -1)[rows]
    years_to_next_row = start.in_years(table.times[next_tick] - start.values)
    has_row_between = years_to_next_row < _EARLY_SHARE * grid.years
    spans_several_periods = pairs.stop - pairs.start > 1
    is_default = observed.states.is_default(pairs.outcome)
    n_defaults = is_default.sum()
    n_skipping = int((is_default & has_row_between & spans_several_periods).sum())
    if n_skipping > max(_SKIPPING_SHARE * n_defaults, _FEW_SKIPPING):
        warn(
            f"{counted(n_skipping, 'pair')} that end in default, {n_skipping / n_defaults:.0%} of "
            f"all, skip reviews that fall between the ends of freq={grid.freq!r}. Survivors with "
            "such reviews make no pair, so default rates come out too high. Fit "
            "make_transitions(panel, freq=None), which joins each row to the next."
        )


def _warn_of_late_defaults(observed: Observed[Histories], grid: Grid | None) -> None:
    """A file of changes seldom ends on a period's last day, so that period is not whole."""
    if grid is None or observed.sampling != "events":
        return
    links = observed.table.links()
    states = observed.states
    is_default = states.is_rating(links.origin) & states.is_default(links.target)
    default_times = observed.table.times[links.stop[is_default]]
    end_position = grid.position(observed.axis[-1:], snap=True)
    last_period_end = grid.times(np.floor(end_position).astype(np.int64))
    n_defaults = len(default_times)
    n_late = int((default_times > last_period_end.values).sum())
    # Survivors are left out alike, so this biases nothing. It matters where defaults are few.
    if n_late > _LATE_SHARE * n_defaults:
        warn(
            f"No pair has the {counted(n_late, 'default')} after {last_period_end.show()}, "
            f"of {n_defaults:,} in all, since the rows stop before that period ends. If the "
            "ratings are known to its end, pass that date as end."
        )


def _warn_of_hidden_defaults(observed: Observed[Histories], grid: Grid | None) -> None:
    """With cures, a pair shows where its issuer ends, and not a default on the way."""
    if grid is None or not observed.table.scale.cures:
        return
    n_shown = _defaults_in_pairs(observed, grid)
    n_defaults = _defaults_in_pairs(observed.without_cures(), grid)
    if n_shown < _SHOWN_SHARE * n_defaults:
        warn(
            f"{n_defaults - n_shown:,.0f} of {n_defaults:,.0f} defaults are over by the end of "
            "their period, so no pair shows them. A generator allows for that, but a cohort's "
            "default curve would be too low: fit it on the panel, or use a shorter freq."
        )


def _defaults_in_pairs(observed: Observed[Histories], grid: Grid) -> float:
    """The weight of the pairs on a grid that go from a rating to default."""
    links, weight = observed.table.count_links(places=observed.on_grid(grid))
    origin, *_ = links
    pairs = whole_periods(observed, grid, links)
    states = observed.states
    is_default = states.is_rating(origin[pairs.link]) & states.is_default(pairs.outcome)
    return float(weight[pairs.link] @ is_default)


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
    return _as_they_stood(frame, observed, rows, at_the_end, {}, peers)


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
    frame = as_frame(panel, PANEL, "panel")
    if is_pairs(frame):
        raise ValueError(
            "This table has next_date or next_rating, so it holds pairs already. "
            "Give it to an estimator as it is, or pass the panel that it came from."
        )
    return frame


def _as_they_stood(
    frame: pd.DataFrame,
    observed: Observed[Histories],
    rows: IntArray,
    times: Times,
    outcomes: dict[str, Numbers],
    peers: bool,
) -> pd.DataFrame:
    """Describe each of the histories' rows at a time when it was in force."""
    histories = observed.table
    assert histories.source_row is not None
    source = frame.iloc[histories.source_row[rows]].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "id": source["id"],
            "date": times.dates(),
            "rating": as_ratings(histories.state[rows], histories.scale),
            **outcomes,
        }
    )
    features = _features(observed, rows, times)
    if peers:
        features = features.join(peer_signals(frame, histories, rows, times))
    # The user's columns are not overwritten.
    user_columns = source.drop(columns=list(PANEL))
    supplied = features.columns.intersection(user_columns.columns)
    table = pd.concat([table, user_columns, features.drop(columns=supplied)], axis=1)
    return carry_scale(table, histories.scale)


def _features(observed: Observed[Histories], rows: IntArray, times: Times) -> pd.DataFrame:
    """How each issuer came to its rating. Only rows up to its own are read."""
    histories = observed.table
    state = histories.state
    previous = histories.runs.preceding(state, histories.open)
    # The row at which each issuer entered its rating is the latest that changed the state.
    is_entry = state != previous
    entry = np.maximum.accumulate(np.where(is_entry, np.arange(len(state)), 0))[rows]
    entry_times = observed.axis[histories.tick[entry]]

    on_calendar = bool(observed.snapped.any())
    months = times.months(snap=on_calendar) - entry_times.months(snap=on_calendar)
    months = months.round(_MONTH_DIGITS)
    years = months / 12 if on_calendar else times.in_years(times.values - entry_times.values)

    moved_lately = observed.states.can_leave(previous[entry]) & (months < _RECENT_MONTHS)
    is_upgrade = state[entry] < previous[entry]
    none, up, down = range(len(_LAST_MOVES))
    last_move = np.select([~moved_lately, is_upgrade], [none, up], default=down)
    return pd.DataFrame(
        {"last_move": pd.Categorical.from_codes(last_move, _LAST_MOVES), "years_in_rating": years}
    )
