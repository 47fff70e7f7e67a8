"""The migration from format 2 to format 3, on the JSON itself.

Only saved counts differ. Format 2 has a "sampling" entry where format 3 has a "scheme". It also
lacks the flags "of_pairs" and "is_matrix", which are inferred from the text in "source".
"""

from typing import Any


def from_format_2(value: object) -> Any:
    """Convert a JSON value, and everything nested in it, from format 2 to format 3."""
    if isinstance(value, list):
        return [from_format_2(item) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {name: from_format_2(part) for name, part in value.items()}
    if parts["type"] == "counts":
        source = parts["source"]
        parts["scheme"] = {
            "type": "scheme",
            "sampling": parts.pop("sampling"),
            "of_pairs": source != "a panel",
        }
        parts["is_matrix"] = source not in ("a panel", "pairs")
    return parts
