"""Fitted regimes: their generator, where issuers start, and the errors of both."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import (
    REGIMES,
    FixedGenerator,
    Prior,
    RegimeFamily,
    RegimeParameters,
    ScaledFamily,
    TDSTFamily,
    dual_mean,
    mix_of,
    tdst_prior,
)
from skctm._utils import FloatArray, IntArray, Label
from skctm.base import Chain, Question, RateStep
from skctm.matrix import dual_exponential
from skctm.models._regime._starts import Terms
from skctm.preprocessing import Features
from skctm.scale import RatingScale, States

_CALM_LOG_MULTIPLE = -0.7  # calm issuers move about half as fast as the average one
_FROZEN_DEVIATION = 1.0  # of the log multiples of a frozen base


@dataclass(frozen=True)
class CalmFamily:
    """The generators of calm issuers: TDST's family, or a frozen generator times two factors."""

    states: States
    tdst: TDSTFamily
    frozen: FloatArray | None

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return len(self.prior().mean)

    def differentiate(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the generator, and its derivatives as parameter × from × to."""
        if self.frozen is None:
            return self.tdst.differentiate(parameters, self.states.moves)
        family = ScaledFamily(self.states, FixedGenerator(self.frozen))
        return family.differentiate(parameters, np.ones(1))

    def prior(self) -> Prior:
        """Return the prior of the parameters."""
        if self.frozen is None:
            return tdst_prior(self.tdst)
        return Prior(np.full(2, _CALM_LOG_MULTIPLE), np.full(2, _FROZEN_DEVIATION))

    def of_average(self, tdst_parameters: FloatArray) -> FloatArray:
        """Return the parameters at which calm issuers move as a TDST fit's average one does."""
        return tdst_parameters if self.frozen is None else np.zeros(2)

    def first_guess(self, tdst_parameters: FloatArray) -> FloatArray:
        """Return a start for the search, from a TDST fit."""
        if self.frozen is not None:
            return self.prior().mean
        guess = tdst_parameters.copy()
        guess[self.tdst.n_sideways :][: self.tdst.n_knots] += _CALM_LOG_MULTIPLE
        return guess

    def table(self, parameters: FloatArray) -> tuple[pd.Series, FloatArray]:
        """Return the parameters' natural values by name, and the derivative of each."""
        slopes = np.exp(parameters)
        if self.frozen is not None:
            return pd.Series(slopes, ["calm: upgrades", "calm: downgrades"]), slopes
        values = self.tdst.table(parameters)
        return values, np.where(values.index == "gamma", -slopes, slopes)  # it is 1 - exp


@dataclass(frozen=True)
class Regimes:
    """The parameters are the calm generator's, the regimes' own, and then any `weights`."""

    calm: CalmFamily
    parameters: FloatArray
    information: FloatArray
    mixes: FloatArray
    """State × layer × regime: the average issuer's mix, and its derivative along each parameter."""
    terms: Terms | None
    """None after a fit to tables, in which all of a rating's issuers have one mix."""

    @cached_property
    def family(self) -> RegimeFamily:
        """The generators on the inner states."""
        return RegimeFamily(self.calm.states, self.calm)

    @cached_property
    def generator(self) -> FloatArray:
        """From × to, on the inner states."""
        return self.family.differentiate(self.parameters[: self.family.n_parameters])[0]

    @property
    def own(self) -> RegimeParameters:
        """The regimes' own parameters."""
        return RegimeParameters(self.parameters[self.calm.n_parameters : self.family.n_parameters])

    @property
    def weights(self) -> FloatArray:
        """Falling and rising × term."""
        return self.parameters[self.family.n_parameters :].reshape(len(REGIMES) - 1, -1)

    @property
    def covariates(self) -> list[Label]:
        """The columns that tell an issuer's regime."""
        return [] if self.terms is None else self.terms.covariates

    def columns_read(self, table: pd.DataFrame) -> list[Label]:
        """Return the covariates or, if a table has none of them in any case, no columns."""
        present = {str(name).lower() for name in table.columns}
        has_some = any(str(name).lower() in present for name in self.covariates)
        return self.covariates if has_some else []

    def mix(self, codes: IntArray, table: pd.DataFrame | None) -> FloatArray:
        """Return row × regime: each row's own mix or, without covariates, its rating's average."""
        if self.terms is None or table is None or not self.columns_read(table):
            return np.asarray(self.mixes[codes, 0])
        return mix_of(self.weights, self.terms.encode(codes, table))

    def chain(self, scale: RatingScale, question: Question) -> Chain:
        """Build the chain on the inner states, with a kind of start for each regime."""
        family = self.family
        unscaled = np.ones((2, 1, 1))
        step = RateStep(np.inf, self.generator, family.directions, unscaled)
        return Chain(
            scale,
            question.codes,
            lambda _: [step],
            start=np.eye(len(family.shown))[family.inner],
            shown_as=family.shown_as,
            shares=self.mix(question.codes, question.table),
        )

    def dual_matrices(self, times: FloatArray, *, first_defaults: bool = False) -> FloatArray:
        """Return the average issuer's matrices with derivatives, as from × time × layer × to."""
        family = self.family
        generator, directions = family.differentiate(self.parameters[: family.n_parameters])
        if first_defaults:
            generator[-1] = 0.0
            directions[:, -1] = 0.0
        return mixed_matrices(family, generator, directions, self.mixes, times)

    def to_state(self) -> dict[str, Any]:
        """Return the values that a saved model holds, beside its base."""
        terms = self.terms and {
            "levels": self.terms.features.levels,
            "centres": self.terms.centres,
            "units": self.terms.units,
        }
        return {
            "parameters": self.parameters,
            "information": self.information,
            "mixes": self.mixes,
            "terms": terms,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], calm: CalmFamily) -> "Regimes":
        """The inverse of `to_state`."""
        terms = state["terms"]
        if terms is not None:
            terms = Terms(calm.states, Features(terms["levels"]), terms["centres"], terms["units"])
        return cls(calm, state["parameters"], state["information"], state["mixes"], terms)


def mixed_matrices(
    family: RegimeFamily,
    generator: FloatArray,
    directions: FloatArray,
    mixes: FloatArray,
    times: FloatArray,
) -> FloatArray:
    """Return from × time × layer × to, for issuers who start in the dual `mixes`.

    Those may have more layers than the generator has directions, along which it does not change.
    """
    dual = dual_exponential(generator, times, directions) @ family.shown
    n_more = mixes.shape[1] - dual.shape[2]
    dual = np.pad(dual, [(0, 0), (0, 0), (0, n_more), (0, 0)])
    by_regime = dual[:, family.inner].transpose(1, 0, 4, 3, 2)  # from × time × to × layer × regime
    return dual_mean(by_regime, mixes[:, None, None]).swapaxes(2, 3)
