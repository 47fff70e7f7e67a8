"""Valid generators for a transition matrix that may have no exact one."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from skctm._utils import FloatArray, listing
from skctm.matrix._checks import Square, off_diagonal, with_diagonal
from skctm.matrix._exponential import exponential
from skctm.matrix._logarithm import principal_logarithm
from skctm.matrix._nearest import nearest_generator


def _diagonal(matrix: Square) -> FloatArray:
    return with_diagonal(principal_logarithm(matrix.values).clip(0.0))


def _weighted(matrix: Square) -> FloatArray:
    return weighted_repair(principal_logarithm(matrix.values))


def weighted_repair(logarithm: FloatArray) -> FloatArray:
    """Set negative rates to 0, at the cost of the row's other entries in proportion to size."""
    rates = off_diagonal(logarithm)
    good = np.abs(logarithm.diagonal()) + rates.clip(0.0).sum(axis=1)
    bad = -rates.clip(max=0.0).sum(axis=1)
    share = np.divide(bad, good, out=np.zeros_like(bad), where=good > 0)
    return with_diagonal(rates.clip(0.0) * (1 - share.clip(max=1.0))[:, None])


def _jlt(matrix: Square) -> FloatArray:
    staying = matrix.values.diagonal()
    if not staying.all():
        raise ValueError(
            f"P has a zero on the diagonal for {listing(np.array(matrix.names)[staying == 0])}, "
            'so method="jlt" gives an infinite rate. Merge that rating with its neighbour, '
            'or use method="l1" or GeneratorEstimator(method="mle").'
        )
    # ln(p) / (p - 1), which tends to 1 for an absorbing state.
    return with_diagonal(matrix.values / exprel(np.log(staying))[:, None])


def _quasi(matrix: Square) -> FloatArray:
    """The Euclidean projection lowers a whole row by one amount, and stops its rates at 0."""
    logarithm = principal_logarithm(matrix.values)
    n = len(logarithm)
    largest_first = -np.sort(-logarithm[~np.eye(n, dtype=bool)].reshape(n, n - 1), axis=1)
    sums = np.column_stack([logarithm.diagonal(), largest_first]).cumsum(axis=1)
    lowering = (sums / np.arange(1, n + 1)).max(axis=1, keepdims=True)
    return with_diagonal((logarithm - lowering).clip(0.0))


def _l1(matrix: Square) -> FloatArray:
    P = matrix.values
    starts = [with_diagonal(P)]
    for repair in (_diagonal, _weighted, _jlt, _quasi):
        with contextlib.suppress(ValueError):
            starts.append(repair(matrix))
    if len(starts) < 3:  # P has no logarithm, but a mixture of it with I may have
        for share in 10.0 ** np.arange(-12, 0):
            with contextlib.suppress(ValueError):
                logarithm = principal_logarithm((P + share * np.eye(len(P))) / (1 + share))
                starts.append(with_diagonal(logarithm.clip(0.0)))
    return nearest_generator(P, min(starts, key=lambda G: np.abs(exponential(G) - P).sum()))


REPAIRS: dict[str, Callable[[Square], FloatArray]] = {
    "jlt": _jlt,
    "diagonal": _diagonal,
    "weighted": _weighted,
    "quasi": _quasi,
    "l1": _l1,
}
