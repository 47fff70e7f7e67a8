"""Telling a publisher's tape by its records, which come without a header."""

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
_MONTHS_BEHIND = r"\d{1,3}|XX|RA?|"
_ZERO_BALANCE = r"\d{0,2}"
_COUNTS_OF_MONTHS = "loan age|remaining months.*"
_ESTIMATED_LTV = "estimated (loan to value|ltv).*|eltv"
_NO_ESTIMATE = "999"  # Freddie Mac's mark for it


class _Publisher(NamedTuple):
    """A layout, the fewest fields of any edition, and what some fields of each record match."""

    fields: tuple[str, ...]
    fewest_fields: int
    patterns: dict[str, str]

    def wrote(self, record: Sequence[str]) -> bool:
        """Whether a row is one of this layout's records."""
        cells = dict(zip(self.fields, record, strict=False))
        return len(record) >= self.fewest_fields and all(
            re.fullmatch(pattern, cells[name]) for name, pattern in self.patterns.items()
        )


# A workbook loses the empty fields at the end, so the fewest reach to the last that is always full.
_PUBLISHERS = (
    _Publisher(
        FANNIE_MAE,
        FANNIE_MAE.index("Relocation Mortgage Indicator") + 1,
        {
            "Loan Identifier": r"\d{7,12}",
            "Monthly Reporting Period": _MONTH_YEAR,
            "Current Loan Delinquency Status": _MONTHS_BEHIND,
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
    _Publisher(
        FREDDIE_MAC,
        FREDDIE_MAC.index("Current Non-Interest Bearing UPB") + 1,
        {
            "Loan Sequence Number": r"[FA]\d{2,3}Q[1-4]\d{6,7}",
            "Monthly Reporting Period": _YEAR_MONTH,
            "Current Loan Delinquency Status": _MONTHS_BEHIND,
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
)


def field_names(record: Sequence[str]) -> tuple[str, ...]:
    """The names of a record's fields, if it is of a published layout. Later ones have none."""
    return next((publisher.fields for publisher in _PUBLISHERS if publisher.wrote(record)), ())


def with_tape_types(table: pd.DataFrame) -> pd.DataFrame:
    """A tape's other columns, ready to be read as the dates and numbers that they are."""
    spellings = {plain_name(name): name for name in FANNIE_MAE if not name.isascii()}
    table = table.rename(columns=lambda name: spellings.get(plain_name(name), name))
    columns = {}
    for name, column in table.items():
        if is_named(name, _COUNTS_OF_MONTHS) and column.dtype.kind not in "iuf":
            columns[name] = map_cells(column, lambda text: re.sub(r"^0+(?=\d)", "", text))
        elif is_named(name, _ESTIMATED_LTV):
            columns[name] = map_cells(column, lambda text: "" if text == _NO_ESTIMATE else text)
        elif "date" in plain_name(name).split() and name != "date" and _holds_months(column):
            columns[name] = DateReader(None, None, Notes()).read(as_periods(column))
    return table.assign(**columns)


def _holds_months(column: pd.Series) -> bool:
    is_month = cells_that(column, re.compile(f"{_MONTH_YEAR}|{_YEAR_MONTH}").fullmatch)
    return bool(is_month.any() and (is_month == is_filled(column)).all())


def as_periods(column: pd.Series) -> pd.Series:
    """Months of either order as year and month, which can be read in only one way."""
    month_first = re.compile(f"^(?={_MONTH_YEAR}$)(?P<month>.*)(?P<year>.{{4}})$")
    year_first = re.compile(f"^(?={_YEAR_MONTH}$)(?P<year>.{{4}})(?P<month>.*)$")
    form = r"\g<year>-\g<month>"
    return map_cells(column, lambda text: year_first.sub(form, month_first.sub(form, text)))
