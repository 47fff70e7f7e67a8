"""Loans' probabilities from any model, asked once for each group of like loans."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, ScenarioLike, blocks, distinct_rows
from skctm.base import (
    ChainModel,
    Curves,
    Question,
    by_default_curve,
    declared,
    reads_any_column,
)
from skctm.preprocessing import as_ratings, select_covariates
from skctm.risk._portfolio import Portfolio

_CELLS = 4_000_000  # groups times horizons: the answers for so many take tens of MB


class LoanGroups(NamedTuple):
    """Some `loans`, as positions in a portfolio, and the `group` of each among the `rows`."""

    model: ChainModel
    rows: pd.DataFrame
    """A row for each group of loans that the model cannot tell apart."""
    codes: IntArray
    """Each group's state today."""
    loans: IntArray
    group: IntArray

    @classmethod
    def of(cls, portfolio: Portfolio, loans: IntArray) -> "LoanGroups":
        """Group some loans, which keep their order."""
        model = portfolio.model
        ratings = as_ratings(portfolio.codes, model.scale_)
        rows = portfolio.model_input.assign(rating=ratings)
        if reads_any_column(model):
            one_each = np.arange(len(loans))
            return cls(model, rows.iloc[loans], portfolio.codes[loans], loans, one_each)

        rows = rows[_columns_read(model, rows)]
        group, _ = pd.factorize(distinct_rows(rows).kind[loans])
        # Groups are numbered as they first occur. That loan stands for its group, so that the
        # model's errors name a real row.
        highest_so_far = np.maximum.accumulate(group)
        opens_group = np.diff(highest_so_far, prepend=-1) > 0
        first_loans = loans[opens_group]
        return cls(model, rows.iloc[first_loans], portfolio.codes[first_loans], loans, group)

    def batches(self, n_times: int) -> Iterator["LoanGroups"]:
        """Parts whose curves fit in memory."""
        for batch in blocks(len(self.rows), _CELLS // n_times):
            is_member = (self.group >= batch.start) & (self.group < batch.stop)
            yield LoanGroups(
                model=self.model,
                rows=self.rows.iloc[batch],
                codes=self.codes[batch],
                loans=self.loans[is_member],
                group=self.group[is_member] - batch.start,
            )

    def curves(self, years: float, scenario: ScenarioLike | None) -> Curves:
        """Each group's curves out to some years, if nobody left default."""
        question = Question(self.codes, years, self.rows, scenario)
        return by_default_curve(self.model, question)


def _columns_read(model: ChainModel, rows: pd.DataFrame) -> list[str]:
    """The columns that can change the model's answer."""
    facts = declared(model)
    covariates = select_covariates(rows, facts.covariates)
    columns = [*covariates.columns, "rating"]
    if facts.follows_cycle and "date" in rows.columns:
        columns.append("date")
    return columns


class DefaultAndSurvival(NamedTuple):
    """Each loan's probabilities of having defaulted, and of still running. The rest is exits."""

    default: FloatArray
    survival: FloatArray


def default_and_survival(
    portfolio: Portfolio,
    loans: IntArray,
    times: FloatArray,
    scenarios: Iterable[ScenarioLike | None] = (None,),
) -> Iterator[DefaultAndSurvival]:
    """The probabilities of having defaulted, and of still running, each loan at its own time.

    They come for each scenario in turn, and are 0 for the portfolio's other loans.
    """
    groups = LoanGroups.of(portfolio, loans)
    states = portfolio.states
    # State × answer: the first column picks out default, and the second adds up the ratings.
    readout = np.zeros((states.n, 2))
    readout[states.default, 0] = 1.0
    readout[states.ratings, 1] = 1.0
    for scenario in scenarios:
        probabilities = np.zeros((len(times), 2))
        if len(loans):
            curves = groups.curves(times[loans].max(), scenario)
            probabilities[loans] = curves.at(groups.group, times[loans], readout)
        yield DefaultAndSurvival(*probabilities.T)
