"""From a table's cells to counts or probabilities, in the order of the scale."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import RowError, listing
from skctm.io._notes import Notes
from skctm.io._reading._matrices._labels import SIZE, labelled_numbers
from skctm.io._reading._matrices._tables import Table
from skctm.matrix import rounding_slack
from skctm.preprocessing import KIND_KEY, SIZES_KEY, are_counts, looks_transposed, own_scale
from skctm.scale import (
    RatingScale,
    is_agency_symbol,
    names_a_loss,
    names_an_exit,
    states_of,
)


def matrix_of(
    chosen: Table, scale: RatingScale | None, notes: Notes, *, like_counts: bool = False
) -> pd.DataFrame:
    """One table, as `read_matrix` gives it. `like_counts` says that its fellows are counts."""
    numbers = labelled_numbers(chosen, scale, notes)
    sizes = numbers.loc[:, numbers.columns == SIZE]
    numbers = numbers.loc[:, numbers.columns != SIZE]
    for axis, labels in (("row", numbers.index), ("column", numbers.columns)):
        if repeats := [label for label in labels[labels.duplicated()] if label not in ("D", "NR")]:
            raise ValueError(
                f"two {axis}s are named {repeats[0]!r}. Keep one table, or rename one."
            )
    if not numbers.drop(index=["D", "NR"], errors="ignore").to_numpy().any():
        raise RowError(
            f"line {chosen.lines[0]}: the table holds no transitions. Pick another with table=."
        )
    if _is_transposed(numbers):
        notes.add(
            "The table is transposed, with the starting ratings in columns, and was turned round."
        )
        numbers, sizes = numbers.T, sizes.iloc[:, :0]
    numbers = _in_order(numbers.T.groupby(level=0, sort=False).sum().T, scale, notes)
    # A column of totals that are all 100 or 1 says nothing of the issuers.
    sizes = sizes.loc[
        :,
        [
            not (
                np.isin(column.round(), [0, 1]).all()
                or np.isin(column.round(), [0, 99, 100, 101]).all()
            )
            for _, column in sizes.items()
        ],
    ]
    issuers = (
        sizes.iloc[:, 0].groupby(level=0).sum().reindex(numbers.index, fill_value=0)
        if sizes.size
        else None
    )
    percent = any(
        "%" in text
        for text in [*(chosen.header or []), *(cell for row in chosen.rows for cell in row)]
    )
    if like_counts and issuers is None and not percent and not (numbers % 1).any(axis=None):
        return _as_counts(numbers).rename_axis(index="from", columns="to")
    return _in_units(numbers, issuers, percent, notes).rename_axis(index="from", columns="to")


def _is_transposed(numbers: pd.DataFrame) -> bool:
    """Columns that sum to 1, or ratings that default leads to while none leads to default."""
    if looks_transposed(numbers.to_numpy()):
        return True
    ratings = numbers.drop(index=["D", "NR"], errors="ignore").index
    cured = numbers.loc[numbers.index == "D", ~numbers.columns.isin(["D", "NR"])]
    defaulted = numbers.loc[ratings, numbers.columns == "D"]
    return bool(cured.to_numpy().any() and not defaulted.to_numpy().any())


def _in_order(numbers: pd.DataFrame, scale: RatingScale | None, notes: Notes) -> pd.DataFrame:
    """Sort both sides by the scale, and give an empty row to a rating that has none."""
    numbers = numbers.groupby(level=0, sort=False).sum()
    rows, columns = numbers.index.tolist(), numbers.columns.tolist()
    odd = [name for name in dict.fromkeys([*rows, *columns]) if not is_agency_symbol(name)]
    odd = [name for name in odd if not (names_an_exit(name) or names_a_loss(name))]
    if scale is None or not set(rows + columns) <= set(states_of(scale).labels):
        one_sided = [name for name in odd if (name in rows) != (name in columns)]
        own_default = (
            len(odd) > 1
            and "D" not in columns
            and one_sided == [c for c in columns if c != "NR"][-1:]
        )
        agencies = sum(len(str(name)) > 1 and is_agency_symbol(name) for name in rows)
        if (one_sided and not own_default) or 0 < len(odd) < agencies:
            raise ValueError(
                f"{(one_sided or odd)[0]!r} is no agency's rating, and does not fit with the other "
                "labels. Mend or remove it, or name your own grades with scale=."
            )
        scale = own_scale(rows, columns, numbers.to_numpy())
    used = [
        state
        for state in states_of(scale).labels
        if state in columns or (state in rows and state in scale.states)
    ]
    if lacking := [label for label in scale.ratings if label in rows and label not in columns]:
        raise ValueError(
            f"there is a row but no column for {listing(lacking)}. Add it, with zeros if need be."
        )
    if entered := [
        rating
        for rating in scale.ratings
        if rating in columns and rating not in rows and numbers[rating].any()
    ]:
        notes.add(f"Issuers move to {listing(entered)}, which has no row; an empty one was added.")
    index = [
        label
        for label in used
        if label in scale.ratings or (label in scale.states and label in rows)
    ]
    return numbers.reindex(index=index, columns=used, fill_value=0.0)


def _in_units(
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
        return _as_counts(_with_shortfall(numbers, issuers - sums, "their issuers", notes))
    live = numbers.index != "D"
    if issuers is None and not percent and are_counts(values[live], has_withdrawn):
        return _as_counts(numbers)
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
        return _as_counts(exact.round())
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


def _as_counts(numbers: pd.DataFrame) -> pd.DataFrame:
    if numbers.to_numpy().max() > 1e15:
        raise ValueError("the numbers are too large to be counts of issuers. Check the table.")
    counts = numbers.astype(np.int64)
    counts.attrs[KIND_KEY] = "counts"
    return counts
