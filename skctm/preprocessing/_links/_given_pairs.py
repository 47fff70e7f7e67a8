"""Pairs that a user brings, which may end on the day of a default and not at a sighting."""

from typing import Any

import numpy as np

from skctm.preprocessing._histories import Links, Pairs, read_pairs
from skctm.preprocessing._links._reviews import UNMATCHED_DEFAULTS, successive_pairs
from skctm.preprocessing._scheme import Observed, Reading, settle_pairs


def observe_pairs(
    X: Any, reading: Reading, sample_weight: Any = None, *, summed: bool = False
) -> Observed[Pairs]:
    """Read pairs. Those that end on the day of a default or an exit run on to the sighting due."""
    pairs = read_pairs(X, reading.scale, reading.end, sample_weight, summed=summed)
    observed = settle_pairs(pairs, reading.scheme)
    if observed.schedule is None:
        return observed
    links = pairs.rows
    weight = None if pairs.weight is None else pairs.weight[links.row]
    moved, link, start, stop = successive_pairs(observed, links, weight)
    defaults = pairs.states.is_default(links.target) * (1 if weight is None else weight)
    report = pairs.report | {UNMATCHED_DEFAULTS: round(np.delete(defaults, link).sum())}
    rows = Links(links.origin[link], links.target[link], start, stop, links.row[link])
    until_due = pairs.changed(axis=moved.axis, report=report, rows=rows, moved=True)
    return Observed(until_due, observed.scheme)
