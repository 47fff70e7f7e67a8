"""What the other agencies say of the same issuer. Only rows up to each time are read."""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import Histories
from skctm.preprocessing._table import Times, agency_column

PEERS = ("peer_gap", "peer_outlook", "peer_move")
_WIDEST_GAP = 3
# A move's weight falls by a factor of e in this many years.
_FADING = 0.5
_OUTLOOKS = {"neg": 1.0, "pos": -1.0}


def peer_signals(
    frame: pd.DataFrame, histories: Histories, rows: IntArray, times: Times
) -> pd.DataFrame:
    """For some rows at some times, means over the other agencies. Above 0, they think worse."""
    if (name := agency_column(frame.columns)) is None:
        raise ValueError(
            "Peer signals need a column agency, and the ratings of several agencies. Read the "
            "panel without where=, and choose one agency's rows from the result."
        )
    assert histories.source_row is not None
    source, states, state = frame.iloc[histories.source_row], histories.states, histories.state
    issuer, agency = (pd.factorize(source[key], use_na_sentinel=False)[0] for key in ("id", name))
    level = np.where(states.is_default(state), states.n_ratings + _WIDEST_GAP, state).astype(float)
    rated = states.is_rating(state) | states.is_default(state)
    outlook, move = _outlooks(source), _recent_moves(histories, level, rated)
    n_ticks, when = len(histories.times), histories.times[histories.tick]
    wanted = (
        issuer[rows] * n_ticks + np.searchsorted(histories.times[:-1], times.values, "right") - 1
    )
    totals, number = np.zeros((len(rows), len(PEERS))), np.zeros(len(rows))
    for other in range(agency.max(initial=-1) + 1):
        theirs = np.flatnonzero(agency == other)
        keys = issuer[theirs] * n_ticks + histories.tick[theirs]
        position = np.searchsorted(np.sort(keys), wanted, "right") - 1
        peer = theirs[np.argsort(keys)][position]
        counts = (position >= 0) & (issuer[peer] == issuer[rows]) & (agency[rows] != other)
        counts &= rated[peer]
        age = times.in_years(times.values - when[peer]).clip(0.0)
        gap = (level[peer] - level[rows]).clip(-_WIDEST_GAP, _WIDEST_GAP)
        signals = np.column_stack([gap, outlook[peer], move[peer] * np.exp(-age / _FADING)])
        totals += signals * counts[:, None]
        number += counts
    return pd.DataFrame(totals / number.clip(1)[:, None] + 0.0, columns=PEERS)


def _outlooks(source: pd.DataFrame) -> FloatArray:
    if "outlook" not in source.columns:
        return np.zeros(len(source))
    codes, texts = pd.factorize(source["outlook"])
    signs = [sum(s * (word in str(t).lower()) for word, s in _OUTLOOKS.items()) for t in texts]
    return np.asarray(np.append(signs, 0.0)[codes])


def _recent_moves(histories: Histories, level: FloatArray, rated: BoolArray) -> FloatArray:
    """At each row, the direction of its history's last move, faded by the time since."""
    runs = histories.runs
    step = np.sign(level - runs.preceding(level, 0.0)) * (rated & runs.preceding(rated, False))
    last = np.maximum.accumulate(np.where((step != 0) | runs.is_first, np.arange(len(level)), 0))
    when = histories.times[histories.tick]
    return np.asarray(step[last] * np.exp(-histories.axis.in_years(when - when[last]) / _FADING))
