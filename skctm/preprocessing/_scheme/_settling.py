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
from skctm.preprocessing._table import MONTH, SLIP, Doubt
from skctm.scale import ratings_where

_Table = TypeVar("_Table", bound=Linked)
_YEAR = 12 * MONTH
# Under a scheme with a calendar, this share of some rows is enough to find its dates.
_MOSTLY = 0.5


def settle_panel(table: _Table, reading: Reading, *, has_spells: bool) -> Observed[_Table]:
    """Settle all but the end. `has_spells` says that rows had end dates."""
    known = reading.panel_scheme
    sampling = reading.panel_sampling
    own_gaps = Gaps.of(table)
    gaps = _under_scheme(own_gaps, known)
    doubts: list[Doubt] = []
    if sampling != "events":
        doubts += mixed_dating(gaps)
    if sampling == "reviews" and gaps.has_evidence:
        doubts += undated_defaults(gaps)
    doubts += missing_defaults(table)
    evidence = {} if known is None else dict(known.evidence)
    if sampling == "auto":
        choice, more_doubts = _decide_sampling(table, gaps, has_spells)
        sampling = choice.sampling
        evidence["sampling"] = choice.reason
        doubts += more_doubts
    elif "sampling" in evidence:  # it was decided from other rows, and not given
        doubts += other_sampling(table, own_gaps, sampling, has_spells=has_spells)
    scheme = ObservationScheme(sampling, evidence=evidence)
    if sampling == "events":
        return Observed(table, scheme, doubts=tuple(doubts))
    regular = _calendar_of(table, known)
    observed = Observed(
        table, replace(scheme, on_calendar=regular is not None), regular, doubts=tuple(doubts)
    )
    return _with_schedule(observed, gaps, known)


def settle_pairs(pairs: Pairs, known: ObservationScheme | None) -> Observed[Pairs]:
    """Pairs are snapshots. They have a schedule only if some end on the day of a default, say."""
    plain = Observed(pairs, ObservationScheme("snapshots", of_pairs=True))
    if known is not None and not (known.of_pairs and known.dated):
        known = None
    gaps = _under_scheme(Gaps.of(pairs), known)
    if not len(gaps.days) or np.ptp(gaps.days) <= 2 * SLIP:
        return plain
    observed = _with_schedule(plain, gaps, known)
    return observed if observed.scheme.dated else plain


def _decide_sampling(table: Linked, gaps: Gaps, has_spells: bool) -> tuple[Choice, list[Doubt]]:
    on_calendar = is_on_calendar(table)
    choice = choose_sampling(gaps, on_calendar=on_calendar, has_spells=has_spells)
    if choice.sampling == "events":
        if doubts := list(changes_only_at_reviews(gaps)):
            return choice, doubts
        if on_calendar and gaps.has_evidence:
            return choice, [EventsOnGrid(choice.reason, rivals=("snapshots",))]
    rivals = rival_samplings(gaps, choice.sampling, on_calendar=on_calendar, has_spells=has_spells)
    return choice, [ThinEvidence(choice, rivals=tuple(rivals))] if rivals else []


def _under_scheme(gaps: Gaps, known: ObservationScheme | None) -> Gaps:
    if known is None or known.interval is None:
        return gaps
    shorter = dict(known.shorter_intervals)
    years = [shorter.get(label, known.interval) for label in (*gaps.states.names, None)]
    return replace(gaps, known_usual=np.round(np.multiply(years, _YEAR)).astype(np.int64))


def _calendar_of(table: Linked, known: ObservationScheme | None) -> BoolArray | None:
    seen = table.later_rows(only_ratings=True)
    if known is not None and known.on_calendar:
        return table.axis[:-1].bulk_calendar(seen, _MOSTLY)
    return table.axis[:-1].bulk_calendar(seen)


def _with_schedule(
    observed: Observed[_Table], gaps: Gaps, known: ObservationScheme | None
) -> Observed[_Table]:
    table = observed.table
    labels = table.states.labels
    if known is not None and known.dated is not None:
        dated = np.array([label in known.dated for label in labels] + [False])
    elif (found := dated_ends(gaps, observed.sampling)) is not None:
        dated = found
    else:
        return observed
    if known is not None and known.dated_cures is not None:
        dated_cures = known.dated_cures
    else:
        dated_cures = bool(dated.any()) and gaps.cures_are_dated
    schedule, doubts = schedule_of(table, gaps, dated, dated_cures)
    shorter = [
        (rating, faster.interval / _YEAR)
        for origins, faster in schedule.faster
        for rating in ratings_where(origins[: table.states.n], table.scale)
    ]
    reason = f"{gaps.steady_share:.0%} come about that long after the last"
    scheme = replace(
        observed.scheme,
        interval=schedule.interval / _YEAR,
        shorter_intervals=tuple(shorter),
        dated=tuple(label for label, is_dated in zip(labels, dated, strict=False) if is_dated),
        dated_cures=bool(dated_cures),
        evidence={"interval": reason} | observed.scheme.evidence,
    )
    return replace(observed, scheme=scheme, schedule=schedule, doubts=(*observed.doubts, *doubts))
