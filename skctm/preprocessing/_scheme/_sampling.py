"""Which sampling the bulk of the rows shows."""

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
_STEADY_SIGHTINGS = 500  # among more, one row can hardly tip a share past its threshold
_MARGIN = 2.0  # standard errors, by which the calendar's own hint must be overturned


class Choice(NamedTuple):
    """A sampling, and the evidence for it."""

    sampling: str
    reason: str


def choose_sampling(gaps: Gaps, *, on_calendar: bool, has_spells: bool) -> Choice:
    """Go by whether ratings are repeated, and whether changes and defaults fall between."""
    if not gaps.has_evidence:
        if on_calendar and _are_only_changes(gaps):
            return Choice("events", "no rating is repeated, and most issuers have only a first row")
        if on_calendar and not has_spells:
            return Choice("snapshots", "all dates lie on one calendar grid")
        return Choice("events", "too few ratings recur at intervals of a month or more")
    repeated = gaps.count(gaps.repeats) / gaps.count(gaps.sightings)
    if _are_events(gaps, repeated, on_calendar):
        return Choice(
            "events", f"{1 - repeated:.0%} of the later ratings are changes, made at any time"
        )
    recur = f"{repeated:.0%} of the later ratings are repeats, "
    if gaps.is_steady:
        recur += f"mostly {counted(round(gaps.median / MONTH), 'month')} apart"
    else:
        recur += "and changes come no sooner"
    if gaps.fall_between(gaps.endings):
        return Choice("reviews", f"{recur}; defaults or exits fall between")
    return Choice("snapshots", f"{recur}; no defaults fall between, or few")


def is_on_calendar(table: Linked) -> bool:
    """Whether all dates lie on one calendar grid, but for that of one row among many."""
    axis = table.axis[:-1]
    if axis.is_calendar():
        return True
    rows = table.later_rows()
    regular = axis.bulk_calendar(rows) if rows.sum() >= ENOUGH_GAPS else None
    return regular is not None and bool(np.count_nonzero(~regular) == 1 and rows @ ~regular <= 1)


def rival_samplings(gaps: Gaps, chosen: str, *, on_calendar: bool, has_spells: bool) -> list[str]:
    """The samplings that the rows hardly rule out, or that they would show without one of them."""
    n_sightings = gaps.count(gaps.sightings)
    if gaps.count(gaps.target > gaps.states.withdrawn) < ENOUGH_GAPS and n_sightings < ENOUGH_GAPS:
        return []  # so few issuers are an example, whose reading its author can check by eye
    if n_sightings < ENOUGH_GAPS:
        could_recur = on_calendar or gaps.repeats.any()
        return [name for name in ("events", "snapshots") if name != chosen and could_recur]
    if n_sightings > _STEADY_SIGHTINGS and not 0 < gaps.count(gaps.endings) < _ENOUGH_FOR_SHARES:
        return []
    found = {
        choose_sampling(nearby, on_calendar=on_calendar, has_spells=has_spells).sampling
        for nearby in gaps.with_one_link_less()
    }
    return sorted(found - {chosen})


def _are_only_changes(gaps: Gaps) -> bool:
    """Snapshots would have to mean that nearly all of many issuers vanished at once."""
    n_open = gaps.count(gaps.target > gaps.states.withdrawn)
    return not gaps.repeats.any() and n_open >= max(ENOUGH_GAPS, 2 * (gaps.weight.sum() - n_open))


def _are_events(gaps: Gaps, repeated: float, on_calendar: bool) -> bool:
    changes = gaps.sightings & ~gaps.repeats
    are_many = gaps.count(gaps.sightings) >= _ENOUGH_FOR_SHARES
    if gaps.is_steady:
        # Reviews mostly confirm a rating, so steady gaps between changes alone are chance.
        only_changes = not on_calendar and are_many and repeated < _FEW_REPEATS_IF_STEADY
        return only_changes or gaps.fall_between(changes, _MARGIN * on_calendar)
    if on_calendar:  # dates on a grid speak for snapshots, and others for events
        return are_many and (
            repeated < _FEW_REPEATS_ON_CALENDAR or gaps.fall_between(changes, _MARGIN)
        )
    return repeated < _FEW_REPEATS or gaps.fall_between(changes, -_MARGIN)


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
    """Look for `OtherSampling`."""
    if gaps.count(gaps.sightings) < _STEADY_SIGHTINGS:
        return
    shown = choose_sampling(gaps, on_calendar=is_on_calendar(table), has_spells=has_spells)
    hangs_on_defaults = "events" not in (given, shown.sampling)
    if shown.sampling != given and not (
        hangs_on_defaults and gaps.count(gaps.endings) < _ENOUGH_FOR_SHARES
    ):
        yield OtherSampling(given, shown)
