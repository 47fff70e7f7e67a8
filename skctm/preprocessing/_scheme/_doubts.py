"""Signs that no one sampling describes a panel, or that some of its defaults are missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from skctm._choices import SAMPLINGS
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._gaps import Gaps, slack
from skctm.preprocessing._table import MONTH, SLIP, Doubt, Times

_MANY = 50
# When a move is dated makes little difference if issuers are seen more often than this.
_LONG = 5 * MONTH
_MOSTLY = 0.6  # of the sightings: if fewer repeat their rating, they are no reviews
# In simulations, the share of dated moves is near 0 or over 0.9 in one layout, and between in two.
_HARDLY_ANY_DATED = 0.03
_NEARLY_ALL_DATED = 0.75
_SEEMINGLY_DATED = 0.2  # in unsteady gaps, fast moves come sooner than length alone would say
_ERRORS = 2.5  # standard errors by which the share must lie between those
_AT_REVIEWS = 0.7  # of the changes. By chance, under a tenth fall within days of a review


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
    """Look for `MixedDating`, in two ways."""
    if gaps.count(gaps.repeats) >= _MANY:
        yield from islice(chain(_mixed_on_one_schedule(gaps), _mixed_on_average(gaps)), 1)


def _mixed_on_average(gaps: Gaps) -> Iterator[Doubt]:
    """On any schedules: on average dated moves come halfway through a gap, others at its end."""
    days = (gaps.target <= gaps.states.withdrawn) * gaps.days
    all_are_short = gaps.count(days * (days >= _LONG)) < _HARDLY_ANY_DATED * gaps.count(days)
    if all_are_short or not gaps.has_evidence:
        return
    if gaps.count(gaps.repeats) < _MOSTLY * gaps.count(gaps.sightings):
        return
    least = _HARDLY_ANY_DATED if gaps.is_steady else _SEEMINGLY_DATED
    at_end = gaps.mean_place(gaps.repeats)[0] if gaps.is_steady else 1.0
    for name, links in (
        ("changes of rating", gaps.sightings & ~gaps.repeats),
        ("defaults", gaps.defaults),
    ):
        if (total := gaps.count(links)) >= _MANY and at_end > _NEARLY_ALL_DATED:
            place, error = gaps.mean_place(links)
            dated = (at_end - place) / (at_end - 0.5)
            margin = _ERRORS * error / (at_end - 0.5)
            if least + margin < dated < _NEARLY_ALL_DATED - margin:
                yield MixedDating(
                    name, total, (1 - dated) * total, dated * total, rivals=SAMPLINGS[1:]
                )


def _mixed_on_one_schedule(gaps: Gaps) -> Iterator[Doubt]:
    """On a punctual schedule, each move is either on a review's day or between two."""
    usual = gaps.quantile(gaps.repeats, 0.5)
    lateness = np.abs(gaps.days - np.round(gaps.days / max(usual, 1)).clip(1) * usual)
    if np.ptp(gaps.usual):
        lateness = gaps.lateness
    on_time, between = lateness <= 2 * SLIP, lateness > slack(usual)
    if usual < _LONG or gaps.count(gaps.repeats & on_time) < 0.6 * gaps.count(gaps.repeats):
        return
    changes, defaults = gaps.sightings & ~gaps.repeats, gaps.defaults
    # Sightings that merely come early or late find no more changes than those on time.
    rate = gaps.count(changes & on_time) / gaps.count(gaps.sightings & on_time)
    prompted = gaps.count(changes & between) - rate * gaps.count(gaps.sightings & between)
    # A default is late by chance if its link starts between reviews, as a new loan's does.
    early = gaps.count(gaps.repeats & between) / gaps.count(gaps.repeats)
    for name, links, dated, least in (
        ("changes of rating", changes, prompted, 0.08),
        ("defaults", defaults, gaps.count(defaults & between), 0.15 + 2 * early),
    ):
        waiting, total = gaps.count(links & on_time), gaps.count(links)
        if min(dated, waiting) >= _MANY and dated >= least * total and waiting >= 0.2 * total:
            yield MixedDating(name, total, waiting, dated, rivals=SAMPLINGS[1:])
            return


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
    """Look for `ChangesOnlyAtReviews`."""
    changes = gaps.sightings & ~gaps.repeats
    if (n_changes := gaps.count(changes)) < _MANY / 2:
        return
    for months in (12, 6):
        at_review = (gaps.days + 2 * SLIP) % (months * MONTH) <= 4 * SLIP
        if (share := gaps.count(changes & at_review) / n_changes) >= _AT_REVIEWS:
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
    """Look for `UndatedDefaults`."""
    defaults = gaps.defaults
    total, waiting = gaps.count(defaults), gaps.count(defaults & (gaps.lateness <= 2 * SLIP))
    if gaps.is_steady and gaps.median >= _LONG and waiting >= max(_MANY, 0.8 * total):
        yield UndatedDefaults(waiting / total)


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
    """Look for `MissingDefaults`."""
    (origin, target, stop), weight = table.count_links(EXITS)
    states, n_ticks = table.states, len(table.times)
    defaults = weight * (states.is_rating(origin) & states.is_default(target))
    total = defaults.sum() * min(1.0, table.report["rows"] / (weight.sum() or 1.0))
    if total < 2 * _MANY:
        return
    riskiest = origin == np.bincount(origin, defaults).argmax()
    changes = weight * (riskiest & states.is_rating(target) & (target != origin))
    before = np.append(0.0, np.bincount(stop, changes, n_ticks).cumsum())
    ticks = np.array([-1, *np.flatnonzero(np.bincount(stop, defaults)), n_ticks])
    shares = (before[ticks[1:]] - before[ticks[:-1] + 1]) / max(before[-1], _MANY)
    ticks = ticks.clip(0, n_ticks - 1)
    # Between snapshots, a stretch holds nothing; and between reviews, a whole round in a day.
    long = shares * (np.diff(table.days[ticks]) >= 9 * MONTH)
    if long.max() >= max(0.1, _MANY / total, 3 * np.median(shares)):
        yield MissingDefaults(table.axis[ticks[long.argmax() :][:2]], long.max())
