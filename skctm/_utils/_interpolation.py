"""Curves for very many rows from those of a few, where they are smooth in the rows' traits.

With a continuous covariate all issuers differ, but they lie along one axis. So only the Chebyshev
points of that axis are computed, and more of them until the last coefficients show that the
interpolation is exact to rounding (Trefethen 2013, Approximation Theory and Approximation Practice,
chapters 4 and 8).

A *row* is an issuer, and its *traits* are the numbers that its curve depends on smoothly. A *query*
asks for one row's values at one time. A *node* is one Chebyshev point on each axis.
"""

from collections.abc import Callable
from functools import partial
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
"""`compute(rows, traits, copies, times)` returns exact values, as query × column.

Copy i is the row `rows[i]` with its traits replaced by `traits[i]`. Query q asks for the copy
`copies[q]` at `times[q]`.
"""


class _Box(NamedTuple):
    """The rows as points in a box that spans their continuous traits.

    A *family* is the rows that differ only in those traits. `family` gives each row's number.
    """

    family: IntArray
    first: IntArray
    """One row of each family."""
    centres: FloatArray
    """Each family's traits at the middle of the box."""
    axes: FloatArray
    """Axis × trait: the change in the traits from the middle of the box to a side."""
    places: FloatArray
    """Row × axis: each row's coordinates in the box, from -1 to 1."""

    @classmethod
    def around(cls, kinds: FloatArray, traits: FloatArray) -> "_Box":
        """The box that holds the rows' continuous traits, along their principal axes."""
        is_continuous = pd.DataFrame(traits).nunique().to_numpy() > _FEW_VALUES
        offsets = (traits - traits[0]) * is_continuous
        directions = np.linalg.svd(offsets, full_matrices=False).Vh
        spreads = np.ptp(offsets @ directions.T, axis=0)
        directions = directions[spreads > _NEGLIGIBLE]

        coordinates = offsets @ directions.T
        radii = np.ptp(coordinates, axis=0) / 2
        from_middle = coordinates - coordinates.min(axis=0) - radii

        family, first = distinct_rows(np.hstack([kinds, traits * ~is_continuous]))
        return cls(
            family,
            first,
            centres=traits[first] - from_middle[first] @ directions,
            axes=directions * radii[:, None],
            places=from_middle / radii,
        )


def interpolated(
    compute: Compute,
    kinds: FloatArray,
    traits: FloatArray,
    rows: IntArray,
    times: FloatArray,
    n_columns: int,
) -> FloatArray | None:
    """Interpolate the values of `rows[q]` at `times[q]` for each query q, as query × column.

    `traits` is row × trait, and `kinds` holds whatever else tells rows apart. Only rows with equal
    `kinds` share nodes, and `compute` gets its copies sorted by `kinds`. Return None if no trait is
    continuous, or if accuracy would take more than half as many copies as there are rows.
    """
    box = _Box.around(kinds, traits)
    if not len(box.axes):
        return None
    for n_points in _POINTS_TO_TRY:
        n_copies = len(box.first) * n_points ** len(box.axes)
        if 2 * n_copies > len(traits):
            break
        answers = _from_points(compute, box, n_points, rows, times, n_columns)
        if answers is not None:
            return answers
    return None


def _from_points(
    compute: Compute, box: _Box, n_points: int, rows: IntArray, times: FloatArray, n_columns: int
) -> FloatArray | None:
    """Interpolate query × column from `n_points` Chebyshev points on each axis.

    Return None if the coefficients of highest degree are not negligible, so more points are needed.
    """
    points = chebyshev.chebpts1(n_points)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, n_points - 1))
    # Node × axis. It numbers the points of the grid, and as well the degrees of the coefficients.
    grid = np.array(list(product(range(n_points), repeat=len(box.axes))))
    n_nodes = len(grid)
    is_last = grid.max(axis=1) >= n_points - 2  # two, since odd or even ones may all vanish
    to_last_coefficients = _for_each_node(to_coefficients[grid[is_last]])

    # Each family has a copy at each node.
    copied_rows = box.first.repeat(n_nodes)
    node_traits = box.centres[:, None] + points[grid] @ box.axes
    node_traits = node_traits.reshape(len(copied_rows), -1)

    # The queries of one time and family are one case, and share their values at the nodes.
    family = box.family[rows]
    case, first_query = distinct_rows(np.column_stack([times, family]))
    answers = np.empty((len(case), n_columns))
    for cases in blocks(len(first_query), _CELLS // (n_nodes * n_columns)):
        examples = first_query[cases]
        copies = np.add.outer(family[examples] * n_nodes, np.arange(n_nodes))
        values = compute(copied_rows, node_traits, copies.ravel(), times[examples].repeat(n_nodes))
        values = values.reshape(len(examples), n_nodes, n_columns)
        largest_last = np.abs(np.tensordot(values, to_last_coefficients, axes=(1, 1))).max()
        if largest_last > _NEGLIGIBLE:
            return None

        queries = np.flatnonzero((case >= cases.start) & (case < cases.stop))
        weights_of = partial(_node_weights, box.places[rows[queries]], to_coefficients)
        answers[queries] = weighted_sums(weights_of, values, case[queries] - cases.start)
    return answers


def _node_weights(places: FloatArray, to_coefficients: FloatArray, part: slice) -> FloatArray:
    """Return place × node: each node's weight in the interpolation at each of `places[part]`."""
    degree = len(to_coefficients) - 1
    polynomials = chebyshev.chebvander(places[part], degree)
    return _for_each_node(np.tensordot(polynomials, to_coefficients, axes=1))


def _for_each_node(by_axis: FloatArray) -> FloatArray:
    """Turn row × axis × point weights into row × node weights, by multiplying across the axes."""
    n_rows, n_axes, _ = by_axis.shape
    products = by_axis[:, 0]
    for axis in range(1, n_axes):
        outer = products[:, :, None] * by_axis[:, axis, None, :]
        products = outer.reshape(n_rows, -1)
    return products
