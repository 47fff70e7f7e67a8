"""The family X⁺G⁺ + X⁻G⁻ (Martin 2021, equation 10), in which the log multipliers add effects.

An effect is a feature times a pair of coefficients, up and down. The feature may be an issuer's
covariate or a period's indicator. The parameters are the base's, then each feature's pair.
Nothing scales exits and cures: where the scale has them, they are a third part, G⁰.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skctm._fitting._tdst import TDSTFamily
from skctm._utils import BoolArray, FloatArray
from skctm.matrix import with_diagonal
from skctm.scale import States

DIRECTIONS = ["up", "down"]
_LARGEST_LOG = 25.0


def split_moves(generators: FloatArray, states: States) -> FloatArray:
    """G⁺, G⁻ and any G⁰ of one generator or a stack, along a new first axis."""
    kinds = [*states.directions, *[states.sideways] * bool(states.sideways.any())]
    return np.array([with_diagonal(generators * moves) for moves in kinds])


def scaled_generator(generator: FloatArray, states: States, up: Any, down: Any) -> FloatArray:
    """X⁺G⁺ + X⁻G⁻ + G⁰, for one pair of multipliers or arrays of them."""
    upward, downward, *sideways = split_moves(generator, states)
    return np.asarray(
        sum(sideways, np.multiply.outer(up, upward) + np.multiply.outer(down, downward))
    )


def row_factors(features: FloatArray, coefficients: FloatArray) -> FloatArray:
    """exp(z·b⁺) and exp(z·b⁻), held far beyond any meaningful factor so that nothing overflows."""
    return np.asarray(np.exp((features @ coefficients).clip(-_LARGEST_LOG, _LARGEST_LOG)))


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
    """A base, whose moves up and down each row of features scales."""

    states: States
    base: TDSTFamily | FixedGenerator

    def unpack(
        self, parameters: FloatArray, needed: BoolArray | None = None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The base's generator, its derivatives, and the coefficients as feature × direction."""
        n_base = self.base.n_parameters
        generator, directions = self.base.differentiate(parameters[:n_base], needed)
        return generator, directions, parameters[n_base:].reshape(-1, 2)

    def differentiate(
        self, parameters: FloatArray, features: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The generator for one row of features, and its derivative along each parameter."""
        generator, directions, coefficients = self.unpack(parameters)
        factors = row_factors(features, coefficients)
        scaled = scaled_generator(
            np.concatenate([generator[None], directions]), self.states, *factors
        )
        parts = factors[:, None, None] * split_moves(generator, self.states)[:2]
        effects = np.multiply.outer(features, parts).reshape(-1, *generator.shape)
        return scaled[0], np.concatenate([scaled[1:], effects])
