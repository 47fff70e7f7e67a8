"""From months delinquent and the zero balance code to arrears states, prepayment and default."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, Label, RowError, listing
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
# The publishers' own names, and those of their sample programs.
_NAMES = {
    "id": "loan (identifier|id|sequence number)|id loan",
    "period": "monthly (reporting period|rpt prd)|act period|period",
    "status": "(current )?(loan )?(delinquency|dlq|delq) (status|sts)",
    "zero_balance": "zero bal(ance)? code|cd zero bal",
}


@dataclass(frozen=True)
class Tape:
    """The columns of a loan tape."""

    id: str
    period: str
    status: str
    zero_balance: str

    @classmethod
    def find(cls, table: pd.DataFrame) -> "Tape | None":
        """Those columns, if the table has just one of each."""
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
        if given is None or (isinstance(given, str) and given == "auto"):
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
        status, statuses = distinct(table[self.status])
        code, codes = distinct(table[self.zero_balance])
        known_codes = [is_blank(text) or _ending(text, scale) is not None for text in codes]
        _refuse_unknown(table[self.status], np.array(list(map(_is_status, statuses)))[status])
        _refuse_unknown(table[self.zero_balance], np.array(known_codes)[code])
        states = [str(_state(one, other, scale)) for one in statuses for other in codes]
        return from_codes(status.astype(np.int64) * len(codes) + code, states, table.index)


def _is_status(text: str) -> bool:
    return is_blank(text) or text in (_UNKNOWN, *_FORECLOSED) or bool(re.fullmatch("[0-9]+", text))


def _refuse_unknown(column: pd.Series, is_known: BoolArray) -> None:
    if not is_known.all():
        cell = distinct(column.iloc[[is_known.argmin()]])[1][0]
        raise RowError(
            f"{cite_rows(column, ~is_known)}: {column.name!r} holds {cell!r}, which the layout does "
            "not have. Mend it or, for a zero balance code, give the scale an alias such as "
            f'{{"code {cell}": "Default"}}.'
        )


def _state(status: str, code: str, scale: RatingScale) -> Label:
    """The state in one month, or "" if it is unknown."""
    arrears: Label = ""
    if status in _FORECLOSED:
        arrears = scale.default
    elif status.isdigit():
        arrears = (*scale.ratings, scale.default)[min(int(status), len(scale.ratings))]
    if is_blank(code):
        return arrears
    ending = _ending(code, scale)
    # A removal hides what came next, but not a default that the same row shows.
    return arrears if arrears == scale.default and ending not in scale.states else ending


def _ending(code: str, scale: RatingScale) -> Label:
    """What a zero balance code means, or None if it is unknown."""
    if not re.fullmatch("[0-9]+", code):
        return None
    states = states_of(scale)
    number = int(code)
    for alias in (f"code {number:02}", f"code {number}"):
        if states.code(alias) >= 0:
            return states.labels[states.code(alias)]
    if number == _PREPAID:
        return scale.exits[0]
    if number in _CREDIT_EVENTS:
        return scale.default
    return states.labels[states.not_rated] if number in _REMOVALS else None


def _description(scale: RatingScale) -> str:
    endings: dict[Label, list[str]] = {}
    for number in (_PREPAID, *_CREDIT_EVENTS, *_REMOVALS):
        endings.setdefault(_ending(str(number), scale), []).append(f"{number:02}")
    codes = "; ".join(f"{', '.join(numbers)} as {state}" for state, numbers in endings.items())
    n_buckets = len(scale.ratings)
    return (
        f"This is a loan tape. Loans 0 to {n_buckets - 1} months behind were read as "
        f"{listing(scale.ratings, n_buckets)}, and later ones as {scale.default}. Zero balance "
        f"codes: {codes}. For other buckets, pass scale= with a rating for each month before "
        "default."
    )
