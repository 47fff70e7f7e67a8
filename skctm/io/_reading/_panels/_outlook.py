"""One spelling for each outlook."""

import re

from skctm.io._reading._cells import is_error
from skctm.scale import MISSING_KEYS, is_agency_symbol, key_of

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
    """Give "negative", "positive", "stable" or "developing", with " watch" for a review.

    A review with no direction is "watch". Anything else keeps its words, in lower case.
    """
    if key_of(text) in MISSING_KEYS or is_error(text):
        return None
    if is_agency_symbol(text):  # a rating alone, in a column that gives both
        return _SHORT.get(text[-2:]) and tidy_outlook(text[-2:])
    rating, outlook = split_outlook(text)
    return outlook if is_agency_symbol(rating.rpartition(" ")[2]) else _spelled(text)


def split_outlook(text: str) -> tuple[str, str | None]:
    """Part a cell such as "BB (Stable)" or "A-/Watch Neg" into the rating and the outlook."""
    for joint in re.finditer(r" ?[(\[/;,:]+ ?| - | ", text[:80]):
        outlook = _spelled(text[joint.end() :].strip("()[] "))
        if joint.start() and outlook.removesuffix(" watch") in (*_DIRECTIONS, "watch"):
            return text[: joint.start()], outlook
    return text, None


def _spelled(text: str) -> str:
    typed = " ".join(text.lower().split())
    words = [
        w for w in re.findall(r"\w+", _SHORT.get(typed, typed)) if not re.fullmatch(_FILLERS, w)
    ]
    others = " ".join(word for word in words if not re.fullmatch(_WATCH, word))
    watch = " watch" * (others != " ".join(words))
    for direction, pattern in _DIRECTIONS.items():
        if re.fullmatch(pattern, others):
            return direction + watch
    return "watch" if watch and not others else typed
