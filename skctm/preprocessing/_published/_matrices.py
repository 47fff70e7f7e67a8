"""Reading a published table: its labels, and whether it holds probabilities, percent or counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, check_amounts, check_number, listing, warn
from skctm.matrix import as_numbers, refuse_cells, rounding_slack
from skctm.preprocessing._counts import Observations
from skctm.preprocessing._links import Cells
from skctm.preprocessing._published._table_scale import listed_scale, own_scale
from skctm.preprocessing._scheme import ObservationScheme
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, ScaleLike, key_of, resolve_scale, states_of

# What `read_matrix` notes on a table: that it holds counts, or the issuers behind its rates.
KIND_KEY, SIZES_KEY = "skctm.kind", "skctm.n_obs"
# A table without an NR column may lose this much of each row to withdrawals. More is a mistake.
_MOST_WITHDRAWN = 0.25


@dataclass(frozen=True)
class Published:
    """A table on a scale: a row for each state; a column for each state, then withdrawals."""

    scale: RatingScale
    values: FloatArray
    kind: str
    sized: bool
    """Whether the values are numbers of issuers, rather than shares of a row."""


def read_published(P: Any, scale: ScaleLike = "auto", n_obs: Any = None) -> Published:
    """Check a table, and pool its rows and columns into the states of a scale."""
    values = as_numbers(P, "P")
    refuse_cells(P, values < -1e-12, "P", "is negative. Give probabilities, percentages or counts")
    values = values.clip(0.0)
    rows, columns = _labels(P, values, scale)
    if isinstance(scale, str) and scale == "auto":
        scale = own_scale(rows, columns, values)
    elif not isinstance(scale, str | RatingScale):
        scale = listed_scale(scale, rows, columns)
    scale = resolve_scale(scale, [*rows, *columns])
    origin, target = _codes(rows, scale, "row"), _codes(columns, scale, "column")

    states = states_of(scale)
    rated = states.can_leave(origin)
    if looks_transposed(values):
        raise ValueError(
            "The columns of P sum to 1 or 100 and its rows do not, so it looks transposed. "
            "Rows must be the starting ratings: pass P.T."
        )
    _check_shape(rows, origin, columns, target, values, scale)
    cured = values[states.is_default(origin)][:, states.is_rating(target)]
    if cured.any() and not scale.cures:
        warn(
            "P has moves out of default. Default absorbs here, so its row was left out. To keep "
            "them, pass scale=RatingScale([...], cures=True)."
        )
    if (left := states.is_exit(origin) & (values * (origin[:, None] != target)).any(axis=1)).any():
        raise ValueError(
            f"P has moves out of {rows[left.argmax()]!r}, but nobody leaves an exit. Mend the row, "
            "or make it a rating with scale=RatingScale([...])."
        )
    names = [row for row, kept in zip(rows, rated, strict=True) if kept]
    declared = P.attrs.get(KIND_KEY) if isinstance(P, pd.DataFrame) else None
    values, kind = _in_units(values[rated], names, (target == states.not_rated).any(), declared)
    if n_obs is None and isinstance(P, pd.DataFrame):
        n_obs = P.attrs.get(SIZES_KEY)
    if n_obs is not None:
        sizes = _row_sizes(n_obs, names, len(rows), rated, values.any(axis=1))
        values = shares(values) * sizes[:, None]

    pooled = np.zeros((states.n, states.n + 1))
    np.add.at(pooled, (origin[rated, None], np.append(target, states.not_rated)), values)
    return Published(scale, pooled, kind, kind == "counts" or n_obs is not None)


def matrix_counts(P: Any, scale: ScaleLike, horizon: float, n_obs: Any) -> Observations:
    """The counts that a table stands for. Without sizes, each row's known outcomes weigh 1."""
    horizon = check_number("horizon", horizon)
    table = read_published(P, scale, n_obs)
    values = table.values
    if not table.sized:
        known = values[:, :-1].sum(axis=1, keepdims=True)
        values = values / np.where(known > 0, known, 1.0)
    origin, target = np.nonzero(values)
    zeros = np.zeros(len(origin), dtype=np.int64)
    cells = Cells(origin, target, zeros + horizon, zeros, zeros, values[origin, target])
    source = f"a matrix of {table.kind}"
    return Observations(
        table.scale,
        ObservationScheme("snapshots", of_pairs=True),
        {"pairs": cells},
        source=source,
        is_matrix=True,
        sized=table.sized,
    )


def _labels(P: Any, values: FloatArray, scale: ScaleLike) -> tuple[list[Any], list[Any]]:
    """A table's own labels or, where it has none, those of the scale in order."""
    n_rows, n_columns = values.shape
    numbered = not isinstance(P, pd.DataFrame) or all(
        isinstance(axis, pd.RangeIndex) and axis.start == 0 for axis in P.axes
    )
    if not numbered:
        return P.index.tolist(), P.columns.tolist()
    if isinstance(scale, str) and scale == "auto":
        return list(range(n_rows)), list(range(n_columns))
    given = resolve_scale(scale)
    # The last state of a plain list may be default, and so have no row.
    fewest = len(given.ratings) - (given.default is None and not isinstance(scale, RatingScale))
    if n_rows not in (fewest, len(given.ratings), len(given)) or n_columns - len(given) not in (
        0,
        1,
    ):
        raise ValueError(
            f"P has {n_rows} rows and {n_columns} columns, but the scale has {len(given)} states. "
            "Give a row for each rating and a column for each state, default last."
        )
    return list(given.states[:n_rows]), list(states_of(given).labels[:n_columns])


def _codes(labels: list[Any], scale: RatingScale, axis: str) -> IntArray:
    codes = states_of(scale).codes(labels)
    keys = [key_of(label) for label in labels]
    for label, key, code in zip(labels, keys, codes.tolist(), strict=True):
        if code < 0:
            raise ValueError(
                f"P has the unknown {axis} {label!r}. {states_of(scale).suggest(label)}"
            )
        if keys.count(key) > 1:
            raise ValueError(f"P has several {axis}s named {label!r}. Keep one table.")
    return codes


def _check_shape(
    rows: list[Any],
    origin: IntArray,
    columns: list[Any],
    target: IntArray,
    values: FloatArray,
    scale: RatingScale,
) -> None:
    for has, lacks, labels, needed, present in [
        ("row", "column", rows, np.where(origin < len(scale), origin, -1), target),
        ("column", "row", columns, np.where(values.any(axis=0), target, -1), origin),
    ]:
        # Only ratings need a row.
        spared = [-1, *range(len(scale.ratings), len(scale) + 1 if lacks == "row" else 0)]
        known = {*present.tolist(), *spared}
        absent = [label for label, code in zip(labels, needed, strict=True) if code not in known]
        if absent:
            raise ValueError(
                f"P is not square: it has a {has} but no {lacks} for {listing(absent)}. Add the "
                f"{lacks}, with zeros if need be. Rows must be the starting ratings."
            )


def looks_transposed(values: FloatArray) -> bool:
    """Whether the columns sum to 1 or 100, and the rows do not."""
    for unit in (1.0, 100.0):
        by_row, by_column = (np.abs(values.sum(axis=axis) / unit - 1) for axis in (1, 0))
        slack = rounding_slack(values.T / unit)
        if len(by_column) > 1 and (by_column <= slack).all() and by_row.max() > slack.max():
            return True
    return False


def are_counts(values: FloatArray, has_withdrawn: bool) -> bool:
    """Whether these are whole numbers whose rows are not percentages, even less withdrawals."""
    sums = values.sum(axis=1)
    if not sums.any() or (values != values.round()).any() or set(sums) <= {0, 1}:
        return False
    filled = sums > 0
    misses = (sums[filled] / 100 - 1) / rounding_slack(values[filled] / 100)
    return bool(
        np.abs(misses).max() > 1
        and not _lost_withdrawals(sums[filled] / 100, misses, has_withdrawn)
    )


def _lost_withdrawals(sums: FloatArray, misses: FloatArray, has_withdrawn: bool) -> bool:
    """Whether most rows fall short of 1, as they do when only the NR column is left out."""
    plausible = misses.max() <= 1 and sums.min() >= 1 - _MOST_WITHDRAWN
    return bool(plausible and not has_withdrawn and (misses < -1).sum() > max(2, len(sums) / 2))


def _in_units(
    values: FloatArray, names: list[Any], has_withdrawn: bool, declared: str | None
) -> tuple[FloatArray, str]:
    """Counts as they are, or shares; a new last column holds what rows fall short by."""
    sums = values.sum(axis=1)
    filled = sums > 0
    if not filled.any():
        raise ValueError("P has no transitions at all: every rating's row is 0.")
    padded = np.column_stack([values, np.zeros(len(values))])
    whole = bool((values == values.round()).all())
    if (declared == "counts" and whole) or are_counts(values, has_withdrawn):
        return padded, "counts"

    unit, kind = (100.0, "percentages") if np.median(sums[filled]) > 2 else (1.0, "probabilities")
    slack = rounding_slack(values / unit)
    short, over = filled & (sums / unit < 1 - slack), sums / unit > 1 + slack
    if not (short | over).any():
        return padded / unit, kind
    if _lost_withdrawals(sums[filled] / unit, ((sums / unit - 1) / slack)[filled], has_withdrawn):
        padded[short, -1] = unit - sums[short]
        warn(
            f"The rows of P fall short of {unit:g} by up to {padded[:, -1].max():.3g}, and it has "
            f"no NR column. They were read as {kind}, and the shortfall as withdrawals."
            + (" If they are counts, pass n_obs=P.sum(axis=1)." if whole else "")
        )
        return padded / unit, kind
    row = int((short | over).argmax())
    raise ValueError(
        f"Row {names[row]} of P sums to {sums[row]:.6g}, not to {unit:g}. Mend the row, or add an "
        "NR column for withdrawals. For weighted counts, divide each row by its sum and pass the "
        "sums as n_obs."
    )


def _row_sizes(n_obs: Any, names: list[Any], n_rows: int, rated: Any, filled: Any) -> FloatArray:
    """The issuers in each rated row, from one number, a list in order, or labelled numbers."""
    if isinstance(n_obs, Mapping | pd.Series):
        given = {key_of(label): size for label, size in n_obs.items()}
        absent = [name for name in names if key_of(name) not in given]
        if absent:
            raise ValueError(f"n_obs has no entry for {listing(absent)}. Give one for each row.")
        n_obs = [given[key_of(name)] for name in names]
    sizes = check_amounts("n_obs", n_obs)
    if np.ndim(n_obs) == 0:
        sizes = sizes.repeat(len(names))
    elif len(sizes) == n_rows:
        sizes = sizes[rated]
    if len(sizes) != len(names):
        raise ValueError(f"n_obs has {len(sizes)} values for {len(names)} ratings. Give one each.")
    if not sizes[filled].any():
        raise ValueError("n_obs is 0 for every row, so there are no transitions at all.")
    return sizes
