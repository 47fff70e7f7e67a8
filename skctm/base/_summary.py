"""What `summary()` returns."""

from dataclasses import dataclass, field

import pandas as pd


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

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name:<{width}}  {fact}" for name, fact in self.facts.items()]
        for name, table in self.tables.items():
            lines += ["", name, table.to_string(float_format="{:.5g}".format)]
        return "\n".join(lines)
