"""The verdicts on the default rates of the grades.

Each check returns a `Part` with its findings and tables, or raises `NotApplicableError` with the
reason why it cannot run.
"""

import numpy as np
import pandas as pd
from scipy.stats import binom

from skctm._utils import (
    MOST_STATES_LISTED,
    TINY,
    BoolArray,
    FloatArray,
    counted,
    listing,
)
from skctm.validation._defaults import (
    binomial_test,
    jeffreys_test,
)
from skctm.validation._evidence import Evidence
from skctm.validation._findings import (
    DOUBT,
    DOUBTFUL,
    NOTE,
    PASSED,
    SERIOUS,
    SIGNIFICANCE,
    Finding,
    Part,
    p_text,
)

_SERIOUS_P = 0.001  # below this, too many defaults are serious. Too few err on the safe side


def defaults_by_grade(evidence: Evidence) -> pd.DataFrame:
    """Return a table by rating of the `issuers`, their `defaults` and the `expected` defaults."""
    evidence.require_default()
    columns = {
        "issuers": _by_grade(evidence, 1.0),
        "defaults": _by_grade(evidence, evidence.defaulted),
        "expected": _by_grade(evidence, evidence.default_chances),
    }
    return pd.DataFrame(columns, evidence.states.rating_index.rename("rating"))


def _by_grade(evidence: Evidence, values: FloatArray | BoolArray | float) -> FloatArray:
    cells = evidence.cells
    return np.bincount(cells.origin, cells.weight * values, evidence.states.n_ratings).astype(float)


def default_rates(evidence: Evidence, correlation: float) -> Part:
    """Test the observed default rates against the predicted ones, by grade and overall.

    The denominator holds everyone who started in the grade, even if later withdrawn. `correlation`
    is the asset correlation within one year.
    """
    grades = defaults_by_grade(evidence)
    is_held = (grades["issuers"] > 0).to_numpy()
    # Over several years the cycle averages out, roughly as if the correlation were divided by
    # the effective number of years.
    pooled_correlation = correlation / evidence.independent_years
    table = _tested_rates(grades[is_held], pooled_correlation)
    # The model speaks of issuers that are not withdrawn, so only those can show it to be too high.
    known = grades.assign(
        issuers=_by_grade(evidence, evidence.is_known),
        expected=_by_grade(evidence, evidence.is_known * evidence.default_chances),
    )

    findings = _too_low(table, correlation, evidence.n_segments)
    findings += _too_high(_with_overall(known[is_held]), evidence.n_segments)
    if not findings:
        findings.append(_in_line(table))
    findings += _on_tiny_forecasts(table.iloc[:-1])
    if not is_held.all():
        empty = listing(grades.index[~is_held], MOST_STATES_LISTED)
        findings.append(Finding(NOTE, f"No issuer started in {empty}, so nothing tests them."))
    return Part(findings, {"Default rates": table})


def _with_overall(grades: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([grades, grades.sum().to_frame("overall").T]).rename_axis("rating")


def _tested_rates(grades: pd.DataFrame, correlation: float) -> pd.DataFrame:
    """Return `grades` with a last row "overall", and columns of default rates and p-values."""
    issuers = grades["issuers"].to_numpy()
    defaults = grades["defaults"].to_numpy()
    forecasts = (grades["expected"] / grades["issuers"]).clip(0, 1).to_numpy()

    table = _with_overall(grades)
    table["observed rate"] = table["defaults"] / table["issuers"]
    table["predicted rate"] = table["expected"] / table["issuers"]
    table["Jeffreys p"] = np.asarray(jeffreys_test(issuers, defaults, forecasts))
    table["binomial p"] = np.asarray(
        binomial_test(issuers, defaults, forecasts, correlation=correlation)
    )
    has_nothing_to_test = (table["expected"] == 0) & (table["defaults"] == 0)
    table.loc[has_nothing_to_test, "Jeffreys p"] = np.nan
    return table


def _too_low(table: pd.DataFrame, correlation: float, n_segments: int) -> list[Finding]:
    """Return a list of one finding if the forecasts are clearly too low, or else an empty list.

    The overall row or any grade may fail. `correlation` is only quoted in the text.
    """
    p_values = table["Jeffreys p"].to_numpy()
    adjusted = n_segments * _adjusted_for_grades(p_values)
    # With a forecast far below 1 / N, Jeffreys' p-value is small even if nobody defaults.
    more_than_expected = (table["defaults"] > table["expected"]).to_numpy()
    fails = (adjusted < SIGNIFICANCE) & more_than_expected
    if not fails.any():
        return []

    text = _failure_text(table, fails, p_values, "low")
    p_with_cycle = table["binomial p"].iloc[_worst_row(fails, p_values)]
    verb = "could" if p_with_cycle > SIGNIFICANCE else "would hardly"
    text += (
        f" Bad years {verb} explain it: at an asset correlation of {correlation:g}, "
        f"{p_text(p_with_cycle)}."
    )
    # Jeffreys' test rejects too often where hardly a default is expected, so the exact one decides.
    exact = binom.sf(
        np.ceil(table["defaults"]) - 1, np.ceil(table["issuers"]), table["predicted rate"]
    )
    least = n_segments * _adjusted_for_grades(exact)[fails].min()
    if least >= DOUBTFUL:
        return [Finding(NOTE, f"{text} Among so many tests, it may be chance.")]
    return [Finding(SERIOUS if least < _SERIOUS_P else DOUBT, text)]


def _too_high(table: pd.DataFrame, n_segments: int) -> list[Finding]:
    """Return a list of one finding if the forecasts are clearly too high, or else an empty list."""
    forecasts = (table["expected"] / table["issuers"].clip(TINY)).clip(0, 1)
    p_values = binom.cdf(np.ceil(table["defaults"]), np.ceil(table["issuers"]), forecasts)
    fails = n_segments * _adjusted_for_grades(p_values) < DOUBTFUL
    if not fails.any():
        return []
    text = _failure_text(table, fails, p_values, "high")
    return [Finding(DOUBT, f"{text} The model is more prudent than the data calls for.")]


def _on_tiny_forecasts(grades: pd.DataFrame) -> list[Finding]:
    """Note the grades without defaults whose forecast is 0, or so small that Jeffreys' p is too."""
    has_no_default = grades["defaults"] == 0
    is_zero = has_no_default & (grades["expected"] == 0)
    is_tiny = has_no_default & (grades["Jeffreys p"] < SIGNIFICANCE)
    findings = []
    if is_zero.any():
        text = (
            f"The model gives {listing(grades.index[is_zero], MOST_STATES_LISTED)} a default "
            "probability of exactly 0 for one period. That is right only if default is out of "
            "reach so soon, as from an early bucket of arrears. If not, CalibratedEstimator sets "
            "a floor."
        )
        findings.append(Finding(NOTE, text))
    if is_tiny.any():
        text = (
            f"Jeffreys' p-value is small for {listing(grades.index[is_tiny], MOST_STATES_LISTED)}, "
            "where nobody defaulted. The forecast is far below what so few issuers can confirm."
        )
        findings.append(Finding(NOTE, text))
    return findings


def _in_line(table: pd.DataFrame) -> Finding:
    """The finding when no test fails."""
    overall = table.iloc[-1]
    if table["defaults"].any():
        return Finding(PASSED, f"No grade is out of line. In all: {_defaults_text(overall)}.")
    return Finding(
        NOTE,
        f"There were no defaults, where {overall['expected']:.2g} were expected. "
        "That cannot show the probabilities to be right.",
    )


def _adjusted_for_grades(p_values: FloatArray) -> FloatArray:
    """Multiply each grade's p-value by the number of grades (Bonferroni's correction).

    Among many grades, one would otherwise fail by chance. The last p-value is the overall one, and
    is left as it is.
    """
    of_grades = p_values[:-1]
    return np.append(of_grades * len(of_grades), p_values[-1])


def _worst_row(fails: BoolArray, p_values: FloatArray) -> int:
    """Return the position of the row that a finding quotes.

    It is the last, overall row if that fails, or else the failing grade with the smallest p-value.
    """
    if fails[-1]:
        return len(fails) - 1
    return int(np.where(fails, p_values, np.inf).argmin())


def _failure_text(table: pd.DataFrame, fails: BoolArray, p_values: FloatArray, side: str) -> str:
    """Write a finding that quotes the worst row, and lists the failing grades if others fail.

    `side` is "low" or "high": the way in which the forecasts are wrong.
    """
    worst = _worst_row(fails, p_values)
    failing_grades = table.index[:-1][fails[:-1]]
    if fails[-1]:
        where = "overall"
        n_named = 0
    else:
        where = f"for grade {table.index[worst]}"
        n_named = 1
    text = (
        f"Default probabilities are too {side} {where}: {_defaults_text(table.iloc[worst])} "
        f"({p_text(p_values[worst])})."
    )
    if len(failing_grades) > n_named:
        text += f" The grades that fail are {listing(failing_grades)}."
    return text


def _defaults_text(row: pd.Series) -> str:
    observed = counted(round(row["defaults"], 1), "default")
    return f"{observed} where {row['expected']:,.1f} were expected"
