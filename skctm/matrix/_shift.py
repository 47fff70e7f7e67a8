"""The one-factor model: a matrix in a better or a worse year.

A *cut* is the standard normal asset return below which an issuer ends in a state or a worse one.
"""

from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri

from skctm._utils import TINY, BoolArray, FloatArray, Matrix, MatrixLike
from skctm.matrix._checks import Square, as_transition_matrix
from skctm.scale import key_of, rank_of


def shift(P: MatrixLike, z: float, correlation: float) -> Matrix:
    """Give a matrix in a period whose systematic factor is `z` (Belkin, Suchower and Forest 1998).

    Each row's probability p of ending in a state or a worse one becomes
    Φ((Φ⁻¹(p) - √ρ z) / √(1 - ρ)). Averaging over a standard normal z gives `P`, but setting z = 0
    does not: for ρ above 0, it makes any such p below ½ smaller.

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
    correlation = check_correlation(correlation)
    matrices = shifted(matrix.values, np.array([z]), correlation, exits_of(matrix))
    return matrix.like(matrices[0])


def check_correlation(correlation: object) -> float:
    """Check that an asset correlation is from 0 to below 1, and return it as a float."""
    if not (isinstance(correlation, Real) and 0 <= float(correlation) < 1):
        raise ValueError(
            f"correlation must be a fraction from 0 to below 1, such as 0.12, not {correlation!r}."
        )
    return float(correlation)


def exits_of(matrix: Square) -> BoolArray:
    """Mark the exits: the unbroken run of absorbing states just before the last state.

    A state named like an agency's rating is never an exit, even if nobody leaves it.
    """
    absorbs = matrix.values.diagonal() == 1
    is_agency_rating = np.array([rank_of(key_of(name)) is not None for name in matrix.names])
    could_be_exit = (absorbs & ~is_agency_rating)[:-1]
    # Exits form an unbroken run back from the last state.
    is_exit = np.logical_and.accumulate(could_be_exit[::-1])[::-1]
    if is_exit.all():  # that would leave no rating
        return np.zeros(len(absorbs), dtype=bool)
    return np.append(is_exit, False)


def tail_sums(rows: FloatArray) -> FloatArray:
    """Each row's sum from each column to the last."""
    return rows[..., ::-1].cumsum(axis=-1)[..., ::-1]


def cuts_of(rows: FloatArray) -> FloatArray:
    """Return each state's upper cut: Φ⁻¹ of the probability of ending in it or a worse state.

    States run along the last axis, best first. Each cut is computed from the smaller of its two
    tails, which keeps more digits.
    """
    probabilities = rows / rows.sum(axis=-1, keepdims=True).clip(TINY)
    same_or_worse = tail_sums(probabilities)
    same_or_better = probabilities.cumsum(axis=-1)
    better = np.insert(same_or_better[..., :-1], 0, 0.0, axis=-1)
    return np.asarray(np.where(same_or_worse < better, ndtri(same_or_worse), -ndtri(better)))


def lower_cuts(upper: FloatArray) -> FloatArray:
    """Each state's lower cut: the next state's upper one, and -∞ for the last."""
    bottom = np.full_like(upper[..., :1], -np.inf)
    return np.concatenate([upper[..., 1:], bottom], axis=-1)


def between_cuts(upper: FloatArray) -> FloatArray:
    """Turn upper cuts into probabilities, Φ(upper) - Φ(lower). This inverts `cuts_of`."""
    lower = lower_cuts(upper)
    # An interval above 0 is mirrored, since Φ keeps more digits in its lower tail.
    sign = np.where(lower > 0, -1.0, 1.0)
    probabilities = sign * (ndtr(sign * upper) - ndtr(sign * lower))
    return np.asarray(probabilities.clip(0.0))


def shifted(matrix: FloatArray, z: FloatArray, correlation: float, exits: BoolArray) -> FloatArray:
    """Return the matrix for each factor in `z`, as z × from × to.

    Each cut c becomes (c - √ρ z) / √(1 - ρ). The columns marked in `exits` keep their
    probabilities.
    """
    without_exits = matrix[:, ~exits]
    not_exiting = without_exits.sum(axis=1, keepdims=True)
    systematic = np.sqrt(correlation) * z[:, None, None]
    cuts = (cuts_of(without_exits) - systematic) / np.sqrt(1 - correlation)
    matrices = np.tile(matrix, (len(z), 1, 1))
    matrices[:, :, ~exits] = between_cuts(cuts) * not_exiting
    return matrices
