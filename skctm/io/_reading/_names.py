"""What a column's name suggests that it holds."""

import re
import unicodedata
from functools import lru_cache

from skctm.io._reading._date_text import looks_like_date

# Each pattern is matched against the whole of a name, as `plain_name` gives it.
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
_FROM_WORDS = (
    "from|prev|previous|prior|old|last|start|starting|begin|beginning|bop|initial|origin|before"
    "|opening|lag|t0"
)
_TO_WORDS = "to|next|new|curr|current|end|ending|eop|final|destination|after|closing|stop|until|t1"
_SAYS_FROM = re.compile(rf"\b({_FROM_WORDS})\b")
_SAYS_TO = re.compile(rf"\b({_TO_WORDS})\b")

_SENTENCE_LENGTH = 80  # characters: so long a cell is a title or a remark, and no column's name
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z][a-z]|ID)")
_WORDS_AROUND_A_DATE = re.compile(
    r"(?i)^(rating|grade|x|y(ear)?)[ _.-]*|[ _.-]*(rating|grade|\*+|\(\D*\))$"
)
_INNER_UNDERSCORE = re.compile(r"(?<=\w)_(?=\w)")


def plain_name(name: object) -> str:
    """Return a name as lower-case ASCII words: "IssuerID" and "issuer_id" give "issuer id"."""
    return _plain_text(str(name))


@lru_cache(maxsize=4096)
def _plain_text(name: str) -> str:
    decomposed = unicodedata.normalize("NFKD", name)
    without_accents = decomposed.encode("ascii", "ignore").decode()
    spaced = _CAMEL_CASE_JOINT.sub(" ", without_accents)
    words = re.findall(r"[a-z0-9]+", spaced.lower())
    return " ".join(words)


def is_named(name: object, pattern: str) -> bool:
    """Whether the whole of a name, as lower-case words, matches a pattern."""
    if len(str(name)) >= _SENTENCE_LENGTH:
        return False
    return bool(re.fullmatch(pattern, plain_name(name)))


def date_in_name(name: str) -> str | None:
    """Return the date in a column's name, such as "2019Q4" in "rating_2019Q4", or else None.

    Such names head the wide layout, which has a column of ratings for each date.
    """
    date = _WORDS_AROUND_A_DATE.sub("", name)
    date = _INNER_UNDERSCORE.sub("-", date)
    return date if looks_like_date(date) else None


def names_an_id(name: str) -> bool:
    """Whether a column's name suggests identifiers, whose digits are codes and not amounts."""
    if is_named(name, "(number|no) of .*"):
        return False
    return is_named(name, f"{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}|.* code")


def side_of(name: object) -> int:
    """Tell which end of a move a column's name refers to: -1 for the start, and 1 for the end.

    "Previous rating" gives -1 and "rating to" gives 1. A name that says neither or both gives 0.
    """
    words = plain_name(name)
    says_from = bool(_SAYS_FROM.search(words))
    says_to = bool(_SAYS_TO.search(words))
    if says_from == says_to:
        return 0
    return 1 if says_to else -1
