"""Reading rows of from and to ratings, with their counts, for the reader of transition tables."""

import numpy as np
import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._files import Sheet
from skctm.io._reading._panels._count_column import read_counts
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._standard import recognise, standardise, with_lengths
from skctm.scale import ScaleLike


def move_counts(sheet: Sheet, scale: ScaleLike | None, notes: Notes) -> pd.DataFrame | None:
    """Read a sheet as moves, or return None if its rows do not have a from and a to rating.

    The result has `rating`, `next_rating`, any dates, and the row's count as `weight`, which is 1
    if no column holds counts. Rows are not summed.
    """
    if isinstance(scale, str):  # a named scale pools symbols, which is done later on the tables
        scale = None
    options = PanelOptions(scale=scale)
    move_notes = Notes()  # they apply only if the rows turn out to be moves
    try:
        cells = Header.find(sheet, options).body(sheet, move_notes)
        cells, layout = recognise(cells, options, move_notes)
    except ValueError:
        return None
    if not layout.has_pairs:
        return None

    moves, _ = standardise(cells, layout, options, sheet.epoch, move_notes)
    counts = read_counts(moves[layout.counts], move_notes) if layout.counts else np.ones(len(moves))
    moves = with_lengths(moves.assign(weight=counts), layout, move_notes)
    lacks_rating = moves[["rating", "next_rating"]].isna().any(axis=1).to_numpy()
    move_notes.leave_out("without both ratings", moves.index[lacks_rating])
    notes.take_over(move_notes)
    return moves[~lacks_rating]
