"""Which row of a sheet is its header."""

from typing import Any

import pandas as pd

from skctm.io._notes import Notes
from skctm.io._reading._dates import looks_like_date
from skctm.io._reading._names import (
    DATE_NAMES,
    ID_NAMES,
    PLACE_NAMES,
    RATING_NAMES,
    WEAK_ID_NAMES,
    date_in_name,
    is_named,
    plain_name,
)
from skctm.preprocessing import place
from skctm.scale import is_agency_symbol

_STANDARD = {
    "nextdate": "next_date",
    "nextrating": "next_rating",
    "enddate": "end_date",
    "horizon": "horizon",
}
_HEADER_ROWS = 60


def find_header(sheet: pd.DataFrame, given: list[Any]) -> tuple[int | None, bool]:
    """The header's position, or None if there is none; and whether the sheet shows any dates."""
    rows = [[cell for cell in row if cell] for row in sheet.head(_HEADER_ROWS).to_numpy()]
    wanted = {plain_name(name) for name in given}

    def roles(row: list[str]) -> tuple[int, bool, int]:
        if any(map(is_agency_symbol, row)) and not wanted & set(map(plain_name, row)):
            return 0, False, 0
        wide = sum(date_in_name(cell) is not None for cell in row) > max(1, len(row) / 3)
        found = [
            any(is_named(cell, pattern) for cell in row)
            for pattern in (DATE_NAMES, RATING_NAMES, f"{ID_NAMES}|{WEAK_ID_NAMES}|{PLACE_NAMES}")
        ]
        score = sum(found) + 2 * wide + 2 * len(wanted & set(map(plain_name, row)))
        return score, wide or (found[0] and score > 1), len(row)

    scores = [roles(row) for row in rows]
    best = max(range(len(rows)), key=lambda i: (scores[i][0], scores[i][2], -i))
    records = [
        i
        for i, row in enumerate(rows)
        if any(map(is_agency_symbol, row))
        and len(row) > 2
        and any(looks_like_date(cell) for cell in row)
    ]
    dated = any(looks_like_date(cell, numbers=False) for i in records for cell in rows[i])
    if scores[best][0] > 1:
        return best, scores[best][1] or dated
    if records:
        return next((i for i in range(records[0] - 1, -1, -1) if len(rows[i]) >= 3), None), dated
    return max(range(len(rows)), key=lambda i: (scores[i][0], len(rows[i]), -i)), False


def with_header(sheet: pd.DataFrame, given: list[Any], notes: Notes) -> pd.DataFrame:
    """The rows under the header, with its names, and without empty rows and columns."""
    filled = sheet != ""
    sheet = sheet.loc[filled.any(axis=1), filled.any(axis=0)]
    position = 0 if sheet.index[0] == 0 else find_header(sheet, given)[0]  # line 0 is a schema
    header = [""] * sheet.shape[1] if position is None else sheet.iloc[position].tolist()
    body = sheet if position is None else sheet.iloc[position + 1 :]
    spills = pd.Series(False, body.index)
    if position is not None:
        notes.leave_out("above the header", sheet.index[:position])
        if not header[-1] and len(body):
            width = max(i for i, name in enumerate(header) if name) + 1
            spills = (body.iloc[:, width:] != "").any(axis=1)
            if (
                spills.all()
                and header[0]
                and width == len(header) - 1
                and body.iloc[:, 0].str.isdigit().all()
                and body.iloc[:, 0].is_unique
            ):
                header = ["", *header[:-1]]  # R writes row numbers without a name above them
    names: list[str] = []
    for number, name in enumerate(header, 1):
        name = _STANDARD.get(plain_name(name).replace(" ", ""), name)
        names.append(
            f"column {number}" if not name else f"{name} ({number})" if name in names else name
        )
    body = body.set_axis(names, axis=1)
    repeated = (body.to_numpy() == header).all(axis=1)
    notes.leave_out("repeating the header", body.index[repeated])
    # A few rows that run past the header have had a cell split in two. A footer may run anywhere.
    spills &= (body != "").sum(axis=1) > 3
    if 0 < spills.sum() < len(body) / 2:
        raise ValueError(
            f"{place(body, spills.to_numpy())}: there are more cells than the header has names. "
            "Put quotes around a value that holds the delimiter, or name the last column."
        )
    return body[~repeated]
