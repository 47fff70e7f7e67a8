"""The parts of a validation. Each gives its findings and tables, or says why it cannot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import NotApplicableError, counted, listing
from skctm.base import OUTCOMES, Balance, reading_of, through_the_cycle
from skctm.inference import homogeneity_test, markov_test, static_pools
from skctm.preprocessing import Grid, TransitionCounts
from skctm.validation._defaults import binomial_test, discrimination, jeffreys_test
from skctm.validation._evidence import Evidence
from skctm.validation._migrations import bandwidth, concentration, mobility, stability_test

SERIOUS, DOUBT, NOTE, PASSED = LEVELS = "serious", "doubt", "note", "passed"
_SIMULATIONS = 999
_POOL_YEARS = (1, 2, 3, 5, 7, 10)


class Part(NamedTuple):
    """Findings as (level, text), and named tables."""

    findings: list[tuple[str, str]]
    tables: dict[str, pd.DataFrame]


def _p(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"


def _grades(evidence: Evidence) -> pd.DataFrame:
    """Each rating's issuers, its defaults, and those expected."""
    states, counts = evidence.states, evidence.counts
    if states.default is None:
        raise NotApplicableError("The scale has no default state.")
    columns = {
        "issuers": counts.sum(axis=1),
        "defaults": counts.iloc[:, states.default],
        "expected": evidence.expected()[states.ratings, states.default],
    }
    return pd.DataFrame(columns).rename_axis("rating")


def default_rates(evidence: Evidence, correlation: float) -> Part:
    """Observed beside predicted defaults, with everyone who started in the denominator."""
    grades = _grades(evidence)
    table = grades[grades["issuers"] > 0]
    given = *table.to_numpy().T[:2], (table["expected"] / table["issuers"]).clip(0, 1).to_numpy()
    table = pd.concat([table, table.sum().to_frame("overall").T]).rename_axis("rating")
    table["observed rate"] = table["defaults"] / table["issuers"]
    table["predicted rate"] = table["expected"] / table["issuers"]
    p_values = table["Jeffreys p"] = jeffreys_test(*given).to_numpy()
    # Over several years the cycle averages out, about as if the correlation were so much lower.
    pooled = correlation / evidence.independent_years
    table["binomial p"] = binomial_test(*given, correlation=pooled).to_numpy()
    # With many grades one fails by chance, so each must pass a stricter level.
    strict = np.append(np.full(len(table) - 1, len(table) - 1), 1)
    # Jeffreys' p-value is small without any default, where the forecast is far below 1 / N.
    low = (p_values * strict < 0.05) & (table["defaults"] > table["expected"]).to_numpy()
    high = ((1 - p_values) * strict < 0.01) & (table["defaults"] < table["expected"]).to_numpy()

    def amounts(row: int) -> str:
        grade = table.iloc[row]
        seen = counted(round(grade["defaults"], 1), "default")
        return f"{seen} where {grade['expected']:,.1f} were expected"

    findings = []
    for flagged, word in ((low, "low"), (high, "high")):
        if not flagged.any():
            continue
        chances = p_values if word == "low" else 1 - p_values
        worst = len(table) - 1 if flagged[-1] else int(np.where(flagged, chances, 2).argmin())
        where = "overall" if flagged[-1] else f"for grade {table.index[worst]}"
        text = f"Default probabilities are too {word} {where}: {amounts(worst)} "
        text += f"({_p(chances[worst])})."
        if flagged[:-1].sum() > (not flagged[-1]):
            text += f" The grades that fail are {listing(table.index[:-1][flagged[:-1]])}."
        if word == "low":
            cyclical = table["binomial p"].iloc[worst]
            text += (
                f" Bad years {'could' if cyclical > 0.05 else 'would hardly'} explain it: at an "
            )
            text += f"asset correlation of {correlation:g}, {_p(cyclical)}."
        serious = word == "low" and (chances * strict)[flagged].min() < 0.01
        findings.append((SERIOUS if serious else DOUBT, text))
    if not findings and not table["defaults"].any():
        findings.append(
            (
                NOTE,
                f"There were no defaults, where {table['expected'].iloc[-1]:.2g} were expected. "
                "That cannot show the probabilities to be right.",
            )
        )
    findings = findings or [(PASSED, f"No grade is out of line. In all: {amounts(-1)}.")]
    if len(empty := grades.index[grades["issuers"] == 0]):
        findings.append(
            (NOTE, f"No issuer started in {listing(empty, 22)}, so nothing tests them.")
        )
    return Part(findings, {"Default rates": table})


def ranking(evidence: Evidence) -> Part:
    """Whether worse grades default more, and as much more as the model says."""
    grades = _grades(evidence)
    found, sizes = discrimination(grades["issuers"], grades["defaults"]), grades["issuers"]
    # The AUC that the model implies does not depend on the number of issuers.
    multiple = 2 / max(min(grades["expected"].sum(), (sizes - grades["expected"]).sum()), 1e-9) + 1
    implied = (
        discrimination(sizes * multiple, grades["expected"].clip(upper=sizes) * multiple).auc
        if grades["expected"].sum() > 1e-9
        else 0.5
    )
    text, margin = (
        f"AUC {found.auc:.3f} ± {found.standard_error:.3f}",
        ndtri(0.99) * found.standard_error,
    )
    finding = PASSED, f"The grades rank defaults: {text}, Gini {found.gini:.3f}."
    if found.auc - margin <= 0.5:
        finding = DOUBT, f"The data does not show that the grades rank defaults: {text}."
    elif (n_defaults := grades["defaults"].sum()) < 10:
        finding = NOTE, f"{text}, but {n_defaults:g} defaults are too few to rely on."
    elif found.auc + margin < implied:
        finding = (
            DOUBT,
            f"The grades rank defaults less well than the model implies: {text}, against "
            f"{implied:.3f}.",
        )
    values = [found.auc, found.standard_error, found.gini, implied]
    names = ["AUC", "its standard error", "Gini", "AUC that the model implies"]
    return Part([finding], {"Discrimination": pd.DataFrame({"value": values}, names)})


def moves(evidence: Evidence) -> Part:
    """Observed beside predicted moves, among the pairs whose outcome is known."""
    states, known = evidence.states, evidence.states.is_state(evidence.cells.target)
    observed = evidence.cells.take(known).matrix(states.n)
    balance = Balance.of(evidence.observed, observed, evidence.expected(known))
    table = balance.table().rename(columns={"fitted": "expected"})
    gaps = [gap for gap in balance.gaps() if OUTCOMES[gap.outcome] != "defaults"]
    finding = PASSED, "No rating's upgrades or downgrades are both far and clearly off."
    if gaps:
        named = (
            f"{gap.observed:,.0f} {OUTCOMES[gap.outcome]} from {states.names[gap.last]} where "
            f"{gap.fitted:,.1f} were expected"
            for gap in gaps
        )
        finding = DOUBT, f"Some moves are far from the model's: {listing(named, 3)}."
    return Part([finding], {"Moves": table[table.any(axis=1)], "Counts": evidence.counts})


def lifetime(evidence: Evidence) -> Part:
    """The model's curves beside the static pools."""
    if not evidence.is_panel:
        raise NotApplicableError(
            "Static pools need whole histories. Pass the panel in place of pairs."
        )
    if evidence.weighted:
        raise NotApplicableError("Static pools take no weights.")
    pools = static_pools(evidence.X, _POOL_YEARS, **evidence.observation).to_frame().dropna()
    if not len(pools) or pools.index.get_level_values(1).max() < 2:
        raise NotApplicableError(
            "No issuer is followed for two years, so there is no curve to test."
        )
    # The pools span the cycle, and a forecast starts within it.
    model = through_the_cycle(evidence.model)
    curves = model.default_curve(list(_POOL_YEARS)).stack(future_stack=True)
    table = pools.rename(columns={"estimate": "observed"}).assign(model=curves)
    low, high = table["model"] < table["lower"], table["model"] > table["upper"]
    finding = (
        PASSED,
        f"{(~low & ~high).sum()} of {len(table)} points of the lifetime curves lie within the "
        "pools' 95% intervals.",
    )
    # The points of one curve go together, so a few misses are chance.
    for outside, side, bound in ((high, "high", "upper"), (low, "low", "lower")):
        ratios = np.log(table["model"].clip(1e-12) / table[bound].clip(1e-12)).abs()
        clear = outside if outside.mean() > 1 / 3 else outside & (ratios > np.log(1.25))
        if clear.sum() > 1:
            gaps = (table["model"] - table[bound]).abs()[clear]
            (rating, years), worst = gaps.idxmax(), table.loc[gaps.idxmax()]
            finding = (
                DOUBT,
                (
                    f"Lifetime default rates are too {side} at {outside.sum()} of {len(table)} "
                    f"points. Within {counted(years, 'year')}, {worst['observed']:.1%} of grade "
                    f"{rating} defaulted, and the model gives {100 * worst['model']:.3g}%."
                ),
            )
    return Part([finding], {"Lifetime default rates": table})


def migration(evidence: Evidence) -> Part:
    """The ECB's statistics of the table of moves."""
    states, counts = evidence.states, evidence.counts.to_numpy()
    if states.n_ratings < 2:
        raise NotApplicableError("The scale has only one rating.")
    table = TransitionCounts(evidence.observed)
    widths, (z, p_values), sizes = bandwidth(table), stability_test(table), counts.sum(axis=1)
    known, same = states.is_state(evidence.cells.target), np.eye(states.n)
    indices = [
        mobility(
            np.where(
                table.any(axis=1, keepdims=True),
                table / table.sum(axis=1)[:, None].clip(1e-300),
                same,
            )
        )
        for table in (evidence.cells.take(known).matrix(states.n), evidence.expected(known))
    ]
    names = ["bandwidth of downgrades", "bandwidth of upgrades", "concentration"]
    names += ["mobility, observed", "mobility, predicted"]
    values = pd.DataFrame({"value": [*widths, concentration(sizes), *indices]}, names)
    cells = p_values.stack(future_stack=True).dropna().sort_values(kind="stable")
    findings = [(PASSED, "In no row is a far move clearly more common than a nearer one.")]
    if len(odd := cells[cells * len(cells) < 0.05]):
        named = listing((f"{origin} to {target}" for origin, target in odd.index), 4)
        findings = [(DOUBT, f"Some moves are more common than one step less: {named}.")]
    if states.n_ratings > 3 and sizes.max() > sizes.sum() / 2:
        crowded = states.names[sizes.argmax()]
        findings.append(
            (NOTE, f"{sizes.max() / sizes.sum():.0%} of the issuers are in grade {crowded}.")
        )
    return Part(findings, {"Migration": values, "Stability z": z[sizes > 0]})


def memory(evidence: Evidence) -> Part:
    """Whether the last move matters."""
    if not evidence.is_panel and "last_move" not in evidence.rows.columns:
        raise NotApplicableError(
            "It needs each issuer's last move. Pass the panel in place of pairs."
        )
    return _assumption(
        evidence,
        markov_test,
        "Markov test",
        "The last move says something of the next",
        reading_of(evidence.model).covariates is not None,
        'CovariateTDST with "last_move" allows for that.',
    )


def periods(evidence: Evidence) -> Part:
    """Whether all periods are alike."""
    step = Grid.parse(evidence.reading.period, True).step
    span = evidence.data.span
    if not evidence.dated or (span is not None and span[1] - span[0] < 2 * step - 1):
        raise NotApplicableError("It needs two periods, and the data has one.")
    return _assumption(
        evidence,
        homogeneity_test,
        "Homogeneity test",
        "The periods differ by more than chance",
        reading_of(evidence.model).by_period,
        "The model has no cycle, so single years will miss it by more than its intervals say.",
    )


def _assumption(
    evidence: Evidence, test: Callable[..., Any], name: str, claim: str, allowed: bool, remedy: str
) -> Part:
    if evidence.weighted:
        raise NotApplicableError("It takes no weights.")
    found = test(
        evidence.X, n_simulations=_SIMULATIONS, freq=evidence.reading.period, **evidence.observation
    )
    chance = _p(found.p_value).replace("= 0.001", "≤ 0.001")  # the least that the draws can give
    finding = PASSED, f"Nothing contradicts that {found.null} ({chance})."
    if found.p_value < 0.05:
        finding = (
            NOTE if allowed else DOUBT,
            f"{claim} ({chance}). {remedy * (not allowed)}".strip(),
        )
    values = [found.statistic, found.degrees_of_freedom, found.p_value]
    table = pd.DataFrame({"value": values}, ["statistic", "degrees of freedom", "p-value"])
    return Part([finding], {name: table, f"{name}, largest cells": found.cells.head(5)})
