"""Recognising months, quarters and fiscal years that are ambiguous in a single cell.

20194 could be a serial date, but a column in which every cell has that form holds quarters.
"""

import re

from skctm.io._notes import Notes

_YEAR = r"((?:19[5-9]|20\d)\d)"
_MONTH = "(0?[1-9]|1[0-2])"
_MONTH_AND_YEAR = _MONTH + _YEAR  # 122019
_YEAR_AND_QUARTER = f"{_YEAR}([1-4])"  # 20194
_YEAR_AND_PADDED_QUARTER = f"{_YEAR}0([1-4])"  # 201904, which may also be April
_MONTH_POINT_YEAR = rf"{_MONTH}\.{_YEAR}"  # 12.2019
_YEAR_POINT_MONTH = rf"{_YEAR}\.(0[1-9]|1[0-2])"  # 2019.12
_TWO_YEARS = rf"{_YEAR}[/-](\d\d|\d{{4}})"  # 2019/20
_NAMES_A_QUARTER = re.compile("(?i)quarter|qtr")


def with_periods_spelled_out(texts: list[str], name: str, notes: Notes) -> list[str]:
    """Rewrite a column's texts in a form that `read_date` knows, if all are one kind of period.

    For example, 122019 becomes 2019-12, 20194 becomes 2019Q4, and 2019/20 becomes 2020. Otherwise
    the texts are returned unchanged. `name` is the column's name, which may say that it holds
    quarters.
    """
    dates = [text for text in texts if text[:1].isdigit()]
    if not dates:
        return texts

    if _all_match(_MONTH_AND_YEAR, dates) and not _could_be_serials(dates):
        return _rewritten(texts, _MONTH_AND_YEAR, r"\2-\1")

    if _all_match(_YEAR_AND_QUARTER, dates):  # as Excel serials these would be days in the 1950s
        if not _NAMES_A_QUARTER.search(name):
            notes.add(f"Numbers such as {dates[0]} in {name!r} were read as a year and a quarter.")
        return _rewritten(texts, _YEAR_AND_QUARTER, r"\1Q\2")

    if _all_match(_YEAR_AND_PADDED_QUARTER, dates):
        if _NAMES_A_QUARTER.search(name):
            return _rewritten(texts, _YEAR_AND_PADDED_QUARTER, r"\1Q\2")
        _refuse_month_or_quarter(dates)

    if _all_match(_MONTH_POINT_YEAR, dates) or _all_match(_YEAR_POINT_MONTH, dates):
        return [text.replace(".", "-") for text in texts]

    if _are_fiscal_years(dates):
        notes.add(f"Fiscal years such as {dates[0]!r} were dated at the end of their second year.")
        return [str(_second_year(text)) if text in dates else text for text in texts]
    return texts


def _all_match(pattern: str, dates: list[str]) -> bool:
    return all(re.fullmatch(pattern, date) for date in dates)


def _rewritten(texts: list[str], pattern: str, replacement: str) -> list[str]:
    return [re.sub(f"^{pattern}$", replacement, text) for text in texts]


def _could_be_serials(dates: list[str]) -> bool:
    """Whether numbers such as 42019 (April 2019) could instead be Excel's serial dates.

    They could if all have five digits and share the first. With different first digits, they would
    be serial dates some 27 years apart.
    """
    months = {date[: -len("YYYY")] for date in dates}
    return len(months) == 1 and len(months.pop()) < len("MM")


def _refuse_month_or_quarter(dates: list[str]) -> None:
    """Refuse dates that all end in 01 to 04, if they cover several years and several endings.

    They could be quarters just as well as months.
    """
    years = {date[:4] for date in dates}
    periods = {date[4:] for date in dates}
    if len(years) > 1 and len(periods) > 1:
        raise ValueError(
            f"{dates[0]!r} could be a month or a quarter. Name the column quarter, or pass "
            'date_format="%Y%m".'
        )


def _are_fiscal_years(dates: list[str]) -> bool:
    """Whether every date names two consecutive years, as 2019/20 does.

    A single date is not enough, since 2011-12 may be a month.
    """
    if len(dates) == 1 or not _all_match(_TWO_YEARS, dates):
        return False
    return all(_second_year(date) % 100 == int(date[-2:]) for date in dates)


def _second_year(fiscal_year: str) -> int:
    return int(fiscal_year[:4]) + 1
