"""Curves for very many rows from those of a few, where they are smooth in the rows' traits.

With a continuous covariate all issuers differ, but they lie along one axis. So only the Chebyshev
points of that axis are computed, and more of them until the last coefficients show that the
interpolation is exact to rounding (Trefethen 2013, Approximation Theory and Approximation Practice,
chapters 4 and 8).
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from skctm._utils._blocks import blocks, weighted_sums
from skctm._utils._distinct import distinct_rows
from skctm._utils._typing import FloatArray, IntArray

_POINTS_TO_TRY = (8, 14, 22, 34, 52, 80, 120)  # on each axis
_NEGLIGIBLE = 1e-12  # as a probability, or as a spread of log multiples
_FEW_VALUES = 16  # a trait with no more is cheaper to compute value by value
_CELLS = 4_000_000  # the answers that the points may give at once

Compute = Callable[[IntArray, FloatArray, IntArray, FloatArray], FloatArray]
"""Makes copies of some rows with other traits, and gives query × column for copies at times."""


class _Box(NamedTuple):
    """Rows as places in a box. Those of one family differ in nothing else."""

    family: IntArray
    first: IntArray
    """One row of each family."""
    centres: FloatArray
    """Each family's traits at the middle of the box."""
    axes: FloatArray
    """Axis × trait: from the middle to a side."""
    places: FloatArray
    """Row × axis, from -1 to 1."""

    @classmethod
    def around(cls, kinds: FloatArray, traits: FloatArray) -> "_Box":
        is_continuous = pd.DataFrame(traits).nunique().to_numpy() > _FEW_VALUES
        offsets = (traits - traits[0]) * is_continuous
        axes = np.linalg.svd(offsets, full_matrices=False).Vh
        axes = axes[np.ptp(offsets @ axes.T, axis=0) > _NEGLIGIBLE]
        along = offsets @ axes.T
        radii = np.ptp(along, axis=0) / 2
        from_middle = along - along.min(axis=0) - radii
        family, first = distinct_rows(np.hstack([kinds, traits * ~is_continuous]))
        centres = traits[first] - from_middle[first] @ axes
        return cls(family, first, centres, axes * radii[:, None], from_middle / radii)


def interpolated(
    compute: Compute,
    kinds: FloatArray,
    traits: FloatArray,
    rows: IntArray,
    times: FloatArray,
    n_columns: int,
) -> FloatArray | None:
    """Query × column for some rows at their times, or None unless it halves the rows to compute.

    Only rows whose `kinds` are equal share their points. Copies are made in the order of those.
    """
    box = _Box.around(kinds, traits)
    for n_points in _POINTS_TO_TRY:
        n_copies = len(box.first) * n_points ** len(box.axes)
        if not len(box.axes) or 2 * n_copies > len(traits):
            break
        if (answers := _from_points(compute, box, n_points, rows, times, n_columns)) is not None:
            return answers
    return None


def _from_points(
    compute: Compute, box: _Box, n_points: int, rows: IntArray, times: FloatArray, n_columns: int
) -> FloatArray | None:
    """The answers from so many points on each axis, or None if they are too few."""
    points = chebyshev.chebpts1(n_points)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, n_points - 1))
    degrees = np.array(list(product(range(n_points), repeat=len(box.axes))))
    n_nodes = len(degrees)
    is_last = degrees.max(axis=1) >= n_points - 2  # two, since odd or even ones may all vanish
    to_last = _for_each_node(to_coefficients[degrees[is_last]])
    copied = box.first.repeat(n_nodes)
    traits = (box.centres[:, None] + points[degrees] @ box.axes).reshape(len(copied), -1)

    family = box.family[rows]
    case, first = distinct_rows(np.column_stack([times, family]))
    answers = np.empty((len(case), n_columns))
    for block in blocks(len(first), _CELLS // (n_nodes * n_columns)):
        copies = np.add.outer(family[first[block]] * n_nodes, np.arange(n_nodes))
        values = compute(copied, traits, copies.ravel(), times[first[block]].repeat(n_nodes))
        values = values.reshape(*copies.shape, n_columns)
        if np.abs(np.tensordot(values, to_last, (1, 1))).max() > _NEGLIGIBLE:
            return None
        asked = np.flatnonzero((case >= block.start) & (case < block.stop))
        places = box.places[rows[asked]]

        def weights_of(part: slice, places: FloatArray = places) -> FloatArray:
            polynomials = chebyshev.chebvander(places[part], n_points - 1)
            return _for_each_node(np.tensordot(polynomials, to_coefficients, 1))

        answers[asked] = weighted_sums(weights_of, values, case[asked] - block.start)
    return answers


def _for_each_node(by_axis: FloatArray) -> FloatArray:
    """Row × node: the products of weights that are row × axis × point."""
    return reduce(
        lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1),
        by_axis.transpose(1, 0, 2),
    )
