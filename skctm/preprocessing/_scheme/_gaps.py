"""The gaps between an issuer's rows, and what they show of how it was observed.

Lengths are in days of which a month has 30.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._histories import GAPS, Linked
from skctm.preprocessing._table import MONTH, SLIP, tally
from skctm.scale import States

# Fewer gaps than this are no evidence of a schedule.
ENOUGH_GAPS = 10
_PLENTY = 50  # so many show an interval of their own
# Rows that are dated when they happen come halfway through a gap on average, and rows that wait for
# the next sighting come at its end. This is the line between the two.
_BETWEEN = 0.75
_USUAL_MONTHS = np.array([1, 2, 3, 4, 6, 12, 24, 36, 60])


def quantile(days: IntArray, weight: FloatArray, share: float) -> int:
    """A weighted quantile of some lengths."""
    (days,), weight = tally([days], weight)
    return int(days[np.searchsorted(weight.cumsum(), share * weight.sum() * (1 - 1e-12))])


@dataclass(frozen=True)
class Gaps:
    """The lengths of the links, sorted by origin and target. An open link runs to the end."""

    states: States
    origin: IntArray
    target: IntArray
    days: IntArray
    weight: FloatArray
    known_usual: IntArray | None = None
    """Each origin's usual gap by an earlier scheme, which stands in where sightings are few."""

    @classmethod
    def of(cls, table: Linked) -> "Gaps":
        """The lengths of a table's links, with weights that are at least numbers of rows."""
        (origin, target, days), weight = table.count_links(GAPS)
        rows = table.report["rows"] - table.report.get("histories", 0)
        return cls(
            table.states, origin, target, days, weight * max(1.0, rows / (weight.sum() or 1.0) / 2)
        )

    @cached_property
    def sightings(self) -> BoolArray:
        """The links to a rating, whose issuers were seen again alive."""
        return self.states.is_rating(self.target) & self.states.is_rating(self.origin)

    @property
    def repeats(self) -> BoolArray:
        """The sightings of the same rating."""
        return np.asarray(self.sightings & (self.origin == self.target))

    @property
    def defaults(self) -> BoolArray:
        """The links from a rating to default."""
        return self.states.is_default(self.target) & self.states.is_rating(self.origin)

    @property
    def endings(self) -> BoolArray:
        """The links to default or, if there are none, to an exit."""
        return self.defaults if self.defaults.any() else self.states.is_exit(self.target)

    @property
    def has_evidence(self) -> bool:
        """Whether enough ratings recur, at a month or more, to show a schedule."""
        return self.count(self.sightings) >= ENOUGH_GAPS and self.median >= MONTH - 2 * SLIP

    def count(self, links: BoolArray | IntArray | FloatArray) -> float:
        """The weight of some links, or the weighted sum of a value for each."""
        return float(self.weight @ links)

    def quantile(self, links: BoolArray, share: float) -> int:
        """A quantile of some links' lengths."""
        return quantile(self.days, self.weight * links, share)

    @cached_property
    def usual(self) -> IntArray:
        """For each origin, the usual gap. A watch list, for one, may be seen more often."""
        if self.known_usual is not None and (
            self.count(self.sightings) < _PLENTY or np.ptp(self.known_usual)
        ):
            return self.known_usual
        n_codes = self.states.withdrawn + 1
        overall = self.quantile(self.sightings, 0.5) if self.sightings.any() else 12 * MONTH
        usual, sizes = np.zeros(n_codes, dtype=np.int64), np.zeros(n_codes)
        bounds = np.searchsorted(self.origin, np.arange(self.states.n_ratings + 1))
        for rating, links in enumerate(map(slice, bounds[:-1], bounds[1:])):
            days, weight = self.days[links], self.weight[links] * self.sightings[links]
            if weight.sum() >= _PLENTY:
                median = quantile(days, weight, 0.5)
                near = weight @ (np.abs(days - median) <= slack(median))
                steady = near >= 0.6 * weight.sum() and median >= MONTH - 2 * SLIP
                usual[rating], sizes[rating] = median * steady, near * steady
        if not usual.any() or usual.max() < 1.4 * usual[usual > 0].min():
            return np.full(n_codes, overall)
        for rating in np.flatnonzero(usual).tolist():  # ratings on one schedule share a gap
            alike = np.abs(usual - usual[rating]) <= slack(usual[rating])
            usual[alike] = usual[(sizes * alike).argmax()]
        return np.where(usual > 0, usual, usual.max())

    @property
    def median(self) -> int:
        """The usual gap between sightings on the slowest schedule, or a year if there are none."""
        return int(self.usual.max())

    def from_origins(self, origins: BoolArray) -> "Gaps":
        """The links from some states."""
        known = self.known_usual
        if known is not None:  # these origins have one schedule
            known = np.full_like(known, known[origins].max())
        return replace(self._where(origins[self.origin]), known_usual=known)

    def with_one_link_less(self) -> Iterator["Gaps"]:
        """Without the shortest, and without the longest, repeat, change and ending in turn."""
        for kind in (self.repeats, self.sightings & ~self.repeats, self.endings):
            links = np.flatnonzero(kind)
            for link in np.unique(
                links[np.argsort(self.days[links])[[0, -1]]] if len(links) else links
            ):
                weight = self.weight.copy()
                weight[link] = max(weight[link] - 1, 0.0)
                yield replace(self, weight=weight)._where(weight > 0)

    def _where(self, links: BoolArray) -> "Gaps":
        fields = ("origin", "target", "days", "weight")
        return replace(self, **{name: getattr(self, name)[links] for name in fields})

    @cached_property
    def lateness(self) -> IntArray:
        """The days by which each link misses a whole number of its origin's usual gaps."""
        usual = self.usual[self.origin].clip(1)
        return np.asarray(np.abs(self.days - np.round(self.days / usual).clip(1) * usual))

    @cached_property
    def steady_share(self) -> float:
        """The share of the sightings that come at about the usual gap."""
        usual = self.usual[self.origin]
        near = np.abs(self.days - usual) <= slack(usual)
        return self.count(self.sightings & near) / (self.count(self.sightings) or 1.0)

    @property
    def is_steady(self) -> bool:
        """Whether most sightings come at one interval."""
        return self.steady_share >= 0.6

    @cached_property
    def interval(self) -> int:
        """The usual gap in whole months: one that fits into years, unless another is steady."""
        usual = MONTH * _USUAL_MONTHS
        nearest = int(usual[np.abs(np.log(usual / max(self.median, 1))).argmin()])
        if self.is_steady and abs(self.median - nearest) > slack(nearest):
            return MONTH * max(round(self.median / MONTH), 1)
        return nearest

    def fall_between(self, links: BoolArray, errors: float = 0.0) -> bool:
        """Whether some links end between sightings, by a margin of so many standard errors."""
        if not links.any() or not self.sightings.any() or not self.median:
            return False
        place, error = self.mean_place(links)
        return place + errors * error < _BETWEEN

    def mean_place(self, links: BoolArray) -> tuple[float, float]:
        """How far into a gap between sightings some links end, and that mean's standard error."""
        if self.is_steady:  # how far into its last interval each link ends
            usual = self.usual[self.origin]
            steps = self.days / usual
            place = steps - np.ceil(steps - slack(usual) / usual).clip(1) + 1
            spread = 0.3
        else:  # a long gap is the likelier to hold a move, so weigh the gaps by their lengths
            seen = self.repeats if self.repeats.any() else self.sightings
            days = np.minimum(self.days, self.quantile(seen, 0.995)).astype(float)
            place = days * self.count(seen * days) / (self.count(seen * days**2) or 1.0)
            spread = 0.6
        return self.count(links * place) / self.count(links), spread / self.count(links) ** 0.5

    @property
    def cures_are_dated(self) -> bool:
        """Whether cures come sooner than the sightings of issuers that are still in default."""
        defaulted = self.states.is_default(self.origin)
        cures = defaulted & self.states.is_rating(self.target)
        stays = defaulted & self.states.is_default(self.target)
        if self.count(stays) <= 0.1 * self.count(cures):
            return bool(cures.any())
        # Were cures found at sightings, the longer gaps would hold more of them.
        days, gaps = self.days.astype(float), cures | stays
        hazard = np.log1p(self.count(cures) / self.count(stays)) * self.count(gaps)
        found = gaps * -np.expm1(-hazard * days / (self.count(gaps * days) or 1.0))
        expected = self.count(found * days) / (self.count(found) or 1.0) * self.count(cures)
        return self.count(cures * days) < _BETWEEN * expected


def slack(interval: Any) -> Any:
    """How far from its due date a sighting may come, and still be on time."""
    return np.maximum(0.12 * interval, 5.0)
