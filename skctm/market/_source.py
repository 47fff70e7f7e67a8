"""Where default probabilities come from: a generator table, or any fitted model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skctm._utils import FloatArray, check_number, one_thread
from skctm.base import BaseTransitionModel, generator_of, options_of, require_exponential, unwrap
from skctm.market._contracts import Contracts, Terms, make_contracts
from skctm.market._timeline import Timeline
from skctm.matrix import as_generator, cir_matrix, dual_exponential, with_diagonal
from skctm.scale import RatingScale, labelled, states_of

_ORDER = 12
_BATCH = 20_000


@dataclass(frozen=True)
class Source:
    """A generator with default last, its scaling, and the terms to price with."""

    generator: FloatArray
    ratings: pd.Index
    kappa: float = 0.1
    sigma: float = 0.0
    x0: float = 1.0
    recovery: Any = 0.4
    rate: Any = 0.0
    cycle: Any = None
    """The model, if its matrices are not those of one generator."""

    @classmethod
    def of(cls, G: Any, **given: Any) -> "Source":
        """Read a table or a model. Arguments that are not None override its own values."""
        source = replace(_own_source(G), **{k: v for k, v in given.items() if v is not None})
        check_number("kappa", source.kappa)
        check_number("sigma", source.sigma, positive=False)
        check_number("x0", source.x0, positive=False)
        if source.cycle is not None and (source.sigma or source.x0 != 1):
            raise ValueError("A TimeVaryingTDST has factors of its own. Leave out sigma and x0.")
        return source

    @property
    def terms(self) -> Terms:
        """The recovery and the zero curve, checked."""
        return Terms.read(self.recovery, self.rate)

    def matrices(self, times: FloatArray) -> FloatArray:
        """The transition matrix for each horizon."""
        if self.cycle is not None:
            return np.asarray(self.cycle.transition_matrices(times))
        if not self.sigma and self.x0 == 1:
            return dual_exponential(self.generator, times)[:, :, 0]
        with one_thread():
            return np.array(
                [cir_matrix(self.generator, t, self.kappa, self.sigma, self.x0) for t in times]
            )

    def timeline(self, maturities: FloatArray) -> Timeline:
        """Enough nodes to price out to these maturities."""
        kinks = self.terms.kinks
        if self.cycle is not None:
            period = self.cycle.period_
            kinks = np.append(kinks, np.arange(period, maturities.max(), period))
        fastest = -self.generator.min() * max(self.x0, 1.0) + self.kappa + self.sigma**2
        return Timeline.covering(maturities, fastest, kinks, _ORDER)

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
    defaulted, alive = matrices[:, :-1, -1].T, matrices[:, :-1, :-1].sum(axis=2).T
    if not contracts.hazards:
        return np.asarray(defaulted)
    logs: FloatArray = np.where(
        defaulted < 0.5, np.log1p(-defaulted.clip(max=0.5)), np.log(alive.clip(1e-300))
    )
    return -logs


def pricing_model(G: Any) -> Any:
    """The model or table that stands behind a search, a pipeline or a model with covariates."""
    if not isinstance(G, BaseEstimator):
        return G
    model = unwrap(G, quotes=True)[0]
    check_is_fitted(model)
    if _is_cyclical(model) or not hasattr(model, "estimator_"):
        return model
    require_exponential(model, "prices")
    return model.estimator_


def _is_cyclical(model: Any) -> bool:
    return isinstance(model, BaseTransitionModel) and options_of(model)["by_period"]


def _own_source(G: Any) -> Source:
    G = pricing_model(G)
    if hasattr(G, "sigma_"):  # fitted to quotes
        ratings = pd.Index(G.scale_.ratings, name="rating")
        return Source(
            G.generator_.to_numpy(), ratings, G.kappa, G.sigma_, G.x0_, G.recovery, G.rate
        )
    if _is_cyclical(G) and generator_of(G) is not None:
        if G.scale_.exits or G.scale_.cures:
            raise ValueError(
                "Prices through the cycle need a scale without exits and cures. Pass this model's "
                "estimator_, or fit one on such a scale."
            )
        return replace(_own_source(generator_of(G)), cycle=G)
    if isinstance(G, BaseEstimator):
        if not hasattr(G, "generator_"):
            raise ValueError(
                f"Prices need every horizon, and {type(G).__name__} has no generator_ to give "
                "them. Use GeneratorEstimator."
            )
        require_exponential(G, "prices")
        G = _without_exits_or_cures(generator_of(G), G.scale_)
    square = as_generator(G)
    if len(square.values) < 2 or square.values[-1].any():
        raise ValueError("The last state of G must be default, with a row of zeros. Put it last.")
    states = pd.RangeIndex(len(square.values)) if square.index is None else square.index
    return Source(square.values, states[:-1].rename("rating"))


def _without_exits_or_cures(generator: Any, scale: RatingScale) -> pd.DataFrame:
    """A contract ends at the first default, and runs on whatever other loans are repaid."""
    states = states_of(scale)
    rates = labelled(with_diagonal(np.asarray(generator) * ~states.sideways), scale)
    kept = ~states.is_exit(np.arange(states.n))
    return rates.loc[kept, kept]
