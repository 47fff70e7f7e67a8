"""What `summary()` returns."""

from dataclasses import dataclass, field

import pandas as pd

from skctm._utils import as_html

# Between these a number is shown whole, since five digits would round it or need an exponent.
_LEAST_SHOWN_WHOLE = 1e4
_MOST_SHOWN_WHOLE = 1e12


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A report to print: named `facts`, then named `tables`.

    Examples
    --------
    >>> Summary("Fit", {"Pairs": "100"})
    Fit
    ===
    Pairs  100
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def _repr_html_(self) -> str:
        return as_html(self.title, self.facts, self.tables)

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name:<{width}}  {fact}" for name, fact in self.facts.items()]
        for name, table in self.tables.items():
            lines += ["", name, table.to_string(float_format=_number)]
        return "\n".join(lines)


def _number(value: float) -> str:
    """Format a number to five significant digits, or a large count in full."""
    if _LEAST_SHOWN_WHOLE <= abs(value) < _MOST_SHOWN_WHOLE:
        return f"{value:.0f}"
    return f"{value:.5g}"
