"""Find where observation should end, if a few rows come long after the rest.

Open histories are followed to the end of observation, so one late date would add time at risk to
all of them. A tick is a position on the table's time axis. The last tick is the end of
observation and no row's date, so `[:-1]` leaves it out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr, rel_entr

from skctm._utils import FloatArray, counted
from skctm.preprocessing._histories import ENTRIES, EXITS, GAPS, Linked
from skctm.preprocessing._scheme._gaps import slack
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._table import Doubt, Times, tally

# Moves all but stop
_FEWEST_MOVES = 20  # with fewer, a fall in their rate cannot be seen
_STRAY_SHARE = 0.01  # of all moves: so few, and one more, may be mistyped dates
_QUIET_RATIO = 0.1  # of the moves expected at the earlier pace: fewer are a stop, not a slowdown
_SHORTEST_WINDOW = 0.25  # of the span: the pace is measured over no less, lest a burst set it
_SHORTEST_QUIET_TAIL = 0.03  # of the span: a shorter one adds too little time at risk to be cut
_TINY = 1e-9  # keeps the logarithm of an expected number finite

# Stray last rows
_MOST_STRAYS = 2  # more last rows than this are no slip of the pen
# A silence before the last rows is no chance if it is so unlikely. Between rounds of reviews only
# the dated ends can show one, and they are few, so less is asked of them.
_UNLIKELY = 1e-3
_UNLIKELY_BETWEEN_ROUNDS = 0.01
_SHORTEST_SILENCE = 0.005  # of the span: a shorter one, such as a holiday, hardly moves a rate


def end_of_the_bulk(observed: Observed[Linked]) -> float | None:
    """Return an earlier time at which to end observation, or None to keep the last date.

    Snapshots are never cut short, since their open histories add no time at risk.
    """
    if observed.sampling == "snapshots":
        return None
    cut = _when_moves_stop(observed)
    if cut is not None:
        return cut
    return _before_stray_rows(observed)


def _when_moves_stop(observed: Observed[Linked]) -> float | None:
    """Return the time after which moves all but stop, or None if there is no such time.

    Each date with a move is tried. Among the dates after which the panel is quiet, the one with the
    largest Poisson log-likelihood ratio is chosen. That ratio is n log(n / m) + m - n, where n
    moves come after the date and m were expected.
    """
    dates, moves = _moves_by_date(observed)
    if moves.sum() < _FEWEST_MOVES:
        return None
    times = observed.axis.values
    span = dates - times[0]
    tail = times[-1] - dates
    moves_so_far = moves.cumsum()
    moves_after = moves_so_far[-1] - moves_so_far

    # The pace is that of a window which ends on the date, and is about as long as the tail.
    window = np.clip(tail, _SHORTEST_WINDOW * span, span)
    window_start = np.searchsorted(dates, dates - window, "right")
    moves_in_window = moves_so_far - np.append(0.0, moves_so_far)[window_start]
    expected = moves_in_window * tail / window

    only_strays = moves_after <= _STRAY_SHARE * moves_so_far[-1] + 1
    far_below_pace = (moves_after < _QUIET_RATIO * expected) & (expected >= _FEWEST_MOVES)
    is_long = tail > _SHORTEST_QUIET_TAIL * span
    is_quiet = only_strays & far_below_pace & is_long
    if not is_quiet.any():
        return None

    log_ratio = rel_entr(moves_after, expected.clip(_TINY)) + expected - moves_after
    cut = dates[np.where(is_quiet, log_ratio, -1).argmax()]
    if observed.schedule is not None:  # reviews that confirm a rating are observation too
        cut = max(cut, times[observed.last_seen])
    if times[-1] - cut > _SHORTEST_QUIET_TAIL * (cut - times[0]):
        return float(cut)
    return None


def _moves_by_date(observed: Observed[Linked]) -> tuple[FloatArray, FloatArray]:
    """Return the times at which there are moves, and the number of moves at each."""
    (origin, target, stop), weight = observed.table.count_links(EXITS)
    states = observed.states
    is_move = states.is_state(target) & (target != origin)
    if observed.schedule is not None:  # after the last review, only dated ends can show
        is_move &= ~states.is_rating(target)
    (ticks,), moves = tally([stop], weight * is_move)
    # A row that stands for many issuers is still one row of evidence.
    rows_per_weight = observed.table.report["rows"] / (weight.sum() or 1.0)
    return observed.axis.values[ticks], moves * min(1.0, rows_per_weight)


class _RowsByDate(NamedTuple):
    """The number of rows on each date, counted in three ways."""

    every: FloatArray
    follow_ups: FloatArray
    """The rows that follow a rating of the same issuer."""
    ends: FloatArray
    """The defaults, exits and withdrawals."""

    @classmethod
    def of(cls, table: Linked) -> "_RowsByDate":
        """Count a table's rows, though each may be weighted to stand for many issuers."""
        (_, target, stop), weight_by_stop = table.count_links(EXITS)
        (_, start), weight_by_start = table.count_links(ENTRIES)
        weight_per_row = max(1.0, weight_by_start.sum() / table.report["rows"])
        is_end = ~table.states.can_leave(target) & (target != table.open)
        n_ticks = len(table.axis)
        ends = np.bincount(stop, weight_by_stop * is_end, n_ticks)[:-1] / weight_per_row
        ratings = np.bincount(start, weight_by_start, n_ticks)[:-1] / weight_per_row
        return cls(ratings + ends, table.follow_up_rows() / weight_per_row, ends)


def _before_stray_rows(observed: Observed[Linked]) -> float | None:
    """Return the time before the last row or two, if an unlikely silence comes before them.

    Return None if the last rows do not look like strays.
    """
    table = observed.table
    if table.report["histories"] <= _MOST_STRAYS:
        return None
    rows = _RowsByDate.of(table)
    times = table.times[:-1]
    last_tick = len(times) - 1
    for tick in range(max(last_tick - _MOST_STRAYS, 1), last_tick):
        tail_share = (times[-1] - times[tick]) / (times[tick] - times[0])
        if tail_share < _SHORTEST_SILENCE or rows.every[tick + 1 :].sum() > _MOST_STRAYS:
            continue
        if _is_unlikely_silence(observed, rows, tick, tail_share):
            return float(times[tick])
    return None


def _is_unlikely_silence(
    observed: Observed[Linked], rows: _RowsByDate, tick: int, tail_share: float
) -> bool:
    """Whether too little happens after `tick`, in a time of `tail_share` times that before it.

    Without a calendar grid, the later dates are set against the earlier pace of follow-up rows.
    With one, the rows are reviews, which always have a schedule. The last rows are then strays if
    a whole round is missing, if dated ends are improbably few, or if one issuer is seen after the
    last round.
    """
    before = slice(None, tick + 1)
    after = slice(tick + 1, None)
    has_calendar = observed.regular is not None
    if not has_calendar:
        n_later_dates = len(rows.every[after])
        expected_rows = tail_share * rows.follow_ups[before].sum()
        return _chance_of_fewer(n_later_dates, expected_rows) < _UNLIKELY
    days = observed.table.days
    if days[-1] - days[tick] > _longest_gap(observed):
        return True
    if rows.ends[after].any():
        n_ends = int(np.count_nonzero(rows.ends[after]))
        expected_ends = tail_share * rows.ends[before].sum()
        return _chance_of_fewer(n_ends, expected_ends) < _UNLIKELY_BETWEEN_ROUNDS
    return observed.last_seen <= tick


def _chance_of_fewer(number: int, expected: float) -> float:
    """Return the probability that a Poisson count with mean `expected` is below `number`."""
    return float(pdtr(number - 1, expected))


def _longest_gap(observed: Observed[Linked]) -> float:
    """The most days that pass between two rounds, if none is missing."""
    assert observed.schedule is not None
    interval = observed.schedule.interval
    return float(max(observed.schedule.longest, interval) + slack(interval))


@dataclass(frozen=True)
class LateRows(Doubt):
    """Some rows come after moves have all but stopped, and were left out."""

    cut: Times
    last: Times
    n_rows: int
    first_row: str
    """The issuer and place of the first late row, or "" if they are not known."""
    added_share: float
    """The share by which time at risk would grow if observation ran to `last`."""

    @classmethod
    def between(cls, whole: Linked, shorter: Linked, first_row: str) -> "LateRows":
        """Build the doubt from the `whole` table and the `shorter` one that ends at the cut."""
        return cls(
            cut=shorter.axis[-1:],
            last=whole.axis[-1:],
            n_rows=shorter.report["rows after the end"],
            first_row=first_row,
            added_share=_days_at_risk(whole) / _days_at_risk(shorter) - 1,
        )

    def __str__(self) -> str:
        place = f" ({self.first_row})" if self.first_row else ""
        return (
            f"Moves all but stop after {self.cut.show()}, so observation ends there, without the "
            f"{counted(self.n_rows, 'row')} up to {self.last.show()}{place}. Following every open "
            f"history that long would add {self.added_share:,.0%} to the time at risk, and lower "
            "every rate. Mend those dates, or pass end= to choose."
        )


def _days_at_risk(table: Linked) -> float:
    (_, _, days), weight = table.count_links(GAPS)
    return float(weight @ days)
