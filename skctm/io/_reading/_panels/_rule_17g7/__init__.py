"""The histories that agencies publish under the SEC's Rule 17g-7(b), as a table.

The fields are those of the SEC's Record of Credit Ratings taxonomy (2015), under the names that
its usual conversion to CSV gives them. Each record rates an obligor or an instrument.
"""

from skctm.io._reading._panels._rule_17g7._histories import (
    follows_the_rule as follows_the_rule,
    rule_histories as rule_histories,
    with_rule_names as with_rule_names,
)

__all__: list[str] = []
