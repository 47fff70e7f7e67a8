"""Whether a transition matrix has a generator, and why.

Theorems and lemmas are those of Israel, Rosenthal and Wei (2001).

J is their Σ |j - i| |q_ij|, which measures how far a generator moves issuers.
"""

import contextlib
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, Matrix, MatrixLike, counted
from skctm.matrix._branches import Search, distance_moved, search, spectrum_of
from skctm.matrix._checks import Square, as_transition_matrix, off_diagonal
from skctm.matrix._conditions import obstacles
from skctm.matrix._monotone import monotone_breaches
from skctm.matrix._repair import REPAIRS, l1_error
from skctm.matrix._shift import tail_sums
from skctm.matrix._spectrum import Spectrum

_REPORT_WIDTH = 96
_MOST_LISTED = 8  # generators whose J is shown


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. Print it for the full report."""

    embeddable: bool | None
    unique: bool | None
    generators: list[Matrix]
    reasons: list[str]
    monotone: bool
    _matrix: Square

    @cached_property
    def repair_errors(self) -> pd.Series:
        """The L1 distance from exp(G) to P for each repair; NaN where one cannot be applied."""
        methods = pd.Index(list(REPAIRS), name="method")
        errors = pd.Series(np.nan, methods, name="l1")
        for method, repair in REPAIRS.items():
            with contextlib.suppress(ValueError):
                errors[method] = l1_error(repair(self._matrix), self._matrix.values)
        return errors

    def __repr__(self) -> str:
        lines = [self._verdict()]
        for reason in self.reasons:
            lines.append(textwrap.fill(f"- {reason}", _REPORT_WIDTH, subsequent_indent="  "))
        lines += ["", "L1 error of to_generator(P, method):"]
        for method, error in self.repair_errors.items():
            shown = "not possible" if np.isnan(error) else f"{error:.6f}"
            lines.append(f"  {method:<9} {shown}")
        return "\n".join(lines)

    def _verdict(self) -> str:
        if self.embeddable is None:
            return "Undecided: no generator was found, and none could be ruled out."
        if not self.embeddable:
            return "Not embeddable: P has no exact generator."
        qualifier = "exactly" if self.unique else "at least"
        return f"Embeddable: P has {qualifier} {counted(len(self.generators), 'generator')}."


def diagnose(P: MatrixLike) -> Diagnosis:
    """Tell whether a transition matrix has an exact generator, and why.

    A matrix typed with at most six decimals is taken to be exact. In any other, differences below
    1e-9 count as noise: they never make it "not embeddable".

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix.

    Returns
    -------
    Diagnosis
        `embeddable` is True if a generator was found and verified, False if none can exist, and
        None if undecided. `unique` is True or False where that is proved of an embeddable matrix,
        and otherwise None. `generators` is as `find_generators` gives it. `reasons` cite the
        theorems of Israel, Rosenthal and Wei (2001). `monotone` is as `is_monotone` gives it, and
        `repair_errors` holds the L1 error of each method of `to_generator`.

    See Also
    --------
    find_generators : Every exact generator.
    to_generator : A valid generator whose exponential is close to `P`.

    References
    ----------
    - R. B. Israel, J. S. Rosenthal and J. Z. Wei (2001), Finding generators for Markov chains via
      empirical transition matrices, with applications to credit ratings. Mathematical Finance
      11(2).

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> found = diagnose(load_matrix("sp_1981_1991"))
    >>> found.embeddable, found.reasons[0]
    (False, 'AAA reaches B through AA, but P[AAA, B] is 0 (Theorem 3c).')
    """
    return diagnose_square(as_transition_matrix(P))


def diagnose_square(matrix: Square) -> Diagnosis:
    """Diagnose a matrix that has been checked."""
    spectrum = spectrum_of(matrix)
    objections = obstacles(matrix, spectrum)
    searched = search(spectrum)
    # An objection to a typed matrix is final. For a computed one, a verified generator prevails.
    is_ruled_out = bool(objections) and matrix.decimals is not None
    generators = [] if is_ruled_out else searched.generators

    embeddable: bool | None
    if generators:
        embeddable = True
        reasons = [_about_the_generators(generators)]
    elif objections or not searched.doubt:
        embeddable = False
        reasons = objections
    else:
        embeddable = None
        reasons = []

    reasons.extend(_about_the_logarithm(matrix, spectrum, searched))
    if searched.doubt and embeddable is not False:
        reasons.append(f"The search may be incomplete: {searched.doubt}.")
    breaches = monotone_breaches(matrix.values)
    reasons.append(_about_monotonicity(matrix, breaches))
    return Diagnosis(
        embeddable=embeddable,
        unique=_is_unique(generators, searched.doubt),
        generators=[matrix.like(generator) for generator in generators],
        reasons=reasons,
        monotone=not breaches.any(),
        _matrix=matrix,
    )


def _is_unique(generators: list[FloatArray], doubt: str | None) -> bool | None:
    """Return True if P has just one generator, False if it has several, and otherwise None."""
    if len(generators) > 1:
        return False
    if generators and not doubt:
        return True
    return None


def _about_the_generators(generators: list[FloatArray]) -> str:
    distances = [f"{distance_moved(generator):.5g}" for generator in generators[:_MOST_LISTED]]
    count = counted(len(generators), "generator")
    return f"Found and verified {count}: J = {', '.join(distances)}."


def _about_the_logarithm(matrix: Square, spectrum: Spectrum, searched: Search) -> Iterator[str]:
    """Yield sentences on the principal logarithm: its series, other branches and negative rates."""
    if searched.logarithm is None:
        return
    yield from _about_the_series(spectrum)
    yield from _about_other_branches(spectrum, searched)

    rates = off_diagonal(searched.logarithm)
    is_negative = rates < -spectrum.logarithm_error()
    if is_negative.any():
        lowest = np.where(is_negative, rates, 0.0).argmin()
        i, j = np.unravel_index(lowest, rates.shape)
        is_settled = searched.n_branches == 1 and not searched.doubt and not searched.generators
        conclusion = ", so there is no generator (the corollary)" if is_settled else ""
        yield (
            f"The principal logarithm has {counted(is_negative.sum(), 'negative rate')}, down to "
            f"{rates[i, j]:.6g} from {matrix.names[i]} to {matrix.names[j]}{conclusion}."
        )


def _about_the_series(spectrum: Spectrum) -> Iterator[str]:
    """Kendall's rule for two states, and whether the logarithm's series converges."""
    P = spectrum.matrix
    if len(P) == 2:
        yield f"The diagonal sums to {P.trace():.6g}, which is above 1, as Kendall's rule asks."
    if P.diagonal().min() > 1 / 2:
        yield "Every diagonal entry is above ½, so the logarithm's series converges (Theorem 2)."
    else:
        S = np.abs(spectrum.values - 1).max() ** 2
        outcome = "converges" if S < 1 else "fails"
        yield f"S = {S:.7g}, so the series {outcome} (Theorem 1)."


def _about_other_branches(spectrum: Spectrum, searched: Search) -> Iterator[str]:
    """Yield the first theorem that rules out all other branches, or else what was searched."""
    P = spectrum.matrix
    least_det = np.exp(spectrum.determinant.log_size - spectrum.determinant.error)
    only = "the principal logarithm is the only candidate"
    if least_det > 1 / 2 and np.linalg.norm(P - np.eye(len(P)), np.inf) < 1 / 2:
        yield f"det P > ½ and ‖P - I‖ < ½, so {only} (Theorem 4b)."
    elif least_det > 1 / 2:
        yield f"det P > ½, so there is at most one generator, and {only} (Theorems 4a and 7)."
    elif least_det > np.exp(-np.pi):
        theorem = "4c" if spectrum.distinct else "7"
        yield f"det P > exp(-π), so {only} (Theorem {theorem})."
    elif spectrum.distinct and not spectrum.values.imag.any():
        yield f"The eigenvalues are real, positive and distinct, so {only} (Theorem 5a)."
    elif not searched.doubt:
        yield (
            f"Theorem 7 and Runnenberg's region leave {searched.n_branches:,} of the logarithm's "
            f"branches to search, of which {len(searched.generators)} gave a generator."
        )


def _about_monotonicity(matrix: Square, breaches: BoolArray) -> str:
    """Say that P is monotone, or describe its largest breach of monotonicity."""
    if not breaches.any():
        return "P is monotone (Lemma 1): a worse rating never has better prospects."
    names = matrix.names
    tails = tail_sums(matrix.values)
    worst_breach = np.diff(tails, axis=0).argmin()
    i, k = np.unravel_index(worst_breach, breaches.shape)
    return (
        f"P is not monotone (Lemma 1), which has no bearing on a generator: {names[i]} ends in "
        f"{names[k]} or worse with probability {tails[i, k]:.6g}, and {names[i + 1]} with only "
        f"{tails[i + 1, k]:.6g}."
    )


def exact_generator(matrix: Square) -> FloatArray:
    """The exact generator with the smallest J, or an error that says why there is none."""
    diagnosis = diagnose_square(matrix)
    if not diagnosis.generators:
        verdict = "has no" if diagnosis.embeddable is False else "gave no"
        reasons = " ".join(diagnosis.reasons[:-1])  # the last is about monotonicity
        raise ValueError(
            f"The matrix {verdict} exact generator. {reasons} "
            'Use method="weighted" or "l1" for the nearest valid one.'
        )
    return np.asarray(diagnosis.generators[0])
