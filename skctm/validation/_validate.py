"""Setting a fitted model against data."""

import hashlib
import platform
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm import __version__
from skctm._utils import (
    DateLike,
    Label,
    Model,
    Numbers,
    collect_warnings,
    counted,
)
from skctm.base import has_bounds, is_sized, reading_of, unwrap
from skctm.inference import confidence_intervals
from skctm.matrix import check_correlation
from skctm.preprocessing import (
    PanelLike,
    TablesByPeriod,
    TransitionCounts,
    column_names,
    describe_data,
    in_memory,
    pairs_of_tables,
    without_step_names,
)
from skctm.validation._default_checks import default_rates
from skctm.validation._evidence import Evidence
from skctm.validation._findings import DOUBT, NOTE, PASSED, Finding, Part, worst_first
from skctm.validation._lifetime_checks import CURVE_YEARS, lifetime
from skctm.validation._loan_checks import ageing, population
from skctm.validation._move_checks import memory, migration, moves, periods
from skctm.validation._ranking_checks import ranking
from skctm.validation._rate_checks import bands, by_exposure, exits
from skctm.validation._report import Validation
from skctm.validation._running import Check, by_segment, run_checks

_ON_ALL_DATA = ("Lifetime curves", "Markov test", "Homogeneity test")  # these ignore `start`
_INVERSION = 0.8  # a default rate below this share of a better grade's is more than a near tie
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn")


def validate(
    model: Model,
    X: PanelLike | TablesByPeriod,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    freq: str = "YE",
    correlation: float = 0.12,
    sample_weight: Numbers | None = None,
    by: Label | None = None,
    weight: Label | None = None,
) -> Validation:
    """Set a fitted model against data, which it need never have seen.

    A part that the data cannot support is listed with the reason, and the rest still runs. Warnings
    about the data go into the result.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It is not refitted.
    X : DataFrame, TransitionCounts or dict
        A panel, pairs, or tables of counts by period, as `skctm.io.read_matrices` gives them.
        Lifetime curves need a panel.
    start : int, str or Period, optional
        The first period whose pairs test the forecasts. The static pools and the Markov and
        homogeneity tests always use all of `X`.
    end : date or number, optional
        The end of observation. By default the last date in `X`, whatever the model's own was.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, default="YE"
        The length of a panel's pairs.
    correlation : float, default=0.12
        The asset correlation in the binomial test.
    sample_weight : array-like, optional
        The issuers that each row stands for.
    by : str, optional
        A column of segments. The findings on defaults, exits, moves and lifetime curves are
        repeated for each.
    weight : str, optional
        A column of exposures. Defaults and exits are then also tested by exposure.

    Returns
    -------
    Validation
        `findings`, worst first; `tables`; what was `skipped`; and `to_html` and `to_excel`.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> model = TDSTEstimator().fit(make_panel(random_state=0))
    >>> report = validate(model, make_panel(cycle=0.5, random_state=1))
    >>> report.tables["Default rates"].index[-1]
    'overall'
    """
    correlation = check_correlation(correlation)
    inner, _ = unwrap(model)
    check_is_fitted(inner)
    X = in_memory(pairs_of_tables(X, inner.scale_, freq))
    _, model_input = unwrap(model, X)
    with collect_warnings(UserWarning) as caught:
        model_input = _with_columns(without_step_names(model_input), X, [by, weight])
        evidence = Evidence.of(inner, model_input, start, end, freq, sample_weight)
        checks = _checks_of_forecasts(correlation, weight)
        parts, skipped = run_checks(evidence, checks | _checks_of_the_whole())
        findings = _findings_table(parts, has_start=start is not None)
        if by is not None:
            segments = by_segment(evidence, by, checks)
            findings = worst_first(pd.concat([findings.assign(segment=""), segments.findings]))
            parts["Segments"] = Part([], segments.tables)
            skipped |= segments.skipped
        summary = inner.summary()

    tables: dict[str, pd.DataFrame] = {}
    for part in parts.values():
        tables.update(part.tables)
    if "Matrix" in tables and "Matrix, lower" not in tables:
        skipped["Intervals"] = "The model gives none of its own. Use skctm.inference.bootstrap."
    report = Validation(
        findings=findings,
        tables=tables,
        skipped=skipped,
        overlap=evidence.overlap,
        data=_data_facts(evidence),
        model=summary,
        notes=[],
        provenance={"Versions": _versions(), "SHA-256 of the table": _digest(X)},
    )
    return report.with_notes(warning.message for warning in caught)


def _with_columns(model_input: Any, X: Any, names: list[Label | None]) -> Any:
    """Check that `X` has the named columns, and put back any that a pipeline has dropped."""
    for name in names:
        if name is None or name in column_names(model_input):
            continue
        if name not in column_names(X) or len(X) != len(model_input):
            raise ValueError(f"X has no column {name!r} for by or weight. Name one that it has.")
        model_input = model_input.assign(**{str(name): X[name].to_numpy()})
    return model_input


def _checks_of_forecasts(correlation: float, weight: Label | None) -> dict[str, Check]:
    """The checks that are repeated for each segment."""
    checks: dict[str, Check] = {
        "Default rates": partial(default_rates, correlation=correlation),
        "Calibration": bands,
        "Lifetime curves": lifetime,
        "Discrimination": ranking,
        "Exits": exits,
        "Moves": moves,
    }
    if weight is not None:
        checks["By exposure"] = partial(by_exposure, column=weight)
    return checks


def _checks_of_the_whole() -> dict[str, Check]:
    return {
        "Ageing": ageing,
        "Population": population,
        "Overlap": _overlap,
        "Stability": migration,
        "Markov test": memory,
        "Homogeneity test": periods,
        "Matrix": _matrix,
        "Default curves": _curves,
    }


def _findings_table(parts: dict[str, Part], has_start: bool) -> pd.DataFrame:
    """Gather the findings of all parts in one table, worst first.

    If the test has a start, the findings of the parts that ignore it say so.
    """
    rows = []
    for name, part in parts.items():
        for level, text in part.findings:
            if has_start and name in _ON_ALL_DATA:
                text += " This also uses the data from before the start."
            rows.append((level, name, text))
    return worst_first(pd.DataFrame(rows, columns=["level", "part", "finding"]))


def _overlap(evidence: Evidence) -> Part:
    """Report how much of the tested data lies in the time that the model was fitted on."""
    share = evidence.overlap
    if share is None:
        finding = Finding(
            NOTE, "Whether the fit saw this data is not known, since one of them has no dates."
        )
    elif share == 0:
        finding = Finding(PASSED, "No tested pair lies in the time of the fit.")
    else:
        finding = Finding(
            DOUBT,
            f"{100 * share:.3g}% of the tested pairs lie in the time that the model was fitted "
            "on. Unless these are other issuers, the tests flatter it.",
        )
    return Part([finding], {})


def _matrix(evidence: Evidence) -> Part:
    """Tabulate the model's one-year matrix and any bounds. This part has no findings."""
    model = evidence.model
    matrix = model.transition_matrix(1.0)[evidence.states.transient]
    return Part([], _with_bounds(model, "Matrix", matrix, of="transition_matrix", t=1.0))


def _curves(evidence: Evidence) -> Part:
    """Tabulate the model's default curves, with a note if the grades are out of order.

    They are if a grade's one-year default rate lies well below that of a better grade.
    """
    model = evidence.model
    years = list(CURVE_YEARS)
    curves = model.default_curve(years).iloc[evidence.states.ratings]
    tables = _with_bounds(model, "Default curves", curves, of="default_curve", t=years)

    one_year = curves[1]
    is_inverted = one_year < _INVERSION * one_year.cummax()
    if not is_inverted.any():
        return Part([], tables)
    first_inverted = int(np.argmax(is_inverted))
    worse = one_year.index[first_inverted]
    better = one_year.iloc[:first_inverted].idxmax()
    text = (
        f"The model gives {worse} a lower one-year default rate than {better}: "
        f"{one_year[worse]:.3%} against {one_year[better]:.3%}."
    )
    return Part([Finding(NOTE, text)], tables)


def _with_bounds(
    model: Model, name: str, estimate: pd.DataFrame, *, of: str, t: Numbers
) -> dict[str, pd.DataFrame]:
    """Return tables by name: the estimate, and its confidence bounds if the model gives any.

    The bounds are named "<name>, lower" and "<name>, upper". `of` and `t` tell
    `confidence_intervals` which quantity the estimate is, and at what horizons.
    """
    tables = {name: estimate}
    if has_bounds(model) and is_sized(model) and not reading_of(model).by_period:
        intervals = confidence_intervals(model, of, t)
        tables[f"{name}, lower"] = intervals.lower.loc[estimate.index]
        tables[f"{name}, upper"] = intervals.upper.loc[estimate.index]
    return tables


def _data_facts(evidence: Evidence) -> dict[str, str]:
    """What was read, and a sentence on what was tested."""
    cells = evidence.cells
    n_pairs = round(cells.weight.sum(), 2)
    months = round(12 * float(np.median(cells.length)))
    tested = f"{counted(n_pairs, 'pair')} that start in a rating, {counted(months, 'month')} long"
    if evidence.dated:
        first = _time_text(evidence.rows["date"].min())
        last = _time_text(evidence.rows["next_date"].max())
        tested += f", from {first} to {last}"
    is_withdrawn = ~evidence.states.is_state(cells.target)
    n_withdrawn = cells.weight @ is_withdrawn
    if n_withdrawn:
        tested += f"; the {n_withdrawn:,.10g} withdrawn count among the issuers, as the ECB asks"
    facts = describe_data(evidence.data, on_pairs=True) | {"Tested": tested}
    if evidence.counts_cured:
        facts["Cures"] = "Everyone who defaulted within a pair counts, even if cured by its end."
    elif evidence.states.cures:
        facts["Cures"] = (
            "The data shows only where each pair ends. So the tests are of being in default then, "
            "and leave out defaults that were cured before."
        )
    return facts


def _time_text(time: object) -> str:
    """A number of years, or a date without its time of day."""
    if isinstance(time, float):
        return f"year {time:.6g}"
    return str(time)[: len("yyyy-mm-dd")]


def _versions() -> str:
    versions = [f"skctm {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES]
    return ", ".join(versions)


def _digest(X: PanelLike) -> str:
    """The SHA-256 of a table's column names and values."""
    table = X.table if isinstance(X, TransitionCounts) else pd.DataFrame(X)
    digest = hashlib.sha256(str(list(table.columns)).encode())
    for _, column in table.items():
        # As text, so that the digest does not depend on how a version of pandas stores the values.
        codes, values = pd.factorize(column, use_na_sentinel=False)
        digest.update(codes.astype("<i8").tobytes())
        digest.update("\0".join(map(str, values)).encode(errors="replace"))
    return digest.hexdigest()
