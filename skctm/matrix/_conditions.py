"""Conditions that rule out a generator. Theorems are those of Israel, Rosenthal and Wei (2001).

Each gives a reason only where it holds by more than noise in the matrix could explain.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.stats import poisson

from skctm._utils import FloatArray, counted, listing
from skctm.matrix._checks import Square, off_diagonal
from skctm.matrix._spectrum import Spectrum

# In a computed matrix, a 0 at the end of a route less likely than this may be only lost digits.
_LIKELY_ROUTE = 1e-8


def obstacles(matrix: Square, spectrum: Spectrum) -> list[str]:
    """Every reason why the matrix has no generator, short of a search."""
    checks = (_unreached_states, _determinant, _eigenvalues)
    return [reason for check in checks for reason in check(matrix, spectrum)]


def theorem_6_bound(P: FloatArray, rate: float, m: int, r: int) -> FloatArray:
    """The least that each entry can be, if P has a generator with no exit rate above `rate`."""
    first, second = ((P - poisson.sf(jumps, rate)).clip(0.0) for jumps in (m, r))
    return np.asarray((m / (m + r)) ** m * (r / (m + r)) ** r * first @ second)


def _unreached_states(matrix: Square, spectrum: Spectrum) -> Iterator[str]:
    P, names = matrix.values, matrix.names
    routes = P[:, :, None] * P  # from, through, to
    likeliest = np.where(P == 0, off_diagonal(routes.max(axis=1)), 0.0)
    zeros = likeliest > (_LIKELY_ROUTE if matrix.decimals is None else 0.0)
    if not zeros.any():
        return
    pairs = np.argwhere(zeros)
    for i, k in pairs[:3]:
        through = names[np.where(routes[i, :, k] > 0, P[i], 0.0).argmax()]
        yield (
            f"{names[i]} reaches {names[k]} through {through}, but P[{names[i]}, {names[k]}] is 0 "
            "(Theorem 3c)."
        )
    if len(pairs) > 3:
        others = listing(f"P[{names[i]}, {names[k]}]" for i, k in pairs[3:])
        yield f"The same holds for {counted(len(pairs) - 3, 'more zero')}: {others}."

    sign, log_det, _ = spectrum.log_det
    if sign > 0:
        orders = range(1, 2 * int(-log_det) + 12, int(-log_det) // 8 + 1)
        bounds = np.max(
            [theorem_6_bound(P, -log_det, m, r) for m in orders for r in orders], axis=0
        )
        i, k = pairs[bounds[zeros].argmax()]
        need = f"With -ln det P = {-log_det:.6f}, Theorem 6 needs P[{names[i]}, {names[k]}] to be "
        need += f"at least {bounds[i, k]:.3g}, the most of any of these zeros."
        if matrix.decimals is None:
            yield f"{need} If P was rounded more coarsely than that, they could be only rounding."
        elif bounds[i, k] < 0.5 * 10.0**-matrix.decimals:
            yield f"{need} At {counted(matrix.decimals, 'decimal')} they could be only rounding."
        else:
            yield f"{need} At {counted(matrix.decimals, 'decimal')} that cannot be only rounding."


def _determinant(matrix: Square, spectrum: Spectrum) -> Iterator[str]:
    P, typed = matrix.values, matrix.decimals is not None
    sign, log_det, error = spectrum.log_det
    staying = P.diagonal()
    singular = typed and not sign and _is_exactly_singular(P)
    if len(P) == 2 and (sign < 0 or singular):
        yield f"The diagonal sums to {staying.sum():.6g}, and Kendall's rule needs more than 1."
    if singular:
        yield "P is singular, and the exponential of a generator never is (Theorem 3a)."
    if sign < 0:
        yield f"The determinant of P is negative: {-np.exp(log_det):.6g} (Theorem 3a)."
    if (typed or sign) and not staying.all():
        empty = listing(np.array(matrix.names)[staying == 0])
        yield f"Nobody stays in {empty}: P has a zero on the diagonal, which no generator gives."
    elif sign > 0 and log_det - error > np.log(staying + 2 * spectrum.noise).sum():
        yield (
            f"The determinant of P, {np.exp(log_det):.6g}, exceeds the product of its diagonal, "
            f"{staying.prod():.6g} (Theorem 3b)."
        )


def _is_exactly_singular(P: FloatArray) -> bool:
    """Gaussian elimination on the fractions that the typed decimals stand for."""
    rows = [[Fraction(entry).limit_denominator(10**7) for entry in row] for row in P.tolist()]
    while rows:
        pivot = next((row for row in rows if row[0]), None)
        if pivot is None:
            return True
        rows.remove(pivot)
        rows = [
            [a - b * row[0] / pivot[0] for a, b in zip(row[1:], pivot[1:], strict=True)]
            for row in rows
        ]
    return False


def _eigenvalues(matrix: Square, spectrum: Spectrum) -> Iterator[str]:
    n = len(matrix.values)
    for group in spectrum.clusters:
        values, radius = spectrum.values[group], spectrum.radii[group].max()
        value = values[values.imag.argmax()]
        real = values.imag.min() <= 0 <= value.imag
        shown = f"{value.real:.6g}" if real else f"{value.real:.6g} ± {value.imag:.6g}i"
        smallest = np.abs(values).min() - radius
        if value.imag < 0 or smallest <= 0:
            continue
        angle = (np.abs(np.angle(values)) - spectrum.angle_errors[group]).min()
        if real and len(group) % 2 and (values.real < -radius).all():
            yield (
                f"P has the negative eigenvalue {shown} an odd number of times, so it has no real "
                "logarithm (Elfving; Theorem 5b)."
            )
        elif angle > 1e-3 and smallest > 1 - 2 * radius - 1e-12 and radius < 1e-7:
            yield f"P has the eigenvalue {shown}, of size 1, so it never settles (Elfving)."
        elif angle * np.tan(np.pi / n) > -np.log(smallest) and angle > 0:
            yield f"The eigenvalue {shown} lies outside Runnenberg's region for {n} states."
