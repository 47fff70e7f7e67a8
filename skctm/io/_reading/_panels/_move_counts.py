"""Rows of moves, summed for the reader of tables."""

import numpy as np
import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._files import Sheet
from skctm.io._reading._panels._count_column import read_counts
from skctm.io._reading._panels._header import Header
from skctm.io._reading._panels._options import PanelOptions
from skctm.io._reading._panels._panel import recognise, standardise, with_lengths
from skctm.scale import ScaleLike


def move_counts(sheet: Sheet, scale: ScaleLike | None, notes: Notes) -> pd.DataFrame | None:
    """Each row's `rating`, `next_rating`, `weight` and any dates; or None if rows are no moves."""
    is_named = isinstance(scale, str)  # then it would pool the symbols, as the tables do later
    options = PanelOptions(scale=None if is_named else scale)
    move_notes = Notes()
    try:
        table, layout = recognise(
            Header.find(sheet, options).body(sheet, move_notes), options, move_notes
        )
    except ValueError:
        return None
    if "next_rating" not in layout.roles:
        return None
    table = standardise(table, layout, options, sheet.epoch, move_notes)[0]
    weight = read_counts(table[layout.counts], move_notes) if layout.counts else np.ones(len(table))
    table = with_lengths(table.assign(weight=weight), layout, move_notes)
    blank = table[["rating", "next_rating"]].isna().any(axis=1).to_numpy()
    move_notes.leave_out("without both ratings", table.index[blank])
    notes.take_over(move_notes)
    return table[~blank]
