"""Saying what was read, what was left out, and what remains."""

import numpy as np

from skctm._utils import counted, listing
from skctm.matrix import off_diagonal
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._links import DEFAULTS_IN_NO_PAIR, UNMATCHED_DEFAULTS
from skctm.preprocessing._scheme import scheme_facts


def describe_data(data: Observations, *, on_pairs: bool = False) -> dict[str, str]:
    """Say what was read, what was left out, and what remains, for a fit that may use only pairs."""
    report, scale, cells = dict(data.report), data.scale, data.known
    read = [data.source]
    if "rows" in report:
        read.append(counted(report.pop("rows"), "row"))
    if "histories" in report:
        read.append(f"{counted(report.pop('histories'), 'issuer')}, as {data.sampling}")
    conflicts = report.pop("same-day conflicts", 0)
    facts = {
        "Read": ", ".join(read),
        **scheme_facts(data.scheme),
        **data.notes,
        "Scale": listing(scale.states, 25),
    }
    exact = not on_pairs and (data.spells is not None or "intervals" in data.blocks)
    if exact:
        report.pop(DEFAULTS_IN_NO_PAIR, 0)
    elif DEFAULTS_IN_NO_PAIR in report:
        report.pop(UNMATCHED_DEFAULTS, 0)
    if (
        "stopped" in data.blocks
        and data.sampling != "events"
        and (stopped := round(data.blocks["stopped"].weight.sum()))
    ):
        facts["Stopped"] = f"{stopped:,} histories, with no default, exit or withdrawal"

    if exact and data.spells is not None:
        ends = data.spells.moves.sum(axis=(0, 1))
        used = f"{counted(ends.sum(), 'move')} in {data.spells.years.sum():,.2f} years at risk"
    elif exact:
        intervals, exits, survivals = data.likelihood_cells
        ends = exits.matrix(data.states.n).sum(axis=0)
        used = (
            f"{counted(round(intervals.weight.sum(), 2), 'interval')} between reviews, "
            f"{exits.weight.sum():,.10g} to a dated end, and {survivals.weight.sum():,.10g} "
            "known only to have been survived"
        )
    else:
        ends = off_diagonal(cells.matrix(data.states.n)).sum(axis=0)
        used = counted(round(cells.weight.sum(), 2), "pair")
        if len(cells.length):
            shortest, longest = cells.length.min(), cells.length.max()
            span = f"{shortest:.4g}" + (f" to {longest:.4g}" if longest > shortest else "")
            used += f" of {span} year{'' if span == '1' else 's'}"
        withdrawn = data.pairs.weight.sum() - cells.weight.sum()
        report["withdrawn pairs"] = round(withdrawn) if data.sized else 0
        if not data.sized:
            used = "each row with the same weight, as n_obs was not given"
            used += "; withdrawals shared out pro rata" * bool(withdrawn > 1e-9)
    if scale.default is not None and data.sized:
        used += f", with {counted(np.round(ends[data.states.default], 2), 'default')}"
    facts["Observed"] = used
    if left_out := [f"{reason}: {number:,}" for reason, number in report.items() if number]:
        facts["Left out"] = "; ".join(left_out)
    if conflicts:
        facts["Conflicts"] = f"{counted(conflicts, 'date')} with several ratings; the worst stands"
    return facts
