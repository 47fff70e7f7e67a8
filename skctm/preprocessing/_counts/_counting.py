"""From a panel or pairs to `TransitionCounts`.

Counts are held in named blocks, which `Observations.blocks` lists. Two grids of period ends are
used: `grid` is the one that pairs span, and `periods` the one by which counts are kept apart.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import (
    Columns,
    DateLike,
    FloatArray,
    IntArray,
    NotApplicableError,
    Numbers,
    TableLike,
    check_amounts,
    like_rows,
)
from skctm.preprocessing._counts._leavers import stopped_histories
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._counts._public import PanelLike, TransitionCounts, observations_of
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
    YEAR_AGO,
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
    ratings_a_year_ago,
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
    places_of_missing,
    select_covariates,
    warn_of,
    without_step_names,
)
from skctm.scale import ScaleLike


def count_transitions(
    X: PanelLike,
    *,
    scale: ScaleLike = "auto",
    sampling: str | ObservationScheme = "auto",
    end: DateLike | None = None,
    freq: str | None = None,
    by_period: bool = False,
    covariates: Columns | None = None,
    sample_weight: Numbers | None = None,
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
    freq : {"auto", "YE", "QE", "ME", "6ME", "3YE", ...}, optional
        The periods that pairs span. By default events give year-end pairs, and each snapshot pairs
        with the next. "auto" is the data's own period, also for `by_period` and `covariates`.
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


def count(X: PanelLike, reading: Reading, weight: Numbers | None = None) -> Observations:
    """Count as `count_transitions` does, but leave any doubts in the result, not yet shown."""
    if isinstance(X, TransitionCounts):
        return _reuse_counts(observations_of(X), reading, weight)
    table = without_step_names(X)
    if weight is not None and not check_amounts("sample_weight", weight).any():
        raise ValueError("sample_weight is zero in every row. Give some a weight above 0.")
    if is_pairs(table):
        return _count_given_pairs(table, reading, weight)
    if reading.covariates is None:
        return count_observed(observe_panel(table, reading, weight), reading)
    return _count_panel_with_covariates(table, reading, weight)


def _reuse_counts(data: Observations, reading: Reading, weight: Numbers | None) -> Observations:
    """Put existing counts on the scale asked for, and refuse options that need the rows."""
    for name, value in (("end", reading.end), ("sample_weight", weight)):
        if value is not None:
            raise ValueError(
                f"{name} cannot apply to TransitionCounts, whose rows are summed already. "
                "Pass it to count_transitions with the panel instead."
            )
    return data.on_scale(reading.scale)


def _count_given_pairs(given: TableLike, reading: Reading, weight: Numbers | None) -> Observations:
    """Count a table of pairs, which may overlap."""
    X = given
    # An engine sums equal pairs, unless each row has a weight or its history matters.
    engine_table = in_engine(given) if weight is None else None
    if engine_table is not None and _asks_for_year_ago(reading):
        X = in_memory(given)
        if in_engine(X) is not None:
            raise ValueError(
                "This model follows each id through its pairs. Collect the table first."
            )
        engine_table = None
    if engine_table is not None:
        X, weight = distinct_pairs(engine_table, reading.covariates)
    frame = in_memory(with_dates(X, reading.horizon, reading.by_period))
    pairs = observe_pairs(frame, reading, weight, summed=engine_table is not None)
    times_counted = overlap(given, pairs.table) if "next_date" in column_names(given) else 1.0
    if reading.covariates is None:
        return count_observed(pairs, reading, times_counted)
    return _count_with_covariates(frame, pairs, pairs, reading, times_counted)


def _count_panel_with_covariates(
    panel: TableLike, reading: Reading, weight: Numbers | None
) -> Observations:
    """Reduce a panel to pairs, each with its own covariates, and count those."""
    frame, pair_weight, histories = weighted_transitions(panel, weight, reading)
    warn_of_erratic_reviews(histories)
    if not len(frame):
        raise NotApplicableError("X has no whole period, so it makes no pairs. Give a later end.")
    pairs = observe_pairs(frame, Reading(histories.table.scale), pair_weight)
    return _count_with_covariates(frame, pairs, histories, reading, times_counted=1.0)


def count_observed(
    observed: Observed[Linked], reading: Reading, times_counted: float = 1.0
) -> Observations:
    """Count a table whose scheme is settled, into the blocks that its sampling calls for.

    `times_counted` is how many times overlapping pairs cover each issuer's time.
    """
    asked_grid = None if reading.freq is None else observed.grid(reading.freq)
    periods = observed.grid(reading.period) if reading.by_period else None
    grid = grid_for_pairs(observed, asked_grid)

    blocks: dict[str, Any] = {"pairs": _count_pairs(observed, grid, periods)}
    if observed.table.scale.cures and grid is not None:  # a default may come and go within a period
        blocks["first defaults"] = _count_pairs(observed.without_cures(), grid, periods)
    if observed.sampling == "events":
        blocks["time at risk"] = count_spells(observed, periods)
    elif observed.sampling == "reviews":
        links, weight = observed.table.count_links()
        reviews = follow_up(observed, links, weight)
        blocks |= reviews.likelihood_blocks(periods)
        if grid is None:
            blocks["cohorts"] = reviews.cohorts(periods)
    blocks |= stopped_histories(observed, periods)
    return _as_observations(observed, blocks, periods, times_counted)


def _count_pairs(observed: Observed[Linked], grid: Grid | None, periods: Grid | None) -> Cells:
    """Count the pairs on `grid` or, if that is None, the pairs of successive sightings.

    If `periods` is given, pairs that end in different periods are kept apart.
    """
    links, weight = observed.table.count_links(places=observed.places(grid))
    origin, target, *_ = links
    if grid is None:
        ends = successive_pairs(observed, links, weight)
        link = ends.link
        outcome = target[link]
        years, is_whole_months = link_lengths(ends.observed, ends.start, ends.stop)
        period = np.zeros(len(link), dtype=np.int64)
        if periods is not None:
            period = period_of_pairs(ends.observed, periods, ends.stop, is_whole_months)
    else:
        link, outcome, start, stop = whole_periods(observed, grid, links)
        years = (stop - start) * grid.step / 12
        period = np.zeros(len(link), dtype=np.int64) if periods is None else stop
    group = np.zeros(len(link), dtype=np.int64)
    return Cells(origin[link], outcome, years, period, group, weight[link]).merged()


def _count_with_covariates(
    X: pd.DataFrame,
    pairs: Observed[Pairs],
    source: Observed[Linked],
    reading: Reading,
    times_counted: float,
) -> Observations:
    """Count pairs, keeping apart those whose covariates differ.

    `pairs` was read from the table `X`. `source` is the panel that the pairs were made from or, if
    the user gave pairs, `pairs` again.
    """
    periods = source.grid(reading.period) if reading.by_period else None
    rows = X if len(pairs.table.rows.row) == len(X) else X.iloc[pairs.table.rows.row]
    if _asks_for_year_ago(reading) and YEAR_AGO not in X.columns:
        rows = rows.assign(**{YEAR_AGO: ratings_a_year_ago(X, pairs)})
    selected = select_covariates(rows, reading.covariates)
    values = pd.DataFrame({name: as_values(column, rows) for name, column in selected.items()})
    groups = like_rows(values) if values.shape[1] else None
    group = np.zeros(len(rows), dtype=np.int64) if groups is None else groups.kind

    blocks = {"pairs": _count_groups(pairs, group, periods)}
    blocks |= stopped_histories(source, periods)
    data = _as_observations(source, blocks, periods, times_counted)
    if groups is None:
        return data
    successions = Successions.of(X, pairs)
    return replace(
        data,
        covariates=groups.of(values),
        missing=places_of_missing(values, rows),
        persistence=persistence_of(successions, values),
        clocks=clocks_of(successions, values),
    )


def _asks_for_year_ago(reading: Reading) -> bool:
    return isinstance(reading.covariates, list) and YEAR_AGO in reading.covariates


def _count_groups(pairs: Observed[Pairs], group: IntArray, periods: Grid | None) -> Cells:
    """Count pairs, keeping apart their groups and any `periods`."""
    links = pairs.table.rows
    years, is_whole_months = link_lengths(pairs, links.start, links.stop)
    if periods is None:
        period = np.zeros_like(group)
    else:
        period = period_of_pairs(pairs, periods, links.stop, is_whole_months)
    row_weight = pairs.table.weight
    weight = np.ones(len(links.row)) if row_weight is None else row_weight[links.row]
    cells = Cells(links.origin, links.target, years, period, group, weight)
    if row_weight is None and (np.diff(group) > 0).all():  # no two are alike
        return cells.take(np.argsort(period, kind="stable"))
    return cells.merged()


def _as_observations(
    observed: Observed[Linked], blocks: dict[str, Any], periods: Grid | None, times_counted: float
) -> Observations:
    """Wrap the blocks as `Observations`, with the notes and figures that a summary needs.

    If pairs overlap, only the block "pairs" is kept, with weights divided by `times_counted`.
    """
    table = observed.table
    notes = {}
    if table.n_vanished:
        notes["Vanished"] = (
            f"{table.n_vanished:,} histories stop, and end in {table.scale.vanished}"
        )
    if times_counted > 1:
        pairs = blocks["pairs"]
        blocks = {"pairs": pairs._replace(weight=pairs.weight / times_counted)}
        notes["Overlap"] = (
            f"the pairs cover each issuer's time {times_counted:.1f} times, so each weighs that "
            "much less"
        )
    report = table.report
    if not table.is_pairs:
        report = report | _uncounted_defaults(observed, blocks)
    first_month, last_month = observed.axis[[0, -1]].months()
    return Observations(
        table.scale,
        observed.scheme,
        blocks,
        periods,
        source="pairs" if table.is_pairs else "a panel",
        span=(float(first_month), float(last_month)),
        report=report,
        notes=notes,
        doubts=observed.doubts,
        mean_weight=_mean_weight(table),
    )


def _mean_weight(table: Linked) -> float:
    """Return the mean of the positive row weights, or 1 if there are none."""
    weight = getattr(table, "weight", None)
    if weight is None or not weight.any():
        return 1.0
    return float(weight[weight > 0].mean())


def _uncounted_defaults(observed: Observed[Linked], blocks: dict[str, Any]) -> dict[str, int]:
    """Return report entries for the panel's defaults that the counts leave out.

    One is the number missing from the pairs. For reviews, another is the number missing from the
    block "exact exits".
    """
    states = observed.states

    def count_defaults(origin: IntArray, target: IntArray, weight: FloatArray) -> float:
        return float(weight @ (states.is_rating(origin) & states.is_default(target)))

    (origin, target, _), weight = observed.table.count_links(EXITS)
    n_defaults = count_defaults(origin, target, weight)

    def missing_from(cells: Cells) -> int:
        return round(n_defaults - count_defaults(cells.origin, cells.target, cells.weight))

    pairs = blocks.get("first defaults", blocks["pairs"])
    uncounted = {DEFAULTS_IN_NO_PAIR: missing_from(pairs)}
    if "exact exits" in blocks:
        uncounted[UNMATCHED_DEFAULTS] = missing_from(blocks["exact exits"])
    return uncounted
