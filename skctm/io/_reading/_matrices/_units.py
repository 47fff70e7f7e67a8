"""Whether a table's numbers are counts, percentages or fractions, and what they imply."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import listing
from skctm.io._notes import Notes
from skctm.matrix import rounding_slack
from skctm.preprocessing import KIND_KEY, SIZES_KEY, are_counts


def in_units(
    numbers: pd.DataFrame, issuers: pd.Series | None, percent: bool, notes: Notes
) -> pd.DataFrame:
    values, has_withdrawn = numbers.to_numpy(), "NR" in numbers.columns
    sums, whole = values.sum(axis=1), (values == values.round()).all()
    if (
        issuers is not None
        and whole
        and not percent
        and (sums <= issuers).all()
        and ((sums == issuers).all() or not ((sums == 0) | ((sums >= 70) & (sums <= 103))).all())
    ):
        return as_counts(_with_shortfall(numbers, issuers - sums, "their issuers", notes))
    live = numbers.index != "D"
    if issuers is None and not percent and are_counts(values[live], has_withdrawn):
        return as_counts(numbers)
    unit = 100.0 if np.median(sums[sums > 0]) > 2 else 1.0
    if (
        "D" in numbers.index and numbers.loc["D"].sum() == 1
    ):  # a default row typed as 1 among percent
        numbers.loc["D"] *= unit
    shares = numbers / unit
    gap, slack = 1 - shares.sum(axis=1), rounding_slack(shares.to_numpy())
    short = (gap > slack) & (gap < 1)
    lone = has_withdrawn and 0 < short.sum() <= (gap < 1).sum() / 3
    if (wrong := (gap < -slack) | (short & lone)).any():
        raise ValueError(
            f"the row {wrong.idxmax()!r} sums to {unit * (1 - gap[wrong.idxmax()]):.6g}, not to "
            f"{unit:g}. Mend it. Counts must be whole numbers, and a column of issuers needs that "
            "name."
        )
    shares = _with_shortfall(shares, gap.where(short, 0.0), "1", notes)
    if issuers is None:
        return shares
    exact, tolerance = shares.mul(issuers, axis=0), _half_unit(shares.to_numpy()) * issuers + 1e-9
    # Rates that are too coarse to tell one count from the next must give whole numbers exactly.
    tolerance = tolerance.where(tolerance < 0.5, 1e-6)
    recovered = (exact - exact.round()).abs().le(tolerance, axis=0).all(axis=None)
    if recovered and (exact.round().sum(axis=1) == issuers).all():
        return as_counts(exact.round())
    shares.attrs[SIZES_KEY] = issuers.to_dict()
    return shares


def _half_unit(shares: Any) -> float:
    """The largest rounding error of the printed rates."""
    return 0.5 * 10.0 ** -next(
        (d for d in range(2, 7) if np.abs(shares - shares.round(d)).max() < 1e-12), 7
    )


def _with_shortfall(
    numbers: pd.DataFrame, gap: pd.Series, whole: str, notes: Notes
) -> pd.DataFrame:
    if not gap.any():
        return numbers
    notes.add(
        f"The rows {listing(gap.index[gap > 0])} fall short of {whole} by up to {gap.max():.3g}, "
        "which was read as withdrawals."
    )
    return numbers.assign(NR=numbers.get("NR", 0.0) + gap)


def as_counts(numbers: pd.DataFrame) -> pd.DataFrame:
    if numbers.to_numpy().max() > 1e15:
        raise ValueError("the numbers are too large to be counts of issuers. Check the table.")
    counts = numbers.astype(np.int64)
    counts.attrs[KIND_KEY] = "counts"
    return counts
