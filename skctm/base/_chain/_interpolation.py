"""Answers for very many issuers from those of a few, where they are smooth in the issuers' traits.

Under the cycle, each distinct issuer costs hundreds of paths. With a continuous covariate all are
distinct, but they lie along one axis. So only the Chebyshev points of that axis are walked, and
more of them until the last coefficients show that the interpolation is exact to rounding
(Trefethen 2013, Approximation Theory and Approximation Practice, chapters 4 and 8).
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from skctm._utils import FloatArray, IntArray, blocks
from skctm.base._chain._steps import Queries, weighted_sums
from skctm.base._chain._walk import Issuers
from skctm.preprocessing import distinct_rows

_POINTS_TO_TRY = (8, 14, 22, 34, 52, 80, 120)  # on each axis
_NEGLIGIBLE = 1e-12  # as a probability, or as a spread of log multiples
_FEW_VALUES = 16  # a trait with no more is cheaper to walk value by value
_CELLS = 4_000_000  # the answers that one walk of the points may give

Walk = Callable[[Issuers, Queries], FloatArray]


class _Box(NamedTuple):
    """Issuers as places in a box. Those of one family differ in nothing else."""

    family: IntArray
    centres: Issuers
    """Each family's issuer at the middle of the box."""
    axes: FloatArray
    """Axis × trait: from the middle to a side."""
    places: FloatArray
    """Issuer × axis, from -1 to 1."""

    @classmethod
    def around(cls, issuers: Issuers) -> "_Box":
        is_continuous = pd.DataFrame(issuers.traits).nunique().to_numpy() > _FEW_VALUES
        offsets = (issuers.traits - issuers.traits[0]) * is_continuous
        axes = np.linalg.svd(offsets, full_matrices=False).Vh
        axes = axes[np.ptp(offsets @ axes.T, axis=0) > _NEGLIGIBLE]
        along = offsets @ axes.T
        radii = np.ptp(along, axis=0) / 2
        from_middle = along - along.min(axis=0) - radii
        fixed = np.column_stack([issuers.begins, issuers.start, issuers.traits * ~is_continuous])
        family = distinct_rows(pd.DataFrame(fixed))[0]
        at_middle = issuers._replace(traits=issuers.traits - from_middle @ axes)
        centres = at_middle.take(np.unique(family, return_index=True)[1])
        return cls(family, centres, axes * radii[:, None], from_middle / radii)

    def issuers_at(self, places: FloatArray) -> Issuers:
        """Each family's issuers at these places."""
        n_families = len(self.centres.begins)
        copies = self.centres.take(np.arange(n_families).repeat(len(places)))
        return copies._replace(traits=copies.traits + np.tile(places @ self.axes, (n_families, 1)))


def walk_or_interpolate(walk: Walk, issuers: Issuers, queries: Queries) -> FloatArray:
    """What `walk` gives, by interpolation if that needs under half as many issuers."""
    box = _Box.around(issuers)
    for n_points in _POINTS_TO_TRY:
        n_walked = len(box.centres.begins) * n_points ** len(box.axes)
        if not len(box.axes) or 2 * n_walked > len(issuers.begins):
            break
        answers = _interpolate(walk, box, n_points, queries)
        if answers is not None:
            return answers.clip(0.0)
    return walk(issuers, queries)


def _interpolate(walk: Walk, box: _Box, n_points: int, queries: Queries) -> FloatArray | None:
    """The answers from so many points on each axis, or None if they are too few."""
    points = chebyshev.chebpts1(n_points)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, n_points - 1))
    degrees = np.array(list(product(range(n_points), repeat=len(box.axes))))
    is_last = degrees.max(axis=1) >= n_points - 2  # two, since odd or even ones may all vanish
    to_last = _for_each_node(to_coefficients[degrees[is_last]])
    nodes = box.issuers_at(points[degrees])

    keys = pd.DataFrame({"time": queries.times, "family": box.family[queries.rows]})
    case, cases = distinct_rows(keys)
    n_columns = queries.readout.shape[1]
    answers = np.empty((len(case), n_columns))
    for block in blocks(len(cases), _CELLS // (len(degrees) * n_columns)):
        times, families = (cases[name].to_numpy()[block] for name in keys)
        rows = np.add.outer(families * len(degrees), np.arange(len(degrees)))
        values = walk(nodes, Queries(rows.ravel(), times.repeat(len(degrees)), queries.readout))
        values = values.reshape(*rows.shape, n_columns)
        if np.abs(np.tensordot(values, to_last, (1, 1))).max() > _NEGLIGIBLE:
            return None
        asked = np.flatnonzero((case >= block.start) & (case < block.stop))
        places = box.places[queries.rows[asked]]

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
