"""The histories that agencies publish under the SEC's Rule 17g-7(b), as a table.

One file mixes obligors with instruments, and long-term ratings with others.
"""

import numpy as np
import pandas as pd

from skctm._utils import BoolArray
from skctm.io._notes import Notes
from skctm.io._reading._cells import cells_that, coded, distinct, is_filled, map_cells
from skctm.io._reading._panels._links import Sample, days_in
from skctm.scale import DEFAULT_KEYS, WITHDRAWN_KEYS, key_of

_KINDS = ("rating_type_term", "rating_type", "rating_sub_type")


def follows_the_rule(table: pd.DataFrame) -> bool:
    """Whether a table has the rule's columns."""
    names = set(table.columns)
    return {"rating", "rating_action_date"} <= names and bool(
        names & {"obligor_name", "instrument_name"}
    )


def one_kind(table: pd.DataFrame, notes: Notes) -> tuple[pd.DataFrame, list[str]]:
    """The rows of one kind of rating, and the columns of their ids."""
    ids = [name for name in ("issuer_name", "instrument_name") if name in table]
    if "obligor_name" in table and (obligors := is_filled(table["obligor_name"])).any():
        table, ids = _keep(table, obligors, "on instruments", notes), ["obligor_name"]
    elif "instrument_name" not in ids:
        raise ValueError("no row has an obligor_name. Name the issuers' column with id=.")
    for name in (name for name in _KINDS if name in table):
        short = cells_that(table[name], lambda text: "SHORT" in text.upper() or text == "ST")
        if not short.all():
            table = _keep(table, ~short, "of short-term ratings", notes)
    for name in (name for name in _KINDS if name in table):
        codes, texts = distinct(table[name])
        usual = int(np.bincount(codes).argmax())
        table = _keep(table, codes == usual, f"whose {name} is not {texts[usual]!r}", notes)
    if notes.left_out:
        notes.add(
            "These are Rule 17g-7 histories, of which one kind was read; where= picks another."
        )
    table = table.assign(**{name: map_cells(table[name], lambda t: t.strip('"')) for name in ids})
    return _with_defaults(table, ids, notes), ids


def _keep(table: pd.DataFrame, kept: BoolArray, others: str, notes: Notes) -> pd.DataFrame:
    notes.leave_out(others, table.index[~kept])
    return table if kept.all() else table[kept]


def _with_defaults(table: pd.DataFrame, ids: list[str], notes: Notes) -> pd.DataFrame:
    """The action WD is a withdrawal for default, which may be all that shows one."""
    days = days_in(table["rating_action_date"], None)
    if "rating_action_class" not in table or days is None:
        return table
    hidden = cells_that(table["rating_action_class"], "WD".__eq__)
    hidden &= cells_that(table["rating"], lambda text: key_of(text) in WITHDRAWN_KEYS)
    defaults = cells_that(table["rating"], lambda text: key_of(text) in DEFAULT_KEYS)
    order = np.where(hidden, 0.2, 0.1 * defaults)
    before, after = Sample.of([table[name] for name in ids], days + order, len(table)).links
    hidden[after[defaults[before]]] = False
    if not hidden.any():
        return table
    notes.add(
        f"The action WD is a withdrawal for default, so {hidden.sum():,} of them that follow no "
        f"default were read as one (first: line {table.index[hidden.argmax()]})."
    )
    return table.assign(rating=coded(coded(table["rating"]).astype(object).mask(hidden, "D")))
