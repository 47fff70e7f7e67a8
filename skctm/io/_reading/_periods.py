"""Months, quarters and fiscal years that only a whole column shows to be such."""

import re

from skctm.io._notes import Notes


def with_periods_spelled_out(texts: list[str], name: str, notes: Notes) -> list[str]:
    """Spell out the periods that only the whole column shows to be periods."""
    filled = [text for text in texts if text[:1].isdigit()]

    def all_match(pattern: str) -> bool:
        return bool(filled) and all(re.fullmatch(pattern, text) for text in filled)

    def rewritten(pattern: str, form: str) -> list[str]:
        return [re.sub(f"^{pattern}$", form, text) for text in texts]

    year, month = r"((?:19[5-9]|20\d)\d)", "(0?[1-9]|1[0-2])"
    if all_match(month + year):
        months = {text[:-4] for text in filled}
        # Without its zero, one month alone could be Excel's serial dates. Two are 27 years apart.
        if len(months) > 1 or len(months.pop()) == len("MM"):
            return rewritten(month + year, r"\2-\1")
    if all_match(f"{year}([1-4])"):  # as Excel serials these would be days in the 1950s
        if not re.search("(?i)quarter|qtr", name):
            notes.add(f"Numbers such as {filled[0]} in {name!r} were read as a year and a quarter.")
        return rewritten(f"{year}([1-4])", r"\1Q\2")
    if all_match(quarters := f"{year}0([1-4])"):
        if re.search("(?i)quarter|qtr", name):
            return rewritten(quarters, r"\1Q\2")
        if len({text[:4] for text in filled}) > 1 < len({text[4:] for text in filled}):
            raise ValueError(
                f"{filled[0]!r} could be a month or a quarter. Name the column quarter, or pass "
                'date_format="%Y%m".'
            )
    if all_match(rf"{month}\.{year}") or all_match(rf"{year}\.(0[1-9]|1[0-2])"):
        return [text.replace(".", "-") for text in texts]
    fiscal = all_match(rf"{year}[/-](\d\d|\d{{4}})") and all(
        (int(text[:4]) + 1 - int(text[5:])) % 100 == 0 for text in filled
    )
    if fiscal and len(filled) > 1:
        notes.add(f"Fiscal years such as {filled[0]!r} were dated at the end of their second year.")
        return [str(int(text[:4]) + 1) if text in filled else text for text in texts]
    return texts
