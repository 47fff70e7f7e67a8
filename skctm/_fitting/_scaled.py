"""The family X⁺G⁺ + X⁻G⁻ (Martin 2021, equation 10), in which the log multipliers add effects.

G⁺ and G⁻ hold the upward and the downward rates of a base generator, and X⁺ and X⁻ multiply them.

An effect is a feature times a pair of coefficients, up and down. The feature may be an issuer's
covariate or a period's indicator. The parameters are the base's, then each feature's pair.
Nothing scales exits and cures: where the scale has them, they are a third part, G⁰.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skctm._fitting._tdst import TDSTFamily
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import with_diagonal
from skctm.scale import States

DIRECTIONS = ["up", "down"]
# Log factors are held within this, far beyond any meaningful one, so that nothing overflows.
_LARGEST_LOG = 25.0


def split_moves(generators: FloatArray, states: States) -> FloatArray:
    """Split a generator, or a stack of them, into G⁺, G⁻ and any G⁰, along a new first axis."""
    kinds = list(states.directions)
    if states.sideways.any():
        kinds.append(states.sideways)
    return np.array([with_diagonal(generators * moves) for moves in kinds])


def scaled_generator(
    generator: FloatArray, states: States, up: FloatArray | float, down: FloatArray | float
) -> FloatArray:
    """X⁺G⁺ + X⁻G⁻ + G⁰, for one pair of multipliers or arrays of them."""
    upward, downward, *sideways = split_moves(generator, states)
    scaled = np.multiply.outer(up, upward) + np.multiply.outer(down, downward)
    return np.asarray(sum(sideways, start=scaled))


def row_factors(features: FloatArray, coefficients: FloatArray) -> FloatArray:
    """Return X⁺ = exp(z·b⁺) and X⁻ = exp(z·b⁻) for each row z of features, as row × direction."""
    log_factors = (features @ coefficients).clip(-_LARGEST_LOG, _LARGEST_LOG)
    return np.asarray(np.exp(log_factors))


@dataclass(frozen=True)
class FixedGenerator:
    """A base that has no parameters."""

    generator: FloatArray
    n_parameters: ClassVar[int] = 0

    def differentiate(
        self, parameters: FloatArray, needed: BoolArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The generator, and no derivatives."""
        return self.generator, np.zeros((0, *self.generator.shape))


@dataclass(frozen=True)
class ScaledFamily:
    """Generators made from a base by scaling its upward and downward rates by features."""

    states: States
    base: TDSTFamily | FixedGenerator

    def unpack(
        self, parameters: FloatArray, needed: BoolArray | None = None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the base's generator, its derivatives, and the coefficients.

        The coefficients are feature × direction. `needed` is passed to the base's `differentiate`.
        """
        n_base = self.base.n_parameters
        generator, directions = self.base.differentiate(parameters[:n_base], needed)
        coefficients = parameters[n_base:].reshape(-1, len(DIRECTIONS))
        return generator, directions, coefficients

    def differentiate(
        self, parameters: FloatArray, features: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The generator for one row of features, and its derivative along each parameter."""
        generator, directions, coefficients = self.unpack(parameters)
        factors = row_factors(features, coefficients)
        up, down = factors

        # Scaling is linear, so the base's derivatives are scaled as the base is.
        stack = np.concatenate([generator[None], directions])
        scaled = scaled_generator(stack, self.states, up, down)
        along_base = scaled[1:]

        # Along a feature z's coefficients, the derivatives are z X⁺G⁺ and z X⁻G⁻.
        up_and_down = split_moves(generator, self.states)[: len(DIRECTIONS)]
        scaled_parts = factors[:, None, None] * up_and_down
        along_effects = np.multiply.outer(features, scaled_parts).reshape(-1, *generator.shape)
        return scaled[0], np.concatenate([along_base, along_effects])
