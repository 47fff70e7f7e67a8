"""From a file of every kind of rating to one history for each obligor, or each instrument."""

from collections.abc import Collection

import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._cells import coded, is_filled, map_cells
from skctm.io._reading._names import plain_name
from skctm.io._reading._panels._layout import JOINT, joined_cells
from skctm.io._reading._panels._rule_17g7._actions import as_the_actions_say
from skctm.io._reading._panels._rule_17g7._kinds import choose_kind

IDENTIFIER = "identifier"
# In order of preference. The rule asks for the standard ones, and the agency's own where those
# are lacking. Some agencies give their own for everybody.
_OBLIGOR_IDS = ("obligor_identifier", "legal_entity_identifier", "central_index_key")
_INSTRUMENT_IDS = ("instrument_identifier", "CUSIP_number")
_OBLIGOR_NAMES = ("obligor_name",)
_INSTRUMENT_NAMES = ("issuer_name", "instrument_name")
_FIELDS = (
    *("rating_agency_name", "rating", "rating_action_date", "rating_action_class"),
    *("rating_type", "rating_sub_type", "rating_type_term", "object_type_rated"),
    *_OBLIGOR_IDS,
    *_INSTRUMENT_IDS,
    *_OBLIGOR_NAMES,
    *_INSTRUMENT_NAMES,
)


def with_rule_names(table: pd.DataFrame) -> pd.DataFrame:
    """A table of the rule's fields, with those spelled as usual. Any other stays as it is."""
    usual = {plain_name(name): name for name in _FIELDS}
    names = [usual.get(plain_name(name), name) for name in table.columns]
    if names == list(table.columns) or len(set(names)) < len(names):
        return table
    renamed = table.set_axis(names, axis=1)
    # So few names could be anybody's, unless the action's class or the agency's comes with them.
    is_sure = {"rating_action_class", "rating_agency_name"} & set(names)
    return renamed if is_sure and follows_the_rule(renamed) else table


def follows_the_rule(table: pd.DataFrame) -> bool:
    """Whether a table has the rule's columns."""
    names = set(table.columns)
    subjects = {"obligor_name", "instrument_name", "obligor_identifier", "instrument_identifier"}
    return {"rating", "rating_action_date"} <= names and bool(names & subjects)


def rule_histories(
    table: pd.DataFrame, filtered: Collection[str], notes: Notes
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of one kind of rating, and the column of their ids.

    The caller has chosen among the values of the `filtered` columns.
    """
    choice = choose_kind(table, filtered, notes)
    table = table[choice.rows]
    for name in table.columns.intersection([*_OBLIGOR_NAMES, *_INSTRUMENT_NAMES]):
        table = table.assign(**{name: map_cells(table[name], lambda text: text.strip('"'))})
    if choice.of_instruments:
        ids = _identifiers(table, _INSTRUMENT_IDS, _INSTRUMENT_NAMES, notes)
    else:
        ids = _identifiers(table, _OBLIGOR_IDS, _OBLIGOR_NAMES, notes)
    table = table.assign(**{IDENTIFIER: ids})
    return as_the_actions_say(table, ids, choice.kind, notes), [IDENTIFIER]


def _identifiers(
    table: pd.DataFrame, columns: tuple[str, ...], names: tuple[str, ...], notes: Notes
) -> pd.Series:
    """Each row's first identifier. Names are a last resort, since they change and repeat."""
    ids = pd.Series("", table.index, dtype=object)
    for column in (name for name in columns if name in table):
        is_needed = (ids == "").to_numpy() & is_filled(table[column])
        values = coded(table[column][is_needed]).astype(object)
        # Two schemes may give the same number to different obligors.
        ids[is_needed] = values.mask(values.isin(ids.unique()), f"{column} " + values).to_numpy()
    names = tuple(name for name in names if name in table)
    if not names or (ids != "").all():
        return coded(ids)
    fallback = coded(joined_cells(table[list(names)], JOINT)).astype(object)
    if (by_name := ((ids == "") & (fallback != "")).to_numpy()).any():
        ids = ids.mask(by_name, fallback)
        notes.add(
            f"{by_name.sum():,} of the rows have no identifier, so their names stand in (first: "
            f"line {table.index[by_name.argmax()]}). Histories under one name are taken for one."
        )
    return coded(ids)
