"""Recognising a publisher's loan tape by its records, since it has no header, and typing it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, is_filled, map_cells
from skctm.io._reading._dates import DateReader
from skctm.io._reading._names import is_named, plain_name
from skctm.io._reading._panels._tapes._fields import FANNIE_MAE, FREDDIE_MAC

# A spreadsheet drops leading zeros, so the patterns do without them.
_MONTH_YEAR = r"(0?[1-9]|1[0-2])(19|20)\d\d"
_YEAR_MONTH = r"(19|20)\d\d(0[1-9]|1[0-2])"
_MONTH_FIRST = re.compile(f"^(?={_MONTH_YEAR}$)(?P<month>.*)(?P<year>.{{4}})$")
_YEAR_FIRST = re.compile(f"^(?={_YEAR_MONTH}$)(?P<year>.{{4}})(?P<month>.*)$")
_EITHER_ORDER = re.compile(f"{_MONTH_YEAR}|{_YEAR_MONTH}")
_MONTHS_BEHIND = r"\d{1,3}|XX|RA?|"
_ZERO_BALANCE = r"\d{0,2}"
_COUNTS_OF_MONTHS = "loan age|remaining months.*"
_ESTIMATED_LTV = "estimated (loan to value|ltv).*|eltv"
_NO_ESTIMATE = "999"  # Freddie Mac's mark for it


class _Publisher(NamedTuple):
    """A publisher's layout.

    `fields` names the columns in order, `fewest_fields` is the least length of a record, and
    `patterns` has a regular expression that each of some fields must match.
    """

    fields: tuple[str, ...]
    fewest_fields: int
    patterns: dict[str, str]

    def wrote(self, record: Sequence[str]) -> bool:
        """Whether a row is one of this layout's records."""
        if len(record) < self.fewest_fields:
            return False
        cells = dict(zip(self.fields, record, strict=False))
        return all(re.fullmatch(pattern, cells[name]) for name, pattern in self.patterns.items())


# A workbook loses the empty fields at the end, so the fewest reach to the last that is always full.
_PUBLISHERS = (
    _Publisher(
        fields=FANNIE_MAE,
        fewest_fields=FANNIE_MAE.index("Relocation Mortgage Indicator") + 1,
        patterns={
            "Loan Identifier": r"\d{7,12}",
            "Monthly Reporting Period": _MONTH_YEAR,
            "Current Loan Delinquency Status": _MONTHS_BEHIND,
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
    _Publisher(
        fields=FREDDIE_MAC,
        fewest_fields=FREDDIE_MAC.index("Current Non-Interest Bearing UPB") + 1,
        patterns={
            "Loan Sequence Number": r"[FA]\d{2,3}Q[1-4]\d{6,7}",
            "Monthly Reporting Period": _YEAR_MONTH,
            "Current Loan Delinquency Status": _MONTHS_BEHIND,
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
)


def field_names(record: Sequence[str]) -> tuple[str, ...]:
    """Return the field names of the published layout that a row fits, or () if it fits none."""
    for publisher in _PUBLISHERS:
        if publisher.wrote(record):
            return publisher.fields
    return ()


def with_tape_types(table: pd.DataFrame) -> pd.DataFrame:
    """Prepare a tape's extra columns for typing.

    Counts of months lose their leading zeros, 999 for no estimated loan to value becomes empty, and
    date columns that hold months become dates.
    """
    # A header may have lost the signs in some of the publisher's names.
    spellings = {plain_name(name): name for name in FANNIE_MAE if not name.isascii()}
    table = table.rename(columns=lambda name: spellings.get(plain_name(name), name))
    columns = {}
    for name, column in table.items():
        is_other_date = name != "date" and "date" in plain_name(name).split()
        if is_named(name, _COUNTS_OF_MONTHS) and column.dtype.kind not in "iuf":
            columns[name] = map_cells(column, _without_leading_zeros)
        elif is_named(name, _ESTIMATED_LTV):
            columns[name] = map_cells(column, lambda text: "" if text == _NO_ESTIMATE else text)
        elif is_other_date and _holds_months(column):
            columns[name] = DateReader(None, None, Notes()).read(as_periods(column))
    return table.assign(**columns)


def _without_leading_zeros(text: str) -> str:
    """Strip a count's leading zeros, with which it would be taken for a code."""
    return re.sub(r"^0+(?=\d)", "", text)


def _holds_months(column: pd.Series) -> bool:
    """Whether a column has filled cells, and all of them are months."""
    is_month = cells_that(column, _EITHER_ORDER.fullmatch)
    return bool(is_month.any() and (is_month == is_filled(column)).all())


def as_periods(column: pd.Series) -> pd.Series:
    """Rewrite months such as 032019 or 201903 as 2019-03, which can be read in only one way."""
    return map_cells(column, _as_period)


def _as_period(text: str) -> str:
    for order in (_MONTH_FIRST, _YEAR_FIRST):
        text = order.sub(r"\g<year>-\g<month>", text)
    return text
