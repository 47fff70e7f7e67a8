"""Conditions that rule out a generator. Theorems are those of Israel, Rosenthal and Wei (2001).

Each gives a reason only where it holds by more than noise in the matrix could explain.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.stats import poisson

from skctm._utils import FloatArray, IntArray, counted, listing
from skctm.matrix._checks import Square, off_diagonal
from skctm.matrix._spectrum import Spectrum

# In a computed matrix, a 0 at the end of a route less likely than this may be only lost digits.
_LIKELY_ROUTE = 1e-8
_MOST_EXPLAINED = 3  # this many zeros get a sentence each, and the rest share one
_LARGEST_DENOMINATOR = 10**7  # enough for six decimals over a row's sum
# An eigenvalue counts as on the unit circle, yet not 1, if its angle is above _LEAST_ANGLE, its
# possible error is below _SHARP_RADIUS, and its size is 1 to within that error and _ROUNDING.
_LEAST_ANGLE = 1e-3
_SHARP_RADIUS = 1e-7
_ROUNDING = 1e-12


def obstacles(matrix: Square, spectrum: Spectrum) -> list[str]:
    """List, as sentences, the reasons why the matrix has no generator that need no search."""
    return [
        *_unreached_states(matrix, spectrum),
        *_determinant(matrix, spectrum),
        *_eigenvalues(spectrum),
    ]


def theorem_6_bound(P: FloatArray, rate: float, m: int, r: int) -> FloatArray:
    """The least that each entry can be, if P has a generator with no exit rate above `rate`.

    p_ik ≥ mᵐ rʳ / (m + r)ᵐ⁺ʳ Σ_j (p_ij - b_m)₊ (p_jk - b_r)₊, where b_m is the Poisson probability
    of more than m jumps.
    """
    first_leg = (P - poisson.sf(m, rate)).clip(0.0)
    second_leg = (P - poisson.sf(r, rate)).clip(0.0)
    factor = (m / (m + r)) ** m * (r / (m + r)) ** r
    return np.asarray(factor * first_leg @ second_leg)


def _unreached_states(matrix: Square, spectrum: Spectrum) -> Iterator[str]:
    """Yield sentences about the zeros of P that break Theorem 3c.

    If P has a generator, a state that can be reached in two periods can be reached in one.
    """
    P = matrix.values
    names = matrix.names
    routes = P[:, :, None] * P  # from, through, to
    likeliest_route = off_diagonal(routes.max(axis=1))
    least_route = _LIKELY_ROUTE if matrix.decimals is None else 0.0
    zeros = np.argwhere((P == 0) & (likeliest_route > least_route))
    if not len(zeros):
        return

    for i, k in zeros[:_MOST_EXPLAINED]:
        first_steps = np.where(routes[i, :, k] > 0, P[i], 0.0)
        through = names[first_steps.argmax()]
        yield (
            f"{names[i]} reaches {names[k]} through {through}, but P[{names[i]}, {names[k]}] is 0 "
            "(Theorem 3c)."
        )
    others = [f"P[{names[i]}, {names[k]}]" for i, k in zeros[_MOST_EXPLAINED:]]
    if others:
        yield f"The same holds for {counted(len(others), 'more zero')}: {listing(others)}."
    if spectrum.determinant.sign > 0:
        yield _about_rounding(matrix, zeros, total_rate=-spectrum.determinant.log_size)


def _about_rounding(matrix: Square, zeros: IntArray, total_rate: float) -> str:
    """Say whether the `zeros` of P could be small probabilities that were rounded to 0.

    `zeros` holds (row, column) pairs. `total_rate` is -ln det P, which is the sum of any
    generator's exit rates, and so bounds each of them.
    """
    # The bound holds for any m and r, so a grid of them is tried, to well past the mean jumps.
    mean_jumps = int(total_rate)
    orders = range(1, 2 * mean_jumps + 12, mean_jumps // 8 + 1)
    each_bound = [theorem_6_bound(matrix.values, total_rate, m, r) for m in orders for r in orders]
    bounds = np.max(each_bound, axis=0)
    rows, columns = zeros.T
    i, k = zeros[bounds[rows, columns].argmax()]

    names = matrix.names
    need = (
        f"With -ln det P = {total_rate:.6f}, Theorem 6 needs P[{names[i]}, {names[k]}] to be "
        f"at least {bounds[i, k]:.3g}, the most of any of these zeros."
    )
    if matrix.decimals is None:
        return f"{need} If P was rounded more coarsely than that, they could be only rounding."
    half_last_digit = 0.5 * 10.0**-matrix.decimals
    if bounds[i, k] < half_last_digit:
        return f"{need} At {counted(matrix.decimals, 'decimal')} they could be only rounding."
    return f"{need} At {counted(matrix.decimals, 'decimal')} that cannot be only rounding."


def _determinant(matrix: Square, spectrum: Spectrum) -> Iterator[str]:
    """Yield a sentence for each way in which P breaks 0 < det P ≤ Π p_ii (Theorems 3a and 3b)."""
    P = matrix.values
    is_typed = matrix.decimals is not None
    sign, log_det, error = spectrum.determinant
    staying = P.diagonal()
    is_singular = is_typed and sign == 0 and _is_exactly_singular(P)

    if len(P) == 2 and (sign < 0 or is_singular):
        yield f"The diagonal sums to {staying.sum():.6g}, and Kendall's rule needs more than 1."
    if is_singular:
        yield "P is singular, and the exponential of a generator never is (Theorem 3a)."
    if sign < 0:
        yield f"The determinant of P is negative: {-np.exp(log_det):.6g} (Theorem 3a)."

    # In a computed matrix that is all but singular, a 0 may be what is left of a very fast rate.
    zeros_are_real = is_typed or sign != 0
    if zeros_are_real and not staying.all():
        empty = listing(np.array(matrix.names)[staying == 0])
        yield f"Nobody stays in {empty}: P has a zero on the diagonal, which no generator gives."
    elif sign > 0:
        most_log_product = np.log(staying + 2 * spectrum.noise).sum()
        if log_det - error > most_log_product:
            yield (
                f"The determinant of P, {np.exp(log_det):.6g}, exceeds the product of its "
                f"diagonal, {staying.prod():.6g} (Theorem 3b)."
            )


def _is_exactly_singular(P: FloatArray) -> bool:
    """Tell whether a typed matrix is singular, by Gaussian elimination in exact fractions."""
    rows = [
        [Fraction(entry).limit_denominator(_LARGEST_DENOMINATOR) for entry in row]
        for row in P.tolist()
    ]
    while rows:
        pivot = next((row for row in rows if row[0] != 0), None)
        if pivot is None:
            return True
        rows.remove(pivot)
        rows = [_without_first_column(row, pivot) for row in rows]
    return False


def _without_first_column(row: list[Fraction], pivot: list[Fraction]) -> list[Fraction]:
    """The rest of a row, less the multiple of the pivot row that clears its first entry."""
    multiple = row[0] / pivot[0]
    return [entry - multiple * above for entry, above in zip(row[1:], pivot[1:], strict=True)]


def _eigenvalues(spectrum: Spectrum) -> Iterator[str]:
    """Yield a sentence for each eigenvalue that the exponential of a generator cannot have.

    The conditions are Elfving's, and Runnenberg's: |arg λ| tan(π/n) ≤ -ln |λ| for n states.
    """
    n_states = len(spectrum.matrix)
    for cluster in spectrum.clusters:
        values = spectrum.values[cluster]
        radius = spectrum.radii[cluster].max()
        highest = values[values.imag.argmax()]
        least_size = np.abs(values).min() - radius
        if highest.imag < 0:  # the conjugate cluster is tested instead
            continue
        if least_size <= 0:  # it may be 0, which has no angle
            continue

        is_real = values.imag.min() <= 0
        shown = f"{highest.real:.6g}"
        if not is_real:
            shown += f" ± {highest.imag:.6g}i"
        least_angle = (np.abs(np.angle(values)) - spectrum.angle_errors[cluster]).min()
        is_negative = is_real and (values.real < -radius).all()
        has_size_one = radius < _SHARP_RADIUS and least_size > 1 - 2 * radius - _ROUNDING

        if is_negative and len(cluster) % 2 == 1:
            yield (
                f"P has the negative eigenvalue {shown} an odd number of times, so it has no real "
                "logarithm (Elfving; Theorem 5b)."
            )
        elif has_size_one and least_angle > _LEAST_ANGLE:
            yield f"P has the eigenvalue {shown}, of size 1, so it never settles (Elfving)."
        elif least_angle > 0 and least_angle * np.tan(np.pi / n_states) > -np.log(least_size):
            yield f"The eigenvalue {shown} lies outside Runnenberg's region for {n_states} states."
