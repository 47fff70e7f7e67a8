"""When issuers are due to be seen again. Lengths are in days of which a month has 30."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray
from skctm.preprocessing._scheme._gaps import Gaps, quantile, slack
from skctm.preprocessing._table import SLIP, tally

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Schedule:
    """How often issuers are seen, until when, and which ends of a history are dated."""

    interval: int
    dated: BoolArray
    """For each code, whether links to it end on the day that it happened."""
    last: int
    """The day after which the bulk of the issuers is not seen again."""
    gaps: IntArray
    """The distinct gaps between sightings, in order."""
    weight: FloatArray
    punctual: bool
    """Whether nearly all of them are the `interval`."""
    dated_cures: bool
    phase: int | None = None
    """If all are seen on the same dates, as at year ends: the first such day."""
    faster: tuple[tuple[BoolArray, "Schedule"], ...] = ()
    """Sets of origins that are seen more often than the rest, each with its own schedule."""

    @classmethod
    def of(cls, gaps: Gaps, dated: BoolArray, cures: bool, last: int) -> "Schedule":
        """The schedule that some gaps show."""
        schedules = []
        for usual in np.unique(gaps.usual)[::-1]:
            origins = gaps.usual == usual
            chosen = gaps if origins.all() else gaps.from_origins(origins)
            (days,), weight = tally([chosen.days], chosen.weight * chosen.sightings)
            punctual = chosen.steady_share >= 0.8
            schedules.append(
                (origins, cls(chosen.interval, dated, last, days, weight, punctual, cures))
            )
        return replace(schedules[0][1], faster=tuple(schedules[1:]))

    def parts(self, origin: IntArray) -> list[tuple[BoolArray, "Schedule"]]:
        """Each schedule, after the links that it governs."""
        parts = [(origins[origin], schedule) for origins, schedule in self.faster]
        rest = ~np.any([np.zeros(len(origin), dtype=bool), *(links for links, _ in parts)], axis=0)
        return [(rest, self), *parts]

    def next_round(self, days: IntArray) -> IntArray:
        """The first of the common dates from each day on."""
        assert self.phase is not None
        return np.asarray(days + (self.phase - days + SLIP) % self.interval - SLIP)

    def due(self, days: IntArray, starts: IntArray) -> IntArray:
        """When the next sighting would have come, given that none had for so many days.

        On a punctual schedule that is the median of the longer gaps. On any other the links are
        spread evenly over those gaps, by their own dates, since one length for all would bias them.
        """
        if self.phase is not None:
            due_on = self.next_round(starts + np.maximum(days, SLIP + 1))
            return np.asarray(np.maximum(due_on - starts, days))
        share = 0.5 if self.punctual else (_GOLDEN * (days + 7919.0 * starts)) % 1
        due = np.ceil(days / self.interval).clip(1) * self.interval
        if len(self.gaps):
            before = np.append(0.0, self.weight.cumsum())[np.searchsorted(self.gaps, days)]
            middle = np.searchsorted(
                self.weight.cumsum(), before + share * (self.weight.sum() - before)
            )
            median = self.gaps[middle.clip(max=len(self.gaps) - 1)]
            whole = np.round(median / self.interval).clip(1) * self.interval
            if self.punctual:
                median = np.where(np.abs(median - whole) <= slack(self.interval), whole, median)
            due = np.where(days <= self.longest, median, due)
        return np.asarray(np.maximum(due, days), dtype=np.int64)

    @cached_property
    def longest(self) -> int:
        """The longest gap between sightings, but for a few odd ones."""
        return quantile(self.gaps, self.weight, 0.995) if len(self.gaps) else self.interval

    @property
    def until_leaving(self) -> float:
        """The mean days from a sighting until an issuer leaves, if it does before the next."""
        gaps = np.minimum(self.gaps, self.longest).astype(float)
        total = self.weight @ gaps
        return float(self.weight @ gaps**2 / total / 2) if total else self.interval / 2

    def chance_of_having_left(
        self, silence: IntArray, is_open: BoolArray, weight: FloatArray
    ) -> FloatArray:
        """For each link, the chance that an issuer who was silent so long had left without a word.

        By Kaplan and Meier's estimate, a share S(t) of the rows is followed by none within t. It
        levels off at the share that never is, and the chance is that level over S(t).
        """
        if not len(self.gaps):
            return np.zeros(len(silence))
        # Past the longest gap the curve is level, whatever odd rows turn up there.
        days = np.minimum(silence, int(self.longest + slack(self.interval)) + 1)
        ended = np.bincount(days, weight * (~is_open & (silence == days)))
        at_risk = np.bincount(days, weight)[::-1].cumsum()[::-1]
        silent = np.cumprod(1 - ended / np.where(at_risk > 0, at_risk, 1.0))
        return np.asarray(silent[-1] / silent.clip(1e-300)[days])
