"""Telling whether a table holds counts, percentages or fractions, and converting it.

Tables here are from × to, with "D" for default and "NR" for withdrawals. `issuers` is the number of
issuers that start in each row, where the file gives it.
"""

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, listing
from skctm.io._notes import Notes
from skctm.matrix import rounding_slack
from skctm.preprocessing import KIND_KEY, SIZES_KEY, are_counts

# Rows with sums in this range may be whole percentages: less withdrawals, or rounded up.
_LEAST_PERCENT_SUM = 70
_MOST_PERCENT_SUM = 103
_MOST_FRACTION_SUM = 2  # a median row that sums to more is in percent
# In a table that has a column of withdrawals, rows that sum to less than 1 are taken for mistakes
# if at most one row in this many does so.
_ROWS_PER_MISTAKE = 3
_FEWEST_DIGITS = 2  # a printed fraction is taken to have at least this many decimals
_MOST_DIGITS = 7
_RATE_NOISE = 1e-12  # what floating point may add to a rate
_COUNT_NOISE = 1e-9  # what floating point may add to a rate times the issuers
_EXACTLY_WHOLE = 1e-6  # a count that is no further from a whole number is that number
_HALF_AN_ISSUER = 0.5  # with such an error, any rate rounds to some count
_MOST_COUNT = 1e15  # not far above this, floats no longer hold every whole number


def in_units(
    numbers: pd.DataFrame,
    issuers: pd.Series | None,
    notes: Notes,
    *,
    in_percent: bool,
    like_counts: bool,
) -> pd.DataFrame:
    """Return a table as integer counts if it holds or implies them, and else as probabilities.

    Probabilities keep any `issuers` in `attrs[SIZES_KEY]`. `in_percent` says that the table shows a
    percent sign, and `like_counts` that at least half of the file's tables hold counts.
    """
    if issuers is None:
        if not in_percent and _are_counts(numbers, like_counts):
            return _as_counts(numbers)
        return _as_probabilities(numbers, notes)

    if not in_percent and _are_counts_of_issuers(numbers.to_numpy(), issuers):
        uncounted = issuers - numbers.to_numpy().sum(axis=1)
        return _as_counts(_with_shortfall(numbers, uncounted, "their issuers", notes))
    probabilities = _as_probabilities(numbers, notes)
    counts = _implied_counts(probabilities, issuers)
    if counts is not None:
        return _as_counts(counts)
    probabilities.attrs[SIZES_KEY] = issuers.to_dict()
    return probabilities


def _are_counts(numbers: pd.DataFrame, like_counts: bool) -> bool:
    """Whether a table without issuers holds counts. With `like_counts`, any whole numbers do."""
    if like_counts and not (numbers % 1).any(axis=None):
        return True
    without_default_row = numbers.to_numpy()[numbers.index != "D"]
    has_withdrawn = "NR" in numbers.columns
    return are_counts(without_default_row, has_withdrawn)


def _are_counts_of_issuers(values: FloatArray, issuers: pd.Series) -> bool:
    """Whether the values are whole numbers that count each row's issuers.

    They are if each row sums to its issuers. Rows may also sum to fewer, unless all the sums are
    near 100 or are 0, as those of percentages would be.
    """
    sums = values.sum(axis=1)
    are_whole = (values == values.round()).all()
    if not are_whole or not (sums <= issuers).all():
        return False
    if (sums == issuers).all():
        return True
    is_near_100 = (sums >= _LEAST_PERCENT_SUM) & (sums <= _MOST_PERCENT_SUM)
    could_be_percentages = (is_near_100 | (sums == 0)).all()
    return not could_be_percentages


def _as_probabilities(numbers: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Convert percentages or fractions to fractions, refusing a row whose sum is wrong.

    What a row lacks of 1, beyond rounding, is added to its withdrawals. An empty row stays empty.
    """
    sums = numbers.to_numpy().sum(axis=1)
    median_sum = np.median(sums[sums > 0])
    unit = 100.0 if median_sum > _MOST_FRACTION_SUM else 1.0
    # A default row may be typed as 1 among percentages.
    if "D" in numbers.index and numbers.loc["D"].sum() == 1:
        numbers.loc["D"] *= unit
    probabilities = numbers / unit

    shortfall = 1 - probabilities.sum(axis=1)
    slack = rounding_slack(probabilities.to_numpy())
    is_filled = shortfall < 1
    is_short = is_filled & (shortfall > slack)
    is_wrong = shortfall < -slack
    few_are_short = is_short.sum() <= is_filled.sum() / _ROWS_PER_MISTAKE
    if "NR" in numbers.columns and few_are_short:
        is_wrong |= is_short
    if is_wrong.any():
        label = is_wrong.idxmax()
        row_sum = unit * (1 - shortfall[label])
        raise ValueError(
            f"the row {label!r} sums to {row_sum:.6g}, not to {unit:g}. Mend it. Counts must be "
            "whole numbers, and a column of issuers needs that name."
        )
    return _with_shortfall(probabilities, shortfall.where(is_short, 0.0), "1", notes)


def _implied_counts(probabilities: pd.DataFrame, issuers: pd.Series) -> pd.DataFrame | None:
    """Recover the counts behind rounded rates, as rates times issuers, or return None.

    Each product must be whole but for the rates' rounding, and each row must sum to its issuers.
    """
    unrounded = probabilities.mul(issuers, axis=0)
    counts = unrounded.round()
    tolerance = _rounding_error(probabilities.to_numpy()) * issuers + _COUNT_NOISE
    # Rates that are too coarse to tell one count from the next must give whole numbers exactly.
    tolerance = tolerance.where(tolerance < _HALF_AN_ISSUER, _EXACTLY_WHOLE)
    errors = (unrounded - counts).abs()
    are_whole = errors.le(tolerance, axis=0).all(axis=None)
    if are_whole and (counts.sum(axis=1) == issuers).all():
        return counts
    return None


def _rounding_error(rates: FloatArray) -> float:
    """The largest rounding error of the printed rates: half a unit of their last digit."""
    return 0.5 * 10.0 ** -_printed_digits(rates)


def _printed_digits(rates: FloatArray) -> int:
    """Return the fewest decimals, within the limits, to which all the rates seem to be rounded."""
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        if np.abs(rates - rates.round(digits)).max() < _RATE_NOISE:
            return digits
    return _MOST_DIGITS


def _with_shortfall(
    numbers: pd.DataFrame, shortfall: pd.Series, total_name: str, notes: Notes
) -> pd.DataFrame:
    """Add each row's `shortfall` to its withdrawals, and note it as short of `total_name`."""
    if not shortfall.any():
        return numbers
    short_rows = shortfall.index[shortfall > 0]
    notes.add(
        f"The rows {listing(short_rows)} fall short of {total_name} by up to "
        f"{shortfall.max():.3g}, which was read as withdrawals."
    )
    withdrawals = numbers.get("NR", 0.0) + shortfall
    return numbers.assign(NR=withdrawals)


def _as_counts(numbers: pd.DataFrame) -> pd.DataFrame:
    """Cast a table to integers, and mark it as counts in its `attrs`."""
    if numbers.to_numpy().max() > _MOST_COUNT:
        raise ValueError("the numbers are too large to be counts of issuers. Check the table.")
    counts = numbers.astype(np.int64)
    counts.attrs[KIND_KEY] = "counts"
    return counts
