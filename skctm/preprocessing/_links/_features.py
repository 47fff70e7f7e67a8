"""An issuer as it stood at a time: its rating, its own columns, and how it came to that rating."""

import numpy as np
import pandas as pd

from skctm._utils import IntArray, Numbers
from skctm.preprocessing._histories import PANEL, Histories
from skctm.preprocessing._links._peers import peer_signals
from skctm.preprocessing._scheme import Observed
from skctm.preprocessing._table import Times, as_ratings, carry_scale

_LAST_MOVES = ["none", "up", "down"]
_RECENT_MONTHS = 12  # an older move is no longer the last move
_MONTH_DIGITS = 9  # so that rounding error does not make a whole year less than one


def as_they_stood(
    frame: pd.DataFrame,
    observed: Observed[Histories],
    rows: IntArray,
    times: Times,
    outcomes: dict[str, Numbers],
    peers: bool,
) -> pd.DataFrame:
    """Build a table that describes issuers as they stood at `times`.

    `rows` are positions in the histories, each of the row in force at the matching time, and
    `frame` is the panel that they were read from. The columns are `id`, `date`, `rating`, the
    `outcomes`, the panel's other columns, `last_move`, `years_in_rating` and, with `peers`, the
    signals of other agencies.
    """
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
    """Return `last_move` and `years_in_rating` for each of `rows`, at the matching time.

    No later row of the history is used, so neither column looks ahead.
    """
    histories = observed.table
    state = histories.state
    # `histories.open` is a state code that no row has. It stands before each history's first row,
    # which therefore counts as an entry to its rating, but not as a move.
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
