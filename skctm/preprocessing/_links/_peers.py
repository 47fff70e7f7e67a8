"""What the other agencies say of the same issuer. Only rows up to each time are read."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import Histories
from skctm.preprocessing._table import Times, agency_column

PEERS = ("peer_gap", "peer_outlook", "peer_move")
_WIDEST_GAP = 3  # steps between two agencies' ratings: a wider gap counts as no more
# A move's weight falls by a factor of e in this many years.
_FADING_YEARS = 0.5


def peer_signals(
    frame: pd.DataFrame, histories: Histories, rows: IntArray, times: Times
) -> pd.DataFrame:
    """Return the `PEERS` columns for each of the histories' `rows`, at the matching time.

    They are the gap in rating steps, the outlook and the recent move, each as a mean over the other
    agencies that then rated the issuer. A positive value means that those agencies think worse of
    it, and all are 0 if there are no such agencies.
    """
    agency_name = agency_column(frame.columns)
    if agency_name is None:
        raise ValueError(
            "Peer signals need a column agency, and the ratings of several agencies. Read the "
            "panel without where=, and choose one agency's rows from the result."
        )
    assert histories.source_row is not None
    source = frame.iloc[histories.source_row]
    issuer = pd.factorize(source["id"], use_na_sentinel=False)[0]
    agency = pd.factorize(source[agency_name], use_na_sentinel=False)[0]

    # What each row of the histories says. Default is the widest gap from every rating.
    states = histories.states
    in_default = states.is_default(histories.state)
    level = np.where(in_default, states.n_ratings + _WIDEST_GAP, histories.state).astype(float)
    is_rated = states.is_rating(histories.state) | in_default
    outlook = _outlooks(source)
    move = _recent_moves(histories, level, is_rated)
    row_times = histories.times[histories.tick]

    # Keys sort by issuer and then by date, so a search finds an agency's latest row by each time.
    n_ticks = len(histories.times)
    latest_tick = np.searchsorted(histories.times[:-1], times.values, "right") - 1
    wanted_keys = issuer[rows] * n_ticks + latest_tick

    totals = np.zeros((len(rows), len(PEERS)))
    n_peers = np.zeros(len(rows))
    for other in range(agency.max(initial=-1) + 1):
        their_rows = np.flatnonzero(agency == other)
        their_keys = issuer[their_rows] * n_ticks + histories.tick[their_rows]
        position = np.searchsorted(np.sort(their_keys), wanted_keys, "right") - 1
        peer = their_rows[np.argsort(their_keys)][position]
        is_same_issuer = (position >= 0) & (issuer[peer] == issuer[rows])
        is_peer = is_same_issuer & (agency[rows] != other) & is_rated[peer]

        gap = (level[peer] - level[rows]).clip(-_WIDEST_GAP, _WIDEST_GAP)
        age = times.in_years(times.values - row_times[peer]).clip(0.0)
        signals = np.column_stack([gap, outlook[peer], _faded(move[peer], age)])
        totals += signals * is_peer[:, None]
        n_peers += is_peer
    means = totals / n_peers.clip(1)[:, None]
    return pd.DataFrame(means + 0.0, columns=PEERS)  # adding 0.0 turns -0.0 into 0.0


def _outlooks(source: pd.DataFrame) -> FloatArray:
    """Return each row's outlook: 1 if negative, -1 if positive, and otherwise 0."""
    if "outlook" not in source.columns:
        return np.zeros(len(source))
    codes, texts = pd.factorize(source["outlook"])
    signs = [_outlook_sign(str(text).lower()) for text in texts]
    signs.append(0.0)  # for a blank, whose code is -1
    return np.asarray(np.array(signs)[codes])


def _outlook_sign(text: str) -> float:
    """1 if negative, -1 if positive, and 0 if neither or both."""
    return float("neg" in text) - float("pos" in text)


def _recent_moves(histories: Histories, level: FloatArray, is_rated: BoolArray) -> FloatArray:
    """Return each row's latest move, 1 for down and -1 for up, faded by the time since.

    It is 0 if the history has not yet moved.
    """
    runs = histories.runs
    follows_a_rating = is_rated & runs.preceding(is_rated, False)
    direction = np.sign(level - runs.preceding(level, 0.0)) * follows_a_rating
    is_move_or_first = (direction != 0) | runs.is_first
    last_move = np.maximum.accumulate(np.where(is_move_or_first, np.arange(len(level)), 0))
    row_times = histories.times[histories.tick]
    age = histories.axis.in_years(row_times - row_times[last_move])
    return _faded(direction[last_move], age)


def _faded(move: FloatArray, years: FloatArray) -> FloatArray:
    return np.asarray(move * np.exp(-years / _FADING_YEARS))
