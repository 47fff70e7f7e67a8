"""Where default probabilities come from: a generator table, or any fitted model.

An *exit* is a way to leave other than default, such as repayment, and a *cure* is a return from
default to a rating. Prices ignore both.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    MOST_STATES_LISTED,
    TINY,
    FloatArray,
    IntArray,
    Label,
    MatrixLike,
    Model,
    ScenarioLike,
    TableLike,
    check_number,
    listing,
)
from skctm.base import (
    Curves,
    by_rows,
    declared,
    in_each_state,
    one_row,
    reads_any_column,
    require_exponential,
    unwrap,
)
from skctm.market._clock import clock_chain
from skctm.market._contracts import Contracts, RateLike, Terms, make_contracts
from skctm.market._quotes import Instruments
from skctm.market._timeline import Timeline
from skctm.matrix import as_generator, with_diagonal
from skctm.scale import RatingScale, labelled, roles_of, states_of

IssuerLike: TypeAlias = TableLike | pd.Series | Mapping[str, Any]  # one row of covariates

_ORDER = 12  # Gauss points in each stretch of time
_BATCH = 20_000  # contracts that are priced at once, to bound memory
_WEEK = 1 / 52  # so short that the share of issuers who move in it gives their rate


@dataclass(frozen=True)
class Source:
    """Everything needed to price: the recovery, the interest rate and the default probabilities.

    The probabilities come either from `curves`, or from `generator`, which has default last and is
    scaled by a CIR process with `kappa`, `sigma` and `x0`.
    """

    ratings: pd.Index
    generator: FloatArray | None = None
    curves: Curves | None = None
    """The probabilities over time from each starting state, for a model without one generator."""
    period: float = np.inf
    """The years between the kinks in those curves."""
    kappa: float = 0.1
    sigma: float = 0.0
    x0: float = 1.0
    recovery: float = 0.4
    rate: RateLike = 0.0
    default: Label = "D"
    exits: tuple[Label, ...] = ()
    """The states that were left out."""

    @classmethod
    def of(
        cls,
        G: MatrixLike | Model,
        years: float = 0.0,
        X: IssuerLike | None = None,
        scenario: ScenarioLike | None = None,
        **terms: RateLike | None,
    ) -> "Source":
        """Build the source from a generator table, or from a model's forecast out to `years`.

        `terms` are fields such as `recovery`. Each that is not None overrides the model's value or
        the default.
        """
        if isinstance(G, BaseEstimator):
            source = _of_model(G, years, X, scenario)
        elif X is None and scenario is None:
            source = _of_table(G)
        else:
            raise ValueError("A generator table takes no X or scenario. Pass the fitted model.")
        overrides: dict[str, Any] = {name: term for name, term in terms.items() if term is not None}
        source = replace(source, **overrides)
        check_number("kappa", source.kappa)
        check_number("sigma", source.sigma, positive=False)
        check_number("x0", source.x0, positive=False)
        if source.sigma != 0 or source.x0 != 1:
            source.one_generator("Scaling by sigma and x0")
        return source

    def one_generator(self, use: str) -> FloatArray:
        """Return the generator, or raise an error that says that `use` needs one."""
        if self.generator is None:
            raise ValueError(
                f"{use} needs one generator, and a cycle, covariates or steps give none. Pass this "
                "model's estimator_, or use GeneratorEstimator."
            )
        return self.generator

    @property
    def terms(self) -> Terms:
        """The recovery and the zero curve, checked."""
        return Terms.read(self.recovery, self.rate)

    @property
    def columns(self) -> IntArray:
        """The positions of the ratings and of default among the states of `chain`."""
        return np.append(np.arange(len(self.ratings)), -1)

    def positions(self, labels: list[Label], name: str) -> IntArray:
        """Return the positions of some labels among the ratings and default."""
        exits = [label for label in labels if label in self.exits]
        if exits:
            raise ValueError(
                f"{name} has {listing(exits)}, but a contract runs on when an issuer's other loans "
                "end, so prices have no exits. Leave it out."
            )
        scale = RatingScale(self.ratings.tolist(), default=self.default)
        return states_of(scale).positions(labels, name)

    def chain(self) -> Curves:
        """Return the curves, whose first rows start in the ratings."""
        if self.curves is not None:
            return self.curves
        n_ratings = len(self.ratings)
        scale = RatingScale(list(range(n_ratings)), default=n_ratings)
        generator = self.one_generator("A price")
        return clock_chain(scale, np.arange(n_ratings), generator, self.kappa, self.sigma, self.x0)

    def matrices(self, times: FloatArray) -> FloatArray:
        """Return the transition probabilities as time × rating × state, with default last."""
        return self.chain().on_grid(times)[:, : len(self.ratings)]

    def timeline(self, maturities: FloatArray) -> Timeline:
        """Return a timeline that is fine enough, and long enough, to price these maturities."""
        kinks = self.terms.kinks
        if self.generator is None:
            longest = maturities.max()
            period_ends = np.arange(self.period, longest, self.period)
            kinks = np.append(kinks, period_ends)
            # With no generator to read, the fastest exit rate is estimated from the first week.
            first_week = self.matrices(np.array([min(_WEEK, longest)]))[0]
            least_staying = first_week.diagonal().min().clip(TINY)
            fastest_exit = -np.log(least_staying) / _WEEK
        else:
            fastest_exit = -self.generator.min() * max(self.x0, 1.0)
        fastest = fastest_exit + self.kappa + self.sigma**2
        return Timeline.covering(maturities, fastest, kinks, _ORDER)

    def table(
        self,
        kind: str,
        maturities: FloatArray,
        coupons: float | FloatArray = 0.0,
        frequency: int = 2,
    ) -> FloatArray:
        """Return the spreads or prices as rating × maturity. `kind` is as in `make_contracts`."""
        timeline = self.timeline(maturities)
        contracts = make_contracts(kind, timeline, self.terms, maturities, coupons, frequency)
        curves = _curves_of(self.matrices(timeline.nodes), contracts)
        return contracts.values(curves).clip(0.0)

    def quotes(self, kind: str, instruments: Instruments, frequency: int) -> FloatArray:
        """Return a spread or price for each instrument."""
        ratings = instruments.ratings
        maturities = instruments.maturities
        recoveries = instruments.recoveries_or(self.terms.recovery)
        timeline = self.timeline(maturities)
        matrices = self.matrices(timeline.nodes)
        values = np.empty(len(ratings))
        n_batches = math.ceil(len(ratings) / _BATCH)
        for rows in np.array_split(np.argsort(maturities), n_batches):
            contracts = make_contracts(
                kind,
                timeline,
                self.terms,
                maturities[rows],
                instruments.coupons[rows],
                frequency,
                recoveries[rows],
            )
            curves = _curves_of(matrices, contracts)
            values[rows] = contracts.own_values(curves[None], ratings[rows])[0]
        return values.clip(0.0)


def _curves_of(matrices: FloatArray, contracts: Contracts) -> FloatArray:
    """Return the curves that the contracts' legs take, as rating × node.

    They are the default probabilities Q in `matrices` (node × rating × state), or -ln(1 - Q) if
    `contracts.hazards` is True.
    """
    defaulted = matrices[:, :, -1].T
    if not contracts.hazards:
        return np.asarray(defaulted)
    # The smaller of the two probabilities keeps more digits.
    alive = matrices[:, :, :-1].sum(axis=2).T
    from_defaulted = np.log1p(-defaulted.clip(max=1 / 2))
    from_alive = np.log(alive.clip(TINY))
    log_survival: FloatArray = np.where(defaulted < 1 / 2, from_defaulted, from_alive)
    return -log_survival


def _of_model(
    estimator: Model, years: float, X: IssuerLike | None, scenario: ScenarioLike | None
) -> Source:
    """Build a source from a model's generator, or from its forecast curves out to `years`.

    The generator is used if the model has one, and no cycle, covariates or scenario change its
    rates.
    """
    model, _ = unwrap(estimator, quotes=True)
    check_is_fitted(model)
    facts = declared(model)
    scale = model.scale_
    states = states_of(scale)
    if states.default is None:
        raise ValueError("The model's scale has no default state, so it gives no prices.")

    depends_on_issuer = X is not None and (bool(facts.covariates) or reads_any_column(model))
    rates_vary = facts.follows_cycle or depends_on_issuer or scenario is not None
    if facts.generator is not None and not rates_vary:
        if not facts.price_terms:
            require_exponential(model, "prices")
        source = _of_table(_without_exits_or_cures(facts.generator, scale))
        return replace(source, exits=tuple(scale.exits), **dict(facts.price_terms))

    if X is not None:  # a pipeline's steps may want a rating, which is then replaced
        issuer = one_row(X).assign(rating=scale.ratings[0])
        _, X = unwrap(estimator, issuer, quotes=True)
    question = in_each_state(model, years, X, scenario).from_today()
    curves = by_rows(model, question).first_defaults()
    if scale.exits:
        curves = curves.paths().only(~states.sideways)
    ratings = pd.Index(scale.ratings, name="rating")
    return Source(
        ratings, curves=curves, period=facts.period, default=scale.default, exits=tuple(scale.exits)
    )


def _of_table(G: MatrixLike) -> Source:
    """Build a source from a generator table, dropping its exit and withdrawal states."""
    square = as_generator(G)
    n_states = len(square.values)
    if n_states < 2 or square.values[-1].any():
        raise ValueError("The last state of G must be default, with a row of zeros. Put it last.")
    states = pd.RangeIndex(n_states) if square.index is None else square.index
    roles = roles_of(states)
    kept = np.delete(np.arange(n_states), roles.exits + roles.withdrawn)
    if kept[-1] != n_states - 1:
        raise ValueError(
            f"G has no default among {listing(states, MOST_STATES_LISTED)}. Label it D."
        )
    ratings = states[kept[:-1]].rename("rating")
    generator = with_diagonal(square.values[np.ix_(kept, kept)])
    return Source(ratings, generator, default=states[-1], exits=tuple(states.delete(kept)))


def _without_exits_or_cures(generator: pd.DataFrame, scale: RatingScale) -> pd.DataFrame:
    """Return the generator without its exit states, and with the rates of cures set to 0.

    A contract ends at the first default, so cures do not matter. It also continues when an issuer
    repays other loans, so exits do not end it.
    """
    states = states_of(scale)
    rates = np.asarray(generator) * ~states.sideways
    table = labelled(with_diagonal(rates), scale)
    kept = ~states.is_exit(np.arange(states.n))
    return table.loc[kept, kept]
