"""Reading numbers with a decimal point or comma, grouped digits, or a percent sign."""

import re
import unicodedata
from collections.abc import Iterable

from skctm.scale import MISSING_KEYS, key_of

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(E[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")


def _bare(text: str) -> str:
    return re.sub(
        "['\u2019%]",
        "",
        re.sub(r"\s+", "", unicodedata.normalize("NFKC", text)).replace("\u2212", "-").upper(),
    )


def is_blank(text: str) -> bool:
    """Whether a cell is empty, a dash, or says that there is no value."""
    return key_of(text).strip("-.%") == "" or key_of(text) in MISSING_KEYS


def is_number(text: str) -> bool:
    """Whether a cell is a number in some convention."""
    return len(text) < 60 and bool(_NUMBER.fullmatch(_bare(text)))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that the cells show, or None if every mark could group thousands."""
    for text in map(_bare, texts):
        marks = re.findall("[.,]", text)
        if (
            marks
            and _NUMBER.fullmatch(text)
            and (len(set(marks)) > 1 or not _GROUPED.fullmatch(text))
        ):
            return str(marks[-1])
    return None


def to_number(text: str, mark: str | None) -> float:
    """A cell's value, whatever its percent sign; NaN if it does not follow the convention."""
    whole, point, fraction = _bare(text).partition(mark) if mark else (_bare(text), "", "")
    if not is_number(text):
        return float("nan")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    if re.search("[.,]", whole + fraction):
        return float("nan")
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        return float("nan")
