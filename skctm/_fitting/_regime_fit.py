"""The objectives of the regimes' fit, on pairs and on tables, and the search for their maximum.

The parameters are those of the `RegimeFamily` and then, on pairs, the weights W by which an
issuer's terms set the regime that it starts in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skctm._fitting._optimiser import Evaluation, Optimum, maximise
from skctm._fitting._priors import Prior
from skctm._fitting._regime_pairs import Exponentials, RegimePairs
from skctm._fitting._regime_starts import along_weights, mix_of, steady_mix
from skctm._fitting._regimes import REGIMES, RegimeFamily
from skctm._utils import TINY, FloatArray, IntArray

# One-year pairs say little of the regimes' long-run mix. So the divergence of the mix a year later
# from the mix at the start is penalised, by this much for each pair.
_STEADINESS = 10.0
_LONGEST_STEP = 1.0  # in logs and logits: regimes trade places if a step is much longer
_TOLERANCE = 1e-6  # of the log-posterior: about 0.001 of a standard error
_MOST_STEPS = 300


class Earlier(NamedTuple):
    """The pairs whose issuers were seen a year before: their state then, and their terms then."""

    pairs: IntArray
    state: IntArray
    terms: FloatArray


@dataclass(frozen=True)
class OnPairs:
    """Pairs, and for each the `terms` that set its issuer's mix of regimes.

    If an issuer was seen a year `earlier`, its mix is that of then, carried through the year and
    updated by Bayes' rule. That shows momentum directly, which a table of pairs only hints at.
    """

    family: RegimeFamily
    pairs: RegimePairs
    terms: FloatArray
    earlier: Earlier

    def evaluate(self, parameters: FloatArray, *, penalised: bool = True) -> Evaluation:
        """Return the log-likelihood and, if `penalised`, less the penalty on a drifting mix."""
        of_family, weights = self.split(parameters)
        exponentials = Exponentials(*self.family.differentiate(of_family))
        mix = mix_of(weights, self.terms)
        by_regime = self.pairs.by_regime(exponentials)
        dual = _over_mix(by_regime, mix, self.terms)
        if len(self.earlier.pairs):
            later = by_regime[self.earlier.pairs]
            dual[self.earlier.pairs] = self._given_earlier(exponentials, weights, later)
        likelihood = self.pairs.evaluate(dual)
        if not penalised or self.follows_issuers:
            return likelihood
        drift = self._drift(exponentials, mix)
        return Evaluation(
            likelihood.value - drift.value,
            likelihood.gradient - drift.gradient,
            likelihood.information + drift.information,
        )

    @property
    def follows_issuers(self) -> bool:
        """Whether most pairs' issuers were seen a year before, so that the mix needs no penalty."""
        weight = self.pairs.cells.weight
        return bool(weight[self.earlier.pairs].sum() > weight.sum() / 2)

    def split(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the family's parameters, and W as regime × term, without calm."""
        of_family, weights = np.split(parameters, [self.family.n_parameters])
        return of_family, weights.reshape(len(REGIMES) - 1, -1)

    def dual_totals(self, mix: FloatArray) -> FloatArray:
        """Return the pairs' total weight in each state and regime, as state × layer × regime.

        The layers are the totals, and then their derivatives along W.
        """
        layers = [
            np.column_stack([mix @ is_regime, along_weights(mix, is_regime[None], self.terms)])
            for is_regime in np.eye(len(REGIMES))
        ]
        return np.stack([self._by_state @ layer for layer in layers], axis=2)

    @cached_property
    def _by_state(self) -> FloatArray:
        """State × pair: each pair's weight, in the row of its origin."""
        cells = self.pairs.cells
        return np.asarray((cells.origin == np.arange(self.family.states.n)[:, None]) * cells.weight)

    def _given_earlier(
        self, exponentials: Exponentials, weights: FloatArray, later: FloatArray
    ) -> FloatArray:
        """Return the dual of P(earlier state, origin, target) / P(earlier state, origin).

        `later` holds the pairs' dual probabilities from each regime, as pair × layer × regime.
        """
        inner = self.family.inner
        origin = self.pairs.cells.origin[self.earlier.pairs]
        # Pair × regime then × layer × regime now. Default has one inner state, which so counts
        # three times, alike above and below the line.
        year = exponentials.over(1.0)[inner[self.earlier.state, :, None], :, inner[origin, None]]
        year = year.swapaxes(2, 3)
        mix = mix_of(weights, self.earlier.terms)
        both_steps = dual_mean(year, later[:, None]).swapaxes(1, 2)
        joint = _over_mix(both_steps, mix, self.earlier.terms)
        first = _over_mix(year.sum(axis=3).swapaxes(1, 2), mix, self.earlier.terms)

        ratio = joint / first[:, :1].clip(TINY)
        ratio[:, 1:] -= ratio[:, :1] * first[:, 1:] / first[:, :1].clip(TINY)
        return np.asarray(ratio)

    def _drift(self, exponentials: Exponentials, mix: FloatArray) -> Evaluation:
        """Return the penalty, with its gradient and information.

        It is 10 N Σ m ln(m / m′), for N pairs with the mix m, whose survivors have m′ a year on.
        """
        family = self.family
        n_rated = family.n_rated
        n_directions = len(exponentials.directions)
        starts = self.dual_totals(mix)[family.states.ratings].swapaxes(0, 1).reshape(-1, n_rated)
        in_regime = np.eye(len(REGIMES))[family.regime[:n_rated]]
        a_year_on = exponentials.over(1.0)[:n_rated, :, :n_rated] @ in_regime

        no_change = np.zeros((n_directions, len(REGIMES)))
        now = np.insert(starts @ in_regime, [1], no_change, axis=0)
        later = np.vstack([np.tensordot(starts[0], a_year_on, 1), starts[1:] @ a_year_on[:, 0]])
        shares, log_slopes = _as_shares(now)
        later_shares, later_log_slopes = _as_shares(later)

        size = _STEADINESS * now[0].sum()
        log_ratios = np.log(shares / later_shares)
        differences = log_slopes - later_log_slopes
        return Evaluation(
            value=size * float(shares @ log_ratios),
            gradient=size * (log_slopes * log_ratios + differences) @ shares,
            information=size * (differences * shares) @ differences.T,
        )


def _over_mix(by_regime: FloatArray, mix: FloatArray, terms: FloatArray) -> FloatArray:
    """Average dual values (pair × layer × regime) over each pair's mix, and add W's layers."""
    mean = (by_regime @ mix[:, :, None])[:, :, 0]
    return np.hstack([mean, along_weights(mix, by_regime[:, 0], terms)])


def _as_shares(dual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Turn dual totals (layer × regime) into shares, and the derivatives of their logs."""
    totals = dual[0].clip(TINY)
    log_slopes = dual[1:] / totals - dual[1:].sum(axis=1, keepdims=True) / totals.sum()
    return totals / totals.sum(), log_slopes


@dataclass(frozen=True)
class OnTables:
    """The cells of tables, whose issuers have the mix of a steady population."""

    family: RegimeFamily
    pairs: RegimePairs

    def evaluate(self, parameters: FloatArray, *, penalised: bool = True) -> Evaluation:
        """Return the log-likelihood. A steady mix needs no penalty."""
        generator, directions = self.family.differentiate(parameters)
        mixes = steady_mix(self.family, generator, directions)[self.pairs.cells.origin]
        by_regime = self.pairs.by_regime(Exponentials(generator, directions))
        return self.pairs.evaluate(dual_mean(by_regime, mixes))


def dual_mean(by_regime: FloatArray, mixes: FloatArray) -> FloatArray:
    """Average dual values over dual mixes, by the product rule. Both end in layer × regime."""
    mean = (by_regime * mixes[..., :1, :]).sum(axis=-1)
    mean[..., 1:] += (by_regime[..., :1, :] * mixes[..., 1:, :]).sum(axis=-1)
    return np.asarray(mean)


def likeliest(
    likelihood: Callable[[FloatArray], Evaluation],
    prior: Prior,
    start: FloatArray,
    bounds: tuple[FloatArray, FloatArray],
) -> tuple[Optimum, FloatArray]:
    """Maximise the posterior. Return the optimum, and the information there."""

    def objective(parameters: FloatArray) -> Evaluation:
        return prior.added_to(likelihood(parameters), parameters)

    optimum = maximise(
        objective, start, bounds, max_iter=_MOST_STEPS, tol=_TOLERANCE, max_step=_LONGEST_STEP
    )
    assert optimum.information is not None
    return optimum, optimum.information
