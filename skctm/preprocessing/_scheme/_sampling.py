"""Which sampling the bulk of the rows shows."""

from dataclasses import dataclass
from typing import NamedTuple

from skctm._utils import counted
from skctm.preprocessing._scheme._gaps import Gaps
from skctm.preprocessing._table import MONTH, Doubt

# With fewer sightings, a lack of repeats may be chance.
_ENOUGH_FOR_SHARES = 30
# The shares of repeats below which ratings are taken for events: at steady gaps off the calendar,
# where reviews would mostly confirm; at unsteady gaps on it; and at unsteady gaps off it.
_FEW_REPEATS_IF_STEADY = 0.1
_FEW_REPEATS_ON_CALENDAR = 0.25
_FEW_REPEATS = 0.6
_MARGIN = 2.0  # standard errors, by which the calendar's own hint must be overturned


class Choice(NamedTuple):
    """A sampling, and the evidence for it."""

    sampling: str
    reason: str


def choose_sampling(gaps: Gaps, *, on_calendar: bool, has_spells: bool) -> Choice:
    """Go by whether ratings are repeated, and whether changes and defaults fall between."""
    if not gaps.has_evidence:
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
