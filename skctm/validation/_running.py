"""Running checks on all the evidence, and again on each segment of it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import pandas as pd

from skctm._utils import Label, NotApplicableError
from skctm.preprocessing import PanelLike, as_frame
from skctm.validation._evidence import Evidence
from skctm.validation._findings import Part
from skctm.validation._segments import segments_of

Check: TypeAlias = Callable[[Evidence], Part]

_MOST_SEGMENTS = 100  # more are ids, and nobody would read their findings


class Segments(NamedTuple):
    """What the segments add to a report."""

    findings: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    skipped: dict[str, str]


def run_checks(
    evidence: Evidence, checks: dict[str, Check]
) -> tuple[dict[str, Part], dict[str, str]]:
    """Run some checks. Return two dicts by name: the results, and the reasons for any skipped."""
    parts = {}
    skipped = {}
    for name, check in checks.items():
        try:
            parts[name] = check(evidence)
        except NotApplicableError as error:
            skipped[name] = str(error)
    return parts, skipped


def by_segment(evidence: Evidence, by: Label, checks: dict[str, Check]) -> Segments:
    """Run the checks on each segment. A table is named for its check and its segment."""
    values = segments_of(evidence.model, evidence.rows, by)
    segment, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    if len(labels) > _MOST_SEGMENTS:
        raise ValueError(f"by={by!r} makes {len(labels):,} segments. Group them into fewer.")

    findings = []
    tables: dict[str, pd.DataFrame] = {}
    skipped = {}
    totals = {}
    histories = _histories_by_segment(evidence, by)
    if evidence.is_panel and histories is None:
        skipped["Lifetime curves by segment"] = (
            f"An issuer's {by} changes, so pools cannot keep to it."
        )
    for number, label in enumerate(labels):
        name = "missing" if pd.isna(label) else str(label)
        own_histories = None if histories is None else histories.get(label)
        own_checks = dict(checks)
        if own_histories is None:
            del own_checks["Lifetime curves"]
        X = evidence.X if own_histories is None else own_histories
        parts, reasons = run_checks(evidence.segment(segment == number, X, len(labels)), own_checks)

        skipped |= {f"{check}, {name}": reason for check, reason in reasons.items()}
        for check, part in parts.items():
            findings += [
                (level, check, f"{by} {name}: {text}", name) for level, text in part.findings
            ]
            tables |= {f"{title}, {name}": table for title, table in part.tables.items()}
        if "Default rates" in parts:
            totals[name] = parts["Default rates"].tables["Default rates"].iloc[-1]
    if totals:
        tables = {"Segments": pd.DataFrame(totals).T.rename_axis(str(by))} | tables
    return Segments(
        pd.DataFrame(findings, columns=["level", "part", "finding", "segment"]), tables, skipped
    )


def _histories_by_segment(evidence: Evidence, by: Label) -> dict[Label, PanelLike] | None:
    """Split a panel by segment, or return None if it is no panel or an issuer changes segment."""
    if not evidence.is_panel:
        return None
    panel = as_frame(evidence.X, [])
    by_issuer = panel.groupby("id", observed=True)[by]
    if by_issuer.nunique().max() > 1:
        return None
    return dict(iter(panel.groupby(by_issuer.transform("first"), observed=True)))
