"""The search for exact generators (Israel, Rosenthal and Wei 2001, section 6).

Every real logarithm of P is the principal one plus whole turns in the plane of each pair of complex
eigenvalues. A repeated eigenvalue adds a continuum of them, which can only be sampled.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from skctm._utils import FloatArray, IntArray, Matrix, check_count, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix._checks import Square, as_transition_matrix, off_diagonal, with_diagonal
from skctm.matrix._exponential import exponential
from skctm.matrix._logarithm import principal_logarithm
from skctm.matrix._nearest import polish
from skctm.matrix._spectrum import Spectrum

MAX_BRANCHES = 100_000
# A matrix typed with a few decimals is taken at its word. Any other may carry this much noise.
_NOISE, _TYPED_NOISE = 1e-9, 1e-13
_MOST_POLISHED = 12
_MOST_POLISHED_STATES = 30


@dataclass(frozen=True)
class Search:
    """The generators found, in order of J, and why there may be others (None if there are not)."""

    generators: list[FloatArray]
    doubt: str | None
    n_branches: int
    logarithm: FloatArray | None


def find_generators(P: Any, *, max_branches: int = MAX_BRANCHES) -> list[Matrix]:
    """Find every valid generator whose exponential is a transition matrix.

    This is the search of Israel, Rosenthal and Wei (2001, section 6), kept small by conjugate
    symmetry, their Theorem 7 and Runnenberg's region. Each result is verified: its exponential is
    within 1e-9 of `P` in every entry.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.
    max_branches : int, default=100_000
        Refuse a search over more branches of the logarithm than this.

    Returns
    -------
    list of ndarray or DataFrame
        In order of ``J = Σ |j - i| |q_ij|``, so the one that moves least comes first. Empty if
        there is none. With repeated eigenvalues a warning says that the list may be incomplete.

    Examples
    --------
    >>> from skctm.matrix import to_transition_matrix
    >>> P = to_transition_matrix([[-4, 4, 0], [0, -4, 4], [4, 0, -4]])
    >>> [G[0].round(4).tolist() for G in find_generators(P)]
    [[-4.0, 4.0, 0.0], [-4.0, 0.3724, 3.6276]]
    """
    matrix = as_transition_matrix(P)
    found = search(spectrum_of(matrix), check_count("max_branches", max_branches))
    if found.n_branches > max_branches:
        raise ValueError(
            f"The logarithm of P has {found.n_branches:,} branches to search, and max_branches is "
            f"{max_branches:,}. Raise it, use a matrix for a shorter period, or use to_generator."
        )
    if found.doubt:
        warn(f"The list of generators may be incomplete: {found.doubt}.", ModelWarning)
    return [matrix.like(generator) for generator in found.generators]


def spectrum_of(matrix: Square) -> Spectrum:
    """The eigenvalues of a checked matrix, with the noise that its entries may carry."""
    return Spectrum.of(matrix.values, _NOISE if matrix.decimals is None else _TYPED_NOISE)


def distance_moved(generator: FloatArray) -> float:
    """The paper's J."""
    states = np.arange(len(generator))
    return float((np.abs(states[:, None] - states) * np.abs(generator)).sum())


def search(spectrum: Spectrum, max_branches: int = MAX_BRANCHES) -> Search:
    """Try every logarithm that could be a generator, or only the principal one past the limit."""
    with one_thread():
        return _search(spectrum, max_branches)


def _search(spectrum: Spectrum, max_branches: int) -> Search:
    matrix, values = spectrum.matrix, spectrum.values
    logarithm = _logarithm_or_none(matrix)
    if not spectrum.log_det[0]:
        blurred = _logarithm_or_none((matrix + 1e-11 * np.eye(len(matrix))) / (1 + 1e-11))
        starts = [start for start in (logarithm, blurred) if start is not None][:1]
        # A typed matrix that is singular has no generator, however near a fast one comes.
        found = [] if spectrum.noise < _NOISE else _verified(starts, spectrum)[0]
        return Search(
            found, "P is singular within rounding, which hides its fastest rates", 1, None
        )

    simple = [int(group[0]) for group in spectrum.clusters if len(group) == 1]
    repeated = [g for g in spectrum.clusters if len(g) > 1 and not spectrum.principal_only[g].all()]
    doubt = None
    if repeated:
        doubt = f"the eigenvalue {values[repeated[0][0]].real:.6g} is repeated, or nearly so"
    turns = {index: _turns(spectrum, index) for index in simple if values[index].imag > 0}
    n_branches = math.prod(map(len, turns.values()))
    if n_branches > max_branches:
        turns, doubt = {}, f"{n_branches:,} branches of the logarithm are too many to search"

    candidates: list[FloatArray] = []
    if logarithm is not None:
        candidates += _plausible_branches(spectrum, logarithm, turns)
    elif not any(values[i].imag == 0 and values[i].real < 0 for i in simple):
        doubt = doubt or "the logarithm of P cannot be computed accurately"
    for group in repeated:
        candidates += _turns_of_a_double_eigenvalue(spectrum, group)
    generators, unsettled = _verified(candidates, spectrum)
    if unsettled and not doubt:
        doubt = "a logarithm has negative rates so small that noise in P could explain them"
    return Search(generators, doubt, n_branches, logarithm)


def _logarithm_or_none(matrix: FloatArray) -> FloatArray | None:
    try:
        return principal_logarithm(matrix)
    except ValueError:
        return None


def _turns(spectrum: Spectrum, index: int) -> range:
    """The whole turns that may be added to the argument of a complex eigenvalue."""
    angle = np.angle(spectrum.values[index])
    widest = spectrum.widest_angles[index] + spectrum.angle_errors[index]
    return range(
        math.ceil((-widest - angle) / math.tau), math.floor((widest - angle) / math.tau) + 1
    )


def _plausible_branches(
    spectrum: Spectrum, logarithm: FloatArray, turns: dict[int, range]
) -> Iterator[FloatArray]:
    """The branches whose negative rates, if they have any, are within noise."""
    if not all(turns.values()):
        return
    turning = {index: options for index, options in turns.items() if list(options) != [0]}
    projectors = [spectrum.projector(index) for index in turning]
    # A turn adds 2πi to one eigenvalue's logarithm, and takes it from its conjugate's.
    steps = np.array([-2 * math.tau * eigenvalue.imag for eigenvalue, _ in projectors]).reshape(
        -1, *logarithm.shape
    )
    step_errors = np.array([2 * math.tau * error for _, error in projectors])
    error, sizes = spectrum.logarithm_error(), [len(options) for options in turning.values()]
    choices = np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
    choices = choices + np.array([options.start for options in turning.values()], dtype=int)
    for batch in np.array_split(choices, len(choices) * logarithm.size // 1_000_000 + 1):
        branches = logarithm + np.tensordot(batch, steps, 1)
        slack = error + (np.abs(batch) @ step_errors)[:, None, None]
        yield from branches[(off_diagonal(branches) >= -slack).all(axis=(1, 2))]


def _turns_of_a_double_eigenvalue(spectrum: Spectrum, group: IntArray) -> Iterator[FloatArray]:
    """For each angle of turning in a double eigenvalue's plane, the most nearly valid logarithm."""
    matrix, value = spectrum.matrix, spectrum.values[group].mean()
    if len(group) != 2 or abs(value.imag) > spectrum.radii[group].max():
        return
    left, _, right = np.linalg.svd(matrix - value.real * np.eye(len(matrix)))
    plane, dual = right[-2:].T, left[:, -2:].T
    if np.linalg.cond(dual @ plane) > 1e8:
        return
    dual = np.linalg.solve(dual @ plane, dual)
    # A negative eigenvalue is a positive one turned by an odd multiple of π.
    negative = bool(value.real < 0)
    base = _logarithm_or_none(matrix - 2 * negative * matrix @ plane @ dual)
    if base is None:
        return
    widest = min(spectrum.widest_angles[group].max(), 8 * np.pi)
    for angle in np.arange(2 - negative, widest / np.pi + 1e-6, 2) * np.pi:
        for sign in (1.0, -1.0):
            turned = _best_turn(base, sign * angle * plane, dual)
            if off_diagonal(turned).min() > -0.01 * np.abs(turned).max():
                yield turned


def _best_turn(base: FloatArray, plane: FloatArray, dual: FloatArray) -> FloatArray:
    """Among the square roots of -I in a plane, the one that leaves the least rate highest."""
    rates = ~np.eye(len(base), dtype=bool)

    def turned(point: FloatArray) -> FloatArray:
        skew, stretch = point[0], np.exp(point[1])
        root = np.array([[skew, stretch], [-(1 + skew**2) / stretch, -skew]])
        return np.asarray(base + plane @ root @ dual)

    results = [
        minimize(
            lambda point: -point[2],
            [skew, 0.0, -np.abs(base).max()],
            method="SLSQP",
            bounds=[(-50, 50), (-6, 6), (None, None)],
            constraints={"type": "ineq", "fun": lambda point: turned(point)[rates] - point[2]},
            options={"ftol": 1e-12},
        )
        for skew in (-1.0, 0.0, 1.0)
    ]
    return max((turned(result.x) for result in results), key=lambda branch: branch[rates].min())


def _verified(candidates: list[FloatArray], spectrum: Spectrum) -> tuple[list[FloatArray], bool]:
    """The distinct generators that candidates lead to, and whether any candidate led nowhere."""
    found: list[FloatArray] = []
    matrix, unsettled = spectrum.matrix, False
    tolerance = min(10 * spectrum.noise, _NOISE)
    polishes = _MOST_POLISHED if len(matrix) <= _MOST_POLISHED_STATES else 0
    for candidate in sorted(candidates, key=lambda branch: -off_diagonal(branch).min()):
        generator = with_diagonal(np.where(candidate > 1e-15, candidate, 0.0))
        if polishes and np.abs(exponential(generator) - matrix).max() > tolerance:
            generator, polishes = polish(matrix, generator), polishes - 1
        if np.abs(exponential(generator) - matrix).max() > tolerance:
            unsettled = True
        elif all(np.abs(generator - other).max() > 0.1 for other in found):
            found.append(generator)
    # Of two with the same J, the one with fewer rates comes first.
    found.sort(
        key=lambda branch: (round(distance_moved(branch), 6), np.count_nonzero(branch > 1e-9))
    )
    return found, unsettled
