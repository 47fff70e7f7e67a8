"""Telling from a table's sums whether it holds probabilities, percentages or counts."""

import numpy as np

from skctm._utils import FloatArray, Label, warn
from skctm.matrix import rounding_slack

# A table without an NR column may lose this much of each row to withdrawals. More is a mistake.
_MOST_WITHDRAWN = 0.25
_FEW_SHORT_ROWS = 2  # so few rows that fall short may be mistyped, however small the table
_LARGEST_PROBABILITY_SUM = 2  # rows whose median sum is above this are read as percentages


def looks_transposed(values: FloatArray) -> bool:
    """Whether the columns sum to 1 or 100, and the rows do not."""
    for unit in (1.0, 100.0):
        row_errors = np.abs(values.sum(axis=1) / unit - 1)
        column_errors = np.abs(values.sum(axis=0) / unit - 1)
        slack = rounding_slack(values.T / unit)
        columns_add_up = len(column_errors) > 1 and (column_errors <= slack).all()
        if columns_add_up and row_errors.max() > slack.max():
            return True
    return False


def are_counts(values: FloatArray, has_withdrawn: bool) -> bool:
    """Whether a table's values look like counts of issuers.

    They must be whole numbers, and read neither as probabilities nor as percentages, even ones
    whose NR column was left out. `has_withdrawn` says whether the table has an NR column.
    """
    sums = values.sum(axis=1)
    if not sums.any() or not _are_whole(values):
        return False
    if set(sums) <= {0, 1}:  # probabilities that are all 0 or 1
        return False
    is_filled = sums > 0
    sums_as_shares = sums[is_filled] / 100
    errors = (sums_as_shares - 1) / rounding_slack(values[is_filled] / 100)
    some_row_misses_100 = np.abs(errors).max() > 1
    return bool(
        some_row_misses_100 and not _lost_withdrawals(sums_as_shares, errors, has_withdrawn)
    )


def _are_whole(values: FloatArray) -> bool:
    return bool((values == values.round()).all())


def _lost_withdrawals(sums: FloatArray, errors: FloatArray, has_withdrawn: bool) -> bool:
    """Whether most rows fall short of 1, as they do when only the NR column is left out.

    `errors` is each sum less 1, as a multiple of what rounding can explain.

    `has_withdrawn` says that the table has an NR column, in which case the answer is False.
    """
    if has_withdrawn:
        return False
    none_is_over = errors.max() <= 1
    none_is_far_short = sums.min() >= 1 - _MOST_WITHDRAWN
    n_short = (errors < -1).sum()
    most_are_short = n_short > max(_FEW_SHORT_ROWS, len(sums) / 2)
    return bool(none_is_over and none_is_far_short and most_are_short)


def in_units(
    values: FloatArray, labels: list[Label], has_withdrawn: bool, declared_kind: str | None
) -> tuple[FloatArray, str]:
    """Work out what a table holds, and convert percentages to probabilities.

    Return the values, and their original kind: "counts", "percentages" or "probabilities". The
    values gain a last column, which is 0 unless rows fall short of their total for lack of an NR
    column, when it holds the shortfall. Any other wrong sum is refused, naming the row by `labels`.
    A `declared_kind` of "counts" is believed if the values are whole.
    """
    sums = values.sum(axis=1)
    is_filled = sums > 0
    if not is_filled.any():
        raise ValueError("P has no transitions at all: every rating's row is 0.")
    padded = np.column_stack([values, np.zeros(len(values))])
    are_whole = _are_whole(values)
    if (declared_kind == "counts" and are_whole) or are_counts(values, has_withdrawn):
        return padded, "counts"

    are_percentages = np.median(sums[is_filled]) > _LARGEST_PROBABILITY_SUM
    unit = 100.0 if are_percentages else 1.0
    kind = "percentages" if are_percentages else "probabilities"
    sums_as_shares = sums / unit
    slack = rounding_slack(values / unit)
    is_short = is_filled & (sums_as_shares < 1 - slack)
    is_off = is_short | (sums_as_shares > 1 + slack)
    if not is_off.any():
        return padded / unit, kind

    errors = (sums_as_shares - 1) / slack
    if not _lost_withdrawals(sums_as_shares[is_filled], errors[is_filled], has_withdrawn):
        row = int(is_off.argmax())
        raise ValueError(
            f"Row {labels[row]} of P sums to {sums[row]:.6g}, not to {unit:g}. Mend the row, or "
            "add an NR column for withdrawals. For weighted counts, divide each row by its sum and "
            "pass the sums as n_obs."
        )
    padded[is_short, -1] = unit - sums[is_short]
    message = (
        f"The rows of P fall short of {unit:g} by up to {padded[:, -1].max():.3g}, and it has "
        f"no NR column. They were read as {kind}, and the shortfall as withdrawals."
    )
    if are_whole:
        message += " If they are counts, pass n_obs=P.sum(axis=1)."
    warn(message)
    return padded / unit, kind
