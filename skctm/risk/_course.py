"""Carrying the loans' money from date to date, and providing for it at each.

A *date* is an edge between periods, numbered from 0 for today. A *chunk* holds loans of one group,
its *members*, so that one product of matrices moves them all. Money is chunk × inner state ×
member. Ratings are the first inner states, then come exits, and default is last.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, blocks, of_rows
from skctm.base import Chain, Periods
from skctm.risk._curves import LoanGroups
from skctm.risk._future_stages import Staging
from skctm.risk._outlook import outlooks
from skctm.risk._terms import Terms
from skctm.scale import States

FLOWS = ("defaults", "losses", "net cures", "exits", "repaid")
N_STAGES = 3
_MOST_MEMBERS = 512  # longer chunks multiply no faster
_CHUNKS_PER_GROUP = 4  # a group's last chunk is padded, so this wastes about an eighth
_BLOCK_LOANS = 2048  # whose money and stakes stay in the processor's cache


class Totals(NamedTuple):
    """The sums that are being built, each with a row for every date."""

    exposure: FloatArray
    """Date × state."""
    by_stage: FloatArray
    """Date × stage: the exposure."""
    provision: FloatArray
    """Date × stage."""
    flows: dict[str, FloatArray]
    """For each of `FLOWS`, the amount in the period up to each date."""

    @classmethod
    def zeros(cls, n_dates: int, n_states: int) -> "Totals":
        """Start the sums."""
        return cls(
            exposure=np.zeros((n_dates, n_states)),
            by_stage=np.zeros((n_dates, N_STAGES)),
            provision=np.zeros((n_dates, N_STAGES)),
            flows={name: np.zeros(n_dates) for name in FLOWS},
        )


class Plan(NamedTuple):
    """What is to be projected."""

    terms: Terms
    staging: Staging | None
    """None if every loan takes its lifetime loss."""
    n_dates: int
    renew: bool


class _Laws(NamedTuple):
    """How the groups of a batch move."""

    states: States
    actual: Periods
    stopped: Periods
    """The same if default absorbed."""
    outlooks: FloatArray


def add_batch(totals: Totals, plan: Plan, groups: LoanGroups, chain: Chain) -> None:
    """Add the course of a batch of groups to `totals`, in place."""
    terms = plan.terms
    longest = int(terms.n_periods[groups.loans].max())
    n_periods = longest + plan.n_dates - 1 if plan.renew else max(longest, plan.n_dates)
    edges = np.arange(n_periods + 1) / terms.per_year

    first_defaults = chain.first_defaults().paths()
    stopped = first_defaults.by_period(edges)
    actual = chain.by_period(edges[: plan.n_dates]) if chain.states.cures else stopped
    laws = _Laws(chain.states, actual, stopped, outlooks(stopped.matrices, plan.n_dates))
    last_shares = _last_shares(terms, groups, first_defaults)

    for places, is_real in _chunks(groups.group):
        loans = groups.loans[places]
        rows = groups.group[places[:, 0, 0]]
        money = terms.exposure[loans] * is_real
        _Block(plan, laws, loans, rows, last_shares[places]).add_course(totals, money)


def _last_shares(terms: Terms, groups: LoanGroups, chain: Chain) -> FloatArray:
    """Return the share of the defaults in each loan's last period that come before its maturity."""
    maturity = terms.maturity[groups.loans]
    n_periods = terms.n_periods[groups.loans]
    times = np.concatenate([(n_periods - 1) / terms.per_year, n_periods / terms.per_year, maturity])
    default_readout = np.eye(chain.states.n)[:, -1:]
    answers = chain.at(np.tile(groups.group, 3), times, default_readout)
    at_start, at_end, at_maturity = answers.reshape(3, -1)

    shares = maturity * terms.per_year - (n_periods - 1)  # of time, where nobody defaults
    np.divide(at_maturity - at_start, at_end - at_start, out=shares, where=at_end > at_start)
    return np.asarray(shares).clip(0.0, 1.0)


def _chunks(group: IntArray) -> Iterator[tuple[IntArray, BoolArray]]:
    """Yield blocks of chunks: positions in `group` as chunk × 1 × member, and which are no padding.

    The loans come in order of maturity, and so do the chunks.
    """
    sizes = np.bincount(group)
    n_members = int(np.clip(sizes.mean() // _CHUNKS_PER_GROUP, 1, _MOST_MEMBERS))
    n_chunks = -(-sizes // n_members)
    group_ends = sizes.cumsum()
    number_in_group = np.arange(n_chunks.sum()) - (n_chunks.cumsum() - n_chunks).repeat(n_chunks)
    firsts = (group_ends - sizes).repeat(n_chunks) + number_in_group * n_members

    wanted = firsts[:, None] + np.arange(n_members)
    lasts = group_ends.repeat(n_chunks)[:, None] - 1
    places = np.argsort(group, kind="stable")[np.minimum(wanted, lasts)]
    is_real = wanted <= lasts
    by_maturity = np.argsort(places[:, -1])
    for block in blocks(len(places), _BLOCK_LOANS // n_members):
        yield places[by_maturity[block], None], is_real[by_maturity[block], None]


@dataclass(frozen=True)
class _Block:
    """Some chunks. `loans` and `last_share` are chunk × 1 × member, and `rows` are the groups."""

    plan: Plan
    laws: _Laws
    loans: IntArray
    rows: IntArray
    last_share: FloatArray

    def add_course(self, totals: Totals, exposure: FloatArray) -> None:
        """Add the exposures, flows and provisions at every date to `totals`, in place."""
        money: FloatArray = self.laws.actual.start[self.rows, :, None] * exposure
        never_defaulted = money
        is_held = self._is_held()
        self._provide(totals, 0, money, is_held)
        for date in range(1, self.plan.n_dates):
            money, never_defaulted = self._move(totals, date, money, never_defaulted)
            self._provide(totals, date, money, is_held)

    def _move(
        self, totals: Totals, date: int, money: FloatArray, never_defaulted: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Carry both kinds of money through the period up to `date`, and note the flows."""
        after, exits, repaid = self._step(self.laws.actual, date - 1, money)
        still_clean = after
        if self.laws.states.cures:
            still_clean, _, _ = self._step(self.laws.stopped, date - 1, never_defaulted)
        defaults = still_clean[:, -1:] - never_defaulted[:, -1:]
        rise_in_default = after[:, -1:] - money[:, -1:]

        flows = totals.flows
        flows["defaults"][date] += defaults.sum()
        flows["losses"][date] += (defaults * self._lgd).sum()
        flows["net cures"][date] += (defaults - rise_in_default).sum()
        flows["exits"][date] += exits
        flows["repaid"][date] += repaid
        return after, still_clean

    def _step(
        self, law: Periods, period: int, money: FloatArray
    ) -> tuple[FloatArray, float, float]:
        """Return the money after a period's moves and instalments, and what exits or is repaid."""
        rated = self._rated
        exited = slice(rated.stop, -1)
        matrices = of_rows(law.matrices[period], self.rows)
        elapsed = self._elapsed(period)

        moving = money
        if not self.plan.renew:  # in its last period, a loan moves only until maturity
            moving = money.copy()
            moving[:, rated] *= self._in_life[:, elapsed, None]
        after = matrices.swapaxes(1, 2) @ moving + (money - moving)
        exits = (after[:, exited] - money[:, exited]).sum()

        owed = self._owed[:, elapsed : elapsed + 2]
        instalments = after[:, rated] * (1 - owed[:, 1:] / owed[:, :1].clip(TINY))
        if self.plan.renew:  # what exits is lent again, in the rating that it left
            after[:, rated] += money[:, rated] * matrices[:, rated, exited].sum(axis=2)[..., None]
            cured_to_exits = money[:, -1:] * matrices[:, -1:, exited].sum(axis=2)[..., None]
            after[:, rated] += cured_to_exits * self._renewed_as
            after[:, exited] = money[:, exited]
        else:
            after[:, rated] -= instalments
        return after, float(exits), float(instalments.sum())

    def _provide(
        self, totals: Totals, date: int, money: FloatArray, is_held: BoolArray | None
    ) -> None:
        """Add the exposure and the provision at a date."""
        totals.exposure[date] += money.sum(axis=(0, 2)) @ self.laws.actual.shown
        totals.by_stage[date, -1] += money[:, -1].sum()
        totals.provision[date, -1] += (money[:, -1:] * self._lgd).sum()
        elapsed = self._elapsed(date)
        if elapsed >= self._n_periods:
            return

        # The stakes are discounted to today, for each unit that is owed today.
        rated = money[:, self._rated]
        growth = np.exp(self.plan.terms.interest[self.loans] * elapsed / self.plan.terms.per_year)
        units = rated / self._owed[:, elapsed, None].clip(TINY) * growth
        exposure = self._to_ratings @ rated
        lifetime = self._to_ratings @ (units * self._expected(date, self._stakes))
        staging = self.plan.staging
        if staging is None or is_held is None:
            totals.by_stage[date, 1] += exposure.sum()
            totals.provision[date, 1] += lifetime.sum()
            return

        defaulting = self._to_ratings @ (rated * self._expected(date, self._in_life))
        in_stage_2 = staging.at(date, self.loans, defaulting / exposure.clip(TINY), is_held)
        in_a_year = self._expected(date, self._stakes, most_periods=self.plan.terms.per_year)
        twelve_month = self._to_ratings @ (units * in_a_year)
        totals.by_stage[date, 0] += (exposure * ~in_stage_2).sum()
        totals.by_stage[date, 1] += (exposure * in_stage_2).sum()
        totals.provision[date, 0] += (twelve_month * ~in_stage_2).sum()
        totals.provision[date, 1] += (lifetime * in_stage_2).sum()

    def _expected(self, date: int, amounts: FloatArray, most_periods: float = np.inf) -> FloatArray:
        """Weigh `amounts`, chunk × period of life × member, by the chances of default from a date.

        Return chunk × rated inner state × member.
        """
        elapsed = self._elapsed(date)
        n_ahead = int(min(self._n_periods - elapsed, most_periods))
        chances = self.laws.outlooks[date, :, self._rated, date : date + n_ahead]
        return of_rows(chances, self.rows) @ amounts[:, elapsed : elapsed + n_ahead]

    def _is_held(self) -> BoolArray | None:
        if self.plan.staging is None:
            return None
        start = self.laws.actual.start[self.rows, None, self._rated]
        return self.plan.staging.is_held(self.loans, start @ self._expected(0, self._in_life))

    def _elapsed(self, date: int) -> int:
        """The periods of the loans' lives that have passed, which for renewed loans is none."""
        return 0 if self.plan.renew else date

    @cached_property
    def _n_periods(self) -> int:
        return int(self.plan.terms.n_periods[self.loans].max())

    @cached_property
    def _rated(self) -> slice:
        """The inner states that show as ratings."""
        return slice(0, int(self.laws.actual.shown[:, self.laws.states.ratings].sum()))

    @cached_property
    def _to_ratings(self) -> FloatArray:
        """Rating × rated inner state."""
        return self.laws.actual.shown[self._rated, self.laws.states.ratings].T

    @cached_property
    def _renewed_as(self) -> FloatArray:
        """Rated inner state × 1: what exits from default is lent again in the worst rating."""
        worst = self._to_ratings[-1]
        return np.eye(len(worst))[worst.argmax(), :, None]

    @cached_property
    def _lgd(self) -> FloatArray:
        return self.plan.terms.lgd[self.loans]

    @cached_property
    def _periods(self) -> IntArray:
        """Period × 1: the periods of life, as far as any loan or the projection runs."""
        return np.arange(max(self._n_periods + 1, self.plan.n_dates))[:, None]

    @cached_property
    def _in_life(self) -> FloatArray:
        """Chunk × period × member: the share of each period's moves that come before maturity."""
        periods_left = self.plan.terms.n_periods[self.loans] - 1 - self._periods
        return np.asarray(periods_left + self.last_share).clip(0.0, 1.0)

    @cached_property
    def _owed(self) -> FloatArray:
        """Chunk × date × member: the share of today's exposure that the plan leaves owing."""
        terms = self.plan.terms
        dates = self._periods[: self.plan.n_dates]
        owed = self._by_chunk(terms.share_owed(self.loans.ravel(), dates / terms.per_year))
        return np.where(dates < terms.n_periods[self.loans], owed, 0.0)

    @cached_property
    def _stakes(self) -> FloatArray:
        """Chunk × period × member: the discounted loss at default, for a unit of exposure."""
        terms = self.plan.terms
        per_unit = terms._replace(exposure=np.broadcast_to(1.0, len(terms.exposure)))
        stakes = self._by_chunk(per_unit.at_stake(self.loans.ravel(), self._n_periods))
        return stakes * self._in_life[:, : self._n_periods]

    def _by_chunk(self, values: FloatArray) -> FloatArray:
        """Rearrange period × loan as chunk × period × member."""
        return values.reshape(len(values), len(self.rows), -1).swapaxes(0, 1)
