"""An issuer's terms, which set the regimes that it starts in, and their prior."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._fitting import Prior
from skctm._utils import FloatArray, IntArray, Label
from skctm.preprocessing import Features
from skctm.scale import States

# The prior on each term's weight, in logits. Most issuers are calm, and an outlook mostly tells.
_MEAN_OF_CONSTANT = -1.5
_MEAN_OF_OUTLOOK = 3.0
_DEVIATION = 1.5
_MATCHING_OUTLOOKS = (  # of falling, and of rising
    re.compile(r"(?i).*(outlook|watch).*[=_ ]neg.*"),
    re.compile(r"(?i).*(outlook|watch).*[=_ ]pos.*"),
)


@dataclass(frozen=True)
class Terms:
    """A constant, the rating from -1 for the best to 1 for the worst, and then the features.

    A feature's term is (value - centre) / unit.
    """

    states: States
    features: Features
    centres: FloatArray
    units: FloatArray

    @classmethod
    def of(cls, states: States, covariates: pd.DataFrame, weight: FloatArray) -> "Terms":
        """Centre the numbers among the pairs' covariates, and shrink any that vary by over 1."""
        features = Features.of(covariates)
        encoded = features.encode(covariates)
        is_number = np.isin(features.names, [str(name) for name in covariates.select_dtypes(float)])
        means = np.average(encoded, axis=0, weights=weight)
        deviations = np.sqrt(np.average((encoded - means) ** 2, axis=0, weights=weight))
        return cls(states, features, means * is_number, deviations.clip(1.0))

    @property
    def covariates(self) -> list[Label]:
        """The columns that are read."""
        return list(self.features.levels)

    @property
    def names(self) -> list[str]:
        """A name for each term."""
        return ["constant", "rating", *self.features.names]

    def encode(self, codes: IntArray, table: pd.DataFrame) -> FloatArray:
        """Return row × term for the rows of `table`, in the states `codes`."""
        n_ratings = self.states.n_ratings
        places = np.linspace(-1, 1, n_ratings) if n_ratings > 1 else np.zeros(1)
        own = (self.features.encode(table) - self.centres) / self.units
        return np.column_stack([np.ones(len(codes)), places.take(codes, mode="clip"), own])

    def prior(self) -> Prior:
        """Return the prior of the weights: all those of falling, and then those of rising."""
        means = np.array(
            [
                [_MEAN_OF_OUTLOOK * bool(outlook.fullmatch(name)) for name in self.names]
                for outlook in _MATCHING_OUTLOOKS
            ]
        )
        means[:, 0] = _MEAN_OF_CONSTANT
        return Prior(means.ravel(), np.full(means.size, _DEVIATION))

    def in_own_units(self) -> FloatArray:
        """Return the term × term matrix that takes weights to the covariates' own units."""
        conversion = np.diag([1.0, 1.0, *(1 / self.units)])
        conversion[0, 2:] = -self.centres / self.units
        return conversion
