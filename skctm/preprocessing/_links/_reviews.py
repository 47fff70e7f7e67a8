"""Links between sightings, where defaults and exits are dated and so may fall between them.

Survivors and defaulters must be followed equally long. A default that counts while nobody's
survival does raises every default rate, and the reverse lowers it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, warn
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._links._blocks import Cells, joined
from skctm.preprocessing._links._periods import Ends, link_lengths, with_stops
from skctm.preprocessing._scheme import Observed, Schedule, slack
from skctm.preprocessing._table import MONTH, SLIP, Grid, shares

# A review this far from its due date, as a share of the interval, still closes a cohort's period.
ON_TIME = 0.25
DEFAULTS_IN_NO_PAIR = "defaults outside the whole periods that make pairs"
UNMATCHED_DEFAULTS = "defaults at times when no survivor was followed"


@dataclass(frozen=True)
class FollowUp:
    """Links beside a schedule."""

    observed: Observed[Linked]
    schedule: Schedule
    origin: IntArray
    target: IntArray
    start: IntArray
    stop: IntArray
    weight: FloatArray

    @cached_property
    def days(self) -> IntArray:
        """Each link's length."""
        return self.observed.table.days[self.stop] - self.observed.table.days[self.start]

    @cached_property
    def watched(self) -> IntArray:
        """The days from each link's start for which others were still being reviewed."""
        return (self.schedule.last - self.observed.table.days[self.start]).clip(0)

    def _of_schedule(self, value: Callable[[Schedule, BoolArray], Any]) -> FloatArray:
        """For each link, a value of the schedule that governs it."""
        values = np.zeros(len(self.origin))
        for links, schedule in self.schedule.parts(self.origin):
            values[links] = value(schedule, links)
        return values

    @cached_property
    def interval(self) -> FloatArray:
        """The usual days from each link's start to the next sighting."""
        return self._of_schedule(lambda schedule, _: schedule.interval)

    @property
    def is_open(self) -> BoolArray:
        """The links that nothing follows."""
        return np.asarray(self.target == self.observed.table.open)

    @cached_property
    def is_dated(self) -> BoolArray:
        """The links that end on the day of a default, an exit, a withdrawal or a cure."""
        cured = self.watched_in_default & self.observed.states.is_rating(self.target)
        return np.asarray((self.schedule.dated[self.target] & (self.target != self.origin)) | cured)

    @property
    def watched_in_default(self) -> BoolArray:
        """The links from default, if cures are dated and so all time in default is seen."""
        return self.observed.states.is_default(self.origin) & self.schedule.dated_cures

    @cached_property
    def has_left(self) -> FloatArray:
        """The chance that each issuer had left without a word, going by its silence alone."""
        unfinished = self.is_open | (self.days > self.watched)
        silence = np.minimum(self.days, self.watched)
        # Issuers in default need not be reviewed like the others.
        rated = self.observed.states.is_rating(self.origin)
        return rated * self._of_schedule(
            lambda schedule, links: schedule.chance_of_having_left(
                silence[links], unfinished[links], (self.weight * rated)[links]
            )
        )

    @cached_property
    def too_late(self) -> BoolArray:
        """The dated ends that come after their issuers would have been given up as gone."""
        longest = self._of_schedule(lambda schedule, _: schedule.longest)
        overdue = np.minimum(self.days, self.watched) > longest + slack(self.interval)
        overdue &= ~self.watched_in_default
        # Unless hardly anyone leaves without a word, and such a silence is only a wait for the end.
        given_up = self.weight @ (self.has_left * self.is_open)
        common = given_up > 0.25 * (self.weight @ (overdue & self.is_dated))
        return np.asarray(overdue & self.is_dated & common & (not self.observed.table.to_last_row))

    def until_due(self) -> tuple[BoolArray, FloatArray]:
        """Which links make pairs, and their ends. A dated end waits for the sighting due."""
        observed, moved = self.observed, self.is_dated
        times, starts = observed.table.times[self.stop], observed.table.days[self.start]
        waits = self._of_schedule(lambda gaps, links: gaps.due(self.days[links], starts[links]))
        due = np.where(moved, waits, self.days).astype(np.int64)
        moved = moved & (due > self.days + SLIP * observed.axis.dated)
        times[moved] = observed.axis[self.start[moved]].later(due[moved]).values
        # On a calendar, the last round may come a few days early. Off it, nobody is seen later.
        leeway = 0 if observed.regular is None and not observed.table.is_pairs else 2 * SLIP
        unmatched = due > self.watched + leeway
        # If nobody else was left to be seen, these are all that there is to count.
        others = self.is_open & (self.watched < self.interval - 2 * SLIP)
        if not observed.table.is_pairs and self.weight @ others < self.weight @ (
            unmatched & ~self.is_open
        ):
            unmatched &= False
        return ~(self.is_open | unmatched | self.too_late), times

    def cells(
        self, chosen: BoolArray, target: Any, years: FloatArray, weight: Any, periods: Grid | None
    ) -> Cells:
        """Some links as cells, in the period in which their next review was due."""
        observed, period = self.observed, np.zeros(len(years), dtype=np.int64)
        if periods is not None:
            schedule, starts, wait = self.schedule, observed.table.days[self.start], self.interval
            if schedule.phase is not None:
                wait = (schedule.next_round(starts + SLIP + 1) - starts).astype(float)
            months = np.round(observed.months[self.start] + wait / MONTH, 6)
            if schedule.phase is not None:  # days of 30 to the month are not quite the calendar's
                months = np.where(wait == self.interval, months, months - SLIP / MONTH)
            period = np.ceil((months - periods.offset) / periods.step).astype(np.int64)
        targets, weights = np.broadcast_arrays(target, weight * self.weight)
        cells = Cells(self.origin, targets, years, period, 0 * period, weights)
        return cells.take(chosen & (years > 0)).merged()

    def stopped(self, periods: Grid | None) -> Cells:
        """The histories that stop without a word, though another sighting was due.

        The length is the share of its interval for which each may have been at risk unseen.
        """
        missed = (self.watched + 2 * SLIP) // self.interval
        stops = self.is_open & (missed > 0)
        earlier, final = (
            self.weight @ (stops & links) / (self.weight @ links or 1.0)
            for links in (missed > 1, missed == 1)
        )
        # Too many at the very last sighting mean rows still to come, from issuers who never left.
        unseen = np.where((missed == 1) & (final > 2 * earlier), 1.0, 0.5)
        return self.cells(stops, self.observed.states.withdrawn, unseen, self.has_left, periods)

    def likelihood_blocks(self, periods: Grid | None) -> dict[str, Cells]:
        """Intervals seen at both ends, those that end in an exact exit, and those only survived."""
        observed, states = self.observed, self.observed.states
        years, year = link_lengths(observed, self.start, self.stop)[0], 12 * MONTH
        ends, is_state = self.is_dated & ~self.too_late, states.is_state(self.target)
        # One who left unseen is at risk, on average, for half of the gap in which it left.
        until_leaving = self._of_schedule(lambda schedule, _: schedule.until_leaving)
        before_leaving = np.minimum(until_leaving / year, years / 2)
        survived = np.select(
            [self.is_open, self.too_late, ~self.is_dated],
            [
                years + self.has_left * (before_leaving - years),
                before_leaving,
                years - before_leaving,
            ],
            years,
        )
        exact = self.watched_in_default
        kinds = {
            "intervals": (is_state & ~self.is_dated & ~exact, self.target, years),
            "exact exits": (is_state & ends & ~exact, self.target, years),
            "survivals": ((~is_state | self.too_late) & ~exact, self.origin, survived),
        }
        if states.cures:
            kinds["in default"] = exact, np.where(is_state, self.target, self.origin), years
        return {name: self.cells(*kind, 1.0, periods) for name, kind in kinds.items()}

    def cohorts(self, periods: Grid | None) -> Cells:
        """The life table of one interval from each review: its ends are exact, its moves are near.

        A review that comes early or late says only how long its issuer survived. Such issuers are
        shared out over the ratings as those who were reviewed on time.
        """
        states, interval = self.observed.states, self.schedule.interval
        steps, years = self.days / interval, np.full(len(self.days), interval / MONTH / 12)
        whole = self.watched >= interval - 2 * SLIP
        in_time = np.where(self.is_dated, self.days <= interval + 2, steps <= 1 + ON_TIME)
        ended = whole & in_time & (self.is_dated | ~states.is_rating(self.target)) & ~self.is_open
        ended &= self.target != self.origin
        seen = whole & ~ended & ~self.is_open & ~self.is_dated & (np.abs(steps - 1) <= ON_TIME)
        share = np.where(self.days >= interval - 2 * SLIP, 1.0, steps)
        share = np.where(self.is_open, 1 - self.has_left, share * ~self.too_late)
        known = self.cells(ended | seen, self.target, years, np.where(ended, 1.0, share), periods)
        unknown = self.cells(whole & ~ended & ~seen, self.origin, years, share, periods)
        moves = self.cells(seen, self.target, years, share, None).matrix(states.n)
        moves = shares(moves + np.diag(~moves.any(axis=1)))[unknown.origin]
        row, target = np.nonzero(moves)
        shared = unknown.take(row)
        cells = joined(
            known, shared._replace(target=target, weight=shared.weight * moves[row, target])
        )
        if periods is None:
            return cells
        # A few intervals end days after the last sighting. They make no period of their own.
        last_month = self.observed.months[self.observed.last_seen]
        last = int(np.ceil((last_month - periods.offset) / periods.step))
        return cells._replace(period=cells.period.clip(max=last))


def follow_up(
    observed: Observed[Linked], links: Sequence[IntArray], weight: FloatArray | None
) -> FollowUp:
    """Set some links beside the schedule of the table that they are from."""
    assert observed.schedule is not None
    origin, target, start, stop = links[:4]
    weight = np.ones(len(origin)) if weight is None else weight
    return FollowUp(observed, observed.schedule, origin, target, start, stop, weight)


def successive_pairs(
    observed: Observed[Linked], links: Sequence[IntArray], weight: FloatArray | None
) -> Ends:
    """Pair each sighting with the next, or with the one that was due."""
    _, target, start, stop = links[:4]
    if observed.schedule is None:
        link = np.flatnonzero(target != observed.table.open)
        return Ends(observed, link, start[link], stop[link])
    kept, stops = follow_up(observed, links, weight).until_due()
    return with_stops(observed, np.flatnonzero(kept), start[kept], stops[kept])


def warn_of_erratic_reviews(observed: Observed[Linked]) -> None:
    """For a fit on pairs, in which each default waits for a review whose date is a guess."""
    schedule = observed.schedule
    if observed.sampling != "reviews" or schedule is None or schedule.punctual:
        return
    if schedule.longest > 3 * schedule.interval:
        warn(
            f"Reviews come up to {schedule.longest / MONTH:.0f} months apart, on no schedule, so a "
            "pair that ends in default has no clear length. Default rates from pairs may be 5% too "
            "high; compare them with TDSTEstimator's, which follows the dates."
        )
