"""Reading a published transition table."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import listing
from skctm.io._notes import Notes, reading
from skctm.io._reading._files import read_sheets
from skctm.io._reading._matrices._labels import SIZE, labelled_numbers, unstacked
from skctm.io._reading._matrices._tables import Table, find_tables
from skctm.matrix import rounding_slack
from skctm.preprocessing import KIND_KEY, SIZES_KEY, are_counts, looks_transposed, own_scale
from skctm.scale import (
    RatingScale,
    ScaleLike,
    is_agency_symbol,
    names_a_loss,
    names_an_exit,
    resolve_scale,
    states_of,
)


def read_matrix(
    path: Any,
    *,
    table: int | str | None = None,
    scale: ScaleLike | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a transition table from a CSV, TSV, xlsx or Parquet file, compressed or not.

    Parameters
    ----------
    path : path or open file
        The file. It may hold counts, percentages or fractions.
    table : int or str, optional
        Which of several tables to read: its position from 0, or words from its title or sheet. By
        default the first, with a warning.
    scale : str, list or RatingScale, optional
        The states of a table that has no labels. Its columns are those states, then any NR.
    encoding : str, optional
        The encoding of a text file that is not Unicode.

    Returns
    -------
    DataFrame
        From × to, best first, then default and `NR`, which sums all kinds of withdrawal. It holds
        counts where the file gives them or its rates and issuers imply them, else probabilities.

    Examples
    --------
    >>> from io import StringIO
    >>> read_matrix(StringIO(";Issuers;A;B;Default;WR\nA;20;90%;5%;-;5%\nB;8;12,5%;75%;12,5%;-"))
    to     A  B  D  NR
    from
    A     18  1  0   1
    B      1  6  1   0
    """
    with reading(path) as notes:
        return matrix_from(read_sheets(path, encoding, notes), table, scale, notes)


def matrix_from(
    sheets: dict[str, pd.DataFrame], table: Any, scale: Any, notes: Notes
) -> pd.DataFrame:
    """The chosen table of a file that has been read."""
    found = [grid for name, sheet in sheets.items() for grid in find_tables(sheet, name)]
    if any(grid.is_labelled for grid in found):
        found = [
            grid for grid in found if grid.is_labelled or any(map(is_agency_symbol, grid.labels))
        ]
    symbols = [label for grid in found for label in grid.labels]
    scale = (
        None
        if scale is None or (isinstance(scale, str) and scale == "auto")
        else resolve_scale(scale, symbols)
    )
    chosen = _choose([part for grid in found for part in unstacked(grid, scale)], table, notes)
    numbers = labelled_numbers(chosen, scale, notes)
    sizes = numbers.loc[:, numbers.columns == SIZE]
    numbers = numbers.loc[:, numbers.columns != SIZE]
    for axis, labels in (("row", numbers.index), ("column", numbers.columns)):
        if repeats := [label for label in labels[labels.duplicated()] if label not in ("D", "NR")]:
            raise ValueError(
                f"two {axis}s are named {repeats[0]!r}. Keep one table, or rename one."
            )
    if not numbers.drop(index=["D", "NR"], errors="ignore").to_numpy().any():
        raise ValueError(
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
    return _in_units(numbers, issuers, percent, notes).rename_axis(index="from", columns="to")


def _choose(tables: list[Table], choice: Any, notes: Notes) -> Table:
    if not tables:
        raise ValueError("no table of numbers was found. Rating histories are read by read_panel.")
    names = [
        f"{i} at line {candidate.lines[0]}" + f" ({candidate.title:.40})" * bool(candidate.title)
        for i, candidate in enumerate(tables)
    ]
    if choice is None:
        if len(tables) > 1:
            notes.add(
                f"There are {len(tables)} tables, and the first was read. table= picks from "
                f"{listing(names)}."
            )
        return tables[0]
    matches = [
        candidate
        for i, candidate in enumerate(tables)
        if (choice.lower() in candidate.title.lower() if isinstance(choice, str) else choice == i)
    ]
    if len(matches) != 1:
        raise ValueError(f"table={choice!r} must pick one of {listing(names, 20)}.")
    return matches[0]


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
