"""One spelling for each outlook."""

import re

from skctm.scale import MISSING_KEYS, key_of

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
    if key_of(text) in MISSING_KEYS:
        return None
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
