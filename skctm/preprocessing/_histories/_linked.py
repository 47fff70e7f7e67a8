"""A table that has been read, as *links*: each rated row, joined to what its issuer did next.

Links start only at rated rows. That alone makes default absorb, withdrawal censor, and a later
rating start a new spell.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, warn
from skctm.preprocessing._table import DAYS_PER_YEAR, Grid, Times, as_time, column_names, tally
from skctm.scale import RatingScale, States, states_of

PANEL = ("id", "date", "rating")
PAIRS = ("date", "rating", "next_date", "next_rating")
LINK = ("origin", "target", "start", "stop")
GAPS = ("origin", "target", "days")
ENTRIES, EXITS = ("origin", "start"), ("origin", "target", "stop")
# With no more dates than this, the distinct links are few, and every tally is made from them.
FEW_DATES = 400
_PLACEHOLDER = 47_117.0  # the first day of 2099
Tally: TypeAlias = tuple[list[IntArray], FloatArray]


class Links(NamedTuple):
    """Rated rows and their successors. The target is `Linked.open` where there is none."""

    origin: IntArray
    target: IntArray
    start: IntArray
    stop: IntArray
    row: IntArray


class GridPlaces(NamedTuple):
    """Ticks among period ends. `points` and `last` are counted from `first`."""

    grid: Grid
    points: IntArray
    """The period end that each tick leads to."""
    on_point: BoolArray
    snapped: BoolArray
    """The ticks that stand for the month end that they report."""
    first: int
    last: int
    """The latest period end that observation reaches."""
    ratings_hold: bool
    """Whether a rating is known to hold until the next row, and not only on its own date."""


@dataclass(frozen=True)
class Linked:
    """A table that has been read, wherever it is held. Nothing here says how it was observed."""

    scale: RatingScale
    axis: Times
    """The distinct times, sorted, and last of all the end of observation."""
    report: dict[str, int]
    _: KW_ONLY
    to_last_row: bool = False
    """Whether each history is followed to its own last row, and not to the end."""
    n_vanished: int = 0
    """The histories that were given an exit because they stopped."""
    tallies: dict[tuple[str, ...], Tally] = field(default_factory=dict)
    is_pairs: ClassVar[bool] = False

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def times(self) -> FloatArray:
        """The time of each tick."""
        return self.axis.values

    @property
    def open(self) -> int:
        """The target of a link that nothing follows."""
        return self.states.withdrawn + 1

    @cached_property
    def days(self) -> IntArray:
        """Each tick in days of which a month has 30, from the first."""
        days = self.axis.days()
        return np.asarray(days - days[0], dtype=np.int32)

    def changed(self, **fields: Any) -> Self:
        """The same rows, with other weights or on another scale."""
        return replace(self, tallies={}, **fields)

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """End each history whose last row is a rating by the exit `code`.

        `stops` gives the exit's tick by the tick of that row, or -1 to leave the history open.
        """
        raise NotImplementedError

    def count_links(self, by: tuple[str, ...] = LINK, places: GridPlaces | None = None) -> Tally:
        """The distinct values of some of the links' fields, and the weight of each.

        The field "days" is a link's length. Given `places`, links join the points of their grid.
        """
        if places is not None:
            return self._count([by], places)[0]
        if by not in self.tallies and by != LINK and len(self.axis) <= FEW_DATES:
            links, weight = self.count_links()
            fields = dict(zip(LINK, links, strict=True))
            fields["days"] = self.days[fields["stop"]] - self.days[fields["start"]]
            self.tallies[by] = tally([fields[name] for name in by], weight)
        elif by not in self.tallies:
            together = [ENTRIES, EXITS, GAPS] if by in (ENTRIES, EXITS, GAPS) else [by]
            self.tallies.update(zip(together, self._count(together, None), strict=True))
        return self.tallies[by]

    def later_rows(self, *, only_ratings: bool = False) -> FloatArray:
        """For each date, the weight of the rows on it that follow a rating."""
        (_, target, stop), weight = self.count_links(EXITS)
        counts = self.states.is_rating(target) if only_ratings else target != self.open
        return np.bincount(stop, weight * counts, len(self.axis))[:-1].astype(float)

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        raise NotImplementedError


def is_pairs(X: Any) -> bool:
    """Whether a table holds pairs rather than a panel."""
    return not {"next_rating", "next_date"}.isdisjoint(column_names(X))


def is_last(end: Any) -> bool:
    """Whether `end` asks to follow each history to its own last row."""
    return isinstance(end, str) and end == "last"


def observe_until(axis: Times, end: Any) -> Times:
    """Drop the times after `end`, and append the end of observation."""
    times = axis.values
    if not len(times):
        raise ValueError("X has no rows, so there are no transitions. Check any filter on it.")
    last = times[-1] if end is None or is_last(end) else as_time(end, axis, "end")
    real = times[times < _PLACEHOLDER]
    far = (
        axis.dated
        and 0 < len(real) < len(times)
        and times[len(real)] - real[-1] > 20 * DAYS_PER_YEAR
    )
    if far and (end is None or is_last(end)):
        warn(
            f"Dates from {axis.show(len(real))} on were taken for placeholders, "
            f"and their rows left out: counting to them would add "
            f"{(last - real[-1]) / DAYS_PER_YEAR:,.0f} years to every open history. "
            f"Observation ends on {axis.show(len(real) - 1)}; pass end= to choose the date."
        )
        last = real[-1]
    if last < times[0]:
        raise ValueError(
            f"There are no rows by {axis.like(last).show()}: the first is dated "
            f"{axis.show()}. Give a later date."
        )
    return axis.like(np.append(times[times <= last], last))
