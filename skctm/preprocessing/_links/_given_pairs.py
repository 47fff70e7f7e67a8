"""Pairs that a user brings, which may end on the day of a default and not at a sighting."""

import numpy as np

from skctm._utils import Numbers, TableLike
from skctm.preprocessing._histories import Links, Pairs, read_pairs
from skctm.preprocessing._links._reviews import UNMATCHED_DEFAULTS, successive_pairs
from skctm.preprocessing._scheme import Observed, Reading, settle_pairs


def observe_pairs(
    X: TableLike, reading: Reading, sample_weight: Numbers | None = None, *, summed: bool = False
) -> Observed[Pairs]:
    """Read a table of pairs, and settle its scheme.

    A pair that ends on the day of a default or an exit is lengthened to the sighting that was due,
    so that leavers are followed as long as survivors. Pairs that would then end after survivors
    were last seen are dropped, and the report counts their defaults.
    """
    pairs = read_pairs(X, reading.scale, reading.end, sample_weight, summed=summed)
    observed = settle_pairs(pairs, reading.scheme)
    if observed.schedule is None:
        return observed

    links = pairs.rows
    weight = None if pairs.weight is None else pairs.weight[links.row]
    ends = successive_pairs(observed, links, weight)
    kept = ends.link

    defaults = pairs.states.is_default(links.target) * (1 if weight is None else weight)
    n_unmatched = round(np.delete(defaults, kept).sum())
    until_due = pairs.changed(
        axis=ends.observed.axis,
        report=pairs.report | {UNMATCHED_DEFAULTS: n_unmatched},
        rows=Links(links.origin[kept], links.target[kept], ends.start, ends.stop, links.row[kept]),
        moved=True,
    )
    return Observed(until_due, observed.scheme)
