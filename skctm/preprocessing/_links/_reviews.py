"""Links between sightings, where defaults and exits are dated and so may fall between them.

A link joins a row to the issuer's next row, and is open if no row follows. A sighting is a review
that finds a rating. A *dated end* is a default, exit or withdrawal whose row has the day on which
it happened. Days are counted with 30 to the month.

Survivors and defaulters must be followed equally long. A default that counts while nobody's
survival does raises every default rate, and the reverse lowers it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, warn
from skctm.preprocessing._histories import Linked
from skctm.preprocessing._links._blocks import Cells, joined
from skctm.preprocessing._links._periods import Ends, link_lengths, with_stops
from skctm.preprocessing._scheme import Observed, Schedule, slack
from skctm.preprocessing._table import GAP_SLIP, MONTH, SLIP, YEAR, Grid, shares

# A review this far from its due date, as a share of the interval, still closes a cohort's period.
ON_TIME = 0.25
DEFAULTS_IN_NO_PAIR = "defaults outside the whole periods that make pairs"
UNMATCHED_DEFAULTS = "defaults at times when no survivor was followed"

# Silent leavers are common if there are more than this many for each dated end that is overdue.
_LEAVERS_PER_LATE_END = 0.25
# The last round is incomplete if histories stop at it so many times as often as at earlier ones.
_INCOMPLETE_RATIO = 2
_MONTH_DIGITS = 6  # so that rounding error does not push a due date past its period's end
_DATED_END_LEEWAY = 2  # days past the interval in which a dated end still falls within it
_ERRATIC_INTERVALS = 3  # reviews whose longest gap spans more intervals are on no schedule


@dataclass(frozen=True)
class FollowUp:
    """Links with their schedule of reviews, which says how long each issuer was followed.

    The arrays, and those that the properties return, have an entry for each link. `origin` and
    `target` are state codes, and `start` and `stop` are positions on the time axis.
    """

    observed: Observed[Linked]
    schedule: Schedule
    origin: IntArray
    target: IntArray
    start: IntArray
    stop: IntArray
    weight: FloatArray

    @cached_property
    def days(self) -> IntArray:
        """Each link's length in days."""
        days = self.observed.table.days
        return days[self.stop] - days[self.start]

    @cached_property
    def watched(self) -> IntArray:
        """The days from each link's start for which others were still being reviewed."""
        return (self.schedule.last - self.observed.table.days[self.start]).clip(0)

    @property
    def silence(self) -> IntArray:
        """The days for which each issuer had no row, while others were still being reviewed."""
        return np.minimum(self.days, self.watched)

    def _per_link(
        self, value: Callable[[Schedule, BoolArray], float | IntArray | FloatArray]
    ) -> FloatArray:
        """Call `value(schedule, mask of its links)` for each schedule, and gather it by link."""
        values = np.zeros(len(self.origin))
        for links, schedule in self.schedule.parts(self.origin):
            values[links] = value(schedule, links)
        return values

    @cached_property
    def interval(self) -> FloatArray:
        """The usual days from each link's start to the next sighting."""
        return self._per_link(lambda schedule, _: schedule.interval)

    @property
    def is_open(self) -> BoolArray:
        """The links that nothing follows."""
        return np.asarray(self.target == self.observed.table.open)

    @cached_property
    def is_dated(self) -> BoolArray:
        """The links that end on the day of a default, an exit, a withdrawal or a cure."""
        is_dated_end = self.schedule.dated[self.target] & (self.target != self.origin)
        is_dated_cure = self.watched_in_default & self.observed.states.is_rating(self.target)
        return np.asarray(is_dated_end | is_dated_cure)

    @property
    def watched_in_default(self) -> BoolArray:
        """The links from default, if cures are dated and so all time in default is seen."""
        return self.observed.states.is_default(self.origin) & self.schedule.dated_cures

    @cached_property
    def chance_of_having_left(self) -> FloatArray:
        """The chance that each issuer had left without a word, going by its silence alone."""
        silence = self.silence
        is_unfinished = self.is_open | (self.days > self.watched)
        # Issuers in default need not be reviewed like the others.
        is_rated = self.observed.states.is_rating(self.origin)

        def chance(schedule: Schedule, links: BoolArray) -> FloatArray:
            weight = self.weight[links] * is_rated[links]
            return schedule.chance_of_having_left(silence[links], is_unfinished[links], weight)

        return is_rated * self._per_link(chance)

    @cached_property
    def too_late(self) -> BoolArray:
        """The links whose dated end follows so long a silence that the issuer counts as gone."""
        longest_gap = self._per_link(lambda schedule, _: schedule.longest)
        is_overdue = self.silence > longest_gap + slack(self.interval)
        is_late_end = is_overdue & self.is_dated & ~self.watched_in_default
        # If hardly anyone leaves unseen, a long silence is no sign of leaving, and such ends count.
        n_given_up = self.weight @ (self.chance_of_having_left * self.is_open)
        leaving_is_common = n_given_up > _LEAVERS_PER_LATE_END * (self.weight @ is_late_end)
        if leaving_is_common and not self.observed.table.to_last_row:
            return np.asarray(is_late_end)
        return np.zeros(len(self.origin), dtype=bool)

    def until_due(self) -> tuple[BoolArray, FloatArray]:
        """Return a mask of the links that make pairs, and the time at which each link's pair ends.

        A link with a dated end is lengthened to the sighting that was due next.
        """
        axis = self.observed.axis
        start_days = self.observed.table.days[self.start]
        until_sighting = self._per_link(
            lambda schedule, links: schedule.due(self.days[links], start_days[links])
        )
        pair_days = np.where(self.is_dated, until_sighting, self.days).astype(np.int64)

        slip = SLIP if axis.dated else 0
        waits = self.is_dated & (pair_days > self.days + slip)
        stop_times = axis.values[self.stop]
        stop_times[waits] = axis[self.start[waits]].later(pair_days[waits]).values

        is_left_out = self.is_open | self._are_unmatched(pair_days) | self.too_late
        return ~is_left_out, stop_times

    def _are_unmatched(self, pair_days: IntArray) -> BoolArray:
        """Mark the links whose pairs, `pair_days` long, end after survivors were last seen."""
        is_pairs = self.observed.table.is_pairs
        # On a calendar, the last round may come a few days early. Off it, nobody is seen later.
        on_calendar = self.observed.regular is not None
        leeway = GAP_SLIP if on_calendar or is_pairs else 0
        is_unmatched = pair_days > self.watched + leeway
        if is_pairs:
            return is_unmatched

        # Keep these links if they outweigh the open ones that still await a review: few
        # survivors are then missing beside them.
        is_not_yet_due = self.is_open & (self.watched < self.interval - GAP_SLIP)
        if self.weight @ is_not_yet_due < self.weight @ (is_unmatched & ~self.is_open):
            return np.zeros_like(is_unmatched)
        return is_unmatched

    def cells(
        self,
        links: BoolArray,
        target: int | IntArray,
        years: FloatArray,
        periods: Grid | None,
        share: float | FloatArray = 1.0,
    ) -> Cells:
        """Count the links that the mask `links` selects, as cells with this `target` and `years`.

        Each link counts with `share` of its weight, in the period in which its next review was due.
        Links of no length are dropped.
        """
        zeros = np.zeros(len(years), dtype=np.int64)
        period = zeros if periods is None else self._period_due(periods)
        targets, weights = np.broadcast_arrays(target, share * self.weight)
        cells = Cells(self.origin, targets, years, period, group=zeros, weight=weights)
        return cells.take(links & (years > 0)).merged()

    def _period_due(self, periods: Grid) -> IntArray:
        """The period in which each link's next review was due."""
        start_months = self.observed.months[self.start]
        if self.schedule.phase is None:
            due_months = np.round(start_months + self.interval / MONTH, _MONTH_DIGITS)
        else:
            start_days = self.observed.table.days[self.start]
            wait = self.schedule.next_round(start_days + SLIP + 1) - start_days
            due_months = np.round(start_months + wait / MONTH, _MONTH_DIGITS)
            # Days of 30 to the month are not quite the calendar's.
            due_months[wait != self.interval] -= SLIP / MONTH
        position = (due_months - periods.offset) / periods.step
        return np.asarray(np.ceil(position), dtype=np.int64)

    def stopped(self, periods: Grid | None) -> Cells:
        """Count the histories that stop without a closing row, though another sighting was due.

        A cell's length is not in years. It is the share of an interval for which the issuer may
        have been at risk unseen: a half, or 1 in an incomplete last round. Each link is weighted by
        the chance that its issuer had left.
        """
        rounds_left = (self.watched + GAP_SLIP) // self.interval
        stops = self.is_open & (rounds_left > 0)
        due_last = rounds_left == 1
        due_earlier = rounds_left > 1

        def share_stopping(links: BoolArray) -> float:
            return float(self.weight @ (stops & links) / (self.weight @ links or 1.0))

        unseen = np.full(len(stops), 0.5)
        # Too many at the very last sighting mean rows still to come, from issuers who never left.
        if share_stopping(due_last) > _INCOMPLETE_RATIO * share_stopping(due_earlier):
            unseen[due_last] = 1.0
        withdrawn = self.observed.states.withdrawn
        return self.cells(stops, withdrawn, unseen, periods, share=self.chance_of_having_left)

    def likelihood_blocks(self, periods: Grid | None) -> dict[str, Cells]:
        """Sort the links into the blocks of cells that the likelihood of reviews uses.

        "intervals" end at a review, "exact exits" end on the day of a default or an exit, and
        "survivals" show only that the issuer survived. With cures, "in default" holds the time in
        default where cures are dated.
        """
        states = self.observed.states
        years = link_lengths(self.observed, self.start, self.stop).years
        ends_in_state = states.is_state(self.target)
        in_default = self.watched_in_default
        is_interval = ~in_default & ends_in_state & ~self.is_dated
        is_exact_exit = ~in_default & ends_in_state & self.is_dated & ~self.too_late
        is_survival = ~in_default & (~ends_in_state | self.too_late)
        blocks = {
            "intervals": self.cells(is_interval, self.target, years, periods),
            "exact exits": self.cells(is_exact_exit, self.target, years, periods),
            "survivals": self.cells(is_survival, self.origin, self._years_survived(years), periods),
        }
        if states.cures:
            outcome = np.where(ends_in_state, self.target, self.origin)
            blocks["in default"] = self.cells(in_default, outcome, years, periods)
        return blocks

    def _years_survived(self, years: FloatArray) -> FloatArray:
        """How much of each link's `years` its issuer was at risk, if it shows only survival."""
        # One who left unseen is at risk, on average, for half of the gap in which it left.
        half_gap = self._per_link(lambda schedule, _: schedule.until_leaving) / YEAR
        half_gap = np.minimum(half_gap, years / 2)

        # A silent issuer is either there throughout, or left in its first gap.
        if_open = years + self.chance_of_having_left * (half_gap - years)
        if_given_up = half_gap
        if_found_gone = years - half_gap
        return np.select(
            [self.is_open, self.too_late, ~self.is_dated],
            [if_open, if_given_up, if_found_gone],
            default=years,
        )

    def cohorts(self, periods: Grid | None) -> Cells:
        """Build a life table of the one interval that follows each review.

        Defaults and exits within the interval count as they happened. Moves between ratings come
        from reviews that are about on time. A review that comes early or late says only how long
        its issuer survived, so such issuers are shared out over the ratings in proportion to those
        who were reviewed on time.
        """
        states = self.observed.states
        interval = self.schedule.interval
        n_intervals = self.days / interval
        # Only an interval that was watched to its end is in the table.
        in_table = self.watched >= interval - GAP_SLIP

        # Each of those ended, was reviewed on time, or is known only to have survived.
        is_within_interval = np.where(
            self.is_dated, self.days <= interval + _DATED_END_LEEWAY, n_intervals <= 1 + ON_TIME
        )
        changes_state = ~self.is_open & (self.target != self.origin)
        is_end = changes_state & (self.is_dated | ~states.is_rating(self.target))
        ended = in_table & is_end & is_within_interval
        is_on_time = ~self.is_open & ~self.is_dated & (np.abs(n_intervals - 1) <= ON_TIME)
        reviewed = in_table & ~ended & is_on_time
        only_survived = in_table & ~ended & ~reviewed

        # An end counts in full. The others count for the share of the interval that they survived.
        share = np.select(
            [ended, self.is_open, self.too_late, self.days >= interval - GAP_SLIP],
            [1.0, 1 - self.chance_of_having_left, 0.0, 1.0],
            default=n_intervals,
        )
        years = np.full(len(self.days), interval / MONTH / 12)
        known = self.cells(ended | reviewed, self.target, years, periods, share)
        survivors = self.cells(only_survived, self.origin, years, periods, share)
        moves_on_time = self.cells(reviewed, self.target, years, None, share).matrix(states.n)
        cells = joined(known, _shared_out(survivors, moves_on_time))
        if periods is None:
            return cells

        # A few intervals end days after the last sighting. They make no period of their own.
        last_month = self.observed.months[self.observed.last_seen]
        last_period = int(np.ceil((last_month - periods.offset) / periods.step))
        return cells._replace(period=cells.period.clip(max=last_period))


def _shared_out(survivors: Cells, moves: FloatArray) -> Cells:
    """Split each cell of `survivors` over targets, in proportion to its row of `moves`.

    `moves` is from × to. Survivors in a rating whose row is empty keep that rating.
    """
    has_no_moves = ~moves.any(axis=1)
    probabilities = shares(moves + np.diag(has_no_moves))[survivors.origin]
    cell, target = np.nonzero(probabilities)
    copies = survivors.take(cell)
    return copies._replace(target=target, weight=copies.weight * probabilities[cell, target])


def follow_up(
    observed: Observed[Linked], links: Sequence[IntArray], weight: FloatArray | None
) -> FollowUp:
    """Build a `FollowUp` from `links`: the arrays origin, target, start and stop, in order."""
    assert observed.schedule is not None
    origin, target, start, stop = links[:4]
    weight = np.ones(len(origin)) if weight is None else weight
    return FollowUp(observed, observed.schedule, origin, target, start, stop, weight)


def successive_pairs(
    observed: Observed[Linked], links: Sequence[IntArray], weight: FloatArray | None
) -> Ends:
    """Choose the links that make pairs, and return their positions, starts and stops.

    Without a schedule, every link that is not open is a pair. With one, a link to a dated end is
    lengthened to the sighting that was due, and those that `FollowUp.until_due` rejects are
    dropped. The starts and stops are ticks of the result's `observed`, whose axis may be new.
    """
    _, target, start, stop = links[:4]
    if observed.schedule is None:
        link = np.flatnonzero(target != observed.table.open)
        return Ends(observed, link, start[link], stop[link])
    makes_pair, stop_times = follow_up(observed, links, weight).until_due()
    link = np.flatnonzero(makes_pair)
    return with_stops(observed, link, start[link], stop_times[link])


def warn_of_erratic_reviews(observed: Observed[Linked]) -> None:
    """Warn, for a fit on pairs, if reviews keep to no schedule.

    A pair that ends in default runs to the next review due, whose date is then only a guess.
    """
    schedule = observed.schedule
    if observed.sampling != "reviews" or schedule is None or schedule.punctual:
        return
    if schedule.longest > _ERRATIC_INTERVALS * schedule.interval:
        warn(
            f"Reviews come up to {schedule.longest / MONTH:.0f} months apart, on no schedule, so a "
            "pair that ends in default has no clear length. Default rates from pairs may be 5% too "
            "high; compare them with TDSTEstimator's, which follows the dates."
        )
