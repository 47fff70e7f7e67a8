"""Whether a transition matrix has a generator, and why."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, Matrix, counted
from skctm.matrix._branches import Search, distance_moved, search, spectrum_of
from skctm.matrix._checks import Square, as_transition_matrix, off_diagonal
from skctm.matrix._conditions import obstacles
from skctm.matrix._exponential import exponential
from skctm.matrix._monotone import monotone_breaches, tail_sums
from skctm.matrix._repair import REPAIRS
from skctm.matrix._spectrum import Spectrum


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
        errors = pd.Series(np.nan, pd.Index(list(REPAIRS), name="method"), name="l1")
        for method, repair in REPAIRS.items():
            try:
                errors[method] = np.abs(
                    exponential(repair(self._matrix)) - self._matrix.values
                ).sum()
            except ValueError:
                continue
        return errors

    def __repr__(self) -> str:
        if self.embeddable:
            count = {True: "exactly", False: "at least", None: "at least"}[self.unique]
            verdict = f"Embeddable: P has {count} {counted(len(self.generators), 'generator')}."
        elif self.embeddable is None:
            verdict = "Undecided: no generator was found, and none could be ruled out."
        else:
            verdict = "Not embeddable: P has no exact generator."
        reasons = [textwrap.fill(f"- {r}", 96, subsequent_indent="  ") for r in self.reasons]
        errors = [
            f"  {method:<9} {'not possible' if np.isnan(error) else f'{error:.6f}'}"
            for method, error in self.repair_errors.items()
        ]
        return "\n".join([verdict, *reasons, "", "L1 error of to_generator(P, method):", *errors])


def diagnose(P: Any) -> Diagnosis:
    """Tell whether a transition matrix has an exact generator, and why.

    A matrix typed with at most six decimals is taken at its word. In any other, differences below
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
    to_generator : A near one.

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
    against = obstacles(matrix, spectrum)
    found = search(spectrum)
    # What is proved of typed digits stands; for computed ones, a verified generator has the say.
    generators = [] if against and matrix.decimals is not None else found.generators
    embeddable, unique = None, None
    if generators:
        embeddable, against = True, []
        unique = False if len(generators) > 1 else None if found.doubt else True
    elif against or not found.doubt:
        embeddable = False
    reasons = [*against, *_about_the_logarithm(matrix, spectrum, found)]
    if generators:
        moved = ", ".join(f"{distance_moved(generator):.5g}" for generator in generators[:8])
        reasons.insert(
            0, f"Found and verified {counted(len(generators), 'generator')}: J = {moved}."
        )
    if found.doubt and embeddable is not False:
        reasons.append(f"The search may be incomplete: {found.doubt}.")
    breaches = monotone_breaches(matrix.values)
    reasons.append(_about_monotonicity(matrix, breaches))
    labelled = [matrix.like(generator) for generator in generators]
    return Diagnosis(embeddable, unique, labelled, reasons, not breaches.any(), matrix)


def _about_the_logarithm(matrix: Square, spectrum: Spectrum, found: Search) -> Iterator[str]:
    if found.logarithm is None:
        return
    P, names, values = matrix.values, matrix.names, spectrum.values
    det = np.exp(spectrum.log_det[1] - spectrum.log_det[2])
    if len(P) == 2:
        yield f"The diagonal sums to {P.trace():.6g}, which is above 1, as Kendall's rule asks."
    if P.diagonal().min() > 0.5:
        yield "Every diagonal entry is above ½, so the logarithm's series converges (Theorem 2)."
    else:
        size = np.abs(values - 1).max() ** 2
        yield f"S = {size:.7g}, so the series {'converges' if size < 1 else 'fails'} (Theorem 1)."

    only = "the principal logarithm is the only candidate"
    if det > 0.5 and np.linalg.norm(P - np.eye(len(P)), np.inf) < 0.5:
        yield f"det P > ½ and ‖P - I‖ < ½, so {only} (Theorem 4b)."
    elif det > 0.5:
        yield f"det P > ½, so there is at most one generator, and {only} (Theorems 4a and 7)."
    elif det > np.exp(-np.pi):
        yield f"det P > exp(-π), so {only} (Theorem {'4c' if spectrum.distinct else '7'})."
    elif spectrum.distinct and not values.imag.any():
        yield f"The eigenvalues are real, positive and distinct, so {only} (Theorem 5a)."
    elif not found.doubt:
        yield (
            f"Theorem 7 and Runnenberg's region leave {found.n_branches:,} of the logarithm's "
            f"branches to search, of which {len(found.generators)} gave a generator."
        )

    rates = off_diagonal(found.logarithm)
    negative = rates < -spectrum.logarithm_error()
    if negative.any():
        i, j = np.unravel_index(np.where(negative, rates, 0.0).argmin(), rates.shape)
        settled = not found.doubt and not found.generators and found.n_branches == 1
        yield (
            f"The principal logarithm has {counted(negative.sum(), 'negative rate')}, down to "
            f"{rates[i, j]:.6g} from {names[i]} to {names[j]}"
            + (", so there is no generator (the corollary)." if settled else ".")
        )


def _about_monotonicity(matrix: Square, breaches: Any) -> str:
    if not breaches.any():
        return "P is monotone (Lemma 1): a worse rating never has better prospects."
    tails, names = tail_sums(matrix.values), matrix.names
    i, k = np.unravel_index(np.diff(tails, axis=0).argmin(), breaches.shape)
    return (
        f"P is not monotone (Lemma 1), which has no bearing on a generator: {names[i]} ends in "
        f"{names[k]} or worse with probability {tails[i, k]:.6g}, and {names[i + 1]} with only "
        f"{tails[i + 1, k]:.6g}."
    )


def exact_generator(matrix: Square) -> FloatArray:
    """The exact generator with the smallest J, or an error that says why there is none."""
    found = diagnose_square(matrix)
    if not found.generators:
        verdict = "has no" if found.embeddable is False else "gave no"
        raise ValueError(
            f"The matrix {verdict} exact generator. {' '.join(found.reasons[:-1])} "
            'Use method="weighted" or "l1" for the nearest valid one.'
        )
    return np.asarray(found.generators[0])
