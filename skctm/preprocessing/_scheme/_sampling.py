"""Decide from the bulk of the rows whether they are events, snapshots or reviews.

See `_gaps` for links, sightings, repeats and changes. Throughout, `on_calendar` says that the dates
lie on one calendar grid, such as month ends, and `has_spells` that rows had end dates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from skctm._utils import counted
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._scheme._gaps import ENOUGH_GAPS, Gaps
from skctm.preprocessing._table import MONTH, Doubt

# With fewer sightings, a lack of repeats may be chance.
_ENOUGH_FOR_SHARES = 30
# The shares of repeats below which ratings are taken for events: at steady gaps off the calendar,
# where reviews would mostly confirm; at unsteady gaps on it; and at unsteady gaps off it.
_FEW_REPEATS_IF_STEADY = 0.1
_FEW_REPEATS_ON_CALENDAR = 0.25
_FEW_REPEATS = 0.6
_AMPLE_SIGHTINGS = 500  # among more, one row can hardly tip a share past its threshold
_OPEN_PER_CLOSED = 2  # with so many open links for each other, most issuers have only a first row
_MARGIN = 2.0  # standard errors, by which the calendar's own hint must be overturned


class Choice(NamedTuple):
    """A sampling, and the evidence for it."""

    sampling: str
    reason: str


def choose_sampling(gaps: Gaps, *, on_calendar: bool, has_spells: bool) -> Choice:
    """Choose a sampling by how often ratings repeat, and what falls between sightings."""
    if not gaps.has_evidence:
        return _choose_by_calendar(gaps, on_calendar, has_spells)

    repeat_share = gaps.count(gaps.repeats) / gaps.count(gaps.sightings)
    if _are_events(gaps, repeat_share, on_calendar):
        reason = f"{1 - repeat_share:.0%} of the later ratings are changes, made at any time"
        return Choice("events", reason)

    reason = f"{repeat_share:.0%} of the later ratings are repeats, "
    if gaps.is_steady:
        reason += f"mostly {counted(round(gaps.median / MONTH), 'month')} apart"
    else:
        reason += "and changes come no sooner"
    if gaps.fall_between(gaps.endings):
        return Choice("reviews", f"{reason}; defaults or exits fall between")
    return Choice("snapshots", f"{reason}; no defaults fall between, or few")


def _choose_by_calendar(gaps: Gaps, on_calendar: bool, has_spells: bool) -> Choice:
    """Choose a sampling mainly by the dates, where too few ratings recur to show a schedule."""
    if on_calendar and _are_only_changes(gaps):
        return Choice("events", "no rating is repeated, and most issuers have only a first row")
    if on_calendar and not has_spells:
        return Choice("snapshots", "all dates lie on one calendar grid")
    return Choice("events", "too few ratings recur at intervals of a month or more")


def _are_only_changes(gaps: Gaps) -> bool:
    """Whether no rating is repeated and most links are open, as in a file of changes.

    Read as snapshots, such rows would mean that most of many issuers vanished at once.
    """
    if gaps.repeats.any():
        return False
    n_open = gaps.count(gaps.is_open)
    n_closed = gaps.weight.sum() - n_open
    return bool(n_open >= ENOUGH_GAPS and n_open >= _OPEN_PER_CLOSED * n_closed)


def _are_events(gaps: Gaps, repeat_share: float, on_calendar: bool) -> bool:
    """Whether the rows look like events: ratings seldom repeat, or change between sightings.

    Dates on a calendar grid suggest snapshots, so they need stronger evidence than other dates.
    """
    are_many = gaps.count(gaps.sightings) >= _ENOUGH_FOR_SHARES
    if gaps.is_steady and on_calendar:
        return gaps.fall_between(gaps.changes, _MARGIN)
    if gaps.is_steady:
        # Reviews mostly confirm a rating, so steady gaps between changes alone are chance.
        seldom_repeat = are_many and repeat_share < _FEW_REPEATS_IF_STEADY
        return seldom_repeat or gaps.fall_between(gaps.changes)
    if on_calendar:
        seldom_repeat = repeat_share < _FEW_REPEATS_ON_CALENDAR
        return are_many and (seldom_repeat or gaps.fall_between(gaps.changes, _MARGIN))
    seldom_repeat = repeat_share < _FEW_REPEATS
    return seldom_repeat or gaps.fall_between(gaps.changes, -_MARGIN)


def is_on_calendar(table: Linked) -> bool:
    """Whether all dates lie on one calendar grid, but for that of one row among many."""
    dates = table.axis[:-1]
    if dates.is_calendar():
        return True
    rows = table.follow_up_rows()
    if rows.sum() < ENOUGH_GAPS:
        return False
    on_grid = dates.bulk_calendar(rows)
    if on_grid is None:
        return False
    n_odd_dates = np.count_nonzero(~on_grid)
    n_odd_rows = rows @ ~on_grid
    return bool(n_odd_dates == 1 and n_odd_rows <= 1)


def rival_samplings(gaps: Gaps, chosen: str, *, on_calendar: bool, has_spells: bool) -> list[str]:
    """List the samplings other than `chosen` that the rows are too few to rule out.

    With enough sightings to judge by, these are the samplings that would be chosen if one link were
    left out.
    """
    n_sightings = gaps.count(gaps.sightings)
    if n_sightings < ENOUGH_GAPS:
        if gaps.count(gaps.is_open) < ENOUGH_GAPS:
            return []  # so few issuers are an example, whose reading its author can check by eye
        if not on_calendar and not gaps.repeats.any():
            return []  # nothing hints that ratings recur
        return [sampling for sampling in ("events", "snapshots") if sampling != chosen]

    endings_are_few = 0 < gaps.count(gaps.endings) < _ENOUGH_FOR_SHARES
    if n_sightings > _AMPLE_SIGHTINGS and not endings_are_few:
        return []
    samplings = {
        choose_sampling(fewer_gaps, on_calendar=on_calendar, has_spells=has_spells).sampling
        for fewer_gaps in gaps.with_one_link_less()
    }
    return sorted(samplings - {chosen})


@dataclass(frozen=True)
class EventsOnGrid(Doubt):
    """The dates look like snapshots, but the ratings like events."""

    reason: str

    def __str__(self) -> str:
        return (
            f"The dates lie on a calendar grid, but {self.reason}. So each rating was taken to "
            'hold until the next row. To confirm that, pass sampling="events"; if ratings are '
            'known only on their dates, pass sampling="snapshots".'
        )


@dataclass(frozen=True)
class ThinEvidence(Doubt):
    """The rows hardly show which sampling is right. It matters only if the fits differ."""

    chosen: Choice
    is_conditional: ClassVar[bool] = True

    def __str__(self) -> str:
        return (
            f"The rows were read as {self.chosen.sampling}, because {self.chosen.reason}, but they "
            'are too few to be sure. Pass sampling="events" if every change has a row on its day, '
            '"reviews" if only defaults and exits do, or "snapshots" if nothing does.'
        )


@dataclass(frozen=True)
class OtherSampling(Doubt):
    """Rows that are read by an earlier scheme clearly show another sampling."""

    given: str
    shown: Choice

    def __str__(self) -> str:
        return (
            f"These rows are read as {self.given}, as those of the fit were, but they look like "
            f"{self.shown.sampling}: {self.shown.reason}. If they are, pass their own pairs, from "
            "make_transitions."
        )


def other_sampling(table: Linked, gaps: Gaps, given: str, *, has_spells: bool) -> Iterator[Doubt]:
    """Yield a doubt if ample rows show a sampling other than `given`, an earlier scheme's."""
    if gaps.count(gaps.sightings) < _AMPLE_SIGHTINGS:
        return
    shown = choose_sampling(gaps, on_calendar=is_on_calendar(table), has_spells=has_spells)
    if shown.sampling == given:
        return
    # Only defaults and exits tell reviews from snapshots.
    hangs_on_endings = "events" not in (given, shown.sampling)
    if hangs_on_endings and gaps.count(gaps.endings) < _ENOUGH_FOR_SHARES:
        return
    yield OtherSampling(given, shown)
