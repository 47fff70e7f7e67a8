"""From a panel or pairs to `TransitionCounts`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, NotApplicableError, check_amounts, distinct_rows
from skctm.preprocessing._counts._leavers import stopped_histories
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._counts._public import TransitionCounts, observations_of
from skctm.preprocessing._histories import (
    EXITS,
    Linked,
    Pairs,
    distinct_pairs,
    is_pairs,
    overlap,
    with_dates,
)
from skctm.preprocessing._links import (
    DEFAULTS_IN_NO_PAIR,
    UNMATCHED_DEFAULTS,
    Cells,
    Successions,
    clocks_of,
    count_spells,
    follow_up,
    grid_for_pairs,
    link_lengths,
    observe_pairs,
    period_of_pairs,
    persistence_of,
    successive_pairs,
    warn_of_erratic_reviews,
    weighted_transitions,
    whole_periods,
)
from skctm.preprocessing._scheme import ObservationScheme, Observed, Reading, observe_panel
from skctm.preprocessing._table import (
    Grid,
    as_values,
    column_names,
    in_engine,
    in_memory,
    select_covariates,
    warn_of,
    without_step_names,
)
from skctm.scale import ScaleLike


def count_transitions(
    X: Any,
    *,
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: Any = None,
    freq: str | None = None,
    by_period: bool = False,
    covariates: Any = None,
    sample_weight: Any = None,
    horizon: float = 1.0,
) -> TransitionCounts:
    """Reduce a panel or pairs to the counts that every estimator fits from.

    Parameters
    ----------
    X : DataFrame
        A panel with `id`, `date` and `rating`, or pairs that also have `next_date` and
        `next_rating`. A Polars, PyArrow, DuckDB or Spark table is counted in its own engine.
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    sampling : {"auto", "events", "snapshots", "reviews"} or ObservationScheme, default="auto"
        What is dated: every change, nothing, or only defaults and exits. The rest is known only on
        the dates given. "auto" goes by the bulk of the rows.
    end : date, float or "last", optional
        The end of observation; later rows are left out. By default the last date.
        "last" follows each history to its own last row.
    freq : {"YE", "QE", "ME", "6ME", "3YE", ...}, optional
        The periods that pairs span. By default events give year-end pairs, and each snapshot pairs
        with the next.
    by_period : bool, default=False
        Keep the periods apart.
    covariates : list or column selector, optional
        Keep pairs apart by these columns, for `CovariateTDST`. A panel is then reduced to the pairs
        of `make_transitions`.
    sample_weight : array-like, optional
        A weight for each row, which applies to the interval that starts at it.
    horizon : float, default=1.0
        The years that pairs span, if they have no `next_date` and no column `horizon`.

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
    reading = Reading(scale, sampling, end, freq, by_period, covariates, horizon)
    data = count(X, reading, sample_weight)
    warn_of(data.doubts)
    return TransitionCounts(replace(data, doubts=()))


def count(X: Any, reading: Reading, weight: Any = None) -> Observations:
    """`count_transitions`, which keeps its doubts about the scheme for the caller to show."""
    if isinstance(X, TransitionCounts):
        return _recounted(observations_of(X), reading.scale, reading.end, weight)
    given = X = without_step_names(X)
    if weight is not None and not check_amounts("sample_weight", weight).any():
        raise ValueError("sample_weight is zero in every row. Give some a weight above 0.")
    if not is_pairs(X):
        if reading.covariates is None:
            return count_observed(observe_panel(X, reading, weight), reading)
        X, weight, histories = weighted_transitions(X, weight, reading)
        warn_of_erratic_reviews(histories)
        if not len(X):
            raise NotApplicableError(
                "X has no whole period, so it makes no pairs. Give a later end."
            )
        pairs = observe_pairs(X, Reading(histories.table.scale), weight)
        return _count_with_covariates(X, pairs, histories, reading, 1.0)
    # An engine sums equal pairs, unless each row has a weight.
    if summed := weight is None and in_engine(X) is not None:
        X, weight = distinct_pairs(in_engine(X), reading.covariates)
    X = in_memory(with_dates(X, reading.horizon, reading.by_period))
    pairs = observe_pairs(X, reading, weight, summed=summed)
    times_counted = overlap(given, pairs.table) if "next_date" in column_names(given) else 1.0
    if reading.covariates is None:
        return count_observed(pairs, reading, times_counted)
    return _count_with_covariates(X, pairs, pairs, reading, times_counted)


def _count_with_covariates(
    X: pd.DataFrame,
    pairs: Observed[Pairs],
    source: Observed[Linked],
    reading: Reading,
    times_counted: float,
) -> Observations:
    """Count pairs by their covariates. The `source` is the panel that they came from, if any."""
    periods = source.grid(reading.period) if reading.by_period else None
    cells, values, group = _count_groups(X, pairs, reading.covariates, periods)
    blocks = {"pairs": cells} | stopped_histories(source, periods)
    data = _as_observations(source, blocks, periods, times_counted)
    if values is not None:
        successions = Successions.of(X, pairs)
        by_pair = values.iloc[group]
        data = replace(
            data,
            covariates=values,
            persistence=persistence_of(successions, by_pair),
            clocks=clocks_of(successions, by_pair),
        )
    return data


def count_observed(
    observed: Observed[Linked], reading: Reading, times_counted: float = 1.0
) -> Observations:
    """Count a table that has been read already. Overlapping pairs count its time several times."""
    asked = None if reading.freq is None else observed.grid(reading.freq)
    periods = observed.grid(reading.period) if reading.by_period else None
    grid = grid_for_pairs(observed, asked)
    blocks: dict[str, Any] = {"pairs": _count_pairs(observed, grid, periods)}
    if observed.table.scale.cures and grid is not None:  # a default may come and go within a period
        absorbing = observed.without_cures()
        blocks["first defaults"] = _count_pairs(absorbing, grid, periods)
    if observed.sampling == "events":
        blocks["time at risk"] = count_spells(observed, periods)
    elif observed.sampling == "reviews":
        followed = follow_up(observed, *observed.table.count_links())
        blocks |= followed.likelihood_blocks(periods)
        if grid is None:
            blocks["cohorts"] = followed.cohorts(periods)
    blocks |= stopped_histories(observed, periods)
    return _as_observations(observed, blocks, periods, times_counted)


def _count_groups(
    X: pd.DataFrame, pairs: Observed[Pairs], covariates: Any, periods: Grid | None
) -> tuple[Cells, pd.DataFrame | None, IntArray]:
    """Count pairs, keeping apart unequal covariates. Also give those, and each pair's."""
    origin, target, start, stop, rows = pairs.table.rows
    frame, group, values = X.iloc[rows], np.zeros(len(rows), dtype=np.int64), None
    if (chosen := select_covariates(frame, covariates)).shape[1]:
        columns = {name: as_values(column, frame) for name, column in chosen.items()}
        table = pd.DataFrame(columns)
        kinds = distinct_rows(table)
        group = kinds.kind
        values = kinds.of(table)
    length, whole = link_lengths(pairs, start, stop)
    period = 0 * group if periods is None else period_of_pairs(pairs, periods, stop, whole)
    weight = np.ones(len(rows)) if pairs.table.weight is None else pairs.table.weight[rows]
    return Cells(origin, target, length, period, group, weight).merged(), values, group


def _as_observations(
    observed: Observed[Linked], blocks: dict[str, Any], periods: Grid | None, times_counted: float
) -> Observations:
    span, report, notes = observed.axis[[0, -1]].months(), observed.table.report, {}
    weight = getattr(observed.table, "weight", None)
    if n_vanished := observed.table.n_vanished:
        notes["Vanished"] = (
            f"{n_vanished:,} histories stop, and end in {observed.table.scale.vanished}"
        )
    if times_counted > 1:
        pairs = blocks["pairs"]
        blocks = {"pairs": pairs._replace(weight=pairs.weight / times_counted)}
        notes["Overlap"] = (
            f"the pairs cover each issuer's time {times_counted:.1f} times, so each weighs that "
            "much less"
        )
    if not observed.table.is_pairs:
        report = report | _uncounted_defaults(observed, blocks)
    return Observations(
        observed.table.scale,
        observed.scheme,
        blocks,
        periods,
        source="pairs" if observed.table.is_pairs else "a panel",
        span=(float(span[0]), float(span[1])),
        report=report,
        notes=notes,
        doubts=observed.doubts,
        mean_weight=1.0 if weight is None or not weight.any() else float(weight[weight > 0].mean()),
    )


def _uncounted_defaults(observed: Observed[Linked], blocks: dict[str, Any]) -> dict[str, int]:
    """The defaults in the histories that the pairs lack, and that the reviews' own blocks lack."""
    states, (links, weight) = observed.states, observed.table.count_links(EXITS)

    def defaults(origin: IntArray, target: IntArray, weight: FloatArray) -> float:
        return float(weight @ (states.is_rating(origin) & states.is_default(target)))

    names = {"pairs": DEFAULTS_IN_NO_PAIR, "exact exits": UNMATCHED_DEFAULTS}
    blocks = blocks | {"pairs": blocks.get("first defaults", blocks["pairs"])}
    return {
        reason: round(
            defaults(links[0], links[1], weight)
            - defaults(cells.origin, cells.target, cells.weight)
        )
        for name, reason in names.items()
        if (cells := blocks.get(name)) is not None
    }


def _recounted(data: Observations, scale: ScaleLike, end: Any, sample_weight: Any) -> Observations:
    for name, value in (("end", end), ("sample_weight", sample_weight)):
        if value is not None:
            raise ValueError(
                f"{name} cannot apply to TransitionCounts, whose rows are summed already. "
                "Pass it to count_transitions with the panel instead."
            )
    return data.on_scale(scale)


def _count_pairs(observed: Observed[Linked], grid: Grid | None, periods: Grid | None) -> Cells:
    links, weight = observed.table.count_links(places=observed.places(grid))
    if grid is None:
        ends, link, start, stop = successive_pairs(observed, links, weight)
        outcome, (length, whole) = links[1][link], link_lengths(ends, start, stop)
        if periods is not None:
            stop = period_of_pairs(ends, periods, stop, whole)
    else:
        link, outcome, start, stop = whole_periods(observed, grid, links)
        length = (stop - start) * grid.step / 12
    zeros = np.zeros(len(link), dtype=np.int64)
    period = zeros if periods is None else stop
    return Cells(links[0][link], outcome, length, period, zeros, weight[link]).merged()
