"""Fitting the regimes to pairs, to tables or to default curves, each from a TDST fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, rel_entr

from skctm._fitting import (
    DefaultCurves,
    Earlier,
    Evaluation,
    OnPairs,
    OnTables,
    Optimum,
    Prior,
    RegimeFamily,
    RegimePairs,
    RegimeParameters,
    likeliest,
    mix_of,
    steady_mix,
)
from skctm._utils import TINY, FloatArray, Label, warn
from skctm.base import is_part
from skctm.matrix import to_transition_matrix
from skctm.models._curve_tables import ISSUERS_IN_ROW
from skctm.models._regime._regimes import CalmFamily, Regimes, mixed_matrices
from skctm.models._regime._starts import Terms
from skctm.preprocessing import YEAR_AGO, Cells, Observations, half_life_of

# The regimes are kept only if they raise the log-likelihood above TDST's by more than chance would.
# Histories or covariates inform about six of their parameters, and the shape of a table about two:
# these are half the 5% points of chi-squared. A table of unknown size has no noise to allow for.
_GAIN_WITH_HISTORIES = 6.3
_GAIN_FROM_SHAPE = 3.0
_GAIN_OF_UNSIZED = 0.1
# A table of unknown size is one of TDST's, but for rounding, if that fit's deviance is below this.
_ROUNDING_DEVIANCE = 2.0
_LEVEL = 0.05  # of the same test, for a table of counts
_NO_WEIGHTS = Prior(np.zeros(0), np.zeros(0))
_FURTHEST_START = 2.0  # deviations from the prior's mean


class Fit(NamedTuple):
    """The fitted regimes, the search for them, and whether the data showed momentum."""

    regimes: Regimes
    optimum: Optimum
    has_momentum: bool


def fit_pairs(
    data: Observations, covariates: list[Label], calm: CalmFamily, tdst_parameters: FloatArray
) -> Fit:
    """Fit pairs, whose issuers start in regimes that their rating and `covariates` set."""
    family = RegimeFamily(data.states, calm)
    cells = data.known._replace(period=np.zeros_like(data.known.period)).merged()
    table = data.covariates_of(cells)
    terms = Terms.of(data.states, table[covariates], cells.weight)
    encoded = terms.encode(cells.origin, table)
    earlier = _earlier(data, table, terms)
    objective = OnPairs(family, RegimePairs(family, cells), encoded, earlier)

    shows_momentum = len(earlier.pairs) > 0 or len(covariates) > 0
    least_gain = _GAIN_WITH_HISTORIES if shows_momentum else _GAIN_FROM_SHAPE
    search = _Search(calm, calm.prior(), terms.prior(), kept_apart=False)
    optimum, information, has_momentum = search.run(objective.evaluate, tdst_parameters, least_gain)

    if not shows_momentum and not has_momentum and not is_part():
        warn(
            "These pairs do not follow any issuer from one year to the next, so they can hardly "
            "show momentum, and this fit has none. Keep the column id, or give covariates such as "
            "last_move."
        )
    _, weights = objective.split(optimum.parameters)
    mixes = _average_mixes(objective, weights, terms, table)
    regimes = Regimes(calm, optimum.parameters, information, mixes, terms)
    return Fit(regimes, optimum, has_momentum)


def _earlier(data: Observations, table: pd.DataFrame, terms: Terms) -> Earlier:
    """Find the pairs whose issuers were seen a year before, if their terms then are known.

    They are not if a covariate changes. Such a covariate, as an outlook, shows momentum itself.
    """
    states = data.states
    are_lasting = all(
        half_life_of(data.persistence.get(name)) == np.inf for name in terms.covariates
    )
    then = np.full(len(table), -1)
    if YEAR_AGO in table.columns and are_lasting:
        codes, labels = pd.factorize(table[YEAR_AGO])
        then = np.append(states.codes(labels.tolist()), -1)[codes]
    pairs = np.flatnonzero((then >= 0) & states.is_rating(then))
    return Earlier(pairs, then[pairs], terms.encode(then[pairs], table.iloc[pairs]))


def _average_mixes(
    objective: OnPairs, weights: FloatArray, terms: Terms, table: pd.DataFrame
) -> FloatArray:
    """Return each state's dual mix over its pairs, or over all pairs' covariates if it has none."""
    cells = objective.pairs.cells
    totals = objective.dual_totals(mix_of(weights, objective.terms))
    for state in np.flatnonzero(~totals[:, 0].any(axis=1)):
        origins = np.full(len(table), state)
        pairs = replace(objective.pairs, cells=cells._replace(origin=origins))
        moved = replace(objective, pairs=pairs, terms=terms.encode(origins, table))
        totals[state] = moved.dual_totals(mix_of(weights, moved.terms))[state]
    mixes = totals / totals[:, :1].sum(axis=2, keepdims=True).clip(TINY)
    return np.asarray(np.insert(mixes, [1] * objective.family.n_parameters, 0.0, axis=1))


def fit_tables(data: Observations, calm: CalmFamily, tdst_parameters: FloatArray) -> Fit:
    """Fit published tables, whose issuers have the mix of a steady population."""
    family = RegimeFamily(data.states, calm)
    cells: Cells = data.known._replace(period=np.zeros_like(data.known.period)).merged()
    if not data.sized:
        cells = cells._replace(weight=ISSUERS_IN_ROW * cells.weight)
    objective = OnTables(family, RegimePairs(family, cells))
    search = _Search(calm, calm.prior().flat(), _NO_WEIGHTS, kept_apart=True)
    least_gain = _GAIN_FROM_SHAPE if data.sized else _GAIN_OF_UNSIZED
    if np.ptp(cells.length) == 0 and not _is_tdst_table(cells, calm, tdst_parameters, data.sized):
        least_gain = -np.inf  # one table can show no momentum, so the priors speak for it
    optimum, information, has_momentum = search.run(objective.evaluate, tdst_parameters, least_gain)
    if not data.sized:
        optimum = replace(optimum, value=optimum.value / ISSUERS_IN_ROW)
    return Fit(_steady(calm, optimum, information), optimum, has_momentum)


def _is_tdst_table(cells: Cells, calm: CalmFamily, parameters: FloatArray, sized: bool) -> bool:
    """Whether the TDST fit matches one table within rounding or, if `sized`, within chance."""
    generator, _ = calm.differentiate(calm.of_average(parameters))
    counts = cells.matrix(len(generator))
    expected = counts.sum(axis=1, keepdims=True) * to_transition_matrix(generator, cells.length[0])
    deviance = 2 * rel_entr(counts, expected).sum()
    freedom = (
        np.count_nonzero(expected > 1) - np.count_nonzero(counts.any(axis=1)) - len(parameters)
    )
    return bool(deviance < (chdtri(max(freedom, 1), _LEVEL) if sized else _ROUNDING_DEVIANCE))


def fit_curves(curves: DefaultCurves, calm: CalmFamily, tdst_parameters: FloatArray) -> Fit:
    """Fit a table of cumulative default rates, which leans on the prior of every parameter."""
    family = RegimeFamily(calm.states, calm)

    def evaluate(parameters: FloatArray, *, penalised: bool = True) -> Evaluation:
        generator, directions = family.differentiate(parameters)
        mixes = steady_mix(family, generator, directions)
        matrices = mixed_matrices(family, generator, directions, mixes, curves.times)
        return curves.evaluate(matrices[..., -1])

    search = _Search(calm, calm.prior(), _NO_WEIGHTS, kept_apart=True)
    optimum, information, has_momentum = search.run(evaluate, tdst_parameters, _GAIN_OF_UNSIZED)
    return Fit(_steady(calm, optimum, information), optimum, has_momentum)


def _steady(calm: CalmFamily, optimum: Optimum, information: FloatArray) -> Regimes:
    family = RegimeFamily(calm.states, calm)
    mixes = steady_mix(family, *family.differentiate(optimum.parameters))
    return Regimes(calm, optimum.parameters, information, mixes, terms=None)


class _Search(NamedTuple):
    """The priors of the calm generator and of the weights, and the limits on the regimes."""

    calm: CalmFamily
    of_calm: Prior
    of_weights: Prior
    kept_apart: bool

    def run(
        self, evaluate: Callable[..., Evaluation], tdst_parameters: FloatArray, least_gain: float
    ) -> tuple[Optimum, FloatArray, bool]:
        """Return the optimum, the information there, and whether it has momentum.

        If the regimes gain under `least_gain` on the TDST fit, the optimum is that fit. Its value
        is the log-likelihood alone.
        """
        of_regimes = RegimeParameters.prior()
        prior = self.of_calm.then(of_regimes).then(self.of_weights)
        guess = self.calm.first_guess(tdst_parameters)
        reach = _FURTHEST_START * self.calm.prior().deviation  # TDST may have taken a rate to 0
        guess = guess.clip(self.of_calm.mean - reach, self.of_calm.mean + reach)
        start = np.concatenate([guess, of_regimes.mean, self.of_weights.mean])
        optimum, information = likeliest(evaluate, prior, start, self._bounds(prior))
        log_likelihood = evaluate(optimum.parameters, penalised=False).value

        alike = RegimeParameters.without_momentum().values
        markov = np.concatenate(
            [self.calm.of_average(tdst_parameters), alike, self.of_weights.mean]
        )
        at_markov = evaluate(markov, penalised=False)
        if log_likelihood > at_markov.value + least_gain:
            return replace(optimum, value=log_likelihood), information, True
        information = prior.added_to(at_markov, markov).information
        return Optimum(markov, at_markov.value, optimum.n_iter, converged=True), information, False

    def _bounds(self, prior: Prior) -> tuple[FloatArray, FloatArray]:
        lower, upper = prior.bounds()
        own = slice(self.calm.n_parameters, len(lower) - len(self.of_weights.mean))
        lower[own], upper[own] = RegimeParameters.bounds(kept_apart=self.kept_apart)
        return lower, upper
