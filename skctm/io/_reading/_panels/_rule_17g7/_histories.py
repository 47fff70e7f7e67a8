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
    "rating_agency_name",
    "rating",
    "rating_action_date",
    "rating_action_class",
    "rating_type",
    "rating_sub_type",
    "rating_type_term",
    "object_type_rated",
    *_OBLIGOR_IDS,
    *_INSTRUMENT_IDS,
    *_OBLIGOR_NAMES,
    *_INSTRUMENT_NAMES,
)


def with_rule_names(table: pd.DataFrame) -> pd.DataFrame:
    """Give the columns of a Rule 17g-7 table their usual spellings. Leave other tables alone."""
    usual = {plain_name(name): name for name in _FIELDS}
    names = [usual.get(plain_name(name), name) for name in table.columns]
    would_repeat = len(set(names)) < len(names)
    if would_repeat or names == list(table.columns):
        return table
    renamed = table.set_axis(names, axis=1)
    # So few names could be anybody's, unless the action's class or the agency's comes with them.
    is_sure = "rating_action_class" in names or "rating_agency_name" in names
    return renamed if is_sure and follows_the_rule(renamed) else table


def follows_the_rule(table: pd.DataFrame) -> bool:
    """Whether a table has the rule's columns."""
    names = set(table.columns)
    subjects = {"obligor_name", "instrument_name", "obligor_identifier", "instrument_identifier"}
    has_dated_ratings = "rating" in names and "rating_action_date" in names
    return has_dated_ratings and bool(names & subjects)


def rule_histories(
    table: pd.DataFrame, filtered: Collection[str], notes: Notes
) -> tuple[pd.DataFrame, list[str]]:
    """Keep the rows of each agency's preferred kind of rating, and add a column of ids.

    Return that table, and the id column's name in a list. `filtered` names the columns that the
    caller's `where` has filtered; no further choice is made among their values.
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
    table: pd.DataFrame, id_fields: tuple[str, ...], name_fields: tuple[str, ...], notes: Notes
) -> pd.Series:
    """Return each row's id: the first of `id_fields` that is filled, or else its joined names.

    Names are a last resort, since they change and repeat.
    """
    ids = pd.Series("", table.index, dtype=object)
    for field in id_fields:
        if field not in table:
            continue
        is_needed = (ids == "").to_numpy() & is_filled(table[field])
        values = coded(table[field][is_needed]).astype(object)
        # Two schemes may give the same number to different obligors.
        is_taken = values.isin(ids.unique())
        ids[is_needed] = values.mask(is_taken, f"{field} " + values).to_numpy()

    name_columns = [field for field in name_fields if field in table]
    if not name_columns or (ids != "").all():
        return coded(ids)
    names = coded(joined_cells(table[name_columns], JOINT)).astype(object)
    goes_by_name = ((ids == "") & (names != "")).to_numpy()
    if goes_by_name.any():
        ids = ids.mask(goes_by_name, names)
        notes.add(
            f"{goes_by_name.sum():,} of the rows have no identifier, so their names stand in "
            f"(first: line {table.index[goes_by_name.argmax()]}). Histories under one name are "
            "taken for one."
        )
    return coded(ids)
