"""The verdicts on the tested loans: how they age, and how unlike the fitted ones they are."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skctm._utils import Label, listing
from skctm.base import declared
from skctm.preprocessing import as_ratings, count, observations_of, select_covariates
from skctm.validation._evidence import Evidence
from skctm.validation._findings import DOUBT, NOTE, PASSED, Finding, Part
from skctm.validation._population import index_of_members
from skctm.validation._rate_checks import events_of, verdict
from skctm.validation._segments import age_clock, rates_by_segment, segments_of

_SHIFTED = 0.25  # by custom, a population stability index above this is a real shift
_CLOCK_LEEWAY = 0.15  # a clock of the model may run so much faster or slower than the data's
_DAYS_THAT_END_MONTHS = 4  # the 28th to the 31st


def ageing(evidence: Evidence) -> Part:
    """Test the rates at each age, and that the model advances the covariates that count time.

    The part is empty unless the loans have an age.
    """
    model = evidence.model
    findings = _frozen_clocks(evidence)
    has_clock = age_clock(model) is not None
    has_age = "age" in evidence.rows.columns and evidence.rows["age"].dtype.kind in "iuf"
    if not (has_clock or has_age) or not evidence.is_known.any():
        return Part(findings, {})

    is_known = evidence.states.is_state(evidence.cells.target)
    rows = evidence.rows[is_known].reset_index(drop=True)
    splits = ["age"]
    if evidence.dated:
        splits = ["date", "age", "vintage"] if has_clock else ["date", "age"]
    tables = {}
    for by in splits:
        segments = segments_of(model, rows, by)
        if by == "date":
            segments = _fewer_dates(segments)
        chances = evidence.probabilities[is_known]
        table = rates_by_segment(evidence.states, evidence.cells.take(is_known), chances, segments)
        tables[f"By {by}"] = table

    ages = segments_of(model, evidence.rows[evidence.is_known], "age")
    by_event = {event.name: event.table(ages) for event in events_of(evidence)}
    if by_event:
        by_age = pd.concat(by_event)
        names = [name for name, _ in by_age.index]
        places = [f"at the age {age}" for _, age in by_age.index]
        passed = Finding(PASSED, "At no single age is default or an exit clearly off.")
        finding = verdict(by_age, names, places, evidence.n_segments)
        findings += [finding] if finding else [passed] * (not findings)
    return Part(findings, tables)


def _fewer_dates(dates: pd.Series) -> pd.Series:
    """Gather loans that are seen on days of their own into months."""
    if dates.dtype.kind != "M" or dates.dt.day.nunique() <= _DAYS_THAT_END_MONTHS:
        return dates
    return dates.dt.normalize() + pd.offsets.MonthEnd(0)


def _frozen_clocks(evidence: Evidence) -> list[Finding]:
    """Doubt each covariate that counts time in the data, but not in the model's forecasts."""
    declaration = declared(evidence.model)
    if not np.size(declaration.covariates) or "id" not in evidence.rows.columns:
        return []
    reading = replace(evidence.reading, covariates=declaration.covariates, end=None)
    own = {name: clock.per_year for name, clock in declaration.clocks}
    findings = []
    for name, clock in count(evidence.rows, reading, None).clocks.items():
        speed = own.get(name, 0.0)
        if clock.restarts or abs(speed - clock.per_year) <= _CLOCK_LEEWAY * abs(clock.per_year):
            continue
        in_model = f"by {speed:g}" if speed else "not at all"
        text = (
            f"In the data {name!r} changes by {clock.per_year:g} a year, and in the model's "
            f"forecasts {in_model}. So its loans do not age rightly, and their lifetime curves are "
            f"off. Use TransitionRegression(clocks={{{name!r}: {clock.per_year:g}}})."
        )
        findings.append(Finding(DOUBT, text))
    return findings


def population(evidence: Evidence) -> Part:
    """Compare the tested ratings and covariates with the fitted ones. It is empty without those."""
    counts = getattr(evidence.model, "counts_", None)
    if counts is None or not observations_of(counts).sized:
        return Part([], {})
    data = observations_of(counts)
    cells = data.pairs.take(data.states.is_rating(data.pairs.origin))
    if not len(cells.weight):
        return Part([], {})

    fitted: dict[Label, pd.Series] = {"rating": pd.Series(as_ratings(cells.origin, data.scale))}
    tested = evidence.rows.assign(rating=as_ratings(evidence.cells.origin, data.scale))
    if data.covariates is not None and len(data.covariates):
        covariates = data.covariates_of(cells)
        shared = select_covariates(tested, covariates.columns.intersection(tested.columns).tolist())
        fitted |= {name: covariates[name] for name in shared.columns}
        tested = shared.assign(rating=tested["rating"])
    indices = pd.Series(
        {
            name: index_of_members(values, tested[name], cells.weight, evidence.cells.weight)
            for name, values in fitted.items()
        }
    )
    shifted = indices[indices > _SHIFTED].sort_values(ascending=False)
    finding = Finding(
        PASSED, f"The tested issuers are like the fitted ones (index {indices.max():.2f})."
    )
    if len(shifted):
        names = listing(f"{name} (index {value:.2f})" for name, value in shifted.items())
        finding = Finding(NOTE, f"The tested issuers differ from the fitted ones in {names}.")
    return Part([finding], {"Population": indices.to_frame("stability index")})
