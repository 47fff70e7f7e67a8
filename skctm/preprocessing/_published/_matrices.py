"""Reading a published table: checking its labels and shape, and putting it on a scale."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    ByLabel,
    FloatArray,
    IntArray,
    Label,
    MatrixLike,
    check_amounts,
    check_number,
    is_auto,
    listing,
    warn,
)
from skctm.matrix import as_numbers, refuse_cells
from skctm.preprocessing._counts import Observations
from skctm.preprocessing._links import Cells
from skctm.preprocessing._published._table_scale import listed_scale, own_scale
from skctm.preprocessing._published._units import in_units, looks_transposed
from skctm.preprocessing._scheme import ObservationScheme
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, ScaleLike, States, key_of, resolve_scale, states_of

# What `read_matrix` notes on a table: that it holds counts, or the issuers behind its rates.
KIND_KEY = "skctm.kind"
SIZES_KEY = "skctm.n_obs"
_ROUNDING_ERROR = 1e-12  # a computed cell may be this far below 0


@dataclass(frozen=True)
class Published:
    """A published table that has been put on a scale.

    `values` has a row for each state, and a column for each state and then one for withdrawals.
    `kind` says what the table held: "counts", "percentages" or "probabilities".
    """

    scale: RatingScale
    values: FloatArray
    kind: str
    sized: bool
    """Whether the values are numbers of issuers, rather than shares of a row."""


class _Axis(NamedTuple):
    """The labels of a table's rows or of its columns, and each label's code on the scale."""

    labels: list[Label]
    codes: IntArray


def read_published(
    P: MatrixLike, scale: ScaleLike = "auto", n_obs: ByLabel | None = None
) -> Published:
    """Check a table, and pool its rows and columns into the states of a scale.

    Rows of absorbing states are left out. `n_obs` gives the issuers in each row; it defaults to any
    sizes that `read_matrix` noted on the table.
    """
    values = as_numbers(P, "P")
    is_negative = values < -_ROUNDING_ERROR
    refuse_cells(P, is_negative, "P", "is negative. Give probabilities, percentages or counts")
    values = values.clip(0.0)

    row_labels, column_labels = _labels(P, values, scale)
    scale = _scale_of_table(scale, row_labels, column_labels, values)
    states = states_of(scale)
    rows = _read_axis(row_labels, scale, "row")
    columns = _read_axis(column_labels, scale, "column")
    if looks_transposed(values):
        raise ValueError(
            "The columns of P sum to 1 or 100 and its rows do not, so it looks transposed. "
            "Rows must be the starting ratings: pass P.T."
        )
    _check_square(rows, columns, values, states)
    _check_absorbing_rows(rows, columns, values, states)

    notes = P.attrs if isinstance(P, pd.DataFrame) else {}
    is_rated = states.can_leave(rows.codes)
    rated_labels = list(compress(rows.labels, is_rated))
    has_withdrawn = bool((columns.codes == states.not_rated).any())
    values, kind = in_units(values[is_rated], rated_labels, has_withdrawn, notes.get(KIND_KEY))
    if n_obs is None:
        n_obs = notes.get(SIZES_KEY)
    if n_obs is not None:
        is_filled = np.asarray(values.any(axis=1))
        sizes = _row_sizes(n_obs, rated_labels, is_rated, is_filled)
        values = shares(values) * sizes[:, None]

    origin = rows.codes[is_rated]
    target = np.append(columns.codes, states.not_rated)  # the last column is the rows' shortfall
    pooled = np.zeros((states.n, states.n + 1))
    np.add.at(pooled, (origin[:, None], target), values)
    return Published(scale, pooled, kind, sized=kind == "counts" or n_obs is not None)


def matrix_counts(
    P: MatrixLike, scale: ScaleLike, horizon: float, n_obs: ByLabel | None
) -> Observations:
    """Turn a published table into observed pairs that each last `horizon` years.

    If the numbers of issuers are unknown, each row is scaled so that its outcomes other than
    withdrawal sum to 1.
    """
    horizon = check_number("horizon", horizon)
    table = read_published(P, scale, n_obs)
    values = table.values
    if not table.sized:
        known = values[:, :-1].sum(axis=1, keepdims=True)
        values = values / np.where(known > 0, known, 1.0)
    origin, target = np.nonzero(values)
    years = np.full(len(origin), horizon)
    zeros = np.zeros(len(origin), dtype=np.int64)  # a table is one period and one group
    cells = Cells(origin, target, years, zeros, zeros, values[origin, target])
    return Observations(
        table.scale,
        ObservationScheme("snapshots", of_pairs=True),
        {"pairs": cells},
        source=f"a matrix of {table.kind}",
        is_matrix=True,
        sized=table.sized,
    )


def _labels(P: MatrixLike, values: FloatArray, scale: ScaleLike) -> tuple[list[Label], list[Label]]:
    """Return the row labels and the column labels of `P`.

    A table without labels takes those of the scale in order or, if the scale is "auto", 0, 1, 2...
    """
    if isinstance(P, pd.DataFrame) and _has_labels(P):
        return P.index.tolist(), P.columns.tolist()
    n_rows, n_columns = values.shape
    if is_auto(scale):
        return list(range(n_rows)), list(range(n_columns))

    resolved = resolve_scale(scale)
    n_states = len(resolved)
    n_ratings = len(resolved.ratings)
    row_counts = {n_ratings, n_states}
    if resolved.default is None and not isinstance(scale, RatingScale):
        # The last state of a plain list may be default, and so have no row.
        row_counts.add(n_ratings - 1)
    column_counts = {n_states, n_states + 1}  # without withdrawals, and with them
    if n_rows not in row_counts or n_columns not in column_counts:
        raise ValueError(
            f"P has {n_rows} rows and {n_columns} columns, but the scale has {n_states} states. "
            "Give a row for each rating and a column for each state, default last."
        )
    return list(resolved.states[:n_rows]), list(states_of(resolved).labels[:n_columns])


def _has_labels(table: pd.DataFrame) -> bool:
    """Whether the rows or the columns have other labels than pandas' own 0, 1, 2."""
    return not all(isinstance(axis, pd.RangeIndex) and axis.start == 0 for axis in table.axes)


def _scale_of_table(
    scale: ScaleLike, rows: list[Label], columns: list[Label], values: FloatArray
) -> RatingScale:
    """Resolve the `scale` argument for a table with these row and column labels."""
    if is_auto(scale):
        return own_scale(rows, columns, values)
    if isinstance(scale, str | RatingScale):
        return resolve_scale(scale, [*rows, *columns])
    return listed_scale(scale, rows, columns)


def _read_axis(labels: list[Label], scale: RatingScale, axis: str) -> _Axis:
    """Code the labels of the rows or columns, refusing any that is unknown or repeated."""
    states = states_of(scale)
    codes = states.codes(labels)
    keys = [key_of(label) for label in labels]
    for label, key, code in zip(labels, keys, codes.tolist(), strict=True):
        if code < 0:
            raise ValueError(f"P has the unknown {axis} {label!r}. {states.suggest(label)}")
        if keys.count(key) > 1:
            raise ValueError(f"P has several {axis}s named {label!r}. Keep one table.")
    return _Axis(labels, codes)


def _check_square(rows: _Axis, columns: _Axis, values: FloatArray, states: States) -> None:
    """Refuse a state with a row but no column, or a rating that is reached but has no row."""
    lacks_column = states.is_state(rows.codes) & ~np.isin(rows.codes, columns.codes)
    if lacks_column.any():
        raise _not_square(compress(rows.labels, lacks_column), has="row", lacks="column")
    needs_row = states.is_rating(columns.codes) & values.any(axis=0)
    lacks_row = needs_row & ~np.isin(columns.codes, rows.codes)
    if lacks_row.any():
        raise _not_square(compress(columns.labels, lacks_row), has="column", lacks="row")


def _not_square(labels: Iterable[Label], *, has: str, lacks: str) -> ValueError:
    return ValueError(
        f"P is not square: it has a {has} but no {lacks} for {listing(labels)}. Add the "
        f"{lacks}, with zeros if need be. Rows must be the starting ratings."
    )


def _check_absorbing_rows(rows: _Axis, columns: _Axis, values: FloatArray, states: States) -> None:
    """Warn of moves out of a default that absorbs, and refuse moves out of an exit."""
    from_default = values[states.is_default(rows.codes)]
    cures = from_default[:, states.is_rating(columns.codes)]
    if cures.any() and not states.cures:
        warn(
            "P has moves out of default. Default absorbs here, so its row was left out. To keep "
            "them, pass scale=RatingScale([...], cures=True)."
        )
    is_move = rows.codes[:, None] != columns.codes
    has_moves = (values * is_move).any(axis=1)
    leaves_exit = states.is_exit(rows.codes) & has_moves
    if leaves_exit.any():
        label = rows.labels[leaves_exit.argmax()]
        raise ValueError(
            f"P has moves out of {label!r}, but nobody leaves an exit. Mend the row, "
            "or make it a rating with scale=RatingScale([...])."
        )


def _row_sizes(
    n_obs: ByLabel, labels: list[Label], is_rated: BoolArray, is_filled: BoolArray
) -> FloatArray:
    """Return the issuers in each rated row, from one number, a list in order or labelled numbers.

    `is_rated` marks the rated rows among all the table's rows. `labels` and `is_filled` (whether a
    row has a cell above 0) cover only the rated rows.
    """
    if isinstance(n_obs, Mapping | pd.Series):
        size_of = {key_of(label): size for label, size in n_obs.items()}
        absent = [label for label in labels if key_of(label) not in size_of]
        if absent:
            raise ValueError(f"n_obs has no entry for {listing(absent)}. Give one for each row.")
        n_obs = [size_of[key_of(label)] for label in labels]
    sizes = check_amounts("n_obs", n_obs)
    if np.ndim(n_obs) == 0:
        sizes = sizes.repeat(len(labels))
    elif len(sizes) == len(is_rated):
        sizes = sizes[is_rated]
    if len(sizes) != len(labels):
        raise ValueError(f"n_obs has {len(sizes)} values for {len(labels)} ratings. Give one each.")
    if not sizes[is_filled].any():
        raise ValueError("n_obs is 0 for every row, so there are no transitions at all.")
    return sizes
