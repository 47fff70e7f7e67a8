"""The parts of a validation. Each gives its findings and tables, or says why it cannot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import BoolArray, FloatArray, NotApplicableError, counted, listing
from skctm.base import OUTCOMES, Balance, reading_of, through_the_cycle
from skctm.inference import HypothesisTest, homogeneity_test, markov_test, static_pools
from skctm.preprocessing import Grid, TransitionCounts
from skctm.validation._defaults import (
    Discrimination,
    binomial_test,
    discrimination,
    jeffreys_test,
)
from skctm.validation._evidence import Evidence
from skctm.validation._migrations import bandwidth, concentration, mobility, stability_test

SERIOUS = "serious"
DOUBT = "doubt"
NOTE = "note"
PASSED = "passed"
_LEVELS = (SERIOUS, DOUBT, NOTE, PASSED)  # worst first

SIGNIFICANCE = 0.05  # the customary level: a p-value below it makes a finding
CURVE_YEARS = (1, 2, 3, 5, 7, 10)  # the horizons at which default curves are shown and tested
_LEAST_SHOWN_P = 1e-4  # a smaller p-value is given only as below this

# Below this p-value, too many defaults are serious and too few are a doubt. A forecast that is
# too high errs on the safe side, so it takes more evidence to flag.
_STRONG_SIGNIFICANCE = 0.01
_MOST_GRADES_NAMED = 22  # enough for an agency's whole scale

_AUC_CONFIDENCE = 0.99  # one-sided: how clearly the AUC must differ from another value
_CHANCE_AUC = 0.5  # that of grades which say nothing of default
_FEWEST_DEFAULTS = 10  # an AUC from fewer is noted, and neither passed nor set against the model's
_NO_ISSUERS = 1e-9  # an expected number this small is taken as none

# The points of one curve go together, so a few misses are chance. They count if over this share
# of the points miss on one side, or else if they miss the interval's end by over this factor.
_MANY_MISSES = 1 / 3
_FAR_MISS = 1.25
_LEAST_RATE = 1e-12  # in place of 0, which has no logarithm

_MOST_UNCROWDED_GRADES = 3  # with so few grades, half the issuers in one is nothing odd
_TINY = 1e-300  # in place of a divisor of 0
_SIMULATIONS = 999  # with the data itself 1000 samples, so the least p-value is 0.001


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


def p_text(p_value: float) -> str:
    """A p-value as a finding quotes it."""
    if p_value < _LEAST_SHOWN_P:
        return "p < 0.0001"
    return f"p = {p_value:.2g}"


def _grades(evidence: Evidence) -> pd.DataFrame:
    """Each rating's issuers, its defaults, and those expected."""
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
    """Observed beside predicted defaults, with everyone who started in the denominator."""
    grades = _grades(evidence)
    # Over several years the cycle averages out, about as if the correlation were so much lower.
    pooled_correlation = correlation / evidence.independent_years
    table = _tested_rates(grades[grades["issuers"] > 0], pooled_correlation)

    findings = [*_too_low(table, correlation), *_too_high(table)]
    if not findings:
        findings.append(_in_line(table))
    empty = grades.index[grades["issuers"] == 0]
    if len(empty):
        text = f"No issuer started in {listing(empty, _MOST_GRADES_NAMED)}, so nothing tests them."
        findings.append(Finding(NOTE, text))
    return Part(findings, {"Default rates": table})


def _tested_rates(grades: pd.DataFrame, correlation: float) -> pd.DataFrame:
    """The grades and a last row "overall", with their default rates and both tests' p-values."""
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
    """A finding if there are clearly more defaults than were forecast, overall or in a grade."""
    p_values = table["Jeffreys p"].to_numpy()
    adjusted = _adjusted_for_grades(p_values)
    # Jeffreys' p-value is small without any default, where the forecast is far below 1 / N.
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
    """A finding if there are clearly fewer defaults than were forecast, overall or in a grade."""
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
    """Each grade's p-value times the number of grades, and last the overall one as it is.

    With many grades one fails by chance, so each must pass a stricter level.
    """
    of_grades = p_values[:-1]
    return np.append(of_grades * len(of_grades), p_values[-1])


def _worst_row(fails: BoolArray, p_values: FloatArray) -> int:
    """The row that a finding quotes: the overall one if it fails, or the grade that fails most."""
    if fails[-1]:
        return len(fails) - 1
    return int(np.where(fails, p_values, np.inf).argmin())


def _failure_text(table: pd.DataFrame, fails: BoolArray, p_values: FloatArray, side: str) -> str:
    """Quote the worst row, and list the failing grades if that leaves any unnamed."""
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
    """Whether worse grades default more, and as much more as the model says."""
    grades = _grades(evidence)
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
    # It does not depend on the number of issuers, so they are multiplied until there are the two
    # defaults and two survivors that `discrimination` needs.
    n_survivors = (issuers - expected).sum()
    multiple = 2 / max(min(n_defaults, n_survivors), _NO_ISSUERS) + 1
    return discrimination(issuers * multiple, expected.clip(upper=issuers) * multiple).auc


def _ranking_finding(observed: Discrimination, implied_auc: float, n_defaults: float) -> Finding:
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
    """The model's curves beside the static pools."""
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

    # The pools span the cycle, and a forecast starts within it.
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
    """A doubt if at least two points clearly miss the pools' intervals on one side."""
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


def moves(evidence: Evidence) -> Part:
    """Observed beside predicted moves, among the pairs whose outcome is known."""
    observed, expected = evidence.known_moves()
    balance = Balance.of(evidence.observed, observed, expected)
    table = balance.table().rename(columns={"fitted": "expected"})
    gaps = [
        f"{gap.observed:,.0f} {OUTCOMES[gap.outcome]} from {evidence.states.names[gap.last]} where "
        f"{gap.fitted:,.1f} were expected"
        for gap in balance.gaps()
        if OUTCOMES[gap.outcome] != "defaults"  # they have a part of their own
    ]
    if gaps:
        finding = Finding(DOUBT, f"Some moves are far from the model's: {listing(gaps, most=3)}.")
    else:
        finding = Finding(
            PASSED, "No rating's upgrades or downgrades are both far and clearly off."
        )
    return Part([finding], {"Moves": table[table.any(axis=1)], "Counts": evidence.counts})


def migration(evidence: Evidence) -> Part:
    """The ECB's statistics of the table of moves."""
    states = evidence.states
    if states.n_ratings < 2:
        raise NotApplicableError("The scale has only one rating.")
    counts = TransitionCounts(evidence.observed)
    widths = bandwidth(counts)
    stability = stability_test(counts)
    issuers = evidence.counts.to_numpy().sum(axis=1)
    observed, expected = evidence.known_moves()
    observed_mobility = _mobility_of_counts(observed)
    predicted_mobility = _mobility_of_counts(expected)
    values = {
        "bandwidth of downgrades": widths.upper,
        "bandwidth of upgrades": widths.lower,
        "concentration": concentration(issuers),
        "mobility, observed": observed_mobility,
        "mobility, predicted": predicted_mobility,
    }

    findings = [_stability_finding(stability.p_value)]
    one_holds_most = issuers.max() > issuers.sum() / 2
    if states.n_ratings > _MOST_UNCROWDED_GRADES and one_holds_most:
        share = issuers.max() / issuers.sum()
        crowded = states.names[issuers.argmax()]
        findings.append(Finding(NOTE, f"{share:.0%} of the issuers are in grade {crowded}."))
    tables = {
        "Migration": pd.Series(values).to_frame("value"),
        "Stability z": stability.z[issuers > 0],
    }
    return Part(findings, tables)


def _mobility_of_counts(counts: FloatArray) -> float:
    """The mobility of a square table, in which a state that nobody started in is never left."""
    shares = counts / counts.sum(axis=1, keepdims=True).clip(_TINY)
    has_issuers = counts.any(axis=1, keepdims=True)
    return mobility(np.where(has_issuers, shares, np.eye(len(counts))))


def _stability_finding(p_values: pd.DataFrame) -> Finding:
    by_move = p_values.stack(future_stack=True).dropna().sort_values(kind="stable")
    # With many cells one fails by chance, so each must pass a stricter level.
    failing = by_move[by_move * len(by_move) < SIGNIFICANCE]
    if not len(failing):
        return Finding(PASSED, "In no row is a far move clearly more common than a nearer one.")
    names = [f"{origin} to {target}" for origin, target in failing.index]
    return Finding(
        DOUBT, f"Some moves are more common than one step less: {listing(names, most=4)}."
    )


def memory(evidence: Evidence) -> Part:
    """Whether the last move matters."""
    if not evidence.is_panel and "last_move" not in evidence.rows.columns:
        raise NotApplicableError(
            "It needs each issuer's last move. Pass the panel in place of pairs."
        )
    return _assumption(
        evidence,
        markov_test,
        name="Markov test",
        breach="The last move says something of the next",
        model_allows_it=reading_of(evidence.model).covariates is not None,
        remedy='CovariateTDST with "last_move" allows for that.',
    )


def periods(evidence: Evidence) -> Part:
    """Whether all periods are alike."""
    if not _has_two_periods(evidence):
        raise NotApplicableError("It needs two periods, and the data has one.")
    return _assumption(
        evidence,
        homogeneity_test,
        name="Homogeneity test",
        breach="The periods differ by more than chance",
        model_allows_it=reading_of(evidence.model).by_period,
        remedy=(
            "The model has no cycle, so single years will miss it by more than its intervals say."
        ),
    )


def _has_two_periods(evidence: Evidence) -> bool:
    """Whether the data spans two periods, to within a month. An unknown span is taken to."""
    period_months = Grid.parse(evidence.reading.period, True).step
    if not evidence.dated:
        return False
    if evidence.data.span is None:
        return True
    first_month, last_month = evidence.data.span
    return bool(last_month - first_month >= 2 * period_months - 1)


def _assumption(
    evidence: Evidence,
    test: Callable[..., HypothesisTest],
    *,
    name: str,
    breach: str,
    model_allows_it: bool,
    remedy: str,
) -> Part:
    """Test an assumption. Its `breach` is a doubt, or only a note if the model allows for it."""
    if evidence.weighted:
        raise NotApplicableError("It takes no weights.")
    result = test(
        evidence.X, n_simulations=_SIMULATIONS, freq=evidence.reading.period, **evidence.observation
    )
    p = p_text(result.p_value).replace("= 0.001", "≤ 0.001")  # the least that the draws can give
    is_breached = result.p_value < SIGNIFICANCE
    if not is_breached:
        finding = Finding(PASSED, f"Nothing contradicts that {result.null} ({p}).")
    elif model_allows_it:
        finding = Finding(NOTE, f"{breach} ({p}).")
    else:
        finding = Finding(DOUBT, f"{breach} ({p}). {remedy}")

    values = {
        "statistic": result.statistic,
        "degrees of freedom": result.degrees_of_freedom,
        "p-value": result.p_value,
    }
    tables = {
        name: pd.Series(values).to_frame("value"),
        f"{name}, largest cells": result.cells.head(5),
    }
    return Part([finding], tables)
