"""Valid generators for a transition matrix that may have no exact one.

Equation numbers are those of Israel, Rosenthal and Wei (2001). L is the principal logarithm of P.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from skctm._utils import FloatArray, listing
from skctm.matrix._checks import Square, off_diagonal, with_diagonal
from skctm.matrix._exponential import exponential
from skctm.matrix._logarithm import mixed_with_identity, principal_logarithm
from skctm.matrix._nearest import nearest_generator

# How much of I to mix into a matrix that has no logarithm: each power of ten up to 0.1.
_IDENTITY_SHARES = 10.0 ** np.arange(-12, 0)


def _diagonal(matrix: Square) -> FloatArray:
    """Equation 2: g_ij = max(L_ij, 0), and the diagonal takes what was negative."""
    logarithm = principal_logarithm(matrix.values)
    return with_diagonal(logarithm.clip(0.0))


def _weighted(matrix: Square) -> FloatArray:
    """Apply `weighted_repair` to the principal logarithm."""
    return weighted_repair(principal_logarithm(matrix.values))


def weighted_repair(logarithm: FloatArray) -> FloatArray:
    """Set negative rates to 0, at the cost of the row's other entries in proportion to size.

    Equation 2′: g_ij = max(L_ij, 0) (1 - bad_i / good_i), where bad_i is the size of the row's
    negative rates, and good_i that of its other entries.
    """
    rates = off_diagonal(logarithm)
    positive_rates = rates.clip(0.0)
    good = np.abs(logarithm.diagonal()) + positive_rates.sum(axis=1)
    bad = -rates.clip(max=0.0).sum(axis=1)
    share_lost = np.divide(bad, good, out=np.zeros_like(bad), where=good > 0)
    share_kept = 1 - share_lost.clip(max=1.0)
    return with_diagonal(positive_rates * share_kept[:, None])


def _jlt(matrix: Square) -> FloatArray:
    """Equation 3, for at most one move in the period: g_ij = p_ij ln(p_ii) / (p_ii - 1)."""
    staying = matrix.values.diagonal()
    if not staying.all():
        always_left = np.array(matrix.names)[staying == 0]
        raise ValueError(
            f"P has a zero on the diagonal for {listing(always_left)}, "
            'so method="jlt" gives an infinite rate. Merge that rating with its neighbour, '
            'or use method="l1" or GeneratorEstimator(method="mle").'
        )
    # (p - 1) / ln(p), which tends to 1 for an absorbing state.
    time_before_moving = exprel(np.log(staying))
    return with_diagonal(matrix.values / time_before_moving[:, None])


def _quasi(matrix: Square) -> FloatArray:
    """Replace each row of the logarithm by the nearest valid row in Euclidean distance.

    That lowers the whole row by one amount, and clips its rates at 0. The amount is the greatest
    mean of the diagonal entry and the row's k largest rates, over k.
    """
    logarithm = principal_logarithm(matrix.values)
    n = len(logarithm)
    rates = logarithm[~np.eye(n, dtype=bool)].reshape(n, n - 1)
    largest_first = -np.sort(-rates, axis=1)
    running_sums = np.column_stack([logarithm.diagonal(), largest_first]).cumsum(axis=1)
    running_means = running_sums / np.arange(1, n + 1)
    lowering = running_means.max(axis=1, keepdims=True)
    return with_diagonal((logarithm - lowering).clip(0.0))


def _l1(matrix: Square) -> FloatArray:
    """Minimise Σ |exp(G) - P|, by a local search from the best of the other repairs."""
    P = matrix.values
    repairs = []
    for repair in (_diagonal, _weighted, _jlt, _quasi):
        with contextlib.suppress(ValueError):
            repairs.append(repair(matrix))

    has_logarithm = len(repairs) > 1  # only _jlt does without one
    if not has_logarithm:
        for share in _IDENTITY_SHARES:
            with contextlib.suppress(ValueError):
                logarithm = principal_logarithm(mixed_with_identity(P, share))
                repairs.append(with_diagonal(logarithm.clip(0.0)))

    starts = [with_diagonal(P), *repairs]
    best_start = min(starts, key=lambda start: l1_error(start, P))
    return nearest_generator(P, best_start)


def l1_error(generator: FloatArray, P: FloatArray) -> float:
    """Σ |exp(G) - P|, the paper's measure of a repair."""
    return float(np.abs(exponential(generator) - P).sum())


REPAIRS: dict[str, Callable[[Square], FloatArray]] = {
    "jlt": _jlt,
    "diagonal": _diagonal,
    "weighted": _weighted,
    "quasi": _quasi,
    "l1": _l1,
}
