"""What a column's name suggests that it holds."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

from skctm.io._reading._date_text import looks_like_date

_ISSUERS = (
    "issuer|obligor|customer|client|borrower|counterparty|debtor|company|entity|firm|bank"
    "|institution|organi[sz]ation"
)
_CODES = "account|loan|bond|security|facility|instrument|isin|cusip|sedol|lei|ticker|gvkey|permno"
ID_NAMES = rf"(.* )?({_ISSUERS}|{_CODES})s?( ?(id|no|nr|number|num|code|key|name|ref))?"
WEAK_ID_NAMES = r"(.* )?(id|identifier|name)"
PLACE_NAMES = r"(country|sovereign)( ?(id|code|name|iso\d?))?"
NOT_ID_NAMES = (
    r".*\b(rating|action|row|record|agency|analyst|sector|industry|region|parent|event|branch"
    r"|holding|type|group|class)\b.*"
)
NOT_DATE_NAMES = r".*\b(maturity|expiry|birth|exposure|amount|balance|ead|notional)\b.*"
_OCCASIONS = "rating|action|rating action|as ?of|effective|reporting|report|snapshot|observation"
BEST_DATE_NAMES = rf"(({_OCCASIONS}) ?)?(date|dt)|as ?of"
DATE_NAMES = r".*(date|datum|\bdt|time|timestamp|period|year|month|quarter)\b.*|as ?of"
RATING_NAMES = r".*(rating|grade)s?( (symbol|class|code))?|state|score"
AGENCY_NAMES = (
    r"s ?pr?\b.*|standard (and )?poor.*|moody.*|mdy|mr|fitch.*|ftc|fr|dbrs.*|morningstar.*|kbra"
    r"|kroll.*|scope.*|jcr"
)
COUNT_NAMES = (
    r"n|(.* )?(counts?|cnt|freq|frequency|number|num|obs|observations|issuers|obligors|loans"
    r"|accounts|transitions)( .*)?"
)
_FROM_WORDS = {
    *("from", "prev", "previous", "prior", "old", "last", "start", "starting", "begin"),
    *("beginning", "bop", "initial", "origin", "before", "opening", "lag", "t0"),
}
_TO_WORDS = {
    *("to", "next", "new", "curr", "current", "end", "ending", "eop", "final", "destination"),
    *("after", "closing", "stop", "until", "t1"),
}


def plain_name(name: Any) -> str:
    """A column's name as lower-case words."""
    return _plain_text(str(name))


@lru_cache(maxsize=4096)
def _plain_text(name: str) -> str:
    text = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return " ".join(
        re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", text).lower())
    )


def is_named(name: Any, pattern: str) -> bool:
    return len(str(name)) < 80 and bool(re.fullmatch(pattern, plain_name(name)))


def date_in_name(name: str) -> str | None:
    """The date that heads a column of the wide layout, as in "2019" or "rating_2019Q4"."""
    bare = re.sub(
        r"(?i)^(rating|grade|x|y(ear)?)[ _.-]*|[ _.-]*(rating|grade|\*+|\(\D*\))$", "", name
    )
    bare = re.sub(r"(?<=\w)_(?=\w)", "-", bare)
    return bare if looks_like_date(bare) else None


def names_an_id(name: str) -> bool:
    """Whether a column's digits are a code rather than an amount."""
    is_count = is_named(name, "(number|no) of .*")
    return not is_count and is_named(name, f"{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}|.* code")


def side_of(name: Any) -> int:
    """-1 if a name speaks of where a move starts, 1 if of where it ends, and otherwise 0."""
    words = set(plain_name(name).split())
    return bool(words & _TO_WORDS) - bool(words & _FROM_WORDS)
