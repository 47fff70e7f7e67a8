"""What each part of a validation returns, and the levels of its verdicts."""

from typing import NamedTuple

import pandas as pd

SERIOUS = "serious"
DOUBT = "doubt"
NOTE = "note"
PASSED = "passed"
_LEVELS = (SERIOUS, DOUBT, NOTE, PASSED)  # worst first

SIGNIFICANCE = 0.05  # the customary level: a p-value below it makes at least a note
# A report has a dozen verdicts. At this level for each, a true model is doubted in about one report
# of twenty.
DOUBTFUL = 0.005
MATERIAL = 1.1  # with much data every model is rejected, so a doubt needs a gap of this ratio too
_LEAST_SHOWN_P = 1e-4  # a smaller p-value is given only as below this


class Finding(NamedTuple):
    """A verdict's level, and its sentence."""

    level: str
    text: str


class Part(NamedTuple):
    """One part's findings, and its tables by name."""

    findings: list[Finding]
    tables: dict[str, pd.DataFrame]


def worst_first(findings: pd.DataFrame) -> pd.DataFrame:
    """A table of findings in order of level, and otherwise as they came."""
    ordered = findings.sort_values(
        "level", key=lambda level: level.map(_LEVELS.index), kind="stable"
    )
    return ordered.reset_index(drop=True)


def level_of(p_value: float, is_material: bool = True) -> str:
    """Return the level of a test's finding. `p_value` allows for all the tests of its part."""
    if p_value < DOUBTFUL and is_material:
        return DOUBT
    return NOTE if p_value < SIGNIFICANCE else PASSED


def p_text(p_value: float) -> str:
    """Format a p-value for a finding, as "p = 0.03" or "p < 0.0001"."""
    if p_value < _LEAST_SHOWN_P:
        return "p < 0.0001"
    return f"p = {p_value:.2g}"
