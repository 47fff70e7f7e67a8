"""What the agencies' symbols mean, however they are typed."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real
from typing import Any

import pandas as pd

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

DEFAULT_KEYS = frozenset({"D", "SD", "RD", "LD", "DD", "DDD", "DEF", "DEFAULT", "DEFAULTED"})
WITHDRAWN_KEYS = frozenset({"NR", "WR", "WD", "NOTRATED", "WITHDRAWN"})
# These mean so only on an agency's scale, since lenders use them in other ways. They are Fitch's
# "paid in full", Moody's "terminated without rating", and DBRS's words for a withdrawal.
_AGENCY_WITHDRAWAL = re.compile(r"PIF|TWR|DISC(ONTINUED|\.)?(-(REPAID|WITHDRAWN|W/DRWN))?")
# S&P's "under regulatory supervision", which its default studies count as a default.
SUPERVISED = "R"
MISSING_KEYS = frozenset({"", "N/A", "NA", "N.A.", "#N/A", "NAN", "NULL", "NONE", "<NA>", "-"})

_RANKS = {
    **{symbol.upper().rstrip("123"): LETTER[rank] for rank, symbol in enumerate(MOODYS)},
    **{symbol.upper(): rank for rank, symbol in enumerate(MOODYS)},
    **{symbol: rank for rank, symbol in enumerate(STANDARD)},
    # DBRS also splits CC and C, which the other agencies do not.
    **{letter + sign: STANDARD.index(letter) for letter in ("CC", "C") for sign in "+-"},
}
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_BLANKS = re.compile(r"[\s\u200b\ufeff]+")
_LOWEST_GROUP = re.compile(r"(CCC|CAA)(/|-|_|TO)(CC?|CA)(/C)?|CCC/CC/C|CCC(AND|OR|&)(BELOW|LOWER)")
_SHORT_TERM = r"(A-[1-3]|F[1-3]|K[1-3])\+?|P-[1-3]|NP|R-[1-5](\(\w+\))?"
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
_LOSS = re.compile(r"LOSS(ES)?|(WRITE|WRITTEN|CHARGED?)OFFS?|(IN)?DEFAULT(S|ED)?|BANKRUPT(CY)?")
_EXIT = re.compile(
    r"(FULLY|EARLY)?((PRE|RE)?(PAID|PAYMENTS?)|PREPAY|PAYOFF|PAIDOFF|PAIDINFULL|MATURED|CLOSED"
    r"|REDEEMED|REFINANCED|SOLD|EXIT(ED)?)"
)
_DBRS = re.compile(r"\(?(HIGH|H|LOW|L)\)?$")


def key_of(symbol: Any) -> str:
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
    return re.sub(r"^(\d+)\.0+$", r"\1", _BLANKS.sub("", text).upper())


def without_marks(key: str) -> str:
    """Drop the marks from a key. Moody's mark of a limited default, /LD, is all that counts."""
    if key.endswith("/LD"):
        return "LD" if rank_of(without_marks(key.removesuffix("/LD"))) is not None else key
    while (bare := _MARKS.sub("", key)) and bare != key:
        key = bare
    return key


def is_agency_withdrawal(key: str) -> bool:
    """Whether a key is one agency's own word for a rating that has ended without default."""
    return bool(_AGENCY_WITHDRAWAL.fullmatch(key))


def are_telling(symbols: Iterable[Any]) -> bool:
    """Whether some symbols must be an agency's. Grades A to D may as well be a bank's own."""
    keys = (key_of(symbol) for symbol in symbols if is_agency_symbol(symbol))
    return any(len(key) > 1 and key != "NR" for key in keys)


def rank_of(key: str) -> int | None:
    """The place of an agency's rating among the 21 notches, or None if it is not one."""
    if key in _RANKS:
        return _RANKS[key]
    if _LOWEST_GROUP.fullmatch(key):
        return _RANKS["CCC"]
    if re.fullmatch(r"C[AC](/|-|_|TO)C", key):
        return _RANKS["CC"]
    if "/" in key:  # one grade in two spellings, as in "Aa1/AA+"
        ranks = {_RANKS.get(part) for part in key.split("/")}
        return ranks.pop() if len(ranks) == 1 else None
    return _RANKS.get(_DBRS.sub(lambda sign: "+" if sign[1][0] == "H" else "-", key))


def is_moodys(symbols: list[Any]) -> bool:
    """Whether some symbols can only be Moody's, and none can only be another agency's."""
    seen = False
    for symbol in symbols:
        key = without_marks(key_of(symbol))
        if rank_of(key) is None or key in ("A", "B", "C"):
            continue
        if key in ("AAA", "AA"):  # only the case tells these apart
            seen |= "Aa" in str(symbol)
        elif re.match(r"BA|CA|A+\d|B\d", key):
            seen = True
        else:
            return False
    return seen


def is_agency_symbol(symbol: Any) -> bool:
    """Whether a symbol is an agency's rating, default or withdrawal."""
    key = without_marks(key_of(symbol))
    return rank_of(key) is not None or key in DEFAULT_KEYS or key in WITHDRAWN_KEYS


def spelled_out(symbol: str, moodys: bool) -> str:
    """An agency's symbol in its usual form, without marks. Others stay as they are."""
    key = without_marks(key_of(symbol))
    if key in DEFAULT_KEYS or key in WITHDRAWN_KEYS:
        return key if len(key) < 3 else "D" if key in DEFAULT_KEYS else "NR"
    if (rank := rank_of(key)) is None:
        return symbol
    if "/" not in key[:-2] and (
        re.match(r"BA|CA|A+\d|B\d", key) or (moodys and key in ("AAA", "AA"))
    ):
        return MOODYS[rank] if key[-1].isdigit() else MOODYS[rank].rstrip("123")
    return "Caa" if moodys and key.startswith("CAA") else STANDARD[rank]


def names_a_loss(label: Any) -> bool:
    """Whether a label is one of the lenders' words for default."""
    return bool(_LOSS.fullmatch(re.sub("[^A-Z]", "", key_of(label))))


def names_an_exit(label: Any) -> bool:
    """Whether a label is one of the lenders' words for a loan that ended without default."""
    return bool(_EXIT.fullmatch(re.sub("[^A-Z]", "", key_of(label))))


def is_short_term(key: str) -> bool:
    """Whether a key is one of the agencies' short-term ratings, with any prefix."""
    pattern = r"(\[?[A-Z]{3,}\]?)?(A-?[1-4]|F-?[1-3]|P-[1-3]|NP|R-[1-5](\(\w+\))?)\+?"
    return bool(re.fullmatch(pattern, without_marks(key)))


def is_recovery_rating(key: str) -> bool:
    """Whether a key rates what a creditor would recover, and not the risk of default."""
    return bool(re.fullmatch(_RECOVERY, key))
