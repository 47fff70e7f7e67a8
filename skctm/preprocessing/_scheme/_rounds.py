"""Finding the schedule of sightings: which ends are dated, and when the rounds stop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skctm._utils import BoolArray
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._gaps import ENOUGH_GAPS, Gaps
from skctm.preprocessing._scheme._schedule import Schedule
from skctm.preprocessing._table import SLIP, Doubt, Times, tally

# Rows after the bulk are odd ones if they are no more than this share.
ODD_ROWS = 0.005
# A last round is incomplete if it lacks this share of the issuers that usually come.
_INCOMPLETE = 0.15
_MISSED_SIGHTINGS = 7  # a silence that should have held so many is chance once in a thousand times


@dataclass(frozen=True)
class IncompleteRound(Doubt):
    """Far more issuers lack a row in the last round than in those before."""

    absent_now: float
    absent_before: float
    pairs_end: Times

    def __str__(self) -> str:
        return (
            f"In the last round {self.absent_now:.0%} of the issuers that were due have no row, "
            f"against {self.absent_before:.0%} before, so its defaults would count without their "
            f"survivors. Pairs end on {self.pairs_end.show()}, and those issuers are taken not to "
            "have left. If they did, give each an NR row."
        )


def dated_ends(gaps: Gaps, sampling: str) -> BoolArray | None:
    """For each code, whether links to it end on the day. None if nothing shows a schedule."""
    states = gaps.states
    codes = np.arange(states.withdrawn + 2)
    ends = ~states.is_rating(codes) & (codes <= states.withdrawn)
    if sampling == "reviews":
        dated = ends.copy()
        # Where defaults are dated, other leavers may still be found only when a review is due.
        if gaps.has_evidence and gaps.fall_between(gaps.endings):
            for code in codes[ends & ~states.is_default(codes)]:
                dated[code] = gaps.fall_between(gaps.target == code, -2.0)
        return dated
    if not gaps.has_evidence:
        return None
    margin = 0.0 if gaps.is_steady else 3.0
    dated = np.zeros(len(codes), dtype=bool)
    for code in codes[ends & states.is_state(codes)]:
        dated[code] = gaps.fall_between((gaps.target == code) & (gaps.origin != code), margin)
    return dated


def schedule_of(
    table: Linked, gaps: Gaps, dated: BoolArray, dated_cures: bool
) -> tuple[Schedule, list[Doubt]]:
    """The schedule of some sightings, and any doubt about its last round."""
    last = _last_sighting(table, gaps.interval)
    doubts: list[Doubt] = list(_incomplete_round(table, gaps.interval, last))
    schedule = Schedule.of(gaps, dated, dated_cures, last - gaps.interval if doubts else last)
    # Where reviews are skipped, the gaps themselves say more of when the next one comes.
    if schedule.faster or schedule.longest > schedule.interval + 2 * SLIP:
        return schedule, doubts
    return replace(schedule, phase=_phase(table, schedule.interval)), doubts


def _phase(table: Linked, interval: int) -> int | None:
    """The day, within the interval, on which nearly all later sightings fall; if there is one."""
    (_, target, stop), weight = table.count_links(EXITS)
    rows = weight * table.states.is_rating(target)
    phase = int(np.bincount(table.days[stop] % interval, rows, 1).argmax())
    near = (table.days[stop] - phase + SLIP) % interval <= 2 * SLIP
    return phase if rows @ near > 0.95 * rows.sum() else None


def _last_sighting(table: Linked, interval: int) -> int:
    """The day of the last sighting, leaving aside a few that come well after the rest."""
    (_, target, stop), weight = table.count_links(EXITS)
    (ticks,), rows = tally([stop], weight * table.states.is_rating(target))
    days = table.days[ticks]
    if not len(days):
        return int(table.days[-1])
    # A long tape's last rounds are few of its rows too, but not few beside the round before.
    total = np.append(0.0, rows.cumsum())
    in_round = total[1:] - total[np.searchsorted(days, days - interval + SLIP, "right")]
    odd = (total[-1] - total[1:] <= np.minimum(max(ODD_ROWS * total[-1], 1.0), 0.2 * in_round))[:-1]
    silence = np.diff(days)
    is_alone = (total[-1] - total[1:-1] <= 1) & (silence > 2 * SLIP)
    is_alone &= in_round[:-1] * silence / interval > _MISSED_SIGHTINGS
    breaks = np.flatnonzero(odd & (is_alone | (silence > interval / 4)))
    return int(days[breaks[0] if len(breaks) else -1])


def _incomplete_round(table: Linked, interval: int, last: int) -> Iterator[Doubt]:
    """Look for signs that the rows of the last round are still coming in."""
    if table.is_pairs or table.to_last_row:
        return
    (origin, target, start, stop), weight = table.count_links()
    missed = (last - table.days[start] + 2 * SLIP) // interval * table.states.is_rating(origin)
    final, earlier = missed == 1, missed > 1
    late = table.days[stop] - table.days[start] > interval + 2 * SLIP
    absent = weight * (late | (target == table.open))
    if absent @ final < ENOUGH_GAPS or not earlier.any():
        return
    now, before = (absent @ links / (weight @ links) for links in (final, earlier))
    error = np.sqrt(0.25 / (weight @ final) + 0.25 / (weight @ earlier))
    if now - before < max(_INCOMPLETE * (1 - before), 3 * error):
        return
    tick = int(np.searchsorted(table.days, last - interval + SLIP, "right")) - 1
    yield IncompleteRound(now, before, table.axis[[tick]])
