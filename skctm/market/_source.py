"""Where default probabilities come from: a generator table, or any fitted model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, check_number, listing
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
from skctm.market._contracts import Contracts, Terms, make_contracts
from skctm.market._timeline import Timeline
from skctm.matrix import as_generator, with_diagonal
from skctm.scale import RatingScale, labelled, roles_of, states_of

_ORDER = 12
_BATCH = 20_000
_WEEK = 1 / 52  # so short that the share of issuers who move in it gives their rate


@dataclass(frozen=True)
class Source:
    """The terms to price with, and either a generator with default last or some `curves`."""

    ratings: pd.Index
    generator: FloatArray | None = None
    curves: Curves | None = None
    """Those of each state, for a model that is not one generator."""
    period: float = np.inf
    """The years between the kinks in those curves."""
    kappa: float = 0.1
    sigma: float = 0.0
    x0: float = 1.0
    recovery: Any = 0.4
    rate: Any = 0.0

    @classmethod
    def of(
        cls, G: Any, years: float = 0.0, X: Any = None, scenario: Any = None, **given: Any
    ) -> "Source":
        """Read a table, or a model out to `years`. Terms that are not None override its own."""
        if isinstance(G, BaseEstimator):
            source = _of_model(G, years, X, scenario)
        elif X is None and scenario is None:
            source = _of_table(G)
        else:
            raise ValueError("A generator table takes no X or scenario. Pass the fitted model.")
        source = replace(source, **{name: term for name, term in given.items() if term is not None})
        check_number("kappa", source.kappa)
        check_number("sigma", source.sigma, positive=False)
        check_number("x0", source.x0, positive=False)
        if source.sigma or source.x0 != 1:
            source.one_generator("Scaling by sigma and x0")
        return source

    def one_generator(self, use: str) -> FloatArray:
        """The generator, for a use that needs one."""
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

    def matrices(self, times: FloatArray) -> FloatArray:
        """Time × rating × state, with default last."""
        n_ratings = len(self.ratings)
        curves = self.curves
        if curves is None:
            scale = RatingScale(list(range(n_ratings)), default=n_ratings)
            rates = self.one_generator("A price")
            curves = clock_chain(
                scale, np.arange(n_ratings), rates, self.kappa, self.sigma, self.x0
            )
        return curves.on_grid(times)[:, :n_ratings]

    def timeline(self, maturities: FloatArray) -> Timeline:
        """Enough nodes to price out to these maturities."""
        kinks = self.terms.kinks
        if self.generator is None:
            kinks = np.append(kinks, np.arange(self.period, maturities.max(), self.period))
            staying = self.matrices(np.array([min(_WEEK, maturities.max())]))[0].diagonal()
            fastest = -np.log(staying.min().clip(1e-300)) / _WEEK
        else:
            fastest = -self.generator.min() * max(self.x0, 1.0)
        return Timeline.covering(maturities, fastest + self.kappa + self.sigma**2, kinks, _ORDER)

    def table(self, kind: str, maturities: FloatArray, *bond: Any) -> FloatArray:
        """The value of each rating's contract at each maturity."""
        timeline = self.timeline(maturities)
        contracts = make_contracts(kind, timeline, self.terms, maturities, *bond)
        return contracts.values(curves_of(self.matrices(timeline.nodes), contracts)).clip(0.0)

    def quotes(
        self, kind: str, ratings: Any, maturities: FloatArray, coupons: FloatArray, frequency: int
    ) -> FloatArray:
        """The value of each row's contract for its own rating."""
        timeline, values = self.timeline(maturities), np.empty(len(ratings))
        matrices = self.matrices(timeline.nodes)
        for rows in np.array_split(np.argsort(maturities), -(-len(ratings) // _BATCH)):
            contracts = make_contracts(
                kind, timeline, self.terms, maturities[rows], coupons[rows], frequency
            )
            values[rows] = contracts.own_values(
                curves_of(matrices, contracts)[None], ratings[rows]
            )[0]
        return values.clip(0.0)


def curves_of(matrices: FloatArray, contracts: Contracts) -> FloatArray:
    """What the contracts are linear in, as rating × node, from whichever side keeps its digits."""
    defaulted = matrices[:, :, -1].T
    alive = matrices[:, :, :-1].sum(axis=2).T
    if not contracts.hazards:
        return np.asarray(defaulted)
    logs: FloatArray = np.where(
        defaulted < 0.5, np.log1p(-defaulted.clip(max=0.5)), np.log(alive.clip(1e-300))
    )
    return -logs


def _of_model(G: Any, years: float, X: Any, scenario: Any) -> Source:
    model = unwrap(G, quotes=True)[0]
    check_is_fitted(model)
    facts = declared(model)
    states = states_of(model.scale_)
    if states.default is None:
        raise ValueError("The model's scale has no default state, so it gives no prices.")
    is_own = X is not None and (bool(facts.covariates) or reads_any_column(model))
    if facts.generator is not None and not (facts.follows_cycle or is_own or scenario is not None):
        if not facts.price_terms:
            require_exponential(model, "prices")
        source = _of_table(_without_exits_or_cures(facts.generator, model.scale_))
        return replace(source, **dict(facts.price_terms))
    if X is not None:  # a pipeline's steps may want a rating, which is then replaced
        X = unwrap(G, one_row(X).assign(rating=model.scale_.ratings[0]), quotes=True)[1]
    curves = by_rows(model, in_each_state(model, years, X, scenario).from_today()).first_defaults()
    if model.scale_.exits:
        curves = curves.paths().only(~states.sideways)
    return Source(pd.Index(model.scale_.ratings, name="rating"), None, curves, facts.period)


def _of_table(G: Any) -> Source:
    square = as_generator(G)
    if len(square.values) < 2 or square.values[-1].any():
        raise ValueError("The last state of G must be default, with a row of zeros. Put it last.")
    states = pd.RangeIndex(len(square.values)) if square.index is None else square.index
    roles = roles_of(states)
    kept = np.delete(np.arange(len(states)), roles.exits + roles.withdrawn)  # as for a model
    if kept[-1] != len(states) - 1:
        raise ValueError(f"G has no default among {listing(states, 25)}. Label it D.")
    return Source(
        states[kept[:-1]].rename("rating"), with_diagonal(square.values[np.ix_(kept, kept)])
    )


def _without_exits_or_cures(generator: Any, scale: RatingScale) -> pd.DataFrame:
    """A contract ends at the first default, and runs on whatever other loans are repaid."""
    states = states_of(scale)
    rates = labelled(with_diagonal(np.asarray(generator) * ~states.sideways), scale)
    kept = ~states.is_exit(np.arange(states.n))
    return rates.loc[kept, kept]
