"""Tables from rows that each give a move: from, to, and perhaps a date and a count."""

import numpy as np
import pandas as pd

from skctm._utils import counted
from skctm.io._notes import Notes
from skctm.io._reading._cells import as_text
from skctm.io._reading._matrices._tables import Table, Tag
from skctm.preprocessing import DAYS_PER_YEAR

_YEAR = pd.Timedelta(days=DAYS_PER_YEAR)
_FREQUENCY_BY_MONTHS = {12: "Y", 3: "Q", 1: "M"}


def long_tables(moves: pd.DataFrame, title: str, by_period: bool, notes: Notes) -> list[Table]:
    """Sum the weights of the moves into one table or, with `by_period`, into one for each period.

    `moves` is indexed by line. Its columns are rating, next_rating and weight, and perhaps date and
    next_date. The sums are written as text, so that they are read like any table in a sheet.
    """
    moves = moves.astype({"rating": str, "next_rating": str})
    row_labels, header = _labels(moves)
    months = _months_covered(moves)
    if by_period:
        periods = _periods(moves, months)
    else:
        periods = pd.Series("", moves.index)
        if months is not None and months != 12:
            notes.add(f"The table covers {counted(months, 'month')}: pass that as its horizon.")

    tables = []
    for period, period_moves in moves.groupby(periods.to_numpy()):
        sums = period_moves.pivot_table(
            "weight", index="rating", columns="next_rating", aggfunc="sum", fill_value=0.0
        )
        sums = sums.reindex(index=row_labels, columns=header, fill_value=0.0)
        rows = [list(map(as_text, row)) for row in sums.to_numpy()]
        lines = [period_moves.index[0]] * len(row_labels)
        tags = [Tag("period", period)] if period else []
        tables.append(Table(title, header, lines, row_labels, rows, tags))
    return tables


def _labels(moves: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the row labels (the ratings that moves start in) and the column labels (all ratings).

    They are sorted by number if all row labels are digits, and are else in order of appearance.
    """
    origins = set(moves["rating"].unique())
    labels = list(pd.unique(np.append(moves["rating"], moves["next_rating"])))
    if all(label.isdigit() for label in origins):
        labels.sort(key=lambda label: int(label) if label.isdigit() else np.inf)
    return [label for label in labels if label in origins], labels


def _months_covered(moves: pd.DataFrame) -> int | None:
    """Return the length of the moves in whole months, or None if they have no end dates.

    Moves of differing lengths, or that round to less than a month, are refused.
    """
    if "next_date" not in moves:
        return None
    lengths = moves["next_date"] - moves["date"]
    are_durations = lengths.dtype.kind == "m"
    years = lengths / _YEAR if are_durations else lengths
    months = np.unique(np.round(12 * years))
    if len(months) > 1 or months[0] < 1:
        raise ValueError(
            f"the moves take from {months[0]:.0f} to {months[-1]:.0f} months, so they make no one "
            "table. Read them with read_panel."
        )
    return int(months[0])


def _periods(moves: pd.DataFrame, months: int | None) -> pd.Series:
    """Return each move's period as text, which is empty if the moves have no dates.

    A move between two calendar dates belongs to the year, quarter or month that holds its midpoint,
    if `months` is 12, 3 or 1, and otherwise to that day. Any other move is named by its start.
    """
    if "date" not in moves:
        return pd.Series("", moves.index)
    starts = moves["date"]
    if starts.dtype.kind != "M":
        return starts.map(as_text)
    if months is None:
        return starts.dt.strftime("%Y-%m-%d")
    middles = starts + (moves["next_date"] - starts) / 2
    frequency = _FREQUENCY_BY_MONTHS.get(months, "D")
    return middles.dt.to_period(frequency).astype(str)
