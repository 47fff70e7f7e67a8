"""Actual beside predicted rates, in segments such as dates, ages and vintages."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import BoolArray, FloatArray, Label, Model, Numbers, ScenarioLike, listing
from skctm.base import declared, fitted_reading, in_order, unwrap
from skctm.preprocessing import (
    Cells,
    PanelLike,
    as_pairs,
    date_ticks,
    in_memory,
    known_rows,
    with_dates,
    without_step_names,
)
from skctm.scale import States, states_of

_MOST_VALUES = 25  # a number with more is cut into bands, so that each has events enough
_N_BANDS = 20
_MOST_COLUMNS_LISTED = 20
_HALF_A_DAY = 1 / 60  # in months


def actual_and_predicted(
    model: Model,
    X: PanelLike,
    by: Label = "date",
    *,
    scenario: ScenarioLike | None = None,
    sample_weight: Numbers | None = None,
) -> pd.DataFrame:
    """Give the actual and the predicted rate of each kind of move, in each segment of the data.

    Each pair spans one of the model's periods, and is predicted from its start. Only pairs that
    start in a rating and are not withdrawn count.

    Parameters
    ----------
    model : fitted model, pipeline or search
        It is not refitted.
    X : DataFrame
        A panel or pairs.
    by : label, default="date"
        A column, or "age" or "vintage". A number with many values is cut into bands of equal size.
        Unless `X` has such a column, "age" is the model's first rising clock, and "vintage" is the
        year in which that was 0.
    scenario : DataFrame, optional
        The macro values that came true after the fit, in place of the model's forecast of them.
    sample_weight : array-like, optional
        A weight for each row.

    Returns
    -------
    DataFrame
        A row for each segment. After `pairs`, the columns are `actual` and `predicted` under each
        of upgrades, downgrades, the exits and default, as shares of the pairs.

    See Also
    --------
    skctm.plotting.plot_actual_and_predicted : Draws the result.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> panel = make_panel(random_state=0)
    >>> table = actual_and_predicted(TDSTEstimator().fit(panel), panel, by="last_move")
    >>> table["downgrades"].columns.tolist()
    ['actual', 'predicted']
    """
    model, X = unwrap(model, in_memory(X))
    check_is_fitted(model)
    reading = replace(fitted_reading(model), end=None)
    X = with_dates(without_step_names(X), reading.horizon)
    cells, rows = known_rows(*as_pairs(X, sample_weight, reading), reading)
    states = states_of(model.scale_)
    is_rated = states.is_rating(cells.origin)
    cells = cells.take(is_rated)
    rows = rows[is_rated].reset_index(drop=True)

    segments = segments_of(model, rows, by)
    options = {} if scenario is None else {"scenario": scenario}
    predicted = model.predict_proba(rows.drop(columns="next_rating"), **options)
    return rates_by_segment(states, cells, in_order(predicted, model, len(rows)), segments)


def rates_by_segment(
    states: States, cells: Cells, probabilities: FloatArray, segments: pd.Series
) -> pd.DataFrame:
    """Tabulate what `actual_and_predicted` returns, from a prediction and segment for each pair."""
    segment, labels = pd.factorize(segments, sort=True, use_na_sentinel=False)
    sizes = np.bincount(segment, cells.weight)
    columns: dict[tuple[Label, str], Any] = {("pairs", ""): sizes}
    for name, is_move in kinds_of_move(states).items():
        happened = is_move[cells.origin, cells.target]
        chances = (probabilities * is_move[cells.origin]).sum(axis=1)
        columns[name, "actual"] = np.bincount(segment, cells.weight * happened) / sizes
        columns[name, "predicted"] = np.bincount(segment, cells.weight * chances) / sizes
    return pd.DataFrame(columns, pd.Index(list(labels), name=segments.name))


def kinds_of_move(states: States) -> dict[Label, BoolArray]:
    """From × to masks by name: up, down, and then into each exit and default."""
    kinds: dict[Label, BoolArray] = {}
    if states.n_ratings > 1:
        kinds = {"upgrades": states.upgrades, "downgrades": states.downgrades}
    for code in range(states.n_ratings, states.n):
        kinds[states.names[code]] = states.moves & (np.arange(states.n) == code)
    return kinds


def segments_of(model: Model, rows: pd.DataFrame, by: Label) -> pd.Series:
    """Return each pair's segment."""
    if by in rows.columns:
        values = rows[by]
    elif by in ("age", "vintage") and (age := age_clock(model)):
        values = rows[age.name] if by == "age" else _vintages(rows, rows[age.name] / age.per_year)
    else:
        raise ValueError(
            f"by must name a column, and X has no {by!r}, but "
            f"{listing(map(repr, rows.columns), _MOST_COLUMNS_LISTED)}."
        )
    is_measurement = values.dtype.kind in "iuf" and by not in ("date", "vintage")
    if is_measurement and values.nunique() > _MOST_VALUES:
        values = pd.qcut(values, _N_BANDS, duplicates="drop")
    return values.rename(by)


class _Age(NamedTuple):
    """The column that holds the loans' age, and its change per year."""

    name: Label
    per_year: float


def age_clock(model: Model) -> _Age | None:
    """Return the model's clock "age", or else its first that rises and never restarts, if any."""
    clocks = dict(declared(model).clocks)
    rising = [name for name, clock in clocks.items() if clock.per_year > 0 and not clock.restarts]
    if not rising:
        return None
    name = "age" if "age" in rising else rising[0]
    return _Age(name, clocks[name].per_year)


def _vintages(rows: pd.DataFrame, years: pd.Series) -> pd.Series:
    """The calendar year in which each pair's loan was made, `years` before its date."""
    (ticks,), axis = date_ticks(rows["date"])
    # 31 December belongs to the year that it closes, and a whole number to the year that it opens.
    months = axis.months()[ticks] - 12 * years - (_HALF_A_DAY if axis.dated else -_HALF_A_DAY)
    return (months // 12).astype("Int64")
