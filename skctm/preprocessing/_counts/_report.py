"""Saying what was read, what was left out, and what remains."""

from typing import NamedTuple

import numpy as np

from skctm._utils import MOST_STATES_LISTED, FloatArray, counted, listing
from skctm.matrix import off_diagonal
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._links import DEFAULTS_IN_NO_PAIR, UNMATCHED_DEFAULTS, Spells
from skctm.preprocessing._scheme import scheme_facts

_ROUNDING = 1e-9  # a smaller difference of two sums of weights is none
# The entries of a report that count something other than what was left out.
_NOT_LEFT_OUT = ("rows", "histories", "same-day conflicts")


class _Used(NamedTuple):
    """What a fit used, in words, and the weight of the moves into each state."""

    text: str
    arrivals: FloatArray


def describe_data(data: Observations, *, on_pairs: bool = False) -> dict[str, str]:
    """Return a summary's lines, by heading, on what was read, left out and used.

    `on_pairs` says that the fit uses only the pairs, and not the exact dates.
    """
    facts = {
        "Read": _what_was_read(data),
        **scheme_facts(data.scheme),
        **data.notes,
        "Scale": listing(data.scale.states, MOST_STATES_LISTED),
    }
    if "stopped" in data.blocks and data.sampling != "events":
        n_stopped = round(data.blocks["stopped"].weight.sum())
        if n_stopped:
            facts["Stopped"] = f"{n_stopped:,} histories, with no default, exit or withdrawal"

    follows_dates = not on_pairs and (data.spells is not None or "intervals" in data.blocks)
    if not follows_dates:
        used = _pairs_used(data)
    elif data.spells is not None:
        used = _spells_used(data.spells)
    else:
        used = _reviews_used(data)
    facts["Observed"] = used.text
    if data.scale.default is not None and data.sized:
        n_defaults = float(np.round(used.arrivals[data.states.default], 2))
        facts["Observed"] += f", with {counted(n_defaults, 'default')}"

    left_out = _left_out(data, follows_dates)
    if left_out:
        facts["Left out"] = "; ".join(
            f"{reason}: {number:,}" for reason, number in left_out.items()
        )
    n_conflicts = data.report.get("same-day conflicts", 0)
    if n_conflicts:
        facts["Conflicts"] = (
            f"{counted(n_conflicts, 'date')} with several ratings; the worst stands"
        )
    return facts


def _what_was_read(data: Observations) -> str:
    parts = [data.source]
    if "rows" in data.report:
        parts.append(counted(data.report["rows"], "row"))
    if "histories" in data.report:
        parts.append(f"{counted(data.report['histories'], 'issuer')}, as {data.sampling}")
    return ", ".join(parts)


def _spells_used(spells: Spells) -> _Used:
    arrivals = spells.moves.sum(axis=(0, 1))
    text = f"{counted(arrivals.sum(), 'move')} in {spells.years.sum():,.2f} years at risk"
    return _Used(text, arrivals)


def _reviews_used(data: Observations) -> _Used:
    intervals, exits, survivals = data.likelihood_cells
    text = (
        f"{counted(round(intervals.weight.sum(), 2), 'interval')} between reviews, "
        f"{exits.weight.sum():,.10g} to a dated end, and {survivals.weight.sum():,.10g} "
        "known only to have been survived"
    )
    return _Used(text, exits.matrix(data.states.n).sum(axis=0))


def _pairs_used(data: Observations) -> _Used:
    pairs = data.known
    if data.sized:
        text = counted(round(pairs.weight.sum(), 2), "pair")
        if len(pairs.length):
            text += f" of {_range_of_years(pairs.length)}"
    else:
        text = "each row with the same weight, as n_obs was not given"
        if _withdrawn_weight(data) > _ROUNDING:
            text += "; withdrawals shared out pro rata"
    moves = off_diagonal(pairs.matrix(data.states.n))
    return _Used(text, moves.sum(axis=0))


def _range_of_years(lengths: FloatArray) -> str:
    """Describe the range of some lengths, as in "1 year" or "0.25 to 2 years"."""
    shortest = lengths.min()
    longest = lengths.max()
    text = f"{shortest:.4g}"
    if longest > shortest:
        text += f" to {longest:.4g}"
    return "1 year" if text == "1" else f"{text} years"


def _withdrawn_weight(data: Observations) -> float:
    pairs = data.pairs
    is_known = data.states.is_state(pairs.target)
    return float(pairs.weight.sum() - pairs.weight[is_known].sum())


def _left_out(data: Observations, follows_dates: bool) -> dict[str, int]:
    """Return the numbers that a fit left out, by reason, without any zeros.

    `follows_dates` says that the fit uses exact dates, and not only the pairs.
    """
    numbers = {reason: n for reason, n in data.report.items() if reason not in _NOT_LEFT_OUT}
    if follows_dates:
        numbers.pop(DEFAULTS_IN_NO_PAIR, 0)
    else:
        if DEFAULTS_IN_NO_PAIR in numbers:  # the other count applies only to a fit by dates
            numbers.pop(UNMATCHED_DEFAULTS, 0)
        numbers["withdrawn pairs"] = round(_withdrawn_weight(data)) if data.sized else 0
    return {reason: n for reason, n in numbers.items() if n}
