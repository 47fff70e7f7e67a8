"""From a panel or pairs to `TransitionCounts`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import check_choice, warn
from skctm.preprocessing._blocks import Cells, distinct_rows
from skctm.preprocessing._calendar import Grid, to_months
from skctm.preprocessing._counts import TransitionCounts, observations_of
from skctm.preprocessing._covariates import as_values, select_covariates
from skctm.preprocessing._engine import distinct_pairs, read_in_engine
from skctm.preprocessing._frames import in_engine, in_memory
from skctm.preprocessing._histories import read_histories
from skctm.preprocessing._observations import Observations
from skctm.preprocessing._observed import SAMPLINGS, Observed, is_pairs
from skctm.preprocessing._pairs import read_pairs
from skctm.preprocessing._periods import (
    grid_for_pairs,
    period_of_pairs,
    snapshot_lengths,
    whole_periods,
)
from skctm.preprocessing._spells import count_spells
from skctm.preprocessing._transitions import weighted_transitions
from skctm.scale import ScaleLike, without_cures


def count_transitions(
    X: Any,
    *,
    scale: ScaleLike = "auto",
    sampling: str = "auto",
    end: Any = None,
    freq: str | None = None,
    by_period: bool = False,
    covariates: Any = None,
    sample_weight: Any = None,
) -> TransitionCounts:
    """Reduce a panel or pairs to the counts that every estimator fits from.

    Parameters
    ----------
    X : DataFrame
        A panel with `id`, `date` and `rating`, or pairs that also have `next_date` and
        `next_rating`. A Polars, PyArrow, DuckDB or Spark table is counted in its own engine.
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    sampling : {"auto", "events", "snapshots"}, default="auto"
        Whether a rating holds until the next row, or is known only on the dates given. "auto"
        means snapshots when all dates lie on one calendar grid.
    end : date or float, optional
        The end of observation; later rows are left out. By default the last date.
    freq : {"YE", "QE", "ME"}, optional
        The periods that pairs span. By default events give year-end pairs, and each snapshot pairs
        with the next.
    by_period : bool, default=False
        Keep the periods apart.
    covariates : list or column selector, optional
        Keep pairs apart by these columns, for `CovariateTDST`. A panel is then reduced to the pairs
        of `make_transitions`.
    sample_weight : array-like, optional
        A weight for each row, which applies to the interval that starts at it.

    Returns
    -------
    TransitionCounts

    Examples
    --------
    >>> import pandas as pd
    >>> panel = pd.DataFrame({"id": 1, "date": [0, 1.5, 2], "rating": ["BB", "B", "D"]})
    >>> count_transitions(panel, sampling="events")
    TransitionCounts(events, 8 states, 2 pairs, 2 moves, 2.00 years at risk)
    """
    check_choice("sampling", sampling, SAMPLINGS)
    if isinstance(X, TransitionCounts):
        return TransitionCounts(_recounted(observations_of(X), scale, end, sample_weight))
    if covariates is not None:
        options = scale, sampling, end, freq, by_period
        return TransitionCounts(_count_groups(X, covariates, *options, sample_weight))
    observed = read_observed(X, scale, sampling, end, sample_weight)
    counts = count_observed(observed, freq, by_period)
    if sampling == "auto" and observed.sampling == "snapshots" and not observed.is_pairs:
        _warn_if_only_changes(observations_of(counts).pairs)
    return counts


def read_observed(
    X: Any, scale: ScaleLike, sampling: str, end: Any, sample_weight: Any
) -> Observed:
    """Read a panel or pairs, in its own engine unless each row has a weight."""
    if sample_weight is None and (frame := in_engine(X)) is not None:
        if not is_pairs(X):
            return read_in_engine(frame, scale, sampling, end)
        pairs, sizes = distinct_pairs(frame, None)
        return read_pairs(pairs, scale, end, sizes, summed=True)
    if is_pairs(X):
        return read_pairs(X, scale, end, sample_weight)
    return read_histories(X, scale, sampling, end, sample_weight)


def count_observed(observed: Observed, freq: str | None, by_period: bool) -> TransitionCounts:
    """Count a table that has been read already."""
    asked = None if freq is None else Grid.parse(freq, observed.dated)
    periods = (asked or Grid.parse("YE", observed.dated)) if by_period else None
    grid = grid_for_pairs(observed, asked)
    blocks: dict[str, Any] = {"pairs": _count_pairs(observed, grid, periods)}
    if observed.scale.cures and grid is not None:  # a default may come and go within a period
        absorbing = replace(observed, scale=without_cures(observed.scale))
        blocks["first defaults"] = _count_pairs(absorbing, grid, periods)
    if observed.sampling == "events":
        blocks["time at risk"] = count_spells(observed, periods)
    return TransitionCounts(_as_observations(observed, blocks, periods))


def _count_groups(
    X: Any,
    covariates: Any,
    scale: ScaleLike,
    sampling: str,
    end: Any,
    freq: str | None,
    by_period: bool,
    weight: Any,
) -> Observations:
    """Count pairs, keeping apart those whose covariates differ."""
    histories, X = None, in_memory(X)
    if summed := is_pairs(X) and weight is None and in_engine(X) is not None:
        X, weight = distinct_pairs(in_engine(X), covariates)
    if not is_pairs(X):
        X, weight, histories = weighted_transitions(X, weight, freq or "YE", scale, sampling, end)
        scale, end = histories.scale, None
        if not len(X):
            raise ValueError("X has no whole period, so it makes no pairs. Give a later end.")
    pairs = read_pairs(X, scale, end, weight, summed=summed)
    origin, target, start, stop, rows = pairs.rows
    frame, group, values = X.iloc[rows], np.zeros(len(rows), dtype=np.int64), None
    if (chosen := select_covariates(frame, covariates)).shape[1]:
        columns = {name: as_values(column, frame) for name, column in chosen.items()}
        group, values = distinct_rows(pd.DataFrame(columns))
    length, whole = snapshot_lengths(pairs, start, stop)
    periods = Grid.parse(freq or "YE", pairs.dated) if by_period else None
    period = 0 * group if periods is None else period_of_pairs(pairs, periods, stop, whole)
    weight = np.ones(len(rows)) if pairs.weight is None else pairs.weight[rows]
    cells = Cells(origin, target, length, period, group, weight).merged()
    return replace(
        _as_observations(histories or pairs, {"pairs": cells}, periods), covariates=values
    )


def _as_observations(
    observed: Observed, blocks: dict[str, Any], periods: Grid | None
) -> Observations:
    span = to_months(observed.times[[0, -1]], observed.dated)
    return Observations(
        observed.scale,
        observed.sampling,
        blocks,
        periods,
        source="pairs" if observed.is_pairs else "a panel",
        span=(float(span[0]), float(span[1])),
        report=observed.report,
    )


def _recounted(data: Observations, scale: ScaleLike, end: Any, sample_weight: Any) -> Observations:
    for name, value in (("end", end), ("sample_weight", sample_weight)):
        if value is not None:
            raise ValueError(
                f"{name} cannot apply to TransitionCounts, whose rows are summed already. "
                "Pass it to count_transitions with the panel instead."
            )
    return data.on_scale(scale)


def _count_pairs(observed: Observed, grid: Grid | None, periods: Grid | None) -> Cells:
    links, weight = observed.count_links(grid=grid)
    if grid is None:
        link = np.flatnonzero(links[1] != observed.open)
        outcome, start, stop = (field[link] for field in links[1:])
        length, whole = snapshot_lengths(observed, start, stop)
        if periods is not None:
            stop = period_of_pairs(observed, periods, stop, whole)
    else:
        link, outcome, start, stop = whole_periods(observed, grid, links)
        length = (stop - start) * grid.step / 12
    zeros = np.zeros(len(link), dtype=np.int64)
    period = zeros if periods is None else stop
    return Cells(links[0][link], outcome, length, period, zeros, weight[link]).merged()


def _warn_if_only_changes(cells: Cells) -> None:
    """Rating actions that happen to be dated by month would pass for snapshots, and mislead."""
    if len(cells.weight) <= 20 or not np.ptp(cells.length):
        return
    shares = cells.weight / cells.weight.sum()
    staying = shares[cells.origin == cells.target].sum()
    regular = np.bincount(np.unique(cells.length, return_inverse=True)[1], shares).max()
    if staying < 0.25 or (staying < 0.7 and regular < 0.6):  # actions include mere outlook changes
        warn(
            "The dates lie on a calendar grid, so they were read as snapshots, but many rows "
            'change the rating. If a rating holds until the next row, pass sampling="events"; '
            'if not, pass sampling="snapshots".'
        )
