"""The verdicts on moves between grades, and on the assumptions that models make of them.

Each check returns a `Part` with its findings and tables, or raises `NotApplicableError` with the
reason why it cannot run.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from skctm._utils import TINY, FloatArray, NotApplicableError, listing
from skctm.base import OUTCOMES, Balance, declared, reading_of
from skctm.inference import HypothesisTest, homogeneity_test, markov_test
from skctm.preprocessing import Grid, TransitionCounts
from skctm.scale import States
from skctm.validation._evidence import Evidence
from skctm.validation._findings import (
    DOUBT,
    NOTE,
    PASSED,
    SIGNIFICANCE,
    Finding,
    Part,
    level_of,
    p_text,
)
from skctm.validation._migrations import bandwidth, concentration, mobility, stability_test

_MOST_UNCROWDED_GRADES = 3  # with so few grades, half the issuers in one is nothing odd
_SIMULATIONS = 999  # with the data itself 1000 samples, so the least p-value is 0.001


def moves(evidence: Evidence) -> Part:
    """Compare each rating's upgrades and downgrades with the model's, leaving out withdrawals."""
    observed, expected = evidence.known_moves()
    balance = Balance.of(evidence.observed, observed, expected)
    table = balance.table().rename(columns={"fitted": "expected"})
    gaps = [
        f"{gap.observed:,.0f} {OUTCOMES[gap.outcome]} from {evidence.states.names[gap.last]} where "
        f"{gap.fitted:,.1f} were expected"
        for gap in balance.gaps()
        if OUTCOMES[gap.outcome] != "defaults"  # `default_rates` tests these
    ]
    if gaps:
        finding = Finding(DOUBT, f"Some moves are far from the model's: {listing(gaps, most=3)}.")
    else:
        finding = Finding(
            PASSED, "No rating's upgrades or downgrades are both far and clearly off."
        )
    return Part([finding], {"Moves": table[table.any(axis=1)], "Counts": evidence.counts})


def migration(evidence: Evidence) -> Part:
    """Report the bandwidths, concentration, mobility and stability of the table of moves."""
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

    are_buckets = _are_buckets(states, expected)
    findings = [_stability_finding(stability.p_value, expected)]
    if are_buckets:
        text = (
            "The stability test is shown, but not judged. It is for grades that mostly stay as "
            "they are, and these states are more often left, as buckets of arrears are."
        )
        findings = [Finding(NOTE, text)]
    one_holds_most = issuers.max() > issuers.sum() / 2
    if not are_buckets and states.n_ratings > _MOST_UNCROWDED_GRADES and one_holds_most:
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
    shares = counts / counts.sum(axis=1, keepdims=True).clip(TINY)
    has_issuers = counts.any(axis=1, keepdims=True)
    return mobility(np.where(has_issuers, shares, np.eye(len(counts))))


def _are_buckets(states: States, expected: FloatArray) -> bool:
    """Say whether the model expects some state, which is no agency's, to be left for one other."""
    among_ratings = expected[states.ratings, states.ratings]
    is_mostly_left = among_ratings.diagonal() < among_ratings.max(axis=1)
    return bool(is_mostly_left.any()) and not states.ranks


def _stability_finding(p_values: pd.DataFrame, expected: FloatArray) -> Finding:
    """Judge the stability test's from × to p-values, with Bonferroni's correction.

    A shape that the model itself `expected` is the rating system's, and only noted.
    """
    values = p_values.to_numpy()
    adjusted = values * np.isfinite(values).sum()
    cells = sorted(np.argwhere(adjusted < SIGNIFICANCE).tolist(), key=lambda cell: values[*cell])
    if not cells:
        return Finding(PASSED, "In no row is a far move clearly more common than a nearer one.")
    names = [f"{p_values.index[row]} to {p_values.columns[column]}" for row, column in cells]
    text = f"Some moves are more common than one step less: {listing(names, most=4)}."
    unforeseen = [
        adjusted[row, column]
        for row, column in cells
        if expected[row, column] <= expected[row, column - np.sign(column - row)]
    ]
    if not unforeseen:
        return Finding(NOTE, f"{text} The model expects that.")
    return Finding(level_of(min(unforeseen)), text)


def memory(evidence: Evidence) -> Part:
    """Test the Markov assumption: that an issuer's last move says nothing of its next."""
    if not evidence.is_panel and "last_move" not in evidence.rows.columns:
        raise NotApplicableError(
            "It needs each issuer's last move. Pass the panel in place of pairs."
        )
    return _test_assumption(
        evidence,
        markov_test,
        name="Markov test",
        breach="The last move says something of the next",
        model_allows_it=_has_covariates(evidence),
        remedy="RegimeTDST allows for that.",
    )


def periods(evidence: Evidence) -> Part:
    """Test time homogeneity: that the transition probabilities are the same in all periods."""
    if not _has_two_periods(evidence):
        raise NotApplicableError("It needs two periods, and the data has one.")
    return _test_assumption(
        evidence,
        homogeneity_test,
        name="Homogeneity test",
        breach="The periods differ by more than chance",
        model_allows_it=reading_of(evidence.model).by_period or _has_covariates(evidence),
        remedy=(
            "The model has no cycle, so single years will miss it by more than its intervals say."
        ),
    )


def _has_covariates(evidence: Evidence) -> bool:
    """Whether issuers of one rating differ, so that their mix may change and leave traces."""
    model = evidence.model
    return reading_of(model).covariates is not None or bool(np.size(declared(model).covariates))


def _has_two_periods(evidence: Evidence) -> bool:
    """Return whether the data spans two periods, to within a month.

    Data without dates does not. Dated data whose span is unknown is assumed to.
    """
    period_months = Grid.parse(evidence.reading.period, True).step
    if not evidence.dated:
        return False
    if evidence.data.span is None:
        return True
    first_month, last_month = evidence.data.span
    return bool(last_month - first_month >= 2 * period_months - 1)


def _test_assumption(
    evidence: Evidence,
    test: Callable[..., HypothesisTest],
    *,
    name: str,
    breach: str,
    model_allows_it: bool,
    remedy: str,
) -> Part:
    """Run the `test` of an assumption, and return its finding and its tables under `name`.

    If the test rejects the assumption, the finding says `breach`. That is only a note if
    `model_allows_it`, and otherwise it ends with `remedy`.
    """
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
        finding = Finding(level_of(result.p_value), f"{breach} ({p}). {remedy}")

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
