"""Turning a loan tape's columns into states: months in arrears, prepayment and default.

The *status* is the number of months delinquent, or a mark. The *zero balance code* says why a loan
left the tape, and is blank until then.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import IntArray, Label, RowError, is_auto, listing
from skctm.io._notes import Notes
from skctm.io._reading._cells import distinct, from_codes
from skctm.io._reading._names import is_named
from skctm.io._reading._numbers import is_blank
from skctm.preprocessing import cite_rows
from skctm.scale import RatingScale, ScaleLike, resolve_scale, states_of

# Default at 90 days past due, as in Basel's rules and IFRS 9.
USUAL_SCALE = RatingScale(["Current", "30", "60"], default="Default", exits=["Prepaid"])
_PREPAID = 1  # or matured
# Third-party sale, short sale or charge-off, foreclosed property sold, non-performing note sold,
# and the two credit events of Fannie Mae's risk transfers.
_CREDIT_EVENTS = (2, 3, 9, 15, 97, 98)
# Repurchased, sold as reperforming, and removed: the tape does not say what became of these.
_REMOVALS = (6, 16, 96)
_FORECLOSED = ("R", "RA")
_UNKNOWN = "XX"
_DIGITS = re.compile("[0-9]+")
# The publishers' own names, and those of their sample programs.
_NAMES = {
    "id": "loan (identifier|id|sequence number)|id loan",
    "period": "monthly (reporting period|rpt prd)|act period|period",
    "status": "(current )?(loan )?(delinquency|dlq|delq) (status|sts)",
    "zero_balance": "zero bal(ance)? code|cd zero bal",
}


@dataclass(frozen=True)
class Tape:
    """The names of the four columns of a loan tape that its histories are made from."""

    id: str
    period: str
    status: str
    zero_balance: str

    @classmethod
    def find(cls, table: pd.DataFrame) -> "Tape | None":
        """Find a tape's columns by name, or return None unless the table has just one of each."""
        columns = {}
        for role, pattern in _NAMES.items():
            names = [name for name in table.columns if is_named(name, pattern)]
            if len(names) != 1:
                return None
            columns[role] = names[0]
        return cls(**columns)

    @staticmethod
    def scale(given: ScaleLike | None) -> RatingScale:
        """The scale to put a tape on. Its ratings stand for 0, 1, 2 … months behind."""
        if given is None or is_auto(given):
            return USUAL_SCALE
        scale = resolve_scale(given)
        if isinstance(given, str) or scale.default is None or not scale.exits:
            raise ValueError(
                "a loan tape's scale needs a rating for each month behind, a default and an exit "
                f"for prepayment, as in {USUAL_SCALE!r}. To read a column as it stands, name it "
                "with rating=."
            )
        return scale

    def ratings(self, table: pd.DataFrame, scale: RatingScale, notes: Notes) -> pd.Series:
        """Each row's state on the scale, as text."""
        notes.add(_description(scale))
        status_of_row, statuses = distinct(table[self.status])
        code_of_row, codes = distinct(table[self.zero_balance])
        known_statuses = [_is_status(status) for status in statuses]
        known_codes = [is_blank(code) or _ending(code, scale) is not None for code in codes]
        _refuse_unknown(table[self.status], status_of_row, known_statuses)
        _refuse_unknown(table[self.zero_balance], code_of_row, known_codes)

        # Work out the state once for each status with each code.
        states = [str(_state(status, code, scale)) for status in statuses for code in codes]
        state_of_row = status_of_row.astype(np.int64) * len(codes) + code_of_row
        return from_codes(state_of_row, states, table.index)


def _is_status(text: str) -> bool:
    """Whether a cell is a valid delinquency status: blank, digits or a known mark."""
    return is_blank(text) or text in (_UNKNOWN, *_FORECLOSED) or bool(_DIGITS.fullmatch(text))


def _refuse_unknown(column: pd.Series, value_of_row: IntArray, known_values: list[bool]) -> None:
    """Raise an error if any row holds a value that the tape's layout does not define.

    `value_of_row` indexes `known_values`, which says of each distinct value whether it is defined.
    """
    is_known = np.array(known_values)[value_of_row]
    if is_known.all():
        return
    first_unknown = column.iloc[[is_known.argmin()]]
    _, (cell,) = distinct(first_unknown)
    raise RowError(
        f"{cite_rows(column, ~is_known)}: {column.name!r} holds {cell!r}, which the layout does "
        "not have. Mend it or, for a zero balance code, give the scale an alias such as "
        f'{{"code {cell}": "Default"}}.'
    )


def _state(status: str, code: str, scale: RatingScale) -> Label:
    """Return a month's state from its status and zero balance code, or "" if it is unknown."""
    arrears = _arrears(status, scale)
    if is_blank(code):
        return arrears
    ending = _ending(code, scale)
    # A removal hides what came next, but not a default that the same row shows.
    is_removal = ending not in scale.states
    if is_removal and arrears == scale.default:
        return arrears
    return ending


def _arrears(status: str, scale: RatingScale) -> Label:
    """What a delinquency status means, or "" if it is unknown."""
    if status in _FORECLOSED:
        return scale.default
    if not status.isdigit():
        return ""
    months_behind = int(status)
    if months_behind < len(scale.ratings):
        return scale.ratings[months_behind]
    return scale.default


def _ending(code: str, scale: RatingScale) -> Label:
    """Return the state that a zero balance code means, or None if the code is unknown.

    An alias on the scale, such as "code 06", overrides the usual meaning.
    """
    if not _DIGITS.fullmatch(code):
        return None
    states = states_of(scale)
    number = int(code)
    for alias in (f"code {number:02}", f"code {number}"):
        position = states.code(alias)
        if position >= 0:
            return states.labels[position]
    if number == _PREPAID:
        return scale.exits[0]
    if number in _CREDIT_EVENTS:
        return scale.default
    if number in _REMOVALS:
        return states.labels[states.not_rated]
    return None


def _description(scale: RatingScale) -> str:
    """Say how the statuses and the codes were read."""
    codes_by_state: dict[Label, list[str]] = defaultdict(list)
    for number in (_PREPAID, *_CREDIT_EVENTS, *_REMOVALS):
        state = _ending(str(number), scale)
        codes_by_state[state].append(f"{number:02}")
    meanings = [f"{', '.join(codes)} as {state}" for state, codes in codes_by_state.items()]
    n_buckets = len(scale.ratings)
    return (
        f"This is a loan tape. Loans 0 to {n_buckets - 1} months behind were read as "
        f"{listing(scale.ratings, n_buckets)}, and later ones as {scale.default}. Zero balance "
        f"codes: {'; '.join(meanings)}. For other buckets, pass scale= with a rating for each "
        "month before default."
    )
