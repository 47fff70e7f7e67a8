"""The migration from format 2 to format 3, on the JSON itself.

Counts in format 2 have a sampling where format 3 has a scheme, and only their description says
whether they came from a matrix.
"""

from typing import Any


def from_format_2(value: object) -> Any:
    """Rewrite what a file of format 2 holds as format 3 holds it."""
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
