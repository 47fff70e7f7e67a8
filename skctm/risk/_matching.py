"""Matching the loans of two books on their index."""

import numpy as np
import pandas as pd

from skctm._utils import IntArray, listing, warn
from skctm.preprocessing import cite_rows
from skctm.risk._portfolio import with_standard_names

_REMEDY = 'Index both books by the loans\' ids, as with set_index("id"), and run the losses again.'
# Between two dates few loans are extended. Among rows that were matched by chance, many seem to be.
_MOST_EXTENDED = 0.25
_FEWEST_TO_JUDGE = 10  # loans


def matched(before: pd.DataFrame, after: pd.DataFrame) -> IntArray:
    """Return the position in `before` of each loan of `after`, or -1 for a new one."""
    for name, book in [("before", before), ("after", after)]:
        is_repeated = book.index.duplicated()
        if is_repeated.any():
            raise ValueError(
                f"In {name}, {cite_rows(book, is_repeated)}: the label is repeated, so the loan "
                f"cannot be matched. {_REMEDY}"
            )
    are_alike = before.index.nlevels == after.index.nlevels
    places = before.index.get_indexer(after.index) if are_alike else np.full(len(after), -1)
    if (places < 0).all():
        raise ValueError(
            f"The books have no loan in common: before has {listing(map(repr, before.index[:2]))}, "
            f"and after has {listing(map(repr, after.index[:2]))}. {_REMEDY}"
        )
    _refuse_respelt(before.index.delete(places[places >= 0]), after.index[places < 0])
    if _is_numbered(before.index) and _is_numbered(after.index):
        n_both = min(len(before), len(after))
        _check_row_numbers(before.iloc[:n_both], after.iloc[:n_both])
    return np.asarray(places)


def _refuse_respelt(gone: pd.Index, new: pd.Index) -> None:
    """Refuse a label that seems to leave and to be new, since only its type or spelling changed."""
    if gone.dtype.kind in "iu" and new.dtype.kind in "iu":
        return
    gone_texts, new_texts = (
        labels.to_flat_index().astype(str).str.strip().str.lower().str.lstrip("0")
        for labels in (gone, new)
    )
    is_respelt = new_texts.isin(gone_texts)
    if is_respelt.any():
        first = is_respelt.argmax()
        earlier = gone[gone_texts == new_texts[first]][0]
        raise ValueError(
            f"before has the loan {earlier!r}, and after has {new[first]!r}. If those are one "
            "loan, write its label alike in both books. If not, make the labels differ more."
        )


def _is_numbered(index: pd.Index) -> bool:
    """Whether an index only counts the rows, as that of a table which was never given one."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _check_row_numbers(before: pd.DataFrame, after: pd.DataFrame) -> None:
    """Object to two equally long books whose rows of one number seem to be different loans."""
    if "id" in before.columns and "id" in after.columns:
        differs = before["id"].to_numpy(object) != after["id"].to_numpy(object)
        if differs.any():
            raise ValueError(
                f"Loans are matched on the index, and {cite_rows(after, differs)} has another id "
                f"in each book. {_REMEDY}"
            )
        return
    earlier, later = (
        pd.to_numeric(with_standard_names(book)["maturity"]) for book in (before, after)
    )
    extended = (later > earlier).mean()
    is_shuffled = extended > _MOST_EXTENDED and (later < earlier).any()
    if is_shuffled and len(before) >= _FEWEST_TO_JUDGE:
        warn(
            f"Loans are matched on the index, which here only numbers the rows, and {extended:.0%} "
            f"of them then have a longer maturity than before. {_REMEDY}"
        )
