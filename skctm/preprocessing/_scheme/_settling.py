"""Deciding a table's scheme from the bulk of its rows, or applying one that was decided before."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from skctm._utils import BoolArray
from skctm.preprocessing._histories import Linked, Pairs
from skctm.preprocessing._scheme._doubts import (
    changes_only_at_reviews,
    missing_defaults,
    mixed_dating,
    undated_defaults,
)
from skctm.preprocessing._scheme._gaps import Gaps
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._scheme._reading import Reading
from skctm.preprocessing._scheme._record import ObservationScheme
from skctm.preprocessing._scheme._rounds import dated_ends, schedule_of
from skctm.preprocessing._scheme._sampling import (
    Choice,
    EventsOnGrid,
    ThinEvidence,
    choose_sampling,
    is_on_calendar,
    other_sampling,
    rival_samplings,
)
from skctm.preprocessing._table import GAP_SLIP, YEAR, Doubt
from skctm.scale import ratings_where

_Table = TypeVar("_Table", bound=Linked)
# Under a scheme with a calendar, this share of some rows is enough to find its dates.
_KNOWN_CALENDAR_SHARE = 0.5


def settle_panel(table: _Table, reading: Reading, *, has_spells: bool) -> Observed[_Table]:
    """Decide a panel's scheme, except for its end of observation, and collect any doubts.

    `has_spells` says that the rows had end dates.
    """
    earlier = reading.panel_scheme
    sampling = reading.panel_sampling
    own_gaps = Gaps.of(table)
    gaps = _with_known_intervals(own_gaps, earlier)

    doubts: list[Doubt] = []
    if sampling != "events":
        doubts += mixed_dating(gaps)
    if sampling == "reviews" and gaps.has_evidence:
        doubts += undated_defaults(gaps)
    doubts += missing_defaults(table)

    evidence = {} if earlier is None else dict(earlier.evidence)
    if sampling == "auto":
        choice, doubts_of_choice = _decide_sampling(table, gaps, has_spells)
        sampling = choice.sampling
        evidence["sampling"] = choice.reason
        doubts += doubts_of_choice
    elif "sampling" in evidence:  # it was decided from other rows, and not given
        doubts += other_sampling(table, own_gaps, sampling, has_spells=has_spells)

    scheme = ObservationScheme(sampling, evidence=evidence)
    if sampling == "events":
        return Observed(table, scheme, doubts=tuple(doubts))
    regular = _calendar_of(table, earlier)
    scheme = replace(scheme, on_calendar=regular is not None)
    observed = Observed(table, scheme, regular, doubts=tuple(doubts))
    return _with_schedule(observed, gaps, earlier)


def settle_pairs(pairs: Pairs, earlier: ObservationScheme | None) -> Observed[Pairs]:
    """Give pairs their scheme, which is always snapshots.

    They also get a schedule if some of them end on the day of a default, an exit or a withdrawal,
    and not at a sighting.
    """
    as_snapshots = Observed(pairs, ObservationScheme("snapshots", of_pairs=True))
    if earlier is not None and not (earlier.of_pairs and earlier.dated):
        earlier = None  # only a scheme of such pairs says anything of these
    gaps = _with_known_intervals(Gaps.of(pairs), earlier)
    have_one_length = not len(gaps.days) or np.ptp(gaps.days) <= GAP_SLIP
    if have_one_length:
        return as_snapshots
    with_schedule = _with_schedule(as_snapshots, gaps, earlier)
    return with_schedule if with_schedule.scheme.dated else as_snapshots


def _decide_sampling(table: Linked, gaps: Gaps, has_spells: bool) -> tuple[Choice, list[Doubt]]:
    """Return the sampling that the rows show, and a list of at most one doubt about it."""
    on_calendar = is_on_calendar(table)
    choice = choose_sampling(gaps, on_calendar=on_calendar, has_spells=has_spells)
    if choice.sampling == "events":
        doubts = list(changes_only_at_reviews(gaps))
        if doubts:
            return choice, doubts
        if on_calendar and gaps.has_evidence:
            return choice, [EventsOnGrid(choice.reason, rivals=("snapshots",))]
    rivals = rival_samplings(gaps, choice.sampling, on_calendar=on_calendar, has_spells=has_spells)
    if rivals:
        return choice, [ThinEvidence(choice, rivals=tuple(rivals))]
    return choice, []


def _with_known_intervals(gaps: Gaps, earlier: ObservationScheme | None) -> Gaps:
    """Give `gaps` an earlier scheme's interval for each origin, to use where sightings are few."""
    if earlier is None or earlier.interval is None:
        return gaps
    shorter_intervals = dict(earlier.shorter_intervals)
    labels = (*gaps.states.names, None)  # the last stands for withdrawal
    years = [shorter_intervals.get(label, earlier.interval) for label in labels]
    days = np.round(np.multiply(years, YEAR)).astype(np.int64)
    return replace(gaps, known_usual=days)


def _calendar_of(table: Linked, earlier: ObservationScheme | None) -> BoolArray | None:
    """Mark the dates on the calendar grid that holds most sightings; None if no grid does."""
    dates = table.axis[:-1]
    sightings = table.follow_up_rows(only_ratings=True)
    if earlier is not None and earlier.on_calendar:
        return dates.bulk_calendar(sightings, _KNOWN_CALENDAR_SHARE)
    return dates.bulk_calendar(sightings)


def _with_schedule(
    observed: Observed[_Table], gaps: Gaps, earlier: ObservationScheme | None
) -> Observed[_Table]:
    """Add the schedule of sightings, if the rows show one, and record it in the scheme.

    Where an earlier scheme says which ends or cures are dated, that is not decided again.
    """
    table = observed.table
    labels = table.states.labels
    is_dated: BoolArray | None
    if earlier is not None and earlier.dated is not None:
        is_dated = np.array([label in earlier.dated for label in labels] + [False])  # open is last
    else:
        is_dated = dated_ends(gaps, observed.sampling)
    if is_dated is None:
        return observed

    if earlier is not None and earlier.dated_cures is not None:
        dated_cures = earlier.dated_cures
    else:
        dated_cures = bool(is_dated.any()) and gaps.cures_are_dated

    schedule, doubts = schedule_of(table, gaps, is_dated, dated_cures)
    shorter_intervals = [
        (rating, faster.interval / YEAR)
        for origins, faster in schedule.faster
        for rating in ratings_where(origins[: table.states.n], table.scale)
    ]
    reason = f"{gaps.steady_share:.0%} come about that long after the last"
    scheme = replace(
        observed.scheme,
        interval=schedule.interval / YEAR,
        shorter_intervals=tuple(shorter_intervals),
        dated=tuple(label for code, label in enumerate(labels) if is_dated[code]),
        dated_cures=bool(dated_cures),
        evidence={"interval": reason} | observed.scheme.evidence,
    )
    return replace(observed, scheme=scheme, schedule=schedule, doubts=(*observed.doubts, *doubts))
