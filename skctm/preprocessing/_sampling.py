"""Settling how a table was observed: its sampling, its calendar, its schedule and its end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import rel_entr

from skctm._choices import SAMPLINGS
from skctm._utils import BoolArray, check_choice, collect_warnings, counted, warn
from skctm.exceptions import DataWarning
from skctm.preprocessing._calendar import MONTH, SLIP
from skctm.preprocessing._doubts import (
    warn_of_missing_defaults,
    warn_of_mixed_dating,
    warn_of_undated_defaults,
)
from skctm.preprocessing._gaps import ENOUGH_GAPS, Gaps
from skctm.preprocessing._observed import EXITS, GAPS, Observed
from skctm.preprocessing._schedule import Schedule
from skctm.preprocessing._tally import tally

_Observed = TypeVar("_Observed", bound=Observed)
# Rows after the bulk are odd ones if they are no more than this share.
_ODD_ROWS = 0.005
# A last round is incomplete if it lacks this share of the issuers that usually come.
_INCOMPLETE = 0.15


def settle_panel(
    read: Callable[[Any], _Observed], sampling: str, end: Any, spells: bool
) -> _Observed:
    """Read a panel up to an end, and settle the rest. `spells` says that rows had end dates."""
    check_choice("sampling", sampling, SAMPLINGS)
    observed = _settled(read(end), sampling, spells)
    if end is None and (cut := _end_of_the_bulk(observed)) is not None:
        with collect_warnings(DataWarning):  # as the first time
            shorter = _settled(read(observed.axis.like(cut).dates()[0]), sampling, spells)
        _warn_of_late_rows(observed, shorter)
        return shorter
    return observed


def gaps_of(observed: Observed) -> Gaps:
    """The lengths of a table's links, with weights that are at least numbers of rows."""
    (origin, target, days), weight = observed.count_links(GAPS)
    rows = observed.report["rows"] - observed.report.get("histories", 0)
    return Gaps(
        observed.states, origin, target, days, weight * max(1.0, rows / (weight.sum() or 1.0) / 2)
    )


def _settled(observed: _Observed, sampling: str, spells: bool) -> _Observed:
    gaps, reason = gaps_of(observed), ""
    if sampling != "events":
        warn_of_mixed_dating(gaps)
    if sampling == "reviews" and _has_evidence(gaps):
        warn_of_undated_defaults(gaps)
    warn_of_missing_defaults(observed)
    if sampling == "auto":
        sampling, reason = _choose(gaps, observed.axis[:-1].is_calendar(), spells)
    if sampling == "events":
        return replace(observed, sampling=sampling, reason=reason)
    (_, target, stop), weight = observed.count_links(EXITS)
    seen = np.bincount(stop, weight * gaps.states.is_rating(target), len(observed.times))[:-1]
    regular = observed.axis[:-1].bulk_calendar(seen)
    observed = replace(observed, sampling=sampling, reason=reason, regular=regular)
    return replace(observed, schedule=schedule_of(observed, gaps))


def _has_evidence(gaps: Gaps) -> bool:
    return gaps.count(gaps.sightings) >= ENOUGH_GAPS and gaps.median >= MONTH - 2 * SLIP


def _endings(gaps: Gaps) -> BoolArray:
    """The links to default or, if there are none, to an exit."""
    defaults = gaps.states.is_default(gaps.target) & gaps.states.is_rating(gaps.origin)
    return defaults if defaults.any() else gaps.states.is_exit(gaps.target)


def _choose(gaps: Gaps, on_calendar: bool, spells: bool) -> tuple[str, str]:
    """The sampling that the bulk of the rows shows, and why."""
    if not _has_evidence(gaps):
        if on_calendar and not spells:
            return "snapshots", "all dates lie on one calendar grid"
        return "events", "too few ratings recur at intervals of a month or more"
    sightings = gaps.count(gaps.sightings)
    repeated, changes = gaps.count(gaps.repeats) / sightings, gaps.sightings & ~gaps.repeats
    if gaps.is_steady:
        # Reviews mostly confirm a rating, so steady gaps between changes alone are chance.
        only_changes = not on_calendar and sightings >= 30 and repeated < 0.1
        events = only_changes or gaps.fall_between(changes, 2.0 * on_calendar)
    elif on_calendar:  # dates on a grid speak for snapshots, and others for events
        events = sightings >= 30 and (repeated < 0.25 or gaps.fall_between(changes, 2.0))
    else:
        events = repeated < 0.6 or gaps.fall_between(changes, -2.0)
    if events:
        reason = f"{1 - repeated:.0%} of the later ratings are changes, made at any time"
        if on_calendar:
            warn(
                f"The dates lie on a calendar grid, but {reason}. So each rating was taken to hold "
                'until the next row. To confirm that, pass sampling="events"; if ratings are known '
                'only on their dates, pass sampling="snapshots".'
            )
        return "events", reason
    recur = f"{repeated:.0%} of the later ratings are repeats, " + (
        f"mostly {counted(round(gaps.median / MONTH), 'month')} apart"
        if gaps.is_steady
        else "and changes come no sooner"
    )
    if gaps.fall_between(_endings(gaps)):
        return "reviews", f"{recur}; defaults or exits fall between"
    return "snapshots", f"{recur}; no defaults fall between, or few"


def schedule_of(observed: Observed, gaps: Gaps) -> Schedule | None:
    """The schedule of reviews; and of snapshots, if they are enough to show one."""
    states, codes = gaps.states, np.arange(observed.open + 1)
    ends = ~states.is_rating(codes) & (codes != observed.open)
    if observed.sampling == "reviews":
        dated = ends.copy()
        # Where defaults are dated, other leavers may still be found only when a review is due.
        if _has_evidence(gaps) and gaps.fall_between(_endings(gaps)):
            for code in codes[ends & ~states.is_default(codes)]:
                dated[code] = gaps.fall_between(gaps.target == code, -2.0)
    elif _has_evidence(gaps):
        margin = 0.0 if gaps.is_steady else 3.0
        links = [(gaps.target == code) & (gaps.origin != code) for code in codes]
        dated = np.array(
            [end and gaps.fall_between(to, margin) for end, to in zip(ends, links, strict=True)]
        )
        dated &= states.is_state(codes)
    else:
        return None
    last = _last_sighting(observed, gaps.interval)
    schedule = Schedule.of(gaps, dated, _last_whole_round(observed, gaps.interval, last))
    # Where reviews are skipped, the gaps themselves say more of when the next one comes.
    if schedule.faster or schedule.longest > schedule.interval + 2 * SLIP:
        return schedule
    return replace(schedule, phase=_phase(observed, schedule.interval))


def _phase(observed: Observed, interval: int) -> int | None:
    """The day, within the interval, on which nearly all later sightings fall; if there is one."""
    (_, target, stop), weight = observed.count_links(EXITS)
    rows = weight * observed.states.is_rating(target)
    phase = int(np.bincount(observed.days[stop] % interval, rows, 1).argmax())
    near = (observed.days[stop] - phase + SLIP) % interval <= 2 * SLIP
    return phase if rows @ near > 0.95 * rows.sum() else None


def _last_sighting(observed: Observed, interval: int) -> int:
    """The day of the last sighting, leaving aside a few that come well after the rest."""
    (_, target, stop), weight = observed.count_links(EXITS)
    (ticks,), rows = tally([stop], weight * observed.states.is_rating(target))
    days = observed.days[ticks]
    if not len(days):
        return int(observed.days[-1])
    # A long tape's last rounds are few of its rows too, but not few beside the round before.
    total = np.append(0.0, rows.cumsum())
    in_round = total[1:] - total[np.searchsorted(days, days - interval + SLIP, "right")]
    odd = (total[-1] - total[1:] <= np.minimum(_ODD_ROWS * total[-1], 0.2 * in_round))[:-1]
    breaks = np.flatnonzero(odd & (np.diff(days) > interval / 4))
    return int(days[breaks[0] if len(breaks) else -1])


def _last_whole_round(observed: Observed, interval: int, last: int) -> int:
    """The same day, or one interval earlier if the rows of the last round are still coming in."""
    if observed.is_pairs or observed.to_last_row:
        return last
    (origin, target, start, stop), weight = observed.count_links()
    missed = (
        (last - observed.days[start] + 2 * SLIP) // interval * observed.states.is_rating(origin)
    )
    final, earlier = missed == 1, missed > 1
    late = observed.days[stop] - observed.days[start] > interval + 2 * SLIP
    absent = weight * (late | (target == observed.open))
    if absent @ final < ENOUGH_GAPS or not earlier.any():
        return last
    now, before = (absent @ links / (weight @ links) for links in (final, earlier))
    error = np.sqrt(0.25 / (weight @ final) + 0.25 / (weight @ earlier))
    if now - before < max(_INCOMPLETE * (1 - before), 3 * error):
        return last
    tick = int(np.searchsorted(observed.days, last - interval + SLIP, "right")) - 1
    warn(
        f"In the last round {now:.0%} of the issuers that were due have no row, against "
        f"{before:.0%} before, so its defaults would count without their survivors. Pairs end on "
        f"{observed.axis.show(tick)}, and those issuers are taken not to have left. If they "
        "did, give each an NR row."
    )
    return last - interval


def _end_of_the_bulk(observed: Observed) -> float | None:
    """The time after which moves all but stop, if open histories would be followed well past it."""
    if observed.sampling == "snapshots":
        return None
    (origin, target, stop), weight = observed.count_links(EXITS)
    states, times = observed.states, observed.times
    moved = states.is_state(target) & (target != origin)
    if observed.schedule is not None:  # after the last review, only dated ends can show
        moved &= ~states.is_rating(target)
    (ticks,), moves = tally([stop], weight * moved)
    moves = moves * min(1.0, observed.report["rows"] / (weight.sum() or 1.0))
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


def _warn_of_late_rows(whole: Observed, shorter: Observed) -> None:
    def years(observed: Observed) -> float:
        (_, _, days), weight = observed.count_links(GAPS)
        return float(weight @ days)

    cut, last = (observed.axis.show(-1) for observed in (shorter, whole))
    warn(
        f"Moves all but stop after {cut}, so observation ends there, without the "
        f"{counted(shorter.report['rows after the end'], 'row')} up to {last}. Following every "
        f"open history that long would add {years(whole) / years(shorter) - 1:,.0%} to the time at "
        "risk, and lower every rate. Mend those dates, or pass end= to choose."
    )
