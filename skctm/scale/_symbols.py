"""What the agencies' symbols mean, however they are typed.

A *key* is a symbol as `key_of` reduces it, and a *rank* is a position among the agencies' 21
notches, from 0 for AAA. A *mark* is a prefix or suffix, such as (P) or (sf), that does not change
the rating.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real

import pandas as pd

# The agencies' notches, best first. A rating's *rank* is its position here.
STANDARD = (
    *("AAA", "AA+", "AA", "AA-", "A+", "A", "A-", "BBB+", "BBB", "BBB-", "BB+", "BB", "BB-"),
    *("B+", "B", "B-", "CCC+", "CCC", "CCC-", "CC", "C"),
)
MOODYS = (
    *("Aaa", "Aa1", "Aa2", "Aa3", "A1", "A2", "A3", "Baa1", "Baa2", "Baa3", "Ba1", "Ba2", "Ba3"),
    *("B1", "B2", "B3", "Caa1", "Caa2", "Caa3", "Ca", "C"),
)
# For each rank, the rank of its whole letter: AA+, AA and AA- all give AA.
LETTER = tuple(STANDARD.index(symbol.rstrip("+-")) for symbol in STANDARD)
FIRST_C = STANDARD.index("CCC+")

# A *key* is a symbol as `key_of` reduces it.
DEFAULT_KEYS = frozenset({"D", "SD", "RD", "LD", "DD", "DDD", "DEF", "DEFAULT", "DEFAULTED"})
WITHDRAWN_KEYS = frozenset({"NR", "WR", "WD", "NOTRATED", "WITHDRAWN"})
# These are withdrawals only on an agency's scale, as lenders use them otherwise. They are Fitch's
# "paid in full", Moody's "terminated without rating", and DBRS's words for a withdrawal.
_AGENCY_WITHDRAWAL = re.compile(r"PIF|TWR|DISC(ONTINUED|\.)?(-(REPAID|WITHDRAWN|W/DRWN))?")
# S&P's "under regulatory supervision", which its default studies count as a default.
SUPERVISED = "R"
MISSING_KEYS = frozenset({"", "N/A", "NA", "N.A.", "#N/A", "NAN", "NULL", "NONE", "<NA>", "-"})

_RANKS = {
    # Moody's whole letters, such as Baa, are their middle notch.
    **{symbol.upper().rstrip("123"): LETTER[rank] for rank, symbol in enumerate(MOODYS)},
    **{symbol.upper(): rank for rank, symbol in enumerate(MOODYS)},
    **{symbol: rank for rank, symbol in enumerate(STANDARD)},
    # DBRS also splits CC and C, which the other agencies do not.
    **{letter + sign: STANDARD.index(letter) for letter in ("CC", "C") for sign in "+-"},
}
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_BLANKS = re.compile(r"[\s\u200b\ufeff]+")
# How published tables label a pool of the worst ratings: CCC/C, Caa-C, CCC and below; or Ca-C.
_LOWEST_GROUP = re.compile(r"(CCC|CAA)(/|-|_|TO)(CC?|CA)(/C)?|CCC/CC/C|CCC(AND|OR|&)(BELOW|LOWER)")
_CC_GROUP = re.compile(r"C[AC](/|-|_|TO)C")
_MOODYS_ONLY = re.compile(r"BA|CA|A+\d|B\d")  # no other agency's symbol starts so
# A short-term rating after a long-term one; and alone, where it may have a prefix or lack its dash.
_SHORT_TERM = r"(A-[1-3]|F[1-3]|K[1-3])\+?|P-[1-3]|NP|R-[1-5](\(\w+\))?"
_SHORT_TERM_ALONE = re.compile(
    r"(\[?[A-Z]{3,}\]?)?(A-?[1-4]|F-?[1-3]|P-[1-3]|NP|R-[1-5](\(\w+\))?)\+?"
)
_RECOVERY = r"(RR|DR)[1-6]|LGD[1-6]([,-]?\d+%)?"
# What may follow a long-term rating, and leaves its place on the scale as it is.
_SUFFIXES = (
    r"/?\*[+-]|/\*",  # on watch
    r"\(?SF\)?",  # structured finance
    r"\(U\)|U|PI",  # unsolicited, or from public information
    r"\(EXP\)|\(?PRELIM\)?",  # not yet final, at Fitch and at S&P
    r"\(HYB\)|\(CR\)",  # Moody's hybrids and counterparty risk assessments
    r"-PD",  # Moody's probability of default rating
    rf"[/,(]({_RECOVERY})\)?",
    rf"/({_SHORT_TERM}|--)",
)
_MARKS = re.compile(rf"^(\(P\)|PRELIM)|({'|'.join(_SUFFIXES)})$")
# The lenders' words for default, and for a loan that ended without it.
_LOSS = re.compile(r"LOSS(ES)?|(WRITE|WRITTEN|CHARGED?)OFFS?|(IN)?DEFAULT(S|ED)?|BANKRUPT(CY)?")
_EXIT = re.compile(
    r"(FULLY|EARLY)?((PRE|RE)?(PAID|PAYMENTS?)|PREPAY|PAYOFF|PAIDOFF|PAIDINFULL|MATURED|CLOSED"
    r"|REDEEMED|REFINANCED|SOLD|EXIT(ED)?)"
)
_DBRS = re.compile(r"\(?(HIGH|H|LOW|L)\)?$")  # what DBRS writes for + and -


def key_of(symbol: object) -> str:
    """Reduce a symbol to a form in which case, spaces, dashes and 1 or 1.0 make no difference."""
    if not isinstance(symbol, str):
        if pd.api.types.is_scalar(symbol) and pd.isna(symbol):
            return ""
        if isinstance(symbol, Real) and float(symbol).is_integer():
            return str(int(float(symbol)))
    return _key_of_text(str(symbol))


@lru_cache(maxsize=4096)
def _key_of_text(text: str) -> str:
    if not text.isascii():
        text = _DASHES.sub("-", unicodedata.normalize("NFKC", text))
    text = re.sub(r"\s\*\s*$", "/*", text)  # a star apart is a watch mark; one joined on, a typo
    text = _BLANKS.sub("", text).upper()
    return re.sub(r"^(\d+)\.0+$", r"\1", text)  # 1.0 is 1


@lru_cache(maxsize=4096)
def without_marks(key: str) -> str:
    """Drop the marks, such as (P), (SF) or a watch sign, from a key.

    A rating followed by /LD, Moody's mark of a limited default, becomes "LD", which means default.
    """
    if key.endswith("/LD"):
        rating = without_marks(key.removesuffix("/LD"))
        return key if rank_of(rating) is None else "LD"
    while True:  # marks may follow one another
        bare = _MARKS.sub("", key)
        if not bare or bare == key:
            return key
        key = bare


def is_agency_withdrawal(key: str) -> bool:
    """Whether a key is one agency's own word for a rating that has ended without default."""
    return bool(_AGENCY_WITHDRAWAL.fullmatch(key))


def are_telling(symbols: Iterable[object]) -> bool:
    """Whether any of the symbols can only be an agency's.

    Single letters and NR do not count, since a bank's own scale may have them too.
    """
    keys = (key_of(symbol) for symbol in symbols if is_agency_symbol(symbol))
    return any(len(key) > 1 and key != "NR" for key in keys)


def rank_of(key: str) -> int | None:
    """The place of an agency's rating among the 21 notches, or None if it is not one."""
    if key in _RANKS:
        return _RANKS[key]
    if _LOWEST_GROUP.fullmatch(key):
        return _RANKS["CCC"]
    if _CC_GROUP.fullmatch(key):
        return _RANKS["CC"]
    if "/" in key:  # one grade in two spellings, as in "Aa1/AA+"
        ranks = {_RANKS.get(part) for part in key.split("/")}
        return ranks.pop() if len(ranks) == 1 else None
    return _RANKS.get(_DBRS.sub(_as_sign, key))


def _as_sign(dbrs_suffix: re.Match[str]) -> str:
    """Turn DBRS's suffix for high into "+", and that for low into "-"."""
    return "+" if dbrs_suffix[1].startswith("H") else "-"


def is_moodys(symbols: Iterable[object]) -> bool:
    """Whether some symbols can only be Moody's, and none can only be another agency's."""
    has_moodys = False
    for symbol in symbols:
        key = without_marks(key_of(symbol))
        if rank_of(key) is None or key in ("A", "B", "C"):  # these say nothing of the agency
            continue
        if key in ("AAA", "AA"):  # only the case tells these apart
            has_moodys |= "Aa" in str(symbol)
        elif _MOODYS_ONLY.match(key):
            has_moodys = True
        else:
            return False
    return has_moodys


def is_agency_symbol(symbol: object) -> bool:
    """Whether a symbol is an agency's rating, default or withdrawal."""
    key = without_marks(key_of(symbol))
    return rank_of(key) is not None or key in DEFAULT_KEYS or key in WITHDRAWN_KEYS


def spelled_out(symbol: str, moodys: bool) -> str:
    """Return an agency's symbol in its usual form, without marks; leave other symbols alone.

    `moodys` asks for Moody's spelling where the key does not tell, as between Aaa and AAA.
    """
    key = without_marks(key_of(symbol))
    if key in DEFAULT_KEYS or key in WITHDRAWN_KEYS:
        is_abbreviation = len(key) <= len("SD")
        if is_abbreviation:
            return key
        return "D" if key in DEFAULT_KEYS else "NR"
    rank = rank_of(key)
    if rank is None:
        return symbol

    has_two_spellings = "/" in key[:-2]  # as "Aa1/AA+" has, and "Caa/C" has not
    is_moodys_spelling = _MOODYS_ONLY.match(key) or (moodys and key in ("AAA", "AA"))
    if is_moodys_spelling and not has_two_spellings:
        has_notch = key[-1].isdigit()
        return MOODYS[rank] if has_notch else MOODYS[rank].rstrip("123")
    if moodys and key.startswith("CAA"):
        return "Caa"
    return STANDARD[rank]


def names_a_loss(label: object) -> bool:
    """Whether a label is one of the lenders' words for default."""
    return bool(_LOSS.fullmatch(_letters_of(label)))


def names_an_exit(label: object) -> bool:
    """Whether a label is one of the lenders' words for a loan that ended without default."""
    return bool(_EXIT.fullmatch(_letters_of(label)))


def _letters_of(label: object) -> str:
    return re.sub("[^A-Z]", "", key_of(label))


def is_short_term(key: str) -> bool:
    """Whether a key is one of the agencies' short-term ratings, with any prefix."""
    return bool(_SHORT_TERM_ALONE.fullmatch(without_marks(key)))


def is_recovery_rating(key: str) -> bool:
    """Whether a key rates what a creditor would recover, and not the risk of default."""
    return bool(re.fullmatch(_RECOVERY, key))
