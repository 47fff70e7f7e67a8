"""Changing a matrix so that it has given default probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from skctm._utils import (
    MOST_STATES_LISTED,
    TINY,
    ByLabel,
    FloatArray,
    IntArray,
    Matrix,
    MatrixLike,
    check_amounts,
    check_choice,
    counted,
    listing,
)
from skctm.matrix._checks import Square, as_transition_matrix, with_diagonal
from skctm.matrix._exponential import exponentials
from skctm.matrix._logarithm import principal_logarithm
from skctm.matrix._repair import weighted_repair
from skctm.matrix._shift import exits_of
from skctm.scale import roles_of

_LARGEST_LOG = 25.0  # bounds each multiple of a rate, so that a hopeless search stays finite
_STEP = 1e-5  # the step of the central differences, in the log of a multiple
_LOG_OFFSET = 1e-30  # gives a probability of 0 a logarithm
_SEARCH_TOLERANCE = 1e-15  # the search goes on to the limit of floating point
_MOST_EVALUATIONS = 300
_TARGET_TOLERANCE = 1e-8  # a target that is missed by a larger share is out of reach
# Probabilities this small are rounding error, so a target of 0 is met by them.
_NEGLIGIBLE = 1e-15


def calibrate(P: MatrixLike, default_probabilities: ByLabel, method: str = "pro_rata") -> Matrix:
    """Change a transition matrix so that its default probabilities are those of a masterscale.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, with default last.
    default_probabilities : array-like, dict or Series
        Fractions, for the period of `P`: one for each rating in order, or some by label. A rating
        that is left out keeps its own.
    method : {"pro_rata", "default_rates", "rows"}, default="pro_rata"
        Scale the rest of each row (Kijima and Komoribayashi); or, in the generator of `P`, each
        rating's rate of default, or its whole row (both from Lando). The latter two give a matrix
        that has a generator. If `P` has none, they start from its ``"weighted"`` repair.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> calibrate([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]], [0.01, 0.19]).round(3)
    array([[0.909, 0.081, 0.01 ],
           [0.09 , 0.72 , 0.19 ],
           [0.   , 0.   , 1.   ]])
    """
    check_choice("method", method, ("pro_rata", "default_rates", "rows"))
    matrix = as_transition_matrix(P)
    last_state = roles_of(matrix.names[-1:])
    if last_state.exits or last_state.withdrawn:
        raise ValueError(
            f"P has no default among {listing(matrix.names, MOST_STATES_LISTED)}. Label it D."
        )
    ratings = np.flatnonzero(~exits_of(matrix))[:-1]
    targets = _read_targets(matrix, ratings, default_probabilities)
    if method == "pro_rata":
        return matrix.like(_pro_rata(matrix, ratings, targets))
    return matrix.like(_by_generator(matrix, ratings, targets, method))


def _read_targets(matrix: Square, ratings: IntArray, given: ByLabel) -> FloatArray:
    """Return the target default probability of each of `ratings`, best rating first.

    With labelled targets, a rating that is left out keeps its probability in the matrix. Unlabelled
    ones are taken to be in the order of the caller's table.
    """
    names = [matrix.names[rating] for rating in ratings]
    if isinstance(given, Mapping | pd.Series) and matrix.index is not None:
        targets = matrix.values[ratings, -1]
        positions = _positions_of_labels(given, names)
        values = [value for _, value in given.items()]
        targets[positions] = check_amounts("default_probabilities", values)
    else:
        targets = check_amounts("default_probabilities", given)
        if matrix.order is not None and len(targets) == len(ratings):
            rank_in_callers_table = matrix.order[ratings].argsort().argsort()
            targets = targets[rank_in_callers_table]

    if len(targets) != len(ratings):
        raise ValueError(
            f"default_probabilities has {counted(len(targets), 'value')}, for the "
            f"{counted(len(ratings), 'rating')} {listing(names)}. Give one for each, and none for "
            "default or an exit."
        )
    if (targets > 1).any():
        raise ValueError(
            f"The default probability of {names[targets.argmax()]} is {targets.max():g}. Give "
            "fractions, not percentages."
        )
    return np.asarray(targets)


def _positions_of_labels(given: Mapping[Any, float] | pd.Series, names: list[str]) -> list[int]:
    """Return the position in `names` of each label of `given`, refusing unknowns and repeats."""
    labels = [str(label) for label, _ in given.items()]
    for label in labels:
        if label not in names or labels.count(label) > 1:
            raise ValueError(
                f"default_probabilities has {label!r}. Name each at most once: "
                f"{listing(names, MOST_STATES_LISTED)}."
            )
    return [names.index(label) for label in labels]


def _pro_rata(matrix: Square, ratings: IntArray, targets: FloatArray) -> FloatArray:
    """Set each rating's default probability to its target, and rescale the rest of its row.

    Each other entry becomes p_ij (1 - target_i) / (1 - p_iD), as in Kijima and Komoribayashi.
    `ratings` holds the row of each target.
    """
    calibrated = matrix.values.copy()
    survival = calibrated[ratings, :-1].sum(axis=1)
    lacks_survivors = (survival == 0) & (targets < 1)
    if lacks_survivors.any():
        rating = ratings[lacks_survivors][0]
        raise ValueError(
            f"{matrix.names[rating]} always defaults in P, so nothing says where its "
            "survivors go. Give its row some, or leave it out of the targets."
        )
    multiples = (1 - targets) / survival.clip(TINY)
    calibrated[ratings] *= multiples[:, None]
    calibrated[ratings, -1] = targets
    return calibrated


def _by_generator(
    matrix: Square, ratings: IntArray, targets: FloatArray, method: str
) -> FloatArray:
    """Scale rates in the generator of P until its exponential meets the targets (Lando).

    Solve exp(G)_iD = target_i for one multiple per rating, which scales its default rate or, if
    `method` is "rows", its whole row. Return the calibrated transition matrix.
    """
    logarithm = principal_logarithm(matrix.values, remedy='Use method="pro_rata".')
    generator = weighted_repair(logarithm)
    scaled_columns = slice(-1, None) if method == "default_rates" else slice(None)

    def matrix_at(log_multiples: FloatArray) -> FloatArray:
        """Give the transition matrix for these log multiples, or one for each row of them."""
        stack_shape = log_multiples.shape[:-1]
        multiples = np.ones((*stack_shape, *generator.shape))
        multiples[..., ratings, scaled_columns] = np.exp(log_multiples)[..., None]
        return exponentials(with_diagonal(generator * multiples))

    def log_misses(log_multiples: FloatArray) -> FloatArray:
        defaults = matrix_at(log_multiples)[..., ratings, -1]
        return np.asarray(np.log((defaults + _LOG_OFFSET) / (targets + _LOG_OFFSET)))

    def jacobian(log_multiples: FloatArray) -> FloatArray:
        steps = _STEP * np.eye(len(ratings))
        differences = log_misses(log_multiples + steps) - log_misses(log_multiples - steps)
        return np.asarray(differences.T / (2 * _STEP))

    solution = least_squares(
        log_misses,
        np.zeros(len(ratings)),
        jacobian,
        bounds=(-_LARGEST_LOG, _LARGEST_LOG),
        xtol=_SEARCH_TOLERANCE,
        ftol=_SEARCH_TOLERANCE,
        # Without gtol, the search divides by a gradient of 0 where no rate can help.
        gtol=_SEARCH_TOLERANCE,
        max_nfev=_MOST_EVALUATIONS,
    )
    calibrated = matrix_at(solution.x)
    reached = calibrated[ratings, -1]
    errors = np.where(abs(reached - targets) > _NEGLIGIBLE, abs(solution.fun), 0.0)
    if errors.max() > _TARGET_TOLERANCE:
        worst = errors.argmax()
        rating = ratings[worst]
        cause = _why_unreached(generator[rating, scaled_columns], reached[worst], targets[worst])
        raise ValueError(
            f"With method={method!r}, {matrix.names[rating]} cannot reach {targets[worst]:.4g}, "
            f'only {reached[worst]:.4g}: {cause}. Change that target, or use method="pro_rata".'
        )
    return calibrated


def _why_unreached(scaled_rates: FloatArray, reached: float, target: float) -> str:
    """Give the clause of the error message that says why a rating misses its target."""
    if not scaled_rates.any():
        return "it has no rate to scale"
    if reached > target:
        return "its moves to other ratings already bring more"
    return "it moves to ratings that default less"
