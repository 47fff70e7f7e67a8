"""The search for exact generators (Israel, Rosenthal and Wei 2001, section 6).

Every real logarithm of P is the principal one plus whole turns in the plane of each pair of complex
eigenvalues. A repeated eigenvalue adds a continuum of them, which can only be sampled.

A *turn* adds 2πi to the logarithm of an eigenvalue, and a *branch* is the logarithm of P for one
choice of turns. J is the paper's measure of how far a generator moves issuers: `distance_moved`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skctm._utils import FloatArray, IntArray, Matrix, MatrixLike, check_count, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix._checks import Square, as_transition_matrix, off_diagonal, with_diagonal
from skctm.matrix._double_eigenvalue import turns_of_a_double_eigenvalue
from skctm.matrix._exponential import exponential
from skctm.matrix._logarithm import logarithm_or_none, mixed_with_identity
from skctm.matrix._nearest import polish
from skctm.matrix._spectrum import Spectrum

MAX_BRANCHES = 100_000
# The error assumed in each entry of a computed matrix, and of one typed with a few decimals.
_NOISE = 1e-9
_TYPED_NOISE = 1e-13
# Mixing in this share of I can give a singular matrix a logarithm, and is well within the noise.
_BLUR = 1e-11
_BATCH_ENTRIES = 1_000_000  # branches are formed in batches of about this size, to bound memory

# `polish` is slow, so these limit the candidates that get it, and the states that they may have.
_MOST_POLISHED = 12
_MOST_POLISHED_STATES = 30
_ROUNDING = 1e-15  # a smaller rate is 0
_DISTINCT_RATES = 0.1  # generators that nowhere differ by more are one, found twice
# In ranking generators, J is compared to so many decimals, and a smaller rate does not count.
_J_DECIMALS = 6
_LEAST_COUNTED_RATE = 1e-9


@dataclass(frozen=True)
class Search:
    """The outcome of a search for exact generators.

    `generators` are in order of J. `doubt` says why there may be others, and is None if there are
    not. `n_branches` counts the branches within the bounds, even if they were too many to try.
    `logarithm` is the real principal logarithm, or None if P has none or is singular within noise.
    """

    generators: list[FloatArray]
    doubt: str | None
    n_branches: int
    logarithm: FloatArray | None


class _Verified(NamedTuple):
    """The distinct generators that candidates led to, and whether any candidate led nowhere."""

    generators: list[FloatArray]
    unsettled: bool


def find_generators(P: MatrixLike, *, max_branches: int = MAX_BRANCHES) -> list[Matrix]:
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
    searched = search(spectrum_of(matrix), check_count("max_branches", max_branches))
    if searched.n_branches > max_branches:
        raise ValueError(
            f"The logarithm of P has {searched.n_branches:,} branches to search, and max_branches "
            f"is {max_branches:,}. Raise it, use a matrix for a shorter period, or use "
            "to_generator."
        )
    if searched.doubt:
        warn(f"The list of generators may be incomplete: {searched.doubt}.", ModelWarning)
    return [matrix.like(generator) for generator in searched.generators]


def spectrum_of(matrix: Square) -> Spectrum:
    """Decompose a checked matrix, assuming less noise in typed entries than in computed ones."""
    noise = _NOISE if matrix.decimals is None else _TYPED_NOISE
    return Spectrum.of(matrix.values, noise)


def distance_moved(generator: FloatArray) -> float:
    """The paper's J = Σ |j - i| |q_ij|."""
    states = np.arange(len(generator))
    distances = np.abs(states[:, None] - states)
    return float((distances * np.abs(generator)).sum())


def search(spectrum: Spectrum, max_branches: int = MAX_BRANCHES) -> Search:
    """Try every logarithm that could be a generator, and keep those that are.

    If there are more than `max_branches` branches, no simple eigenvalue is turned, and the result's
    `doubt` says so.
    """
    with one_thread():
        logarithm = logarithm_or_none(spectrum.matrix)
        if spectrum.determinant.sign == 0:
            return _search_singular(spectrum, logarithm)
        return _search_branches(spectrum, logarithm, max_branches)


def _search_singular(spectrum: Spectrum, logarithm: FloatArray | None) -> Search:
    """Try one logarithm of a matrix that is singular within its noise, or of one very near it."""
    if logarithm is None:
        logarithm = logarithm_or_none(mixed_with_identity(spectrum.matrix, _BLUR))
    # A typed matrix that is singular has no generator, however near a fast one comes.
    is_typed = spectrum.noise < _NOISE
    generators = []
    if logarithm is not None and not is_typed:
        generators = _verify([logarithm], spectrum).generators
    doubt = "P is singular within rounding, which hides its fastest rates"
    return Search(generators, doubt, n_branches=1, logarithm=None)


def _search_branches(spectrum: Spectrum, logarithm: FloatArray | None, max_branches: int) -> Search:
    """Search the branches of a non-singular matrix, whose principal `logarithm` may be None.

    Each simple complex eigenvalue, and each double real one, is turned as far as its bound allows.
    """
    eigenvalues = spectrum.values
    simple = [int(cluster[0]) for cluster in spectrum.clusters if len(cluster) == 1]
    repeated = [
        cluster
        for cluster in spectrum.clusters
        if len(cluster) > 1 and not spectrum.principal_only[cluster].all()
    ]
    doubt = None
    if repeated:
        first_repeated = eigenvalues[repeated[0][0]]
        doubt = f"the eigenvalue {first_repeated.real:.6g} is repeated, or nearly so"

    # One eigenvalue of each conjugate pair decides the turns of both.
    turns = {index: _turns(spectrum, index) for index in simple if eigenvalues[index].imag > 0}
    n_branches = math.prod(len(options) for options in turns.values())
    if n_branches > max_branches:
        turns = {}
        doubt = f"{n_branches:,} branches of the logarithm are too many to search"

    candidates: list[FloatArray] = []
    is_negative = (eigenvalues.imag == 0) & (eigenvalues.real < 0)
    if logarithm is not None:
        candidates += _plausible_branches(spectrum, logarithm, turns)
    elif not doubt and not is_negative[simple].any():  # which would prove that there is none
        doubt = "the logarithm of P cannot be computed accurately"
    for cluster in repeated:
        candidates += turns_of_a_double_eigenvalue(spectrum, cluster)

    generators, unsettled = _verify(candidates, spectrum)
    if unsettled and not doubt:
        doubt = "a logarithm has negative rates so small that noise in P could explain them"
    return Search(generators, doubt, n_branches, logarithm)


def _turns(spectrum: Spectrum, index: int) -> range:
    """The whole turns k for which a complex eigenvalue's |arg λ + 2πk| is within its bound."""
    angle = np.angle(spectrum.values[index])
    widest = spectrum.widest_angles[index] + spectrum.angle_errors[index]
    fewest = math.ceil((-widest - angle) / math.tau)
    most = math.floor((widest - angle) / math.tau)
    return range(fewest, most + 1)


def _plausible_branches(
    spectrum: Spectrum, logarithm: FloatArray, turns: dict[int, range]
) -> Iterator[FloatArray]:
    """Yield the branches whose negative rates, if they have any, are within noise.

    `turns` maps the index of an eigenvalue to the numbers of turns to try for it.
    """
    if any(len(options) == 0 for options in turns.values()):
        return
    turning = {index: options for index, options in turns.items() if list(options) != [0]}
    projectors = [spectrum.projector(index) for index in turning]
    # A turn adds 2πi to one eigenvalue's logarithm, and takes it from its conjugate's.
    steps = np.array([-2 * math.tau * projector.matrix.imag for projector in projectors])
    steps = steps.reshape(-1, *logarithm.shape)
    step_errors = np.array([2 * math.tau * projector.error for projector in projectors])
    logarithm_error = spectrum.logarithm_error()

    combinations = _every_combination(list(turning.values()))
    n_batches = len(combinations) * logarithm.size // _BATCH_ENTRIES + 1
    for batch in np.array_split(combinations, n_batches):
        branches = logarithm + np.tensordot(batch, steps, 1)
        turning_errors = np.abs(batch) @ step_errors
        slack = logarithm_error + turning_errors[:, None, None]
        is_plausible = (off_diagonal(branches) >= -slack).all(axis=(1, 2))
        yield from branches[is_plausible]


def _every_combination(ranges: list[range]) -> IntArray:
    """A row for each way to take one number from each range."""
    sizes = [len(options) for options in ranges]
    starts = np.array([options.start for options in ranges], dtype=int)
    offsets = np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
    return np.asarray(offsets + starts)


def _verify(candidates: list[FloatArray], spectrum: Spectrum) -> _Verified:
    """Make each candidate valid, polish it if need be, and keep it if its exponential is P."""
    P = spectrum.matrix
    tolerance = min(10 * spectrum.noise, _NOISE)

    def misses(generator: FloatArray) -> bool:
        return bool(np.abs(exponential(generator) - P).max() > tolerance)

    generators: list[FloatArray] = []
    unsettled = False
    polishes_left = _MOST_POLISHED if len(P) <= _MOST_POLISHED_STATES else 0
    most_valid_first = sorted(candidates, key=lambda branch: -off_diagonal(branch).min())
    for candidate in most_valid_first:
        generator = with_diagonal(np.where(candidate > _ROUNDING, candidate, 0.0))
        if polishes_left and misses(generator):
            generator = polish(P, generator)
            polishes_left -= 1
        if misses(generator):
            unsettled = True
        elif all(np.abs(generator - other).max() > _DISTINCT_RATES for other in generators):
            generators.append(generator)
    return _Verified(sorted(generators, key=_rank), unsettled)


def _rank(generator: FloatArray) -> tuple[float, int]:
    """Give the key that sorts generators by J, and then by their number of positive rates."""
    n_rates = int(np.count_nonzero(generator > _LEAST_COUNTED_RATE))
    return round(distance_moved(generator), _J_DECIMALS), n_rates
