"""Setting a fitted model against data."""

import hashlib
import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm import __version__
from skctm._utils import NotApplicableError, collect_warnings, counted
from skctm.base import has_bounds, is_sized, reading_of, unwrap
from skctm.inference import confidence_intervals
from skctm.matrix import check_correlation
from skctm.preprocessing import TransitionCounts, describe_data, in_memory, without_step_names
from skctm.validation._checks import (
    DOUBT,
    LEVELS,
    NOTE,
    PASSED,
    Part,
    default_rates,
    lifetime,
    memory,
    migration,
    moves,
    periods,
    ranking,
)
from skctm.validation._evidence import Evidence
from skctm.validation._report import Validation

_YEARS = [1, 2, 3, 5, 7, 10]

_ON_ALL_DATA = ("Lifetime curves", "Markov test", "Homogeneity test")


def validate(
    model: Any,
    X: Any,
    *,
    start: Any = None,
    end: Any = None,
    freq: str = "YE",
    correlation: float = 0.12,
    sample_weight: Any = None,
) -> Validation:
    """Set a fitted model against data, which it need never have seen.

    A part that the data cannot support is listed with the reason, and the rest still runs. Warnings
    about the data go into the result.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It is not refitted.
    X : DataFrame or TransitionCounts
        A panel or pairs. Lifetime curves need a panel.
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
    correlation, X = check_correlation(correlation), in_memory(X)
    inner, seen = unwrap(model, X)
    check_is_fitted(inner)
    checks: dict[str, Callable[[Evidence], Part]] = {
        "Default rates": partial(default_rates, correlation=correlation),
        "Lifetime curves": lifetime,
        "Discrimination": ranking,
        "Moves": moves,
        "Overlap": _overlap,
        "Stability": migration,
        "Markov test": memory,
        "Homogeneity test": periods,
        "Matrix": _matrix,
        "Default curves": _curves,
    }
    tables: dict[str, pd.DataFrame] = {}
    findings, skipped = [], {}
    with collect_warnings(UserWarning) as caught:
        evidence = Evidence.of(inner, without_step_names(seen), start, end, freq, sample_weight)
        for name, check in checks.items():
            try:
                part = check(evidence)
            except NotApplicableError as error:
                skipped[name] = str(error)
            else:
                earlier = start is not None and name in _ON_ALL_DATA
                remark = " This also uses the data from before the start." * earlier
                findings += [(level, name, text + remark) for level, text in part.findings]
                tables |= part.tables
        summary = inner.summary()
    if "Matrix" in tables and "Matrix, lower" not in tables:
        skipped["Intervals"] = "The model gives none of its own. Use skctm.inference.bootstrap."
    table = pd.DataFrame(findings, columns=["level", "part", "finding"])
    table = table.sort_values("level", key=lambda level: level.map(LEVELS.index), kind="stable")
    report = Validation(
        table.reset_index(drop=True),
        tables,
        skipped,
        evidence.overlap,
        _data_facts(evidence),
        summary,
        [],
        _provenance(X),
    )
    return report.with_notes(warning.message for warning in caught)


def _overlap(evidence: Evidence) -> Part:
    share, finding = evidence.overlap, (PASSED, "No tested pair lies in the time of the fit.")
    if share is None:
        finding = (
            NOTE,
            "Whether the fit saw this data is not known, since one of them has no dates.",
        )
    elif share:
        finding = (
            DOUBT,
            (
                f"{100 * share:.3g}% of the tested pairs lie in the time that the model was fitted "
                "on. Unless these are other issuers, the tests flatter it."
            ),
        )
    return Part([finding], {})


def _with_bounds(model: Any, name: str, of: str, t: Any, estimate: pd.DataFrame) -> Part:
    tables, rows = {name: estimate}, estimate.index
    if has_bounds(model) and is_sized(model) and not reading_of(model).by_period:
        found = confidence_intervals(model, of, t)
        tables |= {f"{name}, lower": found.lower.loc[rows], f"{name}, upper": found.upper.loc[rows]}
    return Part([], tables)


def _matrix(evidence: Evidence) -> Part:
    model = evidence.model
    estimate = model.transition_matrix(1.0)[evidence.states.transient]
    return _with_bounds(model, "Matrix", "transition_matrix", 1.0, estimate)


def _curves(evidence: Evidence) -> Part:
    curves = evidence.model.default_curve(_YEARS).iloc[evidence.states.ratings]
    part, rates = (
        _with_bounds(evidence.model, "Default curves", "default_curve", _YEARS, curves),
        curves[1],
    )
    if (falls := rates < 0.8 * rates.cummax()).any():
        worse = falls.idxmax()
        better = rates.iloc[: int(np.argmax(falls))].idxmax()
        text = f"The model gives {worse} a lower one-year default rate than {better}: "
        part.findings.append((NOTE, text + f"{rates[worse]:.3%} against {rates[better]:.3%}."))
    return part


def _data_facts(evidence: Evidence) -> dict[str, str]:
    cells, rows = evidence.cells, evidence.rows
    tested = f"{counted(round(cells.weight.sum(), 2), 'pair')} that start in a rating"
    tested += f", {counted(round(12 * float(np.median(cells.length))), 'month')} long"
    if evidence.dated:
        first, last = rows["date"].min(), rows["next_date"].max()
        tested += ", from {} to {}".format(*(_time(time) for time in (first, last)))
    if withdrawn := cells.weight @ ~evidence.states.is_state(cells.target):
        tested += f"; the {withdrawn:,.10g} withdrawn count among the issuers, as the ECB asks"
    return describe_data(evidence.data, on_pairs=True) | {"Tested": tested}


def _time(value: Any) -> str:
    return f"year {value:.6g}" if isinstance(value, float) else str(value)[:10]


def _provenance(X: Any) -> dict[str, str]:
    table = X.table if isinstance(X, TransitionCounts) else pd.DataFrame(X)
    digest = hashlib.sha256(str(list(table.columns)).encode())
    for _, column in table.items():
        # As text, so that the digest does not depend on how a version of pandas stores the values.
        codes, values = pd.factorize(column, use_na_sentinel=False)
        digest.update(
            codes.astype("<i8").tobytes() + "\0".join(map(str, values)).encode(errors="replace")
        )
    packages = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "scikit-learn"))
    return {
        "Versions": ", ".join(
            [f"skctm {__version__}", f"Python {platform.python_version()}", *packages]
        ),
        "SHA-256 of the table": digest.hexdigest(),
    }
