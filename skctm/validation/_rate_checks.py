"""The verdicts on each row's own probabilities: in bands, for the exits, and by exposure.

An *event* is default or one of the exits. Pairs that were withdrawn are left out. Each check
returns a `Part`, which is empty if the model or the scale has nothing of the kind.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom, pearson3

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, Label, check_amounts
from skctm.validation._evidence import Evidence
from skctm.validation._findings import MATERIAL, PASSED, Finding, Part, level_of, p_text

_N_BANDS = 10
_SAME_CHANCE = 1e-9  # probabilities that differ by a smaller share are equal but for rounding


class Event(NamedTuple):
    """For each pair that was not withdrawn: whether the event `happened`, and its `chance`."""

    name: Label
    happened: BoolArray
    chance: FloatArray
    issuers: FloatArray
    """How many the pair stands for."""

    def table(self, groups: pd.Series, exposure: FloatArray | None = None) -> pd.DataFrame:
        """Compare the events with those expected in each group, with a two-sided p-value."""
        size = np.ones(len(self.chance)) if exposure is None else exposure
        variance = self.chance * (1 - self.chance)
        columns = {
            "issuers" if exposure is None else "exposure": size,
            "observed": size * self.happened,
            "expected": size * self.chance,
            "variance": size**2 * variance,
            "third moment": size**3 * variance * (1 - 2 * self.chance),
        }
        sums = pd.DataFrame(columns).mul(self.issuers, axis=0)
        sums = sums.groupby(groups.reset_index(drop=True), observed=True).sum()
        table = sums.iloc[:, :3].copy()
        total = table.iloc[:, 0].clip(TINY)
        table["observed rate"] = table["observed"] / total
        table["predicted rate"] = (table["expected"] / total).clip(0, 1)
        tails = _tails_of_counts(table) if exposure is None else _tails_of_amounts(sums)
        table["p-value"] = np.minimum(2 * np.minimum(*tails), 1.0)
        return table


def events_of(evidence: Evidence) -> list[Event]:
    """List the exits, and then default."""
    states = evidence.states
    known = evidence.is_known
    cells = evidence.cells.take(known)
    events = [
        Event(
            states.names[code],
            cells.target == code,
            evidence.probabilities[known, code],
            cells.weight,
        )
        for code in range(states.exits.start, states.exits.stop)
    ]
    if states.default is not None:
        chances = evidence.default_chances[known]
        events.append(Event("Default", evidence.defaulted[known], chances, cells.weight))
    return events


def bands(evidence: Evidence) -> Part:
    """Test the default rates in bands of the model's probability, if that varies in a grade."""
    if evidence.states.default is None or not evidence.is_known.any():
        return Part([], {})
    event = events_of(evidence)[-1]
    if not _differs_within(event.chance, evidence.cells.origin[evidence.is_known]):
        return Part([], {})
    table = event.table(_bands_of(event))
    places = [f"in band {label}" for label in table.index]
    finding = verdict(table, ["Default"] * len(table), places, evidence.n_segments)
    passed = Finding(
        PASSED, "In no band of the model's default probability is the rate out of line."
    )
    return Part([finding or passed], {"Calibration": table})


def exits(evidence: Evidence) -> Part:
    """Test the rate of each exit: overall, by grade, and in bands of its own probability."""
    if not evidence.is_known.any():
        return Part([], {})
    origin = evidence.cells.origin[evidence.is_known]
    n_exits = len(evidence.model.scale_.exits)
    findings = []
    tables = {}
    for event in events_of(evidence)[:n_exits]:
        table, places = _by_grade(event, evidence)
        if _differs_within(event.chance, origin):
            in_bands = event.table(_bands_of(event))
            table = pd.concat([table, in_bands])
            places += [f"in band {label}" for label in in_bands.index]
        tables[event.name] = table
        finding = verdict(table, [event.name] * len(table), places, evidence.n_segments * n_exits)
        totals = _numbers_text(table.iloc[0])
        findings.append(finding or Finding(PASSED, f"{event.name} is not clearly off: {totals}."))
    return Part(findings, {"Exits": pd.concat(tables, names=["exit", "group"])} if tables else {})


def by_exposure(evidence: Evidence, column: Label) -> Part:
    """Test the rates of default and of each exit, with each pair weighed by its exposure."""
    exposure = check_amounts(f"weight, the column {column!r},", evidence.rows[column])
    events = events_of(evidence)
    findings = []
    tables = {}
    for event in reversed(events):
        table, places = _by_grade(event, evidence, exposure[evidence.is_known])
        tables[event.name] = table
        places = [f"by exposure {place}" for place in places]
        finding = verdict(
            table, [event.name] * len(table), places, evidence.n_segments * len(events)
        )
        totals = _numbers_text(table.iloc[0])
        findings.append(
            finding or Finding(PASSED, f"By exposure, {event.name} is not clearly off: {totals}.")
        )
    return Part(
        findings, {"By exposure": pd.concat(tables, names=["event", "group"])} if tables else {}
    )


def verdict(
    table: pd.DataFrame, names: list[Label], places: list[str], n_parts: int
) -> Finding | None:
    """Judge the rows of some of `Event.table`'s tables together, and quote the first of the worst.

    `names` and `places` say what each row is of. Return None if no row is out of line.
    """
    p_values = table["p-value"].to_numpy() * len(table) * n_parts  # Bonferroni's correction
    observed = table["observed"].to_numpy()
    expected = table["expected"].to_numpy()
    is_material = np.maximum(observed, expected) > MATERIAL * np.minimum(observed, expected)
    if not is_material.any():
        return None
    level = level_of(p_values[is_material].min())
    if level == PASSED:
        return None
    row = next(row for row in np.flatnonzero(is_material) if level_of(p_values[row]) == level)
    side = "low" if observed[row] > expected[row] else "high"
    return Finding(
        level,
        f"The probabilities of {names[row]} are too {side} {places[row]}: "
        f"{_numbers_text(table.iloc[row])} ({p_text(table['p-value'].iloc[row])}).",
    )


def _by_grade(
    event: Event, evidence: Evidence, exposure: FloatArray | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return an event's table overall and then by grade, and the words for each row."""
    origin = evidence.cells.origin[evidence.is_known]
    overall = event.table(pd.Series("overall", range(len(origin))), exposure)
    by_grade = event.table(pd.Series(origin), exposure)
    by_grade.index = [evidence.states.names[code] for code in by_grade.index]
    return pd.concat([overall, by_grade]), ["overall", *(f"for {name}" for name in by_grade.index)]


def _differs_within(chance: FloatArray, grade: IntArray) -> bool:
    by_grade = pd.Series(chance).groupby(grade)
    return bool((by_grade.min() < (1 - _SAME_CHANCE) * by_grade.max()).any())


def _bands_of(event: Event) -> pd.Series:
    """Cut the pairs into bands of their probability.

    Equal numbers would put nearly all events in the last band, and equal events nearly all pairs in
    the first. Equal sums of the probabilities' roots lie between.
    """
    weights = event.issuers * np.sqrt(event.chance)
    levels = np.arange(1, _N_BANDS) / _N_BANDS
    cuts = np.quantile(event.chance, levels, method="inverted_cdf", weights=weights)
    band = np.searchsorted(np.unique(cuts) * (1 + _SAME_CHANCE), event.chance)
    ranges = pd.Series(100 * event.chance).groupby(band).agg(["min", "max"])
    labels = [
        f"{number} ({low:.3g}% to {high:.3g}%)"
        for number, (low, high) in enumerate(ranges.values, 1)
    ]
    return pd.Series(pd.Categorical.from_codes(ranges.index.get_indexer(band), labels), name="band")


def _tails_of_counts(table: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """The chances of so many events or more, and of so few, if all had the mean probability."""
    law = binom(np.ceil(table["issuers"]), table["predicted rate"])
    return law.sf(np.floor(table["observed"]) - 1), law.cdf(np.ceil(table["observed"]))


def _tails_of_amounts(sums: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """Do `_tails_of_counts` for amounts, by the gamma law that has their first three moments."""
    is_random = sums["variance"] > 0
    deviation = np.sqrt(sums["variance"].where(is_random, 1.0))
    law = pearson3(sums["third moment"] / deviation**3, sums["expected"], deviation)
    # That law starts above 0 where a few loans are very large, and then says little of a low
    # amount.
    too_few = np.maximum(
        law.cdf(sums["observed"]),
        np.exp(-(((sums["expected"] - sums["observed"]).clip(0) / deviation) ** 2) / 2),
    )
    as_expected = 1.0 * np.isclose(sums["observed"], sums["expected"])
    return np.where(is_random, law.sf(sums["observed"]), as_expected), np.where(
        is_random, too_few, 1.0
    )


def _numbers_text(row: pd.Series) -> str:
    return f"{round(row['observed'], 1):,.10g} where {row['expected']:,.1f} were expected"
