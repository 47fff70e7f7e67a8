"""A loan's stage at each future date, for each rating that it may then hold.

The rule is that of `assign_stages`. A *date* is an edge between periods, numbered from 0 for today.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skctm._utils import BoolArray, FloatArray, IntArray, Model, blocks
from skctm.base import through_the_cycle
from skctm.risk._origination import Expectations, knows_origination
from skctm.risk._portfolio import LIFETIME_STAGE, Portfolio
from skctm.risk._stages import Policy

_QUERIES_AT_ONCE = 2_000_000  # loans times dates, which take about 100 MB


class Staging(NamedTuple):
    """What decides the stages. The arrays have a value for each loan of the portfolio."""

    policy: Policy
    codes: IntArray
    """The state today."""
    in_stage_2: BoolArray
    """Whether the portfolio says so today."""
    has_origin: BoolArray
    """Whether it says what was expected at origination."""
    expected: FloatArray
    """Date × loan: the default probability that was expected for the rest of the loan's life."""

    @classmethod
    def of(
        cls,
        policy: Policy,
        model: Model,
        loans: Portfolio,
        stage: IntArray,
        maturity: FloatArray,
        elapsed: FloatArray,
    ) -> "Staging":
        """Work out what was expected of the loans that have a `maturity` above 0.

        `elapsed` holds the years of their lives that pass by each date. A loan with no history
        counts as made today.
        """
        runs = maturity > 0
        given_pd = loans.numbers("origination_pd", needed=False)
        has_pd = runs & ~np.isnan(given_pd)
        has_rating = runs & ~has_pd & knows_origination(model, loans)
        is_new = runs & ~has_pd & ~has_rating & (stage <= LIFETIME_STAGE)

        expected = np.zeros((len(elapsed), len(maturity)))
        share_left = (1 - elapsed[:, None] / maturity[has_pd]).clip(0.0)
        expected[:, has_pd] = 1 - (1 - given_pd[has_pd]) ** share_left  # at a steady rate
        if has_rating.any():
            then = Expectations.of(model, loans, has_rating)
            expected[:, has_rating] = _by_date(then, elapsed, maturity[has_rating])
        if is_new.any():
            expected[:, is_new] = _by_date(_made_today(loans, is_new), elapsed, maturity[is_new])
        return cls(policy, loans.codes, stage == LIFETIME_STAGE, has_pd | has_rating, expected)

    def is_held(self, loans: IntArray, pd_today: FloatArray) -> BoolArray:
        """Mark the loans that are in stage 2 today for a reason that the rule does not know."""
        by_rule = self._by_rule(0, loans, self.codes[loans], pd_today)
        return np.asarray(self.in_stage_2[loans] & ~(by_rule & self.has_origin[loans]))

    def at(
        self, date: int, loans: IntArray, pd_lifetime: FloatArray, is_held: BoolArray
    ) -> BoolArray:
        """Mark stage 2, as chunk × rating × member. `loans` and `is_held` are chunk × 1 × member.

        A loan that is held stays there until its rating is better than today's.
        """
        if date == 0:
            return self.in_stage_2[loans]
        ratings = np.arange(pd_lifetime.shape[1])[:, None]
        is_still_held = is_held & (ratings >= self.codes[loans])
        return np.asarray(is_still_held | self._by_rule(date, loans, ratings, pd_lifetime))

    def _by_rule(
        self, date: int, loans: IntArray, codes: IntArray, pd_lifetime: FloatArray
    ) -> BoolArray:
        has_risen = self.policy.has_risen(pd_lifetime, self.expected[date][loans])
        return has_risen & ~self.policy.is_exempt(codes)


def _made_today(loans: Portfolio, chosen: BoolArray) -> Expectations:
    """Return the expectations of loans made today, with no view of the cycle."""
    as_made = replace(
        loans,
        model=through_the_cycle(loans.model),
        given=loans.given[chosen],
        table=loans.table[chosen],
        model_input=loans.model_input[chosen].drop(columns="date", errors="ignore"),
        codes=loans.codes[chosen],
    )
    return Expectations(as_made, age=np.zeros(chosen.sum()))


def _by_date(then: Expectations, elapsed: FloatArray, maturity: FloatArray) -> FloatArray:
    """Return date × loan: the default probability that was expected from each date to maturity."""
    distinct, time_of_date = np.unique(elapsed, return_inverse=True)
    expected = np.empty((len(distinct), len(maturity)))
    for block in blocks(len(maturity), _QUERIES_AT_ONCE // len(distinct)):
        starts = np.minimum(distinct[:, None], maturity[block])
        rows = np.arange(block.start, block.stop)
        expected[:, block] = then.pd_between(rows, starts, maturity[block])
    return expected[time_of_date]
