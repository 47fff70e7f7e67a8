"""Tables from rows that each give a move: from, to, and perhaps a date and a count."""

import numpy as np
import pandas as pd

from skctm._utils import counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import as_text
from skctm.io._reading._matrices._tables import Table


def long_tables(moves: pd.DataFrame, title: str, by_period: bool, notes: Notes) -> list[Table]:
    """One table of all the moves, or one for each period."""
    moves = moves.astype({"rating": str, "next_rating": str})
    labels = list(pd.unique(np.append(moves["rating"], moves["next_rating"])))
    if all(label.isdigit() for label in moves["rating"].unique()):
        labels.sort(key=lambda label: int(label) if label.isdigit() else np.inf)
    starts = [label for label in labels if label in set(moves["rating"].unique())]
    months = _months(moves)
    if not by_period and months not in (None, 12):
        notes.add(f"The table covers {counted(months or 0, 'month')}: pass that as its horizon.")
    periods = _periods(moves, months) if by_period else pd.Series("", moves.index)
    tables = []
    for period, rows in moves.groupby(periods.to_numpy()):
        sums = rows.pivot_table("weight", "rating", "next_rating", "sum", fill_value=0.0)
        cells = sums.reindex(index=starts, columns=labels, fill_value=0.0).to_numpy()
        texts = [list(map(as_text, row)) for row in cells]
        lines, tags = [rows.index[0]] * len(starts), [("period", period)] * bool(period)
        tables.append(Table(title, labels, lines, starts, texts, tags))
    return tables


def _months(moves: pd.DataFrame) -> int | None:
    if "next_date" not in moves:
        return None
    lengths = moves["next_date"] - moves["date"]
    years = lengths / pd.Timedelta(days=365.25) if lengths.dtype.kind == "m" else lengths
    months = np.unique(np.round(12 * years))
    if len(months) > 1 or months[0] < 1:
        raise ValueError(
            f"the moves take from {months[0]:.0f} to {months[-1]:.0f} months, so they make no one "
            "table. Read them with read_panel."
        )
    return int(months[0])


def _periods(moves: pd.DataFrame, months: int | None) -> pd.Series:
    if "date" not in moves:
        return pd.Series("", moves.index)
    if moves["date"].dtype.kind != "M":
        return moves["date"].map(as_text)
    if months is None:
        return moves["date"].dt.strftime("%Y-%m-%d")
    middle = moves["date"] + (moves["next_date"] - moves["date"]) / 2
    return middle.dt.to_period({12: "Y", 3: "Q", 1: "M"}.get(months, "D")).astype(str)
