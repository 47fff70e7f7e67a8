"""Signs that no one sampling describes a panel, or that some of its defaults are missing.

Each sign is a `Doubt`, a warning that is kept for later, with a function that looks for it. A move
is *dated* if its row has the day on which it happened, and *waits* if it shows only at the next
review. See `_gaps` for links, sightings, repeats and changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skctm._choices import SAMPLINGS
from skctm._utils import BoolArray
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._gaps import Gaps, days_off_schedule, slack
from skctm.preprocessing._table import GAP_SLIP, MONTH, Doubt, Times

_EVERY_SAMPLING = SAMPLINGS[1:]  # all but "auto"
_MANY = 50  # links of one kind: fewer are too few to raise a doubt
# When a move is dated makes little difference if issuers are seen more often than this.
_LONG_GAP = 5 * MONTH

# Mixed dating, on any schedules
_MIN_LONG_SHARE = 0.03  # of the days: with fewer in long gaps, issuers are seen often
_MIN_REPEAT_SHARE = 0.6  # of the sightings: if fewer repeat their rating, they are no reviews
_HALFWAY = 0.5  # the mean place in its gap of a move that is dated
_NEAR_THE_END = 0.75  # of a gap: repeats that come sooner on average do not mark its end
# In simulations, the share of dated moves is near 0 or over 0.9 in one layout, and between in two.
_HARDLY_ANY_DATED = 0.03
_NEARLY_ALL_DATED = 0.75
_SEEMINGLY_DATED = 0.2  # in unsteady gaps, fast moves come sooner than length alone would say
_ERRORS = 2.5  # standard errors by which the share must lie between those

# Mixed dating, on one schedule
_MIN_ON_TIME_SHARE = 0.6  # of the repeats: with fewer on the day, reviews have no days to go by
# Dating is mixed if at least these shares of the moves are dated, and this share waits.
_MIN_DATED_CHANGES = 0.08
_MIN_DATED_DEFAULTS = 0.15
_MIN_WAITING = 0.2

# Changes only at reviews
_REVIEW_MONTHS = (12, 6)  # the intervals to look for
_ENOUGH_CHANGES = _MANY / 2
_AT_REVIEWS = 0.7  # of the changes. By chance, under a tenth fall within days of a review

# Undated defaults
_DEFAULTS_AT_REVIEWS = 0.8  # of the defaults. Dated ones would seldom fall on a review's day

# Missing defaults
_ENOUGH_DEFAULTS = 2 * _MANY  # among fewer, a stretch without any may be chance
# Between snapshots, a stretch holds nothing; and between reviews, a whole round in a day.
_SHORTEST_STRETCH = 9 * MONTH
# A stretch stands out if it holds this share of the changes, and so many times the usual share.
_MIN_STRETCH_SHARE = 0.1
_TIMES_THE_USUAL = 3


@dataclass(frozen=True)
class MixedDating(Doubt):
    """Some moves are dated when they happen, while many others wait for a review."""

    moves: str
    total: float
    n_waiting: float
    n_dated: float

    def __str__(self) -> str:
        return (
            f"Of {self.total:,.0f} {self.moves}, {self.n_waiting / self.total:.0%} come with a "
            f"review and {self.n_dated / self.total:.0%} seem dated to the day. No one sampling "
            "fits both, so default rates may be 10% to 30% off. If the reviews are at year ends, "
            'fit make_transitions(panel, sampling="events"), which keeps just those. Otherwise fit '
            "each kind of history apart."
        )


def mixed_dating(gaps: Gaps) -> Iterator[Doubt]:
    """Yield a `MixedDating` doubt if either of two tests finds both dated and waiting moves."""
    if gaps.count(gaps.repeats) < _MANY:
        return
    doubt = _mixed_on_one_schedule(gaps) or _mixed_on_average(gaps)
    if doubt is not None:
        yield doubt


def _mixed_on_one_schedule(gaps: Gaps) -> MixedDating | None:
    """Test for mixed dating where reviews are punctual; return None if there is no sign of it.

    On such a schedule a move on a review's day has waited, and one between reviews is dated.
    Changes of rating are tested first, and then defaults.
    """
    usual = gaps.quantile(gaps.repeats, 0.5)
    if usual < _LONG_GAP:
        return None
    has_several_schedules = np.ptp(gaps.usual) > 0
    lateness = gaps.lateness if has_several_schedules else days_off_schedule(gaps.days, usual)
    on_time = lateness <= GAP_SLIP
    between = lateness > slack(usual)
    n_repeats = gaps.count(gaps.repeats)
    if gaps.count(gaps.repeats & on_time) < _MIN_ON_TIME_SHARE * n_repeats:
        return None

    def doubt_if_mixed(
        name: str, moves: BoolArray, n_dated: float, min_dated: float
    ) -> MixedDating | None:
        total = gaps.count(moves)
        n_waiting = gaps.count(moves & on_time)
        many_are_dated = n_dated >= _MANY and n_dated >= min_dated * total
        many_wait = n_waiting >= _MANY and n_waiting >= _MIN_WAITING * total
        if many_are_dated and many_wait:
            return MixedDating(name, total, n_waiting, n_dated, rivals=_EVERY_SAMPLING)
        return None

    # Sightings that merely come early or late find no more changes than those on time.
    change_rate = gaps.count(gaps.changes & on_time) / gaps.count(gaps.sightings & on_time)
    n_by_chance = change_rate * gaps.count(gaps.sightings & between)
    n_dated_changes = gaps.count(gaps.changes & between) - n_by_chance
    doubt = doubt_if_mixed("changes of rating", gaps.changes, n_dated_changes, _MIN_DATED_CHANGES)
    if doubt is not None:
        return doubt

    # A default is late by chance if its link starts between reviews, as a new loan's does.
    share_by_chance = gaps.count(gaps.repeats & between) / n_repeats
    min_dated = _MIN_DATED_DEFAULTS + 2 * share_by_chance
    n_dated_defaults = gaps.count(gaps.defaults & between)
    return doubt_if_mixed("defaults", gaps.defaults, n_dated_defaults, min_dated)


def _mixed_on_average(gaps: Gaps) -> MixedDating | None:
    """Test for mixed dating on any schedule; return None if there is no sign of it.

    On average a dated move comes halfway through the gap between reviews, and a waiting move at its
    end. So the moves' mean place in the gap gives the share that is dated.
    """
    if _are_all_short(gaps) or not gaps.has_evidence:
        return None
    if gaps.count(gaps.repeats) < _MIN_REPEAT_SHARE * gaps.count(gaps.sightings):
        return None
    if gaps.is_steady:
        min_dated = _HARDLY_ANY_DATED
        review_place = gaps.mean_place(gaps.repeats).mean
    else:
        min_dated = _SEEMINGLY_DATED
        review_place = 1.0
    if review_place <= _NEAR_THE_END:
        return None

    lead_if_all_dated = review_place - _HALFWAY
    for name, moves in (("changes of rating", gaps.changes), ("defaults", gaps.defaults)):
        total = gaps.count(moves)
        if total < _MANY:
            continue
        place = gaps.mean_place(moves)
        dated_share = (review_place - place.mean) / lead_if_all_dated
        margin = _ERRORS * place.standard_error / lead_if_all_dated
        if min_dated + margin < dated_share < _NEARLY_ALL_DATED - margin:
            n_waiting = (1 - dated_share) * total
            n_dated = dated_share * total
            return MixedDating(name, total, n_waiting, n_dated, rivals=_EVERY_SAMPLING)
    return None


def _are_all_short(gaps: Gaps) -> bool:
    """Whether hardly any of the time between rows lies in long gaps."""
    days = np.where(gaps.is_open, 0, gaps.days)
    days_in_long_gaps = np.where(days >= _LONG_GAP, days, 0)
    return gaps.total(days_in_long_gaps) < _MIN_LONG_SHARE * gaps.total(days)


@dataclass(frozen=True)
class ChangesOnlyAtReviews(Doubt):
    """No rating is repeated, yet changes come only whole intervals apart."""

    share: float
    months: int

    def __str__(self) -> str:
        return (
            f"{self.share:.0%} of the changes come a multiple of {self.months} months after the "
            "row before, so these seem to be reviews that were stored only if the rating changed. "
            "Read as events, they hide the moves between reviews, and default rates may be 20% "
            "off. Add a row for each review or, if reviews are at year ends, fit "
            'make_transitions(panel, sampling="events").'
        )


def changes_only_at_reviews(gaps: Gaps) -> Iterator[Doubt]:
    """Yield a doubt if most changes come a multiple of 12 or 6 months after the row before."""
    n_changes = gaps.count(gaps.changes)
    if n_changes < _ENOUGH_CHANGES:
        return
    for months in _REVIEW_MONTHS:
        # Within GAP_SLIP days, either way, of a multiple of the interval.
        at_review = (gaps.days + GAP_SLIP) % (months * MONTH) <= 2 * GAP_SLIP
        share = gaps.count(gaps.changes & at_review) / n_changes
        if share >= _AT_REVIEWS:
            yield ChangesOnlyAtReviews(share, months)
            return


@dataclass(frozen=True)
class UndatedDefaults(Doubt):
    """Defaults that are said to be dated fall on the days of reviews."""

    share: float

    def __str__(self) -> str:
        return (
            f"{self.share:.0%} of the defaults fall on the days of reviews, but "
            'sampling="reviews" takes those for the days on which they happened. Default rates may '
            'be 20% too low. If defaults are only found at reviews, pass sampling="snapshots".'
        )


def undated_defaults(gaps: Gaps) -> Iterator[Doubt]:
    """Yield a doubt if reviews are steady and far apart, and most defaults fall on their days."""
    if not gaps.is_steady or gaps.median < _LONG_GAP:
        return
    n_defaults = gaps.count(gaps.defaults)
    n_at_reviews = gaps.count(gaps.defaults & (gaps.lateness <= GAP_SLIP))
    if n_at_reviews >= max(_MANY, _DEFAULTS_AT_REVIEWS * n_defaults):
        yield UndatedDefaults(n_at_reviews / n_defaults)


@dataclass(frozen=True)
class MissingDefaults(Doubt):
    """For a long `stretch`, issuers leave the riskiest rating but none defaults."""

    stretch: Times
    share: float

    def __str__(self) -> str:
        return (
            f"Nobody defaults between {self.stretch.show(0)} and {self.stretch.show(1)}, though "
            "ratings move as ever. If defaults are missing there, default rates are about "
            f"{self.share:.0%} too low. Add them, or fit only the years that have them."
        )


def missing_defaults(table: Linked) -> Iterator[Doubt]:
    """Yield a doubt if a long stretch of time has changes of rating but no defaults.

    Changes from the rating that gives most defaults should keep pace with the defaults. So the
    share of those changes that falls in the stretch estimates the share of defaults missing.
    """
    (origin, target, stop), weight = table.count_links(EXITS)
    states = table.states
    defaults = weight * (states.is_rating(origin) & states.is_default(target))
    # A row that stands for many issuers is still one row of evidence.
    rows_per_weight = table.report["rows"] / (weight.sum() or 1.0)
    n_defaults = defaults.sum() * min(1.0, rows_per_weight)
    if n_defaults < _ENOUGH_DEFAULTS:
        return

    n_ticks = len(table.times)
    riskiest = np.bincount(origin, defaults).argmax()
    is_change = (origin == riskiest) & states.is_rating(target) & (target != origin)
    changes_by_tick = np.bincount(stop, weight * is_change, n_ticks)
    changes_before = np.append(0.0, changes_by_tick.cumsum())

    # Each stretch lies strictly between two ticks with defaults, or one and an end of the table.
    ticks_with_defaults = np.flatnonzero(np.bincount(stop, defaults))
    bounds = np.array([-1, *ticks_with_defaults, n_ticks])
    changes_within = changes_before[bounds[1:]] - changes_before[bounds[:-1] + 1]
    shares = changes_within / max(changes_before[-1], _MANY)

    bounds = bounds.clip(0, n_ticks - 1)
    is_long = np.diff(table.days[bounds]) >= _SHORTEST_STRETCH
    long_shares = np.where(is_long, shares, 0.0)
    worst = long_shares.argmax()
    share_of_many_defaults = _MANY / n_defaults
    far_above_usual = _TIMES_THE_USUAL * np.median(shares)
    if long_shares[worst] >= max(_MIN_STRETCH_SHARE, share_of_many_defaults, far_above_usual):
        stretch = table.axis[bounds[worst : worst + 2]]
        yield MissingDefaults(stretch, long_shares[worst])
