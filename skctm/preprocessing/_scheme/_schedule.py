"""When issuers are due to be seen again.

A link joins a row (its origin) to the issuer's next row, and a sighting is a link that ends in a
rating. Lengths and dates are in days of which a month has 30, from the table's first date.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray
from skctm.preprocessing._scheme._gaps import LONGEST_QUANTILE, Gaps, quantile, slack
from skctm.preprocessing._table import SLIP, tally

_PUNCTUAL_SHARE = 0.8  # of the sightings: with so many on time, one gap stands for them all
# The multiples of the golden ratio, less their whole parts, cover 0 to 1 evenly.
_GOLDEN = (5**0.5 - 1) / 2
_START_STRIDE = 7919.0  # more days than most links last, so links that start apart differ in share


@dataclass(frozen=True)
class Schedule:
    """How often issuers are seen, until when, and which ends of a history are dated."""

    interval: int  # the usual days between sightings
    dated: BoolArray
    """For each code, whether a link to that target ends on the day of the event."""
    last: int
    """The day after which the bulk of the issuers is not seen again."""
    gaps: IntArray
    """The distinct gaps between sightings, in order."""
    weight: FloatArray  # of the sightings that have each of the `gaps`
    punctual: bool
    """Whether nearly all sightings come at about the usual gap."""
    dated_cures: bool
    phase: int | None = None
    """If all are seen on the same dates, as at year ends: the first such day."""
    faster: tuple[tuple[BoolArray, "Schedule"], ...] = ()
    """Sets of origins that are seen more often than the rest, each with its own schedule."""

    @classmethod
    def of(cls, gaps: Gaps, dated: BoolArray, dated_cures: bool, last: int) -> "Schedule":
        """Build the slowest schedule that the gaps show, with any others as its `faster`."""
        schedules = []
        for usual in np.unique(gaps.usual)[::-1]:
            origins = gaps.usual == usual
            their_gaps = gaps if origins.all() else gaps.from_origins(origins)
            (days,), weight = tally([their_gaps.days], their_gaps.weight * their_gaps.sightings)
            schedule = cls(
                interval=their_gaps.interval,
                dated=dated,
                last=last,
                gaps=days,
                weight=weight,
                punctual=their_gaps.steady_share >= _PUNCTUAL_SHARE,
                dated_cures=dated_cures,
            )
            schedules.append((origins, schedule))
        (_, slowest), *faster = schedules
        return replace(slowest, faster=tuple(faster))

    def parts(self, origin: IntArray) -> list[tuple[BoolArray, "Schedule"]]:
        """Split links among the schedules by their `origin`, as (mask of links, schedule)."""
        faster_parts = [(origins[origin], schedule) for origins, schedule in self.faster]
        other_links = np.ones(len(origin), dtype=bool)
        for links, _ in faster_parts:
            other_links &= ~links
        return [(other_links, self), *faster_parts]

    def next_round(self, days: IntArray) -> IntArray:
        """Return the first common sighting day that is at most `SLIP` days before each day."""
        assert self.phase is not None
        wait = (self.phase - days + SLIP) % self.interval - SLIP
        return np.asarray(days + wait)

    def due(self, days: IntArray, starts: IntArray) -> IntArray:
        """Return the days from each link's start until its next sighting would have come.

        A link starts on day `starts`, and has had no sighting for `days`. With common dates, the
        sighting is due on the next of them. Otherwise it is due after one of the observed gaps that
        is at least as long or, past the longest gap, after the next whole number of intervals.
        """
        if self.phase is not None:
            earliest = starts + np.maximum(days, SLIP + 1)  # not the round that the link starts in
            until_round = self.next_round(earliest) - starts
            return np.asarray(np.maximum(until_round, days))
        due = np.ceil(days / self.interval).clip(1) * self.interval
        if len(self.gaps):
            due = np.where(days <= self.longest, self._longer_gap(days, starts), due)
        return np.asarray(np.maximum(due, days), dtype=np.int64)

    def _longer_gap(self, days: IntArray, starts: IntArray) -> IntArray | FloatArray:
        """Choose for each link a gap between sightings that is at least `days` long.

        On a punctual schedule this is the median of such gaps, rounded to whole intervals if it is
        close. Otherwise the links are spread evenly over those gaps, since one length for all would
        bias them.
        """
        if not self.punctual:
            return self._quantile_of_longer_gaps(days, _low_discrepancy_share(days, starts))
        median = self._quantile_of_longer_gaps(days, 0.5)
        whole_intervals = np.round(median / self.interval).clip(1) * self.interval
        is_on_time = np.abs(median - whole_intervals) <= slack(self.interval)
        return np.where(is_on_time, whole_intervals, median)

    def _quantile_of_longer_gaps(self, days: IntArray, share: float | FloatArray) -> IntArray:
        """For each length, a quantile of the gaps that are no shorter."""
        cumulative = self.weight.cumsum()
        n_shorter = np.append(0.0, cumulative)[np.searchsorted(self.gaps, days)]
        rank = n_shorter + share * (self.weight.sum() - n_shorter)
        position = np.searchsorted(cumulative, rank).clip(max=len(self.gaps) - 1)
        return np.asarray(self.gaps[position])

    @cached_property
    def longest(self) -> int:
        """The longest gap between sightings, but for a few odd ones."""
        if not len(self.gaps):
            return self.interval
        return quantile(self.gaps, self.weight, LONGEST_QUANTILE)

    @property
    def until_leaving(self) -> float:
        """The mean days from a sighting until an issuer leaves, if it does before the next.

        It leaves halfway through a gap, and more often in a long one: Σ gap² / Σ gap / 2.
        """
        gaps = np.minimum(self.gaps, self.longest).astype(float)
        total_days = self.weight @ gaps
        if not total_days:
            return self.interval / 2
        return float(self.weight @ gaps**2 / total_days / 2)

    def chance_of_having_left(
        self, silence: IntArray, is_open: BoolArray, weight: FloatArray
    ) -> FloatArray:
        """Return each link's chance that its issuer, silent for `silence` days, had left unseen.

        By Kaplan and Meier's estimate, a share S(t) of the rows has no next row within t days. S
        levels off at the share that never has one, and the chance is that level divided by S(t).
        Links marked `is_open` are censored.
        """
        if not len(self.gaps):
            return np.zeros(len(silence))
        # Past the longest gap the curve is level, whatever odd rows turn up there.
        level_from = int(self.longest + slack(self.interval)) + 1
        days = np.minimum(silence, level_from)
        is_followed = ~is_open & (silence == days)
        n_followed = np.bincount(days, weight * is_followed)
        n_at_risk = np.flip(np.flip(np.bincount(days, weight)).cumsum())  # silent so long or longer
        hazard = n_followed / np.where(n_at_risk > 0, n_at_risk, 1.0)
        still_silent = np.cumprod(1 - hazard)
        return np.asarray(still_silent[-1] / still_silent.clip(TINY)[days])


def _low_discrepancy_share(days: IntArray, starts: IntArray) -> FloatArray:
    """A share from 0 to 1 for each link, spread evenly.

    It is not random, so that the same link gets the same share in any fit and any order of rows.
    """
    return np.asarray((_GOLDEN * (days + _START_STRIDE * starts)) % 1)
