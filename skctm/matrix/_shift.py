"""The one-factor model: a matrix in a better or a worse year."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from skctm._utils import BoolArray, FloatArray, Matrix
from skctm.matrix._checks import Square, as_transition_matrix
from skctm.scale import key_of, rank_of


def shift(P: Any, z: float, correlation: float) -> Matrix:
    """Give a matrix in a period whose systematic factor is `z` (Belkin, Suchower and Forest 1998).

    Each row's probability p of ending in a state or a worse one becomes
    Φ((Φ⁻¹(p) - √ρ z) / √(1 - ρ)). The mean over a standard normal z is `P`, and z = 0 is better.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, best state first. Exits, which are absorbing states just before
        the last, keep their probabilities.
    z : float
        The factor, in standard deviations. Below 0 is a bad period.
    correlation : float
        The asset correlation ρ, from 0 to below 1.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> shift([[0.998, 0.002], [0.0, 1.0]], z=-1, correlation=0.12).round(4)
    array([[0.9965, 0.0035],
           [0.    , 1.    ]])
    """
    matrix = as_transition_matrix(P)
    if not (isinstance(z, Real) and np.isfinite(float(z))):
        raise ValueError(f"z must be one finite number, not {z!r}.")
    options = np.array([z]), check_correlation(correlation), exits_of(matrix)
    return matrix.like(shifted(matrix.values, *options)[0])


def check_correlation(correlation: Any) -> float:
    """Return an asset correlation."""
    if not (isinstance(correlation, Real) and 0 <= float(correlation) < 1):
        raise ValueError(
            f"correlation must be a fraction from 0 to below 1, such as 0.12, not {correlation!r}."
        )
    return float(correlation)


def exits_of(matrix: Square) -> BoolArray:
    """The absorbing states just before the last. An agency's rating is none, though it is empty."""
    absorbs = (matrix.values.diagonal() == 1) & [
        rank_of(key_of(name)) is None for name in matrix.names
    ]
    run = np.logical_and.accumulate(absorbs[-2::-1])[::-1]
    return np.append(run & ~run.all(), False)


def cuts_of(rows: FloatArray) -> FloatArray:
    """The normal quantiles of ending in each state or a worse one, each from its nearer tail."""
    rows = rows / rows.sum(axis=-1, keepdims=True).clip(1e-300)
    worse = rows[..., ::-1].cumsum(axis=-1)[..., ::-1]
    better = np.insert(rows.cumsum(axis=-1)[..., :-1], 0, 0.0, axis=-1)
    return np.asarray(np.where(worse < better, ndtri(worse), -ndtri(better)))


def between_cuts(upper: FloatArray) -> FloatArray:
    """The inverse of `cuts_of`."""
    lower = np.concatenate([upper[..., 1:], np.full_like(upper[..., :1], -np.inf)], axis=-1)
    sign = np.where(lower > 0, -1.0, 1.0)
    return np.asarray((sign * (ndtr(sign * upper) - ndtr(sign * lower))).clip(0.0))


def shifted(matrix: FloatArray, z: FloatArray, correlation: float, exits: BoolArray) -> FloatArray:
    """The matrix for each z."""
    rated = matrix[:, ~exits]
    cuts = (cuts_of(rated) - np.sqrt(correlation) * z[:, None, None]) / np.sqrt(1 - correlation)
    result = np.tile(matrix, (len(z), 1, 1))
    result[:, :, ~exits] = between_cuts(cuts) * rated.sum(axis=1, keepdims=True)
    return result
