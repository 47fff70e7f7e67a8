"""Pictures of what a model makes of a loan's features, and of how well that holds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skctm._utils import FloatArray, Label, Model, TableLike, lasting, listing, require
from skctm.base import declared, rating_column, unwrap
from skctm.plotting._axes import axes_for, finish, pyplot
from skctm.preprocessing import as_frame
from skctm.scale import states_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_POINTS = 40  # along a number's range: enough for a smooth line
_SHOWN_QUANTILES = (0.005, 0.995)  # freak values would squeeze the rest of the line
_SAMPLED_LOANS = 500  # their mean is steady enough for a picture
_MOST_MOVES = 12  # more lines could not be told apart, so the likeliest are drawn
_LINE_STYLES = ("-", "--", ":", "-.")


def plot_effect(
    model: Model,
    X: TableLike,
    covariate: Label,
    *,
    ratings: Sequence[Label] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each move's probability in one period against a covariate.

    A line is the mean over the loans in `X`, with the covariate set to each value in turn and all
    else as it is. Any economy is that of the first period after the fit.

    Parameters
    ----------
    model : fitted model, pipeline or search
    X : DataFrame
        Loans with the model's covariates, such as the tape that it was fitted on.
    covariate : label
        A column of `X`, whose values there set the range.
    ratings : list, optional
        The states whose moves are drawn. By default all; of over 12 moves, the likeliest are drawn.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TransitionRegression
    >>> from skctm.datasets import make_panel
    >>> from skctm.preprocessing import make_transitions
    >>> pairs = make_transitions(make_panel(random_state=0))
    >>> model = TransitionRegression(["years_in_rating"]).fit(pairs)
    >>> ax = plot_effect(model, pairs, "years_in_rating", ratings=["B"])
    """
    inner, _ = unwrap(model)
    states = states_of(inner.scale_)
    loans = as_frame(X, [str(covariate)] if isinstance(covariate, str) else [])
    origins = np.flatnonzero(states.transient)
    if ratings is not None:
        origins = states.positions(ratings, "ratings")
    values = _values_of(loans[covariate])
    period = declared(inner).period

    lines = {}
    for origin in origins:
        name = states.names[origin]
        chances = _mean_chances(model, loans, covariate, values, name, period)
        for target in np.flatnonzero(states.moves[origin] & chances.any(axis=0)):
            lines[origin, target] = 100 * chances[:, target]
    likeliest = sorted(lines, key=lambda move: -lines[move].mean())[:_MOST_MOVES]

    ax = axes_for(ax)
    is_number = values.dtype.kind == "f"
    x = values if is_number else values.astype(str)
    colours = pyplot().get_cmap("tab10")
    for origin, target in sorted(likeliest):
        ax.plot(
            x,
            lines[origin, target],
            linestyle=_LINE_STYLES[origins.tolist().index(int(origin)) % len(_LINE_STYLES)],
            marker="" if is_number else "o",
            color=colours(target % colours.N),
            label=f"{states.names[origin]} to {states.names[target]}",
        )
    return finish(ax, log=True, xlabel=str(covariate), ylabel=f"{lasting(period)} probability, %")


def _values_of(column: pd.Series) -> NDArray[Any]:
    """The values at which a covariate is tried."""
    known = column.dropna()
    if known.dtype.kind not in "iuf":
        return np.array(sorted(known.unique()), dtype=object)
    if known.nunique() <= _N_POINTS:
        return np.unique(known.to_numpy(float))
    low, high = np.quantile(known.to_numpy(float), _SHOWN_QUANTILES).tolist()
    return np.asarray(np.linspace(low, high, _N_POINTS))


def _mean_chances(
    model: Model,
    X: pd.DataFrame,
    covariate: Label,
    values: NDArray[Any],
    state: Label,
    years: float,
) -> FloatArray:
    """Value × state: the mean prediction for the loans in a state or, if it has none, for all."""
    rating = rating_column(model)
    if rating in X.columns and (X[rating] == state).any():
        X = X[X[rating] == state]
    loans = X.iloc[:: len(X) // _SAMPLED_LOANS + 1]
    rows = loans.iloc[np.tile(np.arange(len(loans)), len(values))].reset_index(drop=True)
    rows[covariate] = values.repeat(len(loans))
    rows[rating] = state
    inner, rows = unwrap(model, rows)
    rows = rows.drop(columns=["date", "next_date", "next_rating"], errors="ignore")
    chances = np.asarray(inner.predict_proba(rows.assign(horizon=years)))
    return np.asarray(chances.reshape(len(values), len(loans), -1).mean(axis=1))


def plot_actual_and_predicted(
    table: pd.DataFrame, *, moves: Sequence[Label] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each segment's actual rates as points, and the predicted ones as lines.

    Parameters
    ----------
    table : DataFrame
        What `skctm.validation.actual_and_predicted` returned.
    moves : list, optional
        The kinds of move to draw, such as "downgrades". By default the exits and default.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.validation import actual_and_predicted
    >>> panel = make_panel(random_state=0)
    >>> ax = plot_actual_and_predicted(actual_and_predicted(TDSTEstimator().fit(panel), panel))
    """
    if not isinstance(table, pd.DataFrame) or ("pairs", "") not in table.columns:
        raise ValueError("Give what actual_and_predicted(model, X) returns.")
    kinds = list(table.columns.unique(0).drop("pairs"))
    if moves is None:
        moves = [kind for kind in kinds if kind not in ("upgrades", "downgrades")] or kinds
    if unknown := [move for move in moves if move not in kinds]:
        raise ValueError(f"moves names {listing(unknown)}, but the table has {listing(kinds)}.")

    ax = axes_for(ax)
    table = table[table.index.notna()]
    x = table.index.mid if isinstance(table.index, pd.IntervalIndex) else table.index
    is_ordered = x.dtype.kind in "iufM"
    if not is_ordered:
        x = x.astype(str)
    for move in moves:
        rates = 100 * table[move]
        style = "-" if is_ordered else "_"
        (line,) = ax.plot(x, rates["predicted"], style, markersize=16, label=f"{move}, predicted")
        ax.plot(x, rates["actual"], ".", color=line.get_color(), label=f"{move}, actual")
    if x.dtype.kind in "iu":
        ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
    if x.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return finish(ax, ylim=0, xlabel=str(table.index.name), ylabel="Rate in one period, %")
