"""Results as a notebook shows them."""

from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd


def as_html(title: str, facts: Mapping[str, Any], tables: Mapping[str, Any]) -> str:
    """A title, named facts and named tables, with all text escaped."""
    parts = [f"<p><b>{escape(title)}</b></p>"]
    with pd.option_context("display.max_colwidth", None):
        if facts:
            parts.append(pd.Series(dict(facts), dtype=object).to_frame().to_html(header=False))
        for name, table in tables.items():
            parts.append(f"<p>{escape(name)}</p>")
            parts.append(pd.DataFrame(table).to_html(float_format=_number, max_rows=70, na_rep=""))
    return "\n".join(parts)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
