"""Loans' probabilities from any model, asked once for each group of like loans."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, blocks, distinct_rows
from skctm.base import Curves, Question, by_default_curve, declared, reads_any_column
from skctm.preprocessing import as_ratings, select_covariates
from skctm.risk._portfolio import Portfolio

_CELLS = 4_000_000  # groups times horizons: the answers for so many take tens of MB


class LoanGroups(NamedTuple):
    """Some `loans`, as positions in a portfolio, and the `group` of each among the `rows`."""

    model: Any
    rows: pd.DataFrame
    """A row for each group of loans that the model cannot tell apart."""
    codes: IntArray
    loans: IntArray
    group: IntArray

    @classmethod
    def of(cls, portfolio: Portfolio, loans: IntArray) -> "LoanGroups":
        """Group some loans, which keep their order."""
        model = portfolio.model
        rows = portfolio.seen.assign(rating=as_ratings(portfolio.codes, model.scale_))
        if reads_any_column(model):
            return cls(
                model, rows.iloc[loans], portfolio.codes[loans], loans, np.arange(len(loans))
            )
        facts = declared(model)
        used = [*select_covariates(rows, facts.covariates).columns, "rating"]
        if facts.follows_cycle and "date" in rows.columns:
            used.append("date")
        rows = rows[used]
        group = pd.factorize(distinct_rows(rows).kind[loans])[0]
        # Groups are numbered as they first occur. That loan stands for its group, so that the
        # model's errors name a real row.
        highest_so_far = np.maximum.accumulate(group)
        first = loans[np.flatnonzero(np.diff(highest_so_far, prepend=-1))]
        return cls(model, rows.iloc[first], portfolio.codes[first], loans, group)

    def batches(self, n_times: int) -> Iterator["LoanGroups"]:
        """Parts whose curves fit in memory."""
        for some in blocks(len(self.rows), _CELLS // n_times):
            members = (self.group >= some.start) & (self.group < some.stop)
            group = self.group[members] - some.start
            yield LoanGroups(
                self.model, self.rows.iloc[some], self.codes[some], self.loans[members], group
            )

    def curves(self, years: float, scenario: Any) -> Curves:
        """Each group's curves out to some years, if nobody left default."""
        return by_default_curve(self.model, Question(self.codes, years, self.rows, scenario))


def default_and_survival(
    portfolio: Portfolio, loans: IntArray, times: FloatArray, scenarios: Iterable[Any] = (None,)
) -> Iterator[FloatArray]:
    """The probabilities of having defaulted, and of still running, each loan at its own time.

    They come for each scenario in turn, and are 0 for the portfolio's other loans.
    """
    groups = LoanGroups.of(portfolio, loans)
    states = portfolio.states
    readout = np.zeros((states.n, 2))
    readout[states.default, 0] = 1.0
    readout[states.ratings, 1] = 1.0
    for scenario in scenarios:
        result = np.zeros((len(times), 2))
        if len(loans):
            curves = groups.curves(times[loans].max(), scenario)
            result[loans] = curves.at(groups.group, times[loans], readout)
        yield result.T
