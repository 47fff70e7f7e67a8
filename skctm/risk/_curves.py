"""Default and survival probabilities of loans, computed once for each group of like loans.

A group holds the loans that agree in every column that the model reads. An exit is a state other
than default in which a loan ends.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, ScenarioLike, distinct_rows
from skctm.base import (
    Chain,
    ChainModel,
    Curves,
    Question,
    Reversion,
    block_by_block,
    by_default_curve,
    declared,
    reads_any_column,
    whole_paths,
)
from skctm.preprocessing import as_ratings, select_covariates
from skctm.risk._portfolio import Portfolio

_CELLS = 4_000_000  # groups times horizons: the most in one batch, which takes tens of MB


class LoanGroups(NamedTuple):
    """Some of a portfolio's loans, grouped so that the model is asked once for each group.

    `loans` holds their positions in the portfolio, and `group` the position in `rows` of each one's
    group.
    """

    model: ChainModel
    rows: pd.DataFrame
    """A row for each group of loans that the model cannot tell apart."""
    codes: IntArray
    """Each group's state today."""
    loans: IntArray
    group: IntArray
    reversion: Reversion | None

    @classmethod
    def of(
        cls, portfolio: Portfolio, loans: IntArray, reversion: Reversion | None = None
    ) -> "LoanGroups":
        """Group the loans at the positions `loans`, keeping their order."""
        model = portfolio.model
        ratings = as_ratings(portfolio.codes, model.scale_)
        rows = portfolio.model_input.assign(rating=ratings)
        if reads_any_column(model):
            one_each = np.arange(len(loans))
            return cls(model, rows.iloc[loans], portfolio.codes[loans], loans, one_each, reversion)

        rows = rows[_columns_read(model, rows)]
        group, _ = pd.factorize(distinct_rows(rows).kind[loans])
        # Groups are numbered in order of first appearance. A group's first loan stands for it, so
        # that the model's errors name a real row.
        highest_so_far = np.maximum.accumulate(group)
        opens_group = np.diff(highest_so_far, prepend=-1) > 0
        first_loans = loans[opens_group]
        codes = portfolio.codes[first_loans]
        return cls(model, rows.iloc[first_loans], codes, loans, group, reversion)

    def batches(
        self, times: FloatArray, scenarios: Sequence[ScenarioLike | None], n_times: int
    ) -> Iterator[tuple["LoanGroups", list[Curves]]]:
        """Yield batches of whole groups, whose curves at `n_times` horizons fit in memory.

        Each comes with its `curves` under each scenario.
        """
        size = _CELLS // (n_times * len(scenarios))
        by_scenario = [
            block_by_block(self._ask, self._question(times, scenario), size, quietly=number > 0)
            for number, scenario in enumerate(scenarios)
        ]
        for blocks in zip(*by_scenario, strict=True):
            rows, _ = blocks[0]
            yield self._take(rows), [curves for _, curves in blocks]

    def curves(self, times: FloatArray, scenario: ScenarioLike | None) -> Curves:
        """Return each group's curves, with default treated as absorbing.

        `times` holds the longest horizon of every loan of the portfolio.
        """
        return self._ask(self._question(times, scenario))

    def chains(
        self, times: FloatArray, scenario: ScenarioLike | None, size: int
    ) -> Iterator[tuple["LoanGroups", Chain]]:
        """Yield batches of `size` groups, each with its chain, in which cures can happen."""
        ask = partial(self._ask, first_defaults=False)
        for rows, curves in block_by_block(ask, self._question(times, scenario), size):
            yield self._take(rows), curves.paths()

    def _ask(self, question: Question, first_defaults: bool = True) -> Curves:
        if self.reversion is not None:
            return self.reversion.curves(self.model, question, first_defaults=first_defaults)
        if first_defaults:
            return by_default_curve(self.model, question)
        return whole_paths(self.model, question)

    def _question(self, times: FloatArray, scenario: ScenarioLike | None) -> Question:
        years = np.zeros(len(self.rows))
        np.maximum.at(years, self.group, times[self.loans])
        return Question(self.codes, years, self.rows, scenario)

    def _take(self, groups: slice) -> "LoanGroups":
        is_member = (self.group >= groups.start) & (self.group < groups.stop)
        return self._replace(
            rows=self.rows.iloc[groups],
            codes=self.codes[groups],
            loans=self.loans[is_member],
            group=self.group[is_member] - groups.start,
        )


def _columns_read(model: ChainModel, rows: pd.DataFrame) -> list[str]:
    """Return the names of the columns that can change the model's probabilities."""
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
    reversion: Reversion | None = None,
) -> Iterator[DefaultAndSurvival]:
    """Yield, for each scenario, the loans' probabilities of default and of still running.

    `loans` holds positions in the portfolio. `times` holds a horizon in years for every loan of the
    portfolio. The results also cover the whole portfolio, and are 0 outside `loans`.
    """
    groups = LoanGroups.of(portfolio, loans, reversion)
    states = portfolio.states
    # The states' probabilities are multiplied by this state × 2 matrix. Its first column picks
    # out default, and its second adds up the ratings.
    readout = np.zeros((states.n, 2))
    readout[states.default, 0] = 1.0
    readout[states.ratings, 1] = 1.0
    for scenario in scenarios:
        probabilities = np.zeros((len(times), 2))
        if len(loans):
            curves = groups.curves(times, scenario)
            probabilities[loans] = curves.at(groups.group, times[loans], readout)
        yield DefaultAndSurvival(*probabilities.T)
