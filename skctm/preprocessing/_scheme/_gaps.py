"""The gaps between an issuer's rows, and what they show of how it was observed.

A *link* joins a row (its origin) to the issuer's next row (its target), and is *open* if no row
follows. A *sighting* is a link from a rating to a rating. It is a *repeat* if the two are the same,
and otherwise a *change*. Lengths are in days of which a month has 30.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import GAPS, Linked
from skctm.preprocessing._table import GAP_SLIP, MONTH, YEAR, tally
from skctm.scale import States

# Fewer gaps than this are no evidence of a schedule.
ENOUGH_GAPS = 10
# The quantile that stands for the longest gap, so that a few odd ones do not decide it.
LONGEST_QUANTILE = 0.995

_SHORTEST_INTERVAL = MONTH - GAP_SLIP  # rows that recur sooner than monthly are on no schedule
_PLENTY_OF_SIGHTINGS = 50  # so many show an interval of their own
_STEADY_SHARE = 0.6  # of the sightings: if so many come at one interval, it is their schedule
_DISTINCT_RATIO = 1.4  # ratings whose usual gaps differ by a smaller factor are on one schedule
_CUSTOMARY_MONTHS = np.array([1, 2, 3, 4, 6, 12, 24, 36, 60])  # they divide a year, or are years
# A sighting is on time within this share of its interval, or these days if that is more.
_SLACK_SHARE = 0.12
_MIN_SLACK_DAYS = 5.0
# Rows that are dated when they happen come halfway through a gap on average, and rows that wait for
# the next sighting come at its end. This is the line between the two.
_BETWEEN = 0.75
# The standard deviation of a link's place in its gap. In a steady gap it is about that of a uniform
# share, and twice as much is allowed where the gaps themselves vary.
_STEADY_DEVIATION = 0.3
_UNSTEADY_DEVIATION = 0.6
# With no more sightings in default than this for each cure, issuers in default are not reviewed.
_FEW_STAYS_PER_CURE = 0.1
_ROUNDING = 1e-12  # keeps a quantile that falls exactly between two lengths on the shorter


def quantile(days: IntArray, weight: FloatArray, share: float) -> int:
    """Return the shortest length in `days` that has `share` of the weight at or below it."""
    (days,), weight = tally([days], weight)
    weight_below = share * weight.sum() * (1 - _ROUNDING)
    return int(days[np.searchsorted(weight.cumsum(), weight_below)])


@overload
def slack(interval: float) -> float: ...
@overload
def slack(interval: IntArray | FloatArray) -> FloatArray: ...
def slack(interval: float | IntArray | FloatArray) -> float | FloatArray:
    """Return the days by which a sighting may miss its due date and still be on time."""
    days: float | FloatArray = np.maximum(_SLACK_SHARE * interval, _MIN_SLACK_DAYS)
    return days


def days_off_schedule(days: IntArray, interval: int | IntArray) -> FloatArray:
    """Return the days by which each length misses the nearest positive multiple of `interval`."""
    n_intervals = np.round(days / interval).clip(1)
    return np.asarray(np.abs(days - n_intervals * interval))


class Place(NamedTuple):
    """How far into a gap between sightings some links end: 0 at its start, and 1 at its end."""

    mean: float
    standard_error: float


@dataclass(frozen=True)
class Gaps:
    """A table's links, tallied by origin, target and length, and sorted in that order.

    The arrays have an entry for each distinct link. An open link runs to the end of observation.
    Properties such as `sightings` are masks over the entries, to be passed to `count`.
    """

    states: States
    origin: IntArray
    target: IntArray
    days: IntArray
    weight: FloatArray
    known_usual: IntArray | None = None
    """Each origin's usual gap by an earlier scheme, which stands in where sightings are few."""

    @classmethod
    def of(cls, table: Linked) -> "Gaps":
        """Tally a table's links, scaling small weights up to about half a unit for each row."""
        (origin, target, days), weight = table.count_links(GAPS)
        # The rules ask for numbers of rows, so small weights must not hide the evidence.
        n_later_rows = table.report["rows"] - table.report.get("histories", 0)
        rows_per_weight = n_later_rows / (weight.sum() or 1.0)
        factor = max(1.0, rows_per_weight / 2)
        return cls(table.states, origin, target, days, weight * factor)

    # The kinds of link

    @cached_property
    def sightings(self) -> BoolArray:
        """The links to a rating, whose issuers were seen again alive."""
        return self.states.is_rating(self.target) & self.states.is_rating(self.origin)

    @property
    def repeats(self) -> BoolArray:
        """The sightings of the same rating."""
        return np.asarray(self.sightings & (self.origin == self.target))

    @property
    def changes(self) -> BoolArray:
        """The sightings of another rating."""
        return self.sightings & ~self.repeats

    @property
    def defaults(self) -> BoolArray:
        """The links from a rating to default."""
        return self.states.is_default(self.target) & self.states.is_rating(self.origin)

    @property
    def endings(self) -> BoolArray:
        """The links to default or, if there are none, to an exit."""
        if self.defaults.any():
            return self.defaults
        return self.states.is_exit(self.target)

    @property
    def is_open(self) -> BoolArray:
        """The links that nothing follows."""
        return self.target > self.states.withdrawn

    # Sums and selections

    def count(self, links: BoolArray) -> float:
        """Return the total weight of the links that a mask selects."""
        return float(self.weight @ links)

    def total(self, values: IntArray | FloatArray) -> float:
        """The weighted sum of a value for each link."""
        return float(self.weight @ values)

    def quantile(self, links: BoolArray, share: float) -> int:
        """Return a weighted quantile of the lengths, in days, of the links that a mask selects."""
        return quantile(self.days, self.weight * links, share)

    def by_rating(self) -> Iterator[tuple[int, slice]]:
        """Yield each rating's code, and the slice of the links that start from that rating."""
        bounds = np.searchsorted(self.origin, np.arange(self.states.n_ratings + 1))
        for rating in range(self.states.n_ratings):
            yield rating, slice(bounds[rating], bounds[rating + 1])

    def from_origins(self, origins: BoolArray) -> "Gaps":
        """Keep only the links from `origins`, a mask by state code."""
        known_usual = self.known_usual
        if known_usual is not None:  # these origins have one schedule
            known_usual = np.full_like(known_usual, known_usual[origins].max())
        return replace(self._where(origins[self.origin]), known_usual=known_usual)

    def with_one_link_less(self) -> Iterator["Gaps"]:
        """Yield copies that each lack one link, to test whether a decision hangs on one row.

        One unit of weight is taken in turn from the shortest and the longest of the repeats, of the
        changes and of the endings.
        """
        for kind in (self.repeats, self.changes, self.endings):
            links = np.flatnonzero(kind)
            if not len(links):
                continue
            by_length = links[np.argsort(self.days[links])]
            for link in np.unique(by_length[[0, -1]]):
                weight = self.weight.copy()
                weight[link] = max(weight[link] - 1, 0.0)
                yield replace(self, weight=weight)._where(weight > 0)

    def _where(self, links: BoolArray) -> "Gaps":
        return replace(
            self,
            origin=self.origin[links],
            target=self.target[links],
            days=self.days[links],
            weight=self.weight[links],
        )

    # How often issuers are seen

    @property
    def has_evidence(self) -> bool:
        """Whether enough ratings recur, at a month or more, to show a schedule."""
        return self.count(self.sightings) >= ENOUGH_GAPS and self.median >= _SHORTEST_INTERVAL

    @cached_property
    def usual(self) -> IntArray:
        """The usual days between sightings, by the origin's state code.

        All origins get one value, unless some ratings, such as a watch list, are clearly seen more
        often than others.
        """
        if self.known_usual is not None:
            are_few = self.count(self.sightings) < _PLENTY_OF_SIGHTINGS
            had_several_schedules = np.ptp(self.known_usual) > 0
            if are_few or had_several_schedules:
                return self.known_usual

        usual, n_on_time = self._steady_gaps_by_rating()
        if not usual.any() or usual.max() < _DISTINCT_RATIO * usual[usual > 0].min():
            overall = self.quantile(self.sightings, 0.5) if self.sightings.any() else YEAR
            return np.full(len(usual), overall)

        # Ratings on one schedule share the gap of the best attested among them.
        for rating in np.flatnonzero(usual).tolist():
            is_alike = np.abs(usual - usual[rating]) <= slack(usual[rating])
            best_attested = (n_on_time * is_alike).argmax()
            usual[is_alike] = usual[best_attested]
        # The rest are taken to be on the slowest schedule.
        return np.where(usual > 0, usual, usual.max())

    def _steady_gaps_by_rating(self) -> tuple[IntArray, FloatArray]:
        """Return, by state code, the median gap in days and the weight of sightings near it.

        Both are 0 for a state whose sightings show no schedule.
        """
        n_codes = self.states.withdrawn + 1
        usual = np.zeros(n_codes, dtype=np.int64)
        n_on_time = np.zeros(n_codes)
        for rating, links in self.by_rating():
            days = self.days[links]
            weight = self.weight[links] * self.sightings[links]
            if weight.sum() < _PLENTY_OF_SIGHTINGS:
                continue
            median = quantile(days, weight, 0.5)
            n_near = weight @ (np.abs(days - median) <= slack(median))
            if n_near >= _STEADY_SHARE * weight.sum() and median >= _SHORTEST_INTERVAL:
                usual[rating] = median
                n_on_time[rating] = n_near
        return usual, n_on_time

    @property
    def median(self) -> int:
        """The usual gap between sightings on the slowest schedule, or a year if there are none."""
        return int(self.usual.max())

    @cached_property
    def lateness(self) -> FloatArray:
        """The days by which each link misses a whole number of its origin's usual gaps."""
        return days_off_schedule(self.days, self.usual[self.origin].clip(1))

    @cached_property
    def steady_share(self) -> float:
        """The share of the sightings that come at about the usual gap."""
        usual = self.usual[self.origin]
        is_on_time = np.abs(self.days - usual) <= slack(usual)
        return self.count(self.sightings & is_on_time) / (self.count(self.sightings) or 1.0)

    @property
    def is_steady(self) -> bool:
        """Whether most sightings come at one interval."""
        return self.steady_share >= _STEADY_SHARE

    @cached_property
    def interval(self) -> int:
        """The usual gap in days, rounded to a customary number of months such as 3, 6 or 12.

        If sightings come steadily at some other gap, it is rounded to the nearest month instead.
        """
        customary = MONTH * _CUSTOMARY_MONTHS
        log_ratios = np.log(customary / max(self.median, 1))
        nearest = int(customary[np.abs(log_ratios).argmin()])
        if self.is_steady and abs(self.median - nearest) > slack(nearest):
            n_months = max(round(self.median / MONTH), 1)
            return MONTH * n_months
        return nearest

    # What is dated

    def fall_between(self, links: BoolArray, margin: float = 0.0) -> bool:
        """Whether the selected links tend to end between sightings, and so seem to be dated.

        Their mean place in the gap must be below `_BETWEEN` by `margin` standard errors. A negative
        margin makes the test easier to pass.
        """
        if not links.any() or not self.sightings.any() or not self.median:
            return False
        place = self.mean_place(links)
        return place.mean + margin * place.standard_error < _BETWEEN

    def mean_place(self, links: BoolArray) -> Place:
        """How far into a gap between sightings some links end, and that mean's standard error."""
        if self.is_steady:
            places = self._places_in_last_interval()
            deviation = _STEADY_DEVIATION
        else:
            places = self._places_in_mean_gap()
            deviation = _UNSTEADY_DEVIATION
        n_links = self.count(links)
        return Place(self.total(links * places) / n_links, deviation / n_links**0.5)

    def _places_in_last_interval(self) -> FloatArray:
        """Return how far into its last interval each link ends, as a share of the interval.

        A link that ends only a little after a due date gets just over 1, and not just over 0.
        """
        usual = self.usual[self.origin]
        n_intervals = self.days / usual
        n_begun = np.ceil(n_intervals - slack(usual) / usual).clip(1)
        return np.asarray(n_intervals - n_begun + 1)

    def _places_in_mean_gap(self) -> FloatArray:
        """Return each link's length divided by the mean length of a gap that holds a move.

        A long gap is the likelier to hold a move, so that mean is Σ gap² / Σ gap.
        """
        gaps = self.repeats if self.repeats.any() else self.sightings
        longest = self.quantile(gaps, LONGEST_QUANTILE)
        days = np.minimum(self.days, longest).astype(float)
        sum_of_gaps = self.total(gaps * days)
        sum_of_squares = self.total(gaps * days**2)
        return np.asarray(days * sum_of_gaps / (sum_of_squares or 1.0))

    @property
    def cures_are_dated(self) -> bool:
        """Whether cures seem to be dated to the day, and not found at the next sighting.

        They do if they come sooner than the sightings of issuers that are still in default, or if
        there are hardly any such sightings.
        """
        from_default = self.states.is_default(self.origin)
        cures = from_default & self.states.is_rating(self.target)
        stays = from_default & self.states.is_default(self.target)
        n_cures = self.count(cures)
        n_stays = self.count(stays)
        if n_stays <= _FEW_STAYS_PER_CURE * n_cures:
            return bool(cures.any())

        # Were cures found at sightings, the longer gaps would hold more of them: at a steady
        # hazard, a gap holds one with probability 1 - exp(-hazard × its share of all the days).
        days = self.days.astype(float)
        gaps = cures | stays
        total_hazard = np.log1p(n_cures / n_stays) * self.count(gaps)
        total_days = self.total(gaps * days) or 1.0
        probabilities = gaps * -np.expm1(-total_hazard * days / total_days)
        mean_if_undated = self.total(probabilities * days) / (self.total(probabilities) or 1.0)
        days_if_undated = mean_if_undated * n_cures
        return self.total(cures * days) < _BETWEEN * days_if_undated
