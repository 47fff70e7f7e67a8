"""One spelling for each outlook."""

import re

from skctm.io._reading._cells import is_error
from skctm.scale import MISSING_KEYS, is_agency_symbol, key_of

LONGEST_RATING_CELL = 80  # characters. Longer text is a remark, and slow to search
# What may stand between a rating and its outlook.
_JOINT = re.compile(r" ?[(\[/;,:]+ ?| - | ")
_DIRECTIONS = {
    "negative": r"neg(ative)?|down(grade)?|dng",
    "positive": r"pos(itive)?|up(grade)?|upg",
    "stable": r"sta(ble)?|stb",
    "developing": r"dev(eloping)?|evo(lving)?|uncertain|unc",
}
_WATCH = r"(credit|rating)?watch|review|rur|cw|rw|ur"
_FILLERS = r"outlook|trend|credit|ratings?|on|under|for|possible|with|implications?|direction"
_SHORT = {"rwn": "rw neg", "rwp": "rw pos", "rwe": "rw dev", "*-": "cw neg", "*+": "cw pos"}


def tidy_outlook(text: str) -> str | None:
    """Return "negative", "positive", "stable" or "developing", with " watch" for a review.

    A review with no direction is "watch". A missing value, a spreadsheet's error or a rating alone
    gives None. Anything else keeps its words, in lower case.
    """
    if key_of(text) in MISSING_KEYS or is_error(text):
        return None
    if is_agency_symbol(text):  # a rating alone, in a column that gives both
        watch_mark = text[-2:]
        return tidy_outlook(watch_mark) if watch_mark in _SHORT else None
    rating, outlook = split_outlook(text)
    last_word = rating.rpartition(" ")[2]  # an agency's name may come first
    return outlook if is_agency_symbol(last_word) else _spelled(text)


def split_outlook(text: str) -> tuple[str, str | None]:
    """Split a cell such as "BB (Stable)" or "A-/Watch Neg" into the rating and the outlook.

    If the cell has no outlook, return the whole text and None.
    """
    for joint in _JOINT.finditer(text[:LONGEST_RATING_CELL]):
        rating = text[: joint.start()]
        outlook = _spelled(text[joint.end() :].strip("()[] "))
        direction = outlook.removesuffix(" watch")
        if rating and direction in (*_DIRECTIONS, "watch"):
            return rating, outlook
    return text, None


def _spelled(text: str) -> str:
    """An outlook in its one spelling, or any other text in lower case."""
    lowered = " ".join(text.lower().split())
    words = re.findall(r"\w+", _SHORT.get(lowered, lowered))
    words = [word for word in words if not re.fullmatch(_FILLERS, word)]
    is_watch = any(re.fullmatch(_WATCH, word) for word in words)
    rest = " ".join(word for word in words if not re.fullmatch(_WATCH, word))
    for direction, pattern in _DIRECTIONS.items():
        if re.fullmatch(pattern, rest):
            return f"{direction} watch" if is_watch else direction
    if is_watch and not rest:
        return "watch"
    return lowered
