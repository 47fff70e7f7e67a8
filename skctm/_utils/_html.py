"""Results as a notebook shows them."""

from collections.abc import Mapping
from html import escape

import pandas as pd

_MOST_ROWS = 70  # pandas leaves out the middle of a longer table
_LARGE = 1e4  # from here on, five significant digits leave no decimals


def as_html(title: str, facts: Mapping[str, object], tables: Mapping[str, object]) -> str:
    """A title, named facts and named tables, with all text escaped."""
    parts = [f"<p><b>{escape(title)}</b></p>"]
    with pd.option_context("display.max_colwidth", None):
        if facts:
            fact_table = pd.Series(dict(facts), dtype=object).to_frame()
            parts.append(fact_table.to_html(header=False))
        for name, table in tables.items():
            parts.append(f"<p>{escape(name)}</p>")
            frame = pd.DataFrame(table)
            parts.append(frame.to_html(float_format=_number, max_rows=_MOST_ROWS, na_rep=""))
    return "\n".join(parts)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= _LARGE else f"{value:.5g}"
