"""A table that has been read, as *links*: each rated row, joined to what its issuer did next.

Links start only at rated rows. That alone makes default absorb, withdrawal censor, and a later
rating start a new spell.

A *tick* is an index into the table's sorted distinct times, `Linked.axis`. A *panel* has one row
for each issuer and date; a table of *pairs* has a start and an end on each row. A link is *open* if
no row follows its first.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from skctm._utils import BoolArray, DateLike, FloatArray, IntArray, warn
from skctm.preprocessing._table import DAYS_PER_YEAR, Grid, Times, as_time, column_names, tally
from skctm.scale import RatingScale, States, states_of

# The columns of the two kinds of table.
PANEL = ("id", "date", "rating")
PAIRS = ("date", "rating", "next_date", "next_rating")

# The fields by which links are counted: all of them, or three smaller sets for data of many dates.
LINK = ("origin", "target", "start", "stop")
GAPS = ("origin", "target", "days")
ENTRIES = ("origin", "start")
EXITS = ("origin", "target", "stop")
# With no more dates than this, the distinct links are few, and every tally is made from them.
FEW_DATES = 400

# Dates from the first day of 2099 are placeholders, if so many years part them from the rest.
_FIRST_PLACEHOLDER = 47_117.0
_YEARS_BEFORE_PLACEHOLDERS = 20

Tally: TypeAlias = tuple[list[IntArray], FloatArray]
"""The distinct values of some fields, an array for each field, and the weight of each value."""


class Links(NamedTuple):
    """Rated rows and their successors, as arrays with one entry for each link.

    `origin` and `target` are state codes; the target is `Linked.open` where no row follows. `start`
    and `stop` are ticks, or grid points if the links were made on a grid. `row` is the position of
    the row at which the link starts.
    """

    origin: IntArray
    target: IntArray
    start: IntArray
    stop: IntArray
    row: IntArray


class GridPlaces(NamedTuple):
    """Where each tick falls among the period ends (*points*) of a grid.

    `first` is a point's number on the grid, and `points` and `last` are counted from it. `on_point`
    marks the ticks that count as lying on a point.
    """

    grid: Grid
    points: IntArray
    """For each tick, the point that ends its period."""
    on_point: BoolArray
    snapped: BoolArray
    """Marks the ticks that are moved to a month end, as by `Times.months(snap=True)`."""
    first: int
    last: int
    """The latest period end that observation reaches."""
    ratings_hold: bool
    """Whether a rating is known to hold until the next row, and not only on its own date."""


@dataclass(frozen=True)
class Linked:
    """The base class of tables that have been read, whether in memory, on disk or in an engine.

    `report` holds named counts of the rows read and left out, and `tallies` caches the results of
    `count_links`. Nothing here says how the ratings were observed.
    """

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
        """The code, one past withdrawal's, that is the target of a link with no next row."""
        return self.states.withdrawn + 1

    @cached_property
    def days(self) -> IntArray:
        """The days from the first tick to each tick, counting 30 days to every month."""
        days = self.axis.days()
        return np.asarray(days - days[0], dtype=np.int32)

    def changed(self, **fields: Any) -> Self:
        """Return a copy with `fields` replaced, and with the cached tallies cleared."""
        return replace(self, tallies={}, **fields)

    def with_exits(self, stops: IntArray, code: int) -> Self:
        """Return a copy in which histories that stop at a rating end in the exit state `code`.

        `stops[t]` is the tick of the exit for a history whose last row is at tick t, or -1 to leave
        such a history open.
        """
        raise NotImplementedError

    def count_links(self, by: tuple[str, ...] = LINK, places: GridPlaces | None = None) -> Tally:
        """Group the links by the fields named in `by`, and total their weights.

        Return the distinct combinations, as one array for each field, and the weight of each. The
        field "days" is a link's length, at 30 days a month. Given `places`, "start" and "stop" are
        grid points instead of ticks.
        """
        if places is not None:
            return self._count([by], places)[0]
        if by in self.tallies:
            return self.tallies[by]

        if by != LINK and len(self.axis) <= FEW_DATES:
            links, weight = self.count_links()
            fields = dict(zip(LINK, links, strict=True))
            fields["days"] = self.days[fields["stop"]] - self.days[fields["start"]]
            self.tallies[by] = tally([fields[name] for name in by], weight)
        else:
            # One pass over the rows gives all three of the smaller tallies.
            groupings = [ENTRIES, EXITS, GAPS] if by in (ENTRIES, EXITS, GAPS) else [by]
            tallies = self._count(groupings, None)
            self.tallies.update(zip(groupings, tallies, strict=True))
        return self.tallies[by]

    def follow_up_rows(self, *, only_ratings: bool = False) -> FloatArray:
        """Return, for each date, the weight of the links that end at a row on that date.

        With `only_ratings`, count only the links whose target is a rating.
        """
        (_, target, stop), weight = self.count_links(EXITS)
        is_counted = self.states.is_rating(target) if only_ratings else target != self.open
        by_tick = np.bincount(stop, weight * is_counted, minlength=len(self.axis))
        return by_tick[:-1].astype(float)

    def _count(self, groupings: list[tuple[str, ...]], places: GridPlaces | None) -> list[Tally]:
        """Tally the links by each grouping of fields, from wherever the rows are held."""
        raise NotImplementedError


def is_pairs(X: object) -> bool:
    """Whether a table holds pairs rather than a panel."""
    names = column_names(X)
    return "next_rating" in names or "next_date" in names


def is_last(end: object) -> bool:
    """Whether `end` asks to follow each history to its own last row."""
    return isinstance(end, str) and end == "last"


def observe_until(axis: Times, end: DateLike | None) -> Times:
    """Drop the times after `end`, and append the end of observation."""
    times = axis.values
    if not len(times):
        raise ValueError("X has no rows, so there are no transitions. Check any filter on it.")
    ends_with_data = end is None or is_last(end)
    last = _last_real_time(axis) if ends_with_data else as_time(end, axis, "end")
    if last < times[0]:
        raise ValueError(
            f"There are no rows by {axis.like(last).show()}: the first is dated "
            f"{axis.show()}. Give a later date."
        )
    return axis.like(np.append(times[times <= last], last))


def _last_real_time(axis: Times) -> float:
    """Return the latest time, passing over placeholders such as 9999-12-31 with a warning."""
    times = axis.values
    last = float(times[-1])
    n_real = int(np.count_nonzero(times < _FIRST_PLACEHOLDER))
    if not axis.dated or n_real in (0, len(times)):
        return last
    last_real = float(times[n_real - 1])
    gap = times[n_real] - last_real
    if gap <= _YEARS_BEFORE_PLACEHOLDERS * DAYS_PER_YEAR:
        return last
    warn(
        f"Dates from {axis.show(n_real)} on were taken for placeholders, "
        f"and their rows left out: counting to them would add "
        f"{(last - last_real) / DAYS_PER_YEAR:,.0f} years to every open history. "
        f"Observation ends on {axis.show(n_real - 1)}; pass end= to choose the date."
    )
    return last_real


def report_kinds(sizes: FloatArray, is_late: BoolArray, is_missing: BoolArray) -> dict[str, int]:
    """Start the report on a panel whose rows were counted by kind, with `sizes` rows of each.

    A panel in which no kind of row counts is refused.
    """
    if (is_late | is_missing).all():
        raise ValueError("X has no transitions: no row has a rating. Check the column 'rating'.")
    return {
        "rows": int(sizes.sum()),
        "rows after the end": int(sizes[is_late].sum()),
        "missing ratings": int(sizes[is_missing & ~is_late].sum()),
    }
