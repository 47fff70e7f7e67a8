"""Correlated rating paths of a whole portfolio, over many periods."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr
from sklearn.utils.parallel import Parallel, delayed

from skctm._utils import (
    FloatArray,
    IntArray,
    Label,
    Model,
    ScenarioLike,
    Seed,
    TableLike,
    as_labels,
    as_rng,
    blocks,
    check_count,
    check_number,
    counted,
    one_thread,
    warn,
)
from skctm.base import PathsOfRows
from skctm.preprocessing import cite_rows
from skctm.risk._copula import Copula, Links, SectorCorrelation, require_one_per_issuer
from skctm.risk._curves import LoanGroups
from skctm.risk._moving import Year, drawn
from skctm.risk._portfolio import Portfolio
from skctm.risk._scenarios import checked_scenarios
from skctm.risk._terms import periods_per_year, periods_until, periods_within
from skctm.scale import RatingScale, States, states_of

_STATES_KEPT = 20_000_000  # draws × issuers, whose states are kept from one year to the next
_BLOCK_CELLS = 30_000  # draws × issuers that move at once, in the processor's cache
_GROUPS_AT_ONCE = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class PortfolioPaths:
    """What `simulate_portfolio` returns.

    Attributes
    ----------
    years : Index
        The dates, in years from today, starting at 0.
    n_draws : int
        The number of simulated futures.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> model = CohortEstimator().fit_matrix([[0.9, 0.1]])
    >>> loans = pd.DataFrame({"rating": model.states_[:1] * 100, "exposure": 1})
    >>> paths = simulate_portfolio(model, loans, years=2, correlation=0.2)
    >>> paths.share(model.states_[-1]).mean().round(2).tolist()
    [0.0, 0.1, 0.19]
    """

    years: pd.Index
    n_draws: int
    _scale: RatingScale
    _shares: FloatArray

    def share(self, states: Label | Iterable[Label]) -> pd.DataFrame:
        """Give the share of today's exposure that is in any of some states, as draw × years."""
        labels = as_labels(states)
        if not labels:
            raise ValueError("states is empty. Name the states of the bucket.")
        codes = np.unique(states_of(self._scale).positions(labels, "states"))
        shares = self._shares[:, :, codes].sum(axis=2).clip(max=1.0)
        return pd.DataFrame(shares, pd.RangeIndex(self.n_draws, name="draw"), self.years)

    def breach(self, states: Label | Iterable[Label], limit: float) -> pd.Series:
        """Give the probability that the `share` of some states has passed a limit, by each date."""
        if check_number("limit", limit, positive=False) >= 1:
            raise ValueError(f"limit must be a fraction, such as 0.075, not {limit!r}.")
        # A share that is exactly at the limit may come out a rounding error above it.
        is_above = self.share(states).round(12) > limit
        return is_above.cummax(axis=1).mean().rename("probability")

    def __repr__(self) -> str:
        means = pd.DataFrame(self._shares.mean(axis=0), self.years, list(self._scale.states))
        title = f"Mean shares of the exposure in %, from {counted(self.n_draws, 'draw')}"
        return f"{title}\n{(100 * means).round(2)}"


def simulate_portfolio(
    model: Model,
    portfolio: TableLike,
    *,
    years: float,
    correlation: float | str,
    n_draws: int = 10_000,
    freq: str = "YE",
    scenario: ScenarioLike | None = None,
    issuer: Label | None = None,
    sector: Label | None = None,
    sector_correlation: SectorCorrelation = None,
    df: float | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> PortfolioPaths:
    """Simulate the ratings of all a portfolio's issuers together.

    Each year has new factors, which link the issuers as in `loss_distribution`. Each issuer's path
    has its own chain's probabilities. In a model of the cycle, all issuers also share one path of
    that cycle in each draw, which adds to their correlation and lets bad years follow each other.

    Parameters
    ----------
    model : fitted model, pipeline or search
        Its covariates, exits and cures apply.
    portfolio : DataFrame
        `rating`, `exposure` and the model's covariates. With `maturity`, a position is repaid after
        the period in which it matures, unless it is in default. `stage` 3 is default.
    years : float
        How far to go, rounded up to whole periods.
    correlation : float or str
        The yearly asset correlation within a sector, or the column that has each loan's.
    n_draws : int, default=10_000
        The futures to simulate.
    freq : {"YE", "6ME", "QE", "ME"}, default="YE"
        How often the portfolio is looked at.
    scenario : DataFrame or dict, optional
        As in the model's `forecast`.
    issuer, sector, sector_correlation, df
        As in `loss_distribution`. An issuer's positions must have one rating.
    random_state : int or Generator, default=0
        Makes the result repeatable, for any `n_jobs`.
    n_jobs : int, optional
        The threads to work in. -1 is one for each processor.

    Returns
    -------
    PortfolioPaths

    See Also
    --------
    project : The expected course of a book, with its amortisation and provision.
    skctm.plotting.plot_share : The fan of a bucket's share.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> loans = pd.DataFrame({"rating": ["BB", "B", "B"] * 50, "exposure": 1.0})
    >>> paths = simulate_portfolio(model, loans, years=3, correlation=0.2)
    >>> round(float(paths.breach("CCC", 0.075).loc[3]), 1)
    0.4
    """
    per_year = periods_per_year(freq)
    n_dates = periods_until(years, per_year) + 1
    n_draws = check_count("n_draws", n_draws)
    loans = Portfolio.of(model, portfolio, ["exposure"])
    checked_scenarios(loans.model, {"scenario": scenario})
    states = loans.states
    loans = loans.with_stage_3_in_default()
    links = Links.of(loans, correlation, issuer, sector, sector_correlation, df)
    issuers = _Issuers.of(loans, links, n_dates, per_year)

    # The last year is drawn whole, and shown only as far as was asked.
    n_years = int(periods_within((n_dates - 1) / per_year, 1))
    rng = as_rng(random_state)
    simulation = _Simulation(
        states=states,
        copula=links.copula,
        scores=rng.standard_normal((n_years, n_draws, links.copula.n_scores)),
        path=(rng.permutation(n_draws) + rng.random(n_draws)) / n_draws,
        per_year=per_year,
        seed=int(rng.integers(2**63)),
        n_jobs=n_jobs,
        shares=np.zeros((n_draws, n_dates, states.n)),
    )
    simulation.run(loans, issuers, scenario)
    dates = pd.Index(np.arange(n_dates) / per_year, name="years")
    return PortfolioPaths(dates, n_draws, loans.model.scale_, simulation.shares)


class _Issuers(NamedTuple):
    """A value for each issuer."""

    position: IntArray
    """Its first row in the portfolio."""
    sector: IntArray
    correlation: FloatArray
    running: FloatArray
    """Issuer × date: its share of today's exposure that has not matured."""

    @classmethod
    def of(cls, loans: Portfolio, links: Links, n_dates: int, per_year: int) -> "_Issuers":
        exposure = loans.numbers("exposure")
        if not exposure.any():
            raise ValueError("Every exposure is 0, so the portfolio has no shares.")
        _warn_of_amortisation(loans)
        last_date = np.full(len(exposure), n_dates)
        if loans.has("maturity"):
            is_rated = loans.states.is_rating(loans.codes)
            last_date[is_rated] = periods_within(loans.years_left(is_rated), per_year)[is_rated]

        _, first_positions = np.unique(links.issuer, return_index=True)
        if len(first_positions) < len(exposure):
            require_one_per_issuer(loans, links.issuer, loans.codes, "rating")
            require_one_per_issuer(loans, links.issuer, links.correlation, "correlation")
            groups = LoanGroups.of(loans, np.arange(len(exposure)))
            require_one_per_issuer(loans, links.issuer, groups.group, "covariate")
        shares = exposure / exposure.sum()
        running = [
            np.bincount(links.issuer, shares * (date <= last_date)) for date in range(n_dates)
        ]
        return cls(
            first_positions,
            links.sector[first_positions],
            links.correlation[first_positions],
            np.transpose(running),
        )

    def take(self, chosen: IntArray) -> "_Issuers":
        return _Issuers(
            self.position[chosen],
            self.sector[chosen],
            self.correlation[chosen],
            self.running[chosen],
        )


def _warn_of_amortisation(loans: Portfolio) -> None:
    if "amortisation" not in loans.table.columns:
        return
    amortises = (
        loans.table["amortisation"].astype(str).str.strip().str.lower() != "bullet"
    ).to_numpy()
    if amortises.any():
        warn(
            f"{cite_rows(loans.table, amortises)}: the loan amortises, but here it keeps its "
            "exposure until maturity. project follows amortisation."
        )


@dataclass(frozen=True)
class _Simulation:
    """What all issuers share in each draw, and the `shares` being built, as draw × date × state."""

    states: States
    copula: Copula
    scores: FloatArray
    """Year × draw × score."""
    path: FloatArray
    """Which path of the cycle each draw follows, as a number from 0 to 1."""
    per_year: int
    seed: int
    n_jobs: int | None
    shares: FloatArray

    def run(self, loans: Portfolio, issuers: _Issuers, scenario: ScenarioLike | None) -> None:
        """Add every issuer to `shares`, some at a time."""
        codes = loans.codes[issuers.position]
        can_move = self.states.can_leave(codes)
        self.shares[:] += np.bincount(codes, issuers.running[:, 0] * ~can_move, self.states.n)
        if not can_move.any():
            return

        n_years = len(self.scores)
        edges = np.arange(n_years * self.per_year + 1) / self.per_year
        groups = LoanGroups.of(loans, issuers.position[can_move])
        horizons = np.full(len(loans.codes), float(n_years))
        for batch, chain in groups.chains(horizons, scenario, _GROUPS_AT_ONCE):
            for paths in chain.along_paths(edges, self.seed):
                members = np.flatnonzero(np.isin(batch.group, paths.rows))
                for block in blocks(len(members), _STATES_KEPT // len(self.path)):
                    chosen = members[block]
                    numbers = np.searchsorted(issuers.position, batch.loans[chosen])
                    group = np.searchsorted(paths.rows, batch.group[chosen])
                    self._follow(issuers.take(numbers), group, paths)

    def _follow(self, issuers: _Issuers, group: IntArray, paths: PathsOfRows) -> None:
        """Move some issuers through all the years, in every draw."""
        shown_as = paths.shown.argmax(axis=1)
        self.shares[:, 0] += issuers.running[:, 0] @ paths.start[group] @ paths.shown
        cohort = _Cohort(issuers, group, shown_as, np.empty((len(self.path), len(group)), np.int16))
        parts = list(blocks(len(self.path), _BLOCK_CELLS // len(group)))
        rngs = [
            np.random.default_rng([self.seed, issuers.position[0], part.start]) for part in parts
        ]
        start = paths.start[group]
        for part, rng in zip(parts, rngs, strict=True):
            if (start % 1).any():
                cohort.inside[part] = drawn(np.tile(start, (part.stop - part.start, 1, 1)), rng)
            else:
                cohort.inside[part] = start.argmax(axis=1)

        matrices: Iterator[FloatArray] = paths.matrices()
        with one_thread(), Parallel(self.n_jobs, require="sharedmem") as side_by_side:
            for number in range(len(self.scores)):
                year = Year.of(list(islice(matrices, self.per_year)), self.states.is_exit(shown_as))
                move = delayed(partial(self._move, cohort, year, number))
                side_by_side(move(part, rng) for part, rng in zip(parts, rngs, strict=True))

    def _move(
        self, cohort: "_Cohort", year: Year, number: int, draws: slice, rng: np.random.Generator
    ) -> None:
        """Move a cohort through the year `number`, in some of the draws."""
        issuers = cohort.issuers
        scores = self.scores[number, draws]
        returns = rng.standard_normal((len(scores), len(cohort.group)))
        returns *= np.sqrt(1 - issuers.correlation)
        returns += self.copula.factors(scores)[:, issuers.sector] * np.sqrt(issuers.correlation)
        if self.copula.df is None:
            badness = ndtr(-returns)
        else:
            badness = stdtr(self.copula.df, -returns / self.copula.stretches(scores))

        course = year.move(cohort.inside[draws], cohort.group, self.path[draws], badness, rng)
        dates = range(number * self.per_year + 1, self.shares.shape[1])
        for date, inside in zip(dates, course, strict=False):
            cohort.inside[draws] = inside
            self._count(issuers, cohort.shown_as[inside], draws, date)

    def _count(self, issuers: _Issuers, codes: IntArray, draws: slice, date: int) -> None:
        """Add the issuers' exposures to their states. What matures in default or an exit stays."""
        n_draws = len(codes)
        cells = (codes + self.states.n * np.arange(n_draws)[:, None]).ravel()

        def by_state(amounts: FloatArray) -> FloatArray:
            sums = np.bincount(cells, np.tile(amounts, n_draws), n_draws * self.states.n)
            return sums.reshape(n_draws, -1).astype(float)

        self.shares[draws, date] += by_state(issuers.running[:, date])
        maturing = issuers.running[:, date] - issuers.running[:, date:][:, :2].min(axis=1)
        if maturing.any():
            ended = slice(self.states.n_ratings, None)
            self.shares[draws, date + 1 :, ended] += by_state(maturing)[:, None, ended]


class _Cohort(NamedTuple):
    """Some issuers, with their groups, and their inner states so far, as draw × issuer."""

    issuers: _Issuers
    group: IntArray
    shown_as: IntArray
    inside: IntArray
