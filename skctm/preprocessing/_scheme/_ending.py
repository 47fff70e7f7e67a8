"""When observation ends, if a few rows come long after the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from skctm._utils import counted
from skctm.preprocessing._histories import EXITS, GAPS, Linked
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._table import Doubt, Times, tally


def end_of_the_bulk(observed: Observed[Linked]) -> float | None:
    """The time after which moves all but stop, if open histories would be followed well past it."""
    if observed.sampling == "snapshots":
        return None
    (origin, target, stop), weight = observed.table.count_links(EXITS)
    states, times = observed.states, observed.axis.values
    moved = states.is_state(target) & (target != origin)
    if observed.schedule is not None:  # after the last review, only dated ends can show
        moved &= ~states.is_rating(target)
    (ticks,), moves = tally([stop], weight * moved)
    moves = moves * min(1.0, observed.table.report["rows"] / (weight.sum() or 1.0))
    if moves.sum() < 20:
        return None
    when, total = times[ticks], moves.cumsum()
    tail, span, later = times[-1] - when, when - times[0], total[-1] - total
    window = np.clip(tail, span / 4, span)
    earlier = np.append(0.0, total)[np.searchsorted(when, when - window, "right")]
    expected = (total - earlier) * tail / window
    silent = (later <= 0.01 * total[-1] + 1) & (later < 0.1 * expected) & (expected >= 20)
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
