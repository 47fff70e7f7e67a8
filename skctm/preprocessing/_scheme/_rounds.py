"""Find the schedule of sightings: which ends of a history are dated, and when the rounds stop.

A round is the sightings that are due at about one time, such as one year end's reviews. Days are
counted from the table's first date, with 30 to the month.
"""

from dataclasses import dataclass, replace

import numpy as np

from skctm._utils import BoolArray
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._gaps import ENOUGH_GAPS, Gaps
from skctm.preprocessing._scheme._schedule import Schedule
from skctm.preprocessing._table import GAP_SLIP, SLIP, Doubt, Times, tally

# The standard errors by which leavers must overturn what the sampling suggests: among reviews that
# they are dated, and among snapshots at unsteady gaps that they are not.
_MARGIN_AMONG_REVIEWS = -2.0
_MARGIN_AMONG_SNAPSHOTS = 3.0

_COMMON_DATE_SHARE = 0.95  # of the sightings: if more fall on the same dates, all are due on them

# Rows after the bulk are odd ones if they are no more than these shares of all the sightings, and
# of those in the round before.
_ODD_SHARE_OF_ALL = 0.005
_ODD_SHARE_OF_ROUND = 0.2
_LONG_SILENCE = 0.25  # of the interval: rows that come after more are no part of the round before
_MISSED_SIGHTINGS = 7  # a silence that should have held so many is chance once in a thousand times

# A last round is incomplete if it lacks this share of the issuers that usually come, and the
# shortfall is at least so many standard errors.
_INCOMPLETE_SHARE = 0.15
_INCOMPLETE_ERRORS = 3
_MAX_VARIANCE = 0.25  # p (1 - p) is never more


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
    """Return, by target code, whether a link to that target ends on the day of the event.

    The codes are the states, then withdrawal, then the target of an open link. Only defaults, exits
    and withdrawal can be dated. Return None for snapshots that show no schedule.
    """
    states = gaps.states
    codes = np.arange(states.withdrawn + 2)  # the states, withdrawal, and an open link's target
    is_end = ~states.is_rating(codes) & (codes <= states.withdrawn)
    if sampling == "reviews":
        is_dated = is_end.copy()
        # Where defaults are dated, other leavers may still be found only when a review is due.
        if gaps.has_evidence and gaps.fall_between(gaps.endings):
            for code in codes[is_end & ~states.is_default(codes)]:
                is_dated[code] = gaps.fall_between(gaps.target == code, _MARGIN_AMONG_REVIEWS)
        return is_dated

    if not gaps.has_evidence:
        return None
    margin = 0.0 if gaps.is_steady else _MARGIN_AMONG_SNAPSHOTS
    is_dated = np.zeros(len(codes), dtype=bool)
    for code in codes[is_end & states.is_state(codes)]:
        arrivals = (gaps.target == code) & (gaps.origin != code)
        is_dated[code] = gaps.fall_between(arrivals, margin)
    return is_dated


def schedule_of(
    table: Linked, gaps: Gaps, dated: BoolArray, dated_cures: bool
) -> tuple[Schedule, list[Doubt]]:
    """Return the table's schedule of sightings, and a list of doubts about its last round.

    If the last round looks incomplete, the schedule ends one interval earlier.
    """
    last_day = _last_sighting(table, gaps.interval)
    doubts: list[Doubt] = []
    incomplete_round = _incomplete_round(table, gaps.interval, last_day)
    if incomplete_round is not None:
        doubts.append(incomplete_round)
        last_day -= gaps.interval
    schedule = Schedule.of(gaps, dated, dated_cures, last_day)
    # Where reviews are skipped, the gaps themselves say more of when the next one comes.
    if schedule.faster or schedule.longest > schedule.interval + GAP_SLIP:
        return schedule, doubts
    return replace(schedule, phase=_phase(table, schedule.interval)), doubts


def _phase(table: Linked, interval: int) -> int | None:
    """Return the day, modulo `interval`, near which nearly all sightings fall, or else None."""
    (_, target, stop), weight = table.count_links(EXITS)
    sightings = weight * table.states.is_rating(target)
    days = table.days[stop]
    phase = int(np.bincount(days % interval, sightings, minlength=1).argmax())
    is_near = (days - phase + SLIP) % interval <= 2 * SLIP  # within SLIP days, either way
    if sightings @ is_near > _COMMON_DATE_SHARE * sightings.sum():
        return phase
    return None


def _last_sighting(table: Linked, interval: int) -> int:
    """The day of the last sighting, leaving aside a few that come well after the rest."""
    (_, target, stop), weight = table.count_links(EXITS)
    (ticks,), sightings = tally([stop], weight * table.states.is_rating(target))
    days = table.days[ticks]
    if not len(days):
        return int(table.days[-1])
    cumulative = np.append(0.0, sightings.cumsum())
    total = cumulative[-1]

    # Each day but the last is tried as the end of the bulk.
    n_so_far = cumulative[1:-1]
    n_after = total - n_so_far
    round_start = np.searchsorted(days, days[:-1] - interval + SLIP, "right")
    n_in_round = n_so_far - cumulative[round_start]
    silence = np.diff(days)

    few_of_all = n_after <= max(_ODD_SHARE_OF_ALL * total, 1.0)
    # A long tape's last rounds are few of its rows too, but not few beside the round before.
    few_beside_round = n_after <= _ODD_SHARE_OF_ROUND * n_in_round
    come_much_later = silence > _LONG_SILENCE * interval
    n_missed = n_in_round * silence / interval
    one_comes_alone = (n_after <= 1) & (silence > GAP_SLIP) & (n_missed > _MISSED_SIGHTINGS)
    ends_the_bulk = few_of_all & few_beside_round & (come_much_later | one_comes_alone)
    if ends_the_bulk.any():
        return int(days[ends_the_bulk.argmax()])
    return int(days[-1])


def _incomplete_round(table: Linked, interval: int, last_day: int) -> IncompleteRound | None:
    """Return a doubt if far more issuers miss the last round than earlier ones, or else None."""
    if table.is_pairs or table.to_last_row:
        return None
    (origin, target, start, stop), weight = table.count_links()
    is_rated = table.states.is_rating(origin)
    rounds_left = (last_day - table.days[start] + GAP_SLIP) // interval
    due_last = is_rated & (rounds_left == 1)
    due_earlier = is_rated & (rounds_left > 1)
    is_late = table.days[stop] - table.days[start] > interval + GAP_SLIP
    absentees = weight * (is_late | (target == table.open))
    if absentees @ due_last < ENOUGH_GAPS or not due_earlier.any():
        return None

    n_due_last = weight @ due_last
    n_due_earlier = weight @ due_earlier
    absent_now = absentees @ due_last / n_due_last
    absent_before = absentees @ due_earlier / n_due_earlier
    standard_error = np.sqrt(_MAX_VARIANCE / n_due_last + _MAX_VARIANCE / n_due_earlier)
    least_rise = max(_INCOMPLETE_SHARE * (1 - absent_before), _INCOMPLETE_ERRORS * standard_error)
    if absent_now - absent_before < least_rise:
        return None
    round_before = last_day - interval + SLIP
    tick = int(np.searchsorted(table.days, round_before, "right")) - 1
    return IncompleteRound(absent_now, absent_before, pairs_end=table.axis[[tick]])
