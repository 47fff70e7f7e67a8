"""The verdicts on defaults: their rates, their ranking by grade, and the lifetime curves.

Each check returns a `Part` with its findings and tables, or raises `NotApplicableError` with the
reason why it cannot run.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import (
    MOST_STATES_LISTED,
    BoolArray,
    FloatArray,
    NotApplicableError,
    counted,
    listing,
)
from skctm.base import through_the_cycle
from skctm.inference import static_pools
from skctm.validation._defaults import (
    Discrimination,
    binomial_test,
    discrimination,
    jeffreys_test,
)
from skctm.validation._evidence import Evidence
from skctm.validation._findings import (
    DOUBT,
    NOTE,
    PASSED,
    SERIOUS,
    SIGNIFICANCE,
    Finding,
    Part,
    p_text,
)

CURVE_YEARS = (1, 2, 3, 5, 7, 10)  # the horizons at which default curves are shown and tested

# Below this p-value, too many defaults are serious and too few are a doubt. A forecast that is
# too high errs on the safe side, so it takes more evidence to flag.
_STRONG_SIGNIFICANCE = 0.01

_AUC_CONFIDENCE = 0.99  # one-sided: how clearly the AUC must differ from another value
_CHANCE_AUC = 0.5  # that of grades which say nothing of default
_FEWEST_DEFAULTS = 10  # an AUC from fewer is noted, and neither passed nor set against the model's
_NO_ISSUERS = 1e-9  # an expected number this small is taken as none

# The points of one curve are correlated, so a few may miss their intervals by chance. All misses
# on one side count if their share of the points exceeds `_MANY_MISSES`. Otherwise only those count
# that miss the interval's end by more than the factor `_FAR_MISS`.
_MANY_MISSES = 1 / 3
_FAR_MISS = 1.25
_LEAST_RATE = 1e-12  # in place of 0, which has no logarithm


def _defaults_by_grade(evidence: Evidence) -> pd.DataFrame:
    """Return a table by rating of the `issuers`, their `defaults` and the `expected` defaults."""
    states = evidence.states
    if states.default is None:
        raise NotApplicableError("The scale has no default state.")
    columns = {
        "issuers": evidence.counts.sum(axis=1),
        "defaults": evidence.counts.iloc[:, states.default],
        "expected": evidence.expected()[states.ratings, states.default],
    }
    return pd.DataFrame(columns).rename_axis("rating")


def default_rates(evidence: Evidence, correlation: float) -> Part:
    """Test the observed default rates against the predicted ones, by grade and overall.

    The denominator holds everyone who started in the grade, even if later withdrawn. `correlation`
    is the asset correlation within one year.
    """
    grades = _defaults_by_grade(evidence)
    # Over several years the cycle averages out, roughly as if the correlation were divided by
    # the effective number of years.
    pooled_correlation = correlation / evidence.independent_years
    table = _tested_rates(grades[grades["issuers"] > 0], pooled_correlation)

    findings = [*_too_low(table, correlation), *_too_high(table)]
    if not findings:
        findings.append(_in_line(table))
    empty = grades.index[grades["issuers"] == 0]
    if len(empty):
        text = f"No issuer started in {listing(empty, MOST_STATES_LISTED)}, so nothing tests them."
        findings.append(Finding(NOTE, text))
    return Part(findings, {"Default rates": table})


def _tested_rates(grades: pd.DataFrame, correlation: float) -> pd.DataFrame:
    """Return `grades` with a last row "overall", and columns of default rates and p-values."""
    issuers = grades["issuers"].to_numpy()
    defaults = grades["defaults"].to_numpy()
    forecasts = (grades["expected"] / grades["issuers"]).clip(0, 1).to_numpy()

    overall = grades.sum().to_frame("overall").T
    table = pd.concat([grades, overall]).rename_axis("rating")
    table["observed rate"] = table["defaults"] / table["issuers"]
    table["predicted rate"] = table["expected"] / table["issuers"]
    table["Jeffreys p"] = np.asarray(jeffreys_test(issuers, defaults, forecasts))
    table["binomial p"] = np.asarray(
        binomial_test(issuers, defaults, forecasts, correlation=correlation)
    )
    return table


def _too_low(table: pd.DataFrame, correlation: float) -> list[Finding]:
    """Return a list of one finding if the forecasts are clearly too low, or else an empty list.

    The overall row or any grade may fail. `correlation` is only quoted in the text.
    """
    p_values = table["Jeffreys p"].to_numpy()
    adjusted = _adjusted_for_grades(p_values)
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
    is_serious = adjusted[fails].min() < _STRONG_SIGNIFICANCE
    return [Finding(SERIOUS if is_serious else DOUBT, text)]


def _too_high(table: pd.DataFrame) -> list[Finding]:
    """Return a list of one finding if the forecasts are clearly too high, or else an empty list."""
    p_values = 1 - table["Jeffreys p"].to_numpy()
    fewer_than_expected = (table["defaults"] < table["expected"]).to_numpy()
    fails = (_adjusted_for_grades(p_values) < _STRONG_SIGNIFICANCE) & fewer_than_expected
    if not fails.any():
        return []
    return [Finding(DOUBT, _failure_text(table, fails, p_values, "high"))]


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


def ranking(evidence: Evidence) -> Part:
    """Test whether the grades rank defaults, and do so as well as the model implies (by AUC)."""
    grades = _defaults_by_grade(evidence)
    observed = discrimination(grades["issuers"], grades["defaults"])
    implied_auc = _implied_auc(grades["issuers"], grades["expected"])
    finding = _ranking_finding(observed, implied_auc, n_defaults=grades["defaults"].sum())
    values = {
        "AUC": observed.auc,
        "its standard error": observed.standard_error,
        "Gini": observed.gini,
        "AUC that the model implies": implied_auc,
    }
    return Part([finding], {"Discrimination": pd.Series(values).to_frame("value")})


def _implied_auc(issuers: pd.Series, expected: pd.Series) -> float:
    """The AUC if each grade had exactly its expected defaults."""
    n_defaults = expected.sum()
    if n_defaults <= _NO_ISSUERS:
        return _CHANCE_AUC
    # Scaling all counts alike leaves the AUC unchanged. So scale them up to give at least the two
    # defaults and two survivors that `discrimination` needs.
    n_survivors = (issuers - expected).sum()
    multiple = 2 / max(min(n_defaults, n_survivors), _NO_ISSUERS) + 1
    return discrimination(issuers * multiple, expected.clip(upper=issuers) * multiple).auc


def _ranking_finding(observed: Discrimination, implied_auc: float, n_defaults: float) -> Finding:
    """Judge the observed AUC, first against chance and then against the model's implied AUC."""
    auc = f"AUC {observed.auc:.3f} ± {observed.standard_error:.3f}"
    margin = ndtri(_AUC_CONFIDENCE) * observed.standard_error
    if observed.auc - margin <= _CHANCE_AUC:
        return Finding(DOUBT, f"The data does not show that the grades rank defaults: {auc}.")
    if n_defaults < _FEWEST_DEFAULTS:
        return Finding(NOTE, f"{auc}, but {n_defaults:g} defaults are too few to rely on.")
    if observed.auc + margin < implied_auc:
        return Finding(
            DOUBT,
            f"The grades rank defaults less well than the model implies: {auc}, against "
            f"{implied_auc:.3f}.",
        )
    return Finding(PASSED, f"The grades rank defaults: {auc}, Gini {observed.gini:.3f}.")


def lifetime(evidence: Evidence) -> Part:
    """Test the model's cumulative default curves against the static pools' 95% intervals."""
    if not evidence.is_panel:
        raise NotApplicableError(
            "Static pools need whole histories. Pass the panel in place of pairs."
        )
    if evidence.weighted:
        raise NotApplicableError("Static pools take no weights.")
    pools = static_pools(evidence.X, CURVE_YEARS, **evidence.observation).to_frame().dropna()
    horizons = pools.index.get_level_values(1)
    if not (horizons >= 2).any():
        raise NotApplicableError(
            "No issuer is followed for two years, so there is no curve to test."
        )

    # The pools average over the cycle, so the model must not start from today's place in it.
    model = through_the_cycle(evidence.model)
    curves = model.default_curve(list(CURVE_YEARS)).stack(future_stack=True)
    table = pools.rename(columns={"estimate": "observed"}).assign(model=curves)

    below = table["model"] < table["lower"]
    above = table["model"] > table["upper"]
    n_within = (~below & ~above).sum()
    too_low = _curves_miss(table, below, table["lower"], "low")
    too_high = _curves_miss(table, above, table["upper"], "high")
    passed = Finding(
        PASSED,
        f"{n_within} of {len(table)} points of the lifetime curves lie within the "
        "pools' 95% intervals.",
    )
    return Part([too_low or too_high or passed], {"Lifetime default rates": table})


def _curves_miss(
    table: pd.DataFrame, outside: pd.Series, bound: pd.Series, side: str
) -> Finding | None:
    """Return a doubt if at least two points clearly miss their intervals on one side, or None.

    `table` has a row for each rating and horizon. `outside` marks the rows in which the model lies
    beyond `bound`, that end of the interval. `side` is "low" or "high".
    """
    if outside.mean() > _MANY_MISSES:
        clear_misses = outside
    else:
        log_ratios = np.log(table["model"].clip(_LEAST_RATE) / bound.clip(_LEAST_RATE))
        clear_misses = outside & (log_ratios.abs() > np.log(_FAR_MISS))
    if clear_misses.sum() <= 1:
        return None

    gaps = (table["model"] - bound).abs()
    rating, years = gaps[clear_misses].idxmax()
    worst = table.loc[(rating, years)]
    return Finding(
        DOUBT,
        f"Lifetime default rates are too {side} at {outside.sum()} of {len(table)} "
        f"points. Within {counted(years, 'year')}, {worst['observed']:.1%} of grade "
        f"{rating} defaulted, and the model gives {100 * worst['model']:.3g}%.",
    )
