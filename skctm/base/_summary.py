"""What `summary()` returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skctm._utils import counted, listing
from skctm.preprocessing import TransitionCounts


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A report to print: named facts, then named tables."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name:<{width}}  {fact}" for name, fact in self.facts.items()]
        for name, table in self.tables.items():
            lines += ["", name, table.to_string(float_format="{:.5g}".format)]
        return "\n".join(lines)


def describe_data(counts: TransitionCounts) -> dict[str, str]:
    """Say what was read, what was left out, and what remains."""
    report, scale, cells = dict(counts._report), counts.scale, counts._known()
    read = [counts._source]
    if "rows" in report:
        read.append(counted(report.pop("rows"), "row"))
    if "histories" in report:
        read.append(f"{counted(report.pop('histories'), 'issuer')}, as {counts.sampling}")
    conflicts = report.pop("same-day conflicts", 0)
    facts = {"Read": ", ".join(read), "Scale": listing(scale.states, 25)}

    if counts._spells is not None:
        ends = counts._spells.moves.sum(axis=(0, 1))
        used = f"{counted(ends.sum(), 'move')} in {counts._spells.years.sum():,.2f} years at risk"
    else:
        ends = counts._as_matrix(cells).sum(axis=0)
        used = counted(round(cells.weight.sum(), 2), "pair")
        if len(cells.length):
            shortest, longest = cells.length.min(), cells.length.max()
            span = f"{shortest:.4g}" + (f" to {longest:.4g}" if longest > shortest else "")
            used += f" of {span} year{'' if span == '1' else 's'}"
        withdrawn = counts._cells.weight.sum() - cells.weight.sum()
        report["withdrawn pairs"] = round(withdrawn) if counts._sized else 0
        if not counts._sized:
            used = "each row with the same weight, as n_obs was not given"
            used += "; withdrawals shared out pro rata" * bool(withdrawn > 1e-9)
    if scale.default is not None and counts._sized:
        used += f", with {counted(np.round(ends[-1], 2), 'default')}"
    facts["Observed"] = used
    if left_out := [f"{reason}: {number:,}" for reason, number in report.items() if number]:
        facts["Left out"] = "; ".join(left_out)
    if conflicts:
        facts["Conflicts"] = f"{counted(conflicts, 'date')} with several ratings; the worst stands"
    return facts
