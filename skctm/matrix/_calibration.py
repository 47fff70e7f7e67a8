"""Changing a matrix so that it has given default probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from skctm._utils import FloatArray, IntArray, Matrix, check_amounts, check_choice, counted, listing
from skctm.matrix._checks import Square, as_transition_matrix, with_diagonal
from skctm.matrix._exponential import exponentials
from skctm.matrix._logarithm import principal_logarithm
from skctm.matrix._repair import weighted_repair
from skctm.matrix._shift import exits_of
from skctm.scale import roles_of

_LARGEST_LOG = 25.0
_STEP = 1e-5
# Probabilities this small are rounding error, so a target of 0 is met by them.
_NEGLIGIBLE = 1e-15


def calibrate(P: Any, default_probabilities: Any, method: str = "pro_rata") -> Matrix:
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
    roles = roles_of(matrix.names[-1:])
    if roles.exits or roles.withdrawn:
        raise ValueError(f"P has no default among {listing(matrix.names, 25)}. Label it D.")
    rows = np.flatnonzero(~exits_of(matrix))[:-1]
    targets = _targets(matrix, rows, default_probabilities)
    if method != "pro_rata":
        return matrix.like(_by_generator(matrix, rows, targets, method))
    values = matrix.values.copy()
    rest = values[rows, :-1].sum(axis=1)
    if (certain := (rest == 0) & (targets < 1)).any():
        raise ValueError(
            f"{matrix.names[rows[certain][0]]} always defaults in P, so nothing says where its "
            "survivors go. Give its row some, or leave it out of the targets."
        )
    values[rows] *= ((1 - targets) / rest.clip(1e-300))[:, None]
    values[rows, -1] = targets
    return matrix.like(values)


def _targets(matrix: Square, rows: IntArray, given: Any) -> FloatArray:
    names, targets = [matrix.names[row] for row in rows], matrix.values[rows, -1]
    if isinstance(given, Mapping | pd.Series) and matrix.index is not None:
        labels = [str(label) for label, _ in given.items()]
        if wrong := [label for label in labels if label not in names or labels.count(label) > 1]:
            raise ValueError(
                f"default_probabilities has {wrong[0]!r}. Name each at most once: "
                f"{listing(names, 25)}."
            )
        values = check_amounts("default_probabilities", [value for _, value in given.items()])
        targets[[names.index(label) for label in labels]] = values
    else:
        targets = check_amounts("default_probabilities", given)
        if matrix.order is not None and len(targets) == len(rows):  # they follow the caller's rows
            targets = targets[matrix.order[rows].argsort().argsort()]
    if len(targets) != len(rows):
        raise ValueError(
            f"default_probabilities has {counted(len(targets), 'value')}, for the "
            f"{counted(len(rows), 'rating')} {listing(names)}. Give one for each, and none for "
            "default or an exit."
        )
    if (targets > 1).any():
        raise ValueError(
            f"The default probability of {names[targets.argmax()]} is {targets.max():g}. Give "
            "fractions, not percentages."
        )
    return np.asarray(targets)


def _by_generator(matrix: Square, rows: IntArray, targets: FloatArray, method: str) -> FloatArray:
    generator = weighted_repair(principal_logarithm(matrix.values, 'Use method="pro_rata".'))
    columns = slice(-1, None) if method == "default_rates" else slice(None)

    def scaled(logs: FloatArray) -> FloatArray:
        """The matrix, or a stack of them."""
        factors = np.ones((*logs.shape[:-1], *generator.shape))
        factors[..., rows, columns] = np.exp(logs)[..., None]
        return exponentials(with_diagonal(generator * factors))

    def misses(logs: FloatArray) -> FloatArray:
        return np.asarray(np.log((scaled(logs)[..., rows, -1] + 1e-30) / (targets + 1e-30)))

    def slopes(logs: FloatArray) -> FloatArray:
        steps = _STEP * np.eye(len(rows))
        return np.asarray((misses(logs + steps) - misses(logs - steps)).T / (2 * _STEP))

    # Without gtol, the search divides by a gradient of 0 where no rate can help.
    options = {"bounds": (-_LARGEST_LOG, _LARGEST_LOG), "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    found = least_squares(misses, np.zeros(len(rows)), slopes, max_nfev=300, **options)
    result = scaled(found.x)
    errors = abs(found.fun) * (abs(result[rows, -1] - targets) > _NEGLIGIBLE)
    if errors.max() > 1e-8:
        worst = errors.argmax()
        row, reached = rows[worst], result[rows[worst], -1]
        cause = (
            "its moves to other ratings already bring more"
            if reached > targets[worst]
            else "it moves to ratings that default less"
        )
        if not generator[row, columns].any():
            cause = "it has no rate to scale"
        raise ValueError(
            f"With method={method!r}, {matrix.names[row]} cannot reach {targets[worst]:.4g}, only "
            f'{reached:.4g}: {cause}. Change that target, or use method="pro_rata".'
        )
    return result
