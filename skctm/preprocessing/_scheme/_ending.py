"""When observation ends, if a few rows come long after the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, rel_entr

from skctm._utils import counted
from skctm.preprocessing._histories import ENTRIES, EXITS, GAPS, Linked
from skctm.preprocessing._scheme._gaps import slack
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._table import Doubt, Times, tally

_FEWEST_MOVES = 20  # with fewer, a fall in their rate cannot be seen
_MOST_STRAYS = 2  # more last rows than this are no slip of the pen
# A silence before the last rows is no chance if it is so unlikely. Between rounds of reviews only
# the dated ends can show one, and they are few, so less is asked of them.
_UNLIKELY = 1e-3
_UNLIKELY_BETWEEN_ROUNDS = 0.01
_LEAST_TAIL = 0.005  # of the span: a shorter silence, such as a holiday, hardly moves a rate


def end_of_the_bulk(observed: Observed[Linked]) -> float | None:
    """The time at which to end observation, if open histories would be followed well past it."""
    if observed.sampling == "snapshots":
        return None
    cut = _when_moves_stop(observed)
    return _before_stray_rows(observed) if cut is None else cut


def _before_stray_rows(observed: Observed[Linked]) -> float | None:
    """The date before the last row or two, if those come after an unlikely silence."""
    table = observed.table
    states = table.states
    (_, target, stop), weight = table.count_links(EXITS)
    (_, start), entries = table.count_links(ENTRIES)
    if table.report["histories"] <= _MOST_STRAYS:
        return None
    unit = max(1.0, entries.sum() / table.report["rows"])  # weights may stand for many issuers
    is_end = ~states.can_leave(target) & (target != table.open)
    size = len(table.axis)
    ends = np.bincount(stop, weight * is_end, size)[:-1] / unit
    rows = np.bincount(start, entries, size)[:-1] / unit + ends
    later_rows = table.later_rows() / unit
    times = table.times[:-1]
    for tick in range(max(len(times) - 1 - _MOST_STRAYS, 1), len(times) - 1):
        tail = (times[-1] - times[tick]) / (times[tick] - times[0])
        if tail < _LEAST_TAIL or rows[tick + 1 :].sum() > _MOST_STRAYS:
            continue
        if observed.regular is None:
            is_stray = pdtr(len(times) - tick - 2, tail * later_rows[: tick + 1].sum()) < _UNLIKELY
        elif table.days[-1] - table.days[tick] > _longest_gap(observed):  # a whole round is missing
            is_stray = True
        elif n_ends := np.count_nonzero(ends[tick + 1 :]):
            is_stray = pdtr(n_ends - 1, tail * ends[: tick + 1].sum()) < _UNLIKELY_BETWEEN_ROUNDS
        else:  # a sighting of one issuer, when no round was due
            is_stray = observed.last_seen <= tick
        if is_stray:
            return float(times[tick])
    return None


def _longest_gap(observed: Observed[Linked]) -> float:
    assert observed.schedule is not None
    interval = observed.schedule.interval
    return float(max(observed.schedule.longest, interval) + slack(interval))


def _when_moves_stop(observed: Observed[Linked]) -> float | None:
    """The time after which moves all but stop."""
    (origin, target, stop), weight = observed.table.count_links(EXITS)
    states, times = observed.states, observed.axis.values
    moved = states.is_state(target) & (target != origin)
    if observed.schedule is not None:  # after the last review, only dated ends can show
        moved &= ~states.is_rating(target)
    (ticks,), moves = tally([stop], weight * moved)
    moves = moves * min(1.0, observed.table.report["rows"] / (weight.sum() or 1.0))
    if moves.sum() < _FEWEST_MOVES:
        return None
    when, total = times[ticks], moves.cumsum()
    tail, span, later = times[-1] - when, when - times[0], total[-1] - total
    window = np.clip(tail, span / 4, span)
    earlier = np.append(0.0, total)[np.searchsorted(when, when - window, "right")]
    expected = (total - earlier) * tail / window
    silent = (
        (later <= 0.01 * total[-1] + 1) & (later < 0.1 * expected) & (expected >= _FEWEST_MOVES)
    )
    silent &= tail > 0.03 * span
    if not silent.any():
        return None
    # The likeliest point of change.
    cut = when[
        np.where(silent, rel_entr(later, expected.clip(1e-9)) + expected - later, -1).argmax()
    ]
    if observed.schedule is not None:
        cut = max(cut, times[observed.last_seen])
    return float(cut) if times[-1] - cut > 0.03 * (cut - times[0]) else None


@dataclass(frozen=True)
class LateRows(Doubt):
    """Some rows come after moves have all but stopped, and were left out."""

    cut: Times
    last: Times
    n_rows: int
    first_row: str
    """Where the first of them is, if that is known."""
    added_share: float
    """What following everybody to the last would add to the time at risk."""

    @classmethod
    def between(cls, whole: Linked, shorter: Linked, first_row: str) -> "LateRows":
        """Compare a table with the same table up to an earlier end."""
        added = _days_at_risk(whole) / _days_at_risk(shorter) - 1
        n_rows = shorter.report["rows after the end"]
        return cls(shorter.axis[-1:], whole.axis[-1:], n_rows, first_row, added)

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
