"""Pictures of a fitted model: its matrix, and its default curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._utils import check_amounts, check_level, lasting
from skctm.base import has_bounds, is_sized, unwrap
from skctm.inference import confidence_intervals
from skctm.matrix import as_numbers, refuse_cells
from skctm.models import Forecast
from skctm.plotting._axes import axes_for, finish, pyplot, rating_colours, spread_over
from skctm.scale import LETTER, RatingScale, states_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAINTEST = 1e-3
_STYLES = ("-", "--", ":", "-.")


def plot_matrix(P: Any, t: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a transition matrix in percent, on a log colour scale. Exact zeros are left blank.

    Parameters
    ----------
    P : DataFrame, array-like or fitted model
        Probabilities, from × to, or a model that gives them.
    t : float, optional
        The horizon, for a model.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> ax = plot_matrix(load_matrix("sp_1981_2018"))
    """
    title = "Transition probabilities, %"
    if isinstance(P, BaseEstimator):
        model = unwrap(P, quotes=True)[0]
        P, years = model.transition_matrix(t), model.horizon if t is None else t
        title = f"{lasting(years)} transition probabilities, %"
    elif t is not None:
        raise ValueError(
            "t needs a model. For another horizon of a matrix, use skctm.matrix.power."
        )
    percent, table = 100 * as_numbers(P, "P"), pd.DataFrame(P)
    cause = "is not a probability. adjust_withdrawn turns counts and percentages into them"
    refuse_cells(table, (percent < 0) | (percent > 100 + 1e-6), "P", cause)
    n_rows, n_columns = percent.shape
    cell = max(0.5, 5 / n_columns)
    ax = axes_for(ax, (2 + cell * n_columns, 1.2 + 0.7 * cell * n_rows))
    shown = np.ma.masked_where(percent == 0, percent.clip(_FAINTEST))
    image = ax.imshow(shown, cmap="Blues", norm="log", vmin=_FAINTEST, vmax=100, aspect="auto")
    width = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72 / n_columns
    for (row, column), value in np.ndenumerate(percent):
        if value:
            colour = "white" if value > 2 else "black"
            ax.text(
                column,
                row,
                _as_text(float(value)),
                ha="center",
                va="center",
                color=colour,
                size=min(10, width / 4),
            )
    size = min(10, width / 3.4)
    ax.set_xticks(range(n_columns), map(str, table.columns), size=size, parse_math=False)
    ax.set_yticks(range(n_rows), map(str, table.index), size=size, parse_math=False)
    ax.tick_params(length=0)
    ax.set(title=title, xlabel="To", ylabel="From")
    ax.figure.colorbar(
        image,
        ax=ax,
        format=pyplot().FormatStrFormatter("%g"),
        extend="min",
        fraction=0.04,
        pad=0.02,
    )
    return ax


def _as_text(percent: float) -> str:
    if percent < _FAINTEST:
        return "<.001"
    return f"{percent:.{1 if percent >= 9.995 else 2 if percent >= 0.0995 else 3}f}".lstrip("0")


def plot_default_curves(
    models: Any,
    times: Any = range(1, 11),
    *,
    ratings: Any = None,
    level: float | None = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot cumulative default probabilities, with bands.

    Parameters
    ----------
    models : fitted model or Forecast, or a dict or list of them
        What to compare, such as one model's forecasts under several scenarios.
    times : array-like, default=1 to 10
        The horizons in years. A forecast is drawn at its own, and with its own bands.
    ratings : list, optional
        The ratings to show. By default the whole letters and both ends; for several models, two.
    level : float or None, default=0.95
        The coverage of the bands: those of `confidence_intervals`, or for a `TimeVaryingTDST` of
        its forecast. A model that lacks `n_obs` has none.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm import GeneratorEstimator, TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> panel = make_panel(random_state=0)
    >>> ax = plot_default_curves([TDSTEstimator().fit(panel), GeneratorEstimator().fit(panel)])
    """
    fitted, years = _by_name(models), np.sort(check_amounts("times", times))
    curves = {
        name: model.default_curve if isinstance(model, Forecast) else model.default_curve(years)
        for name, model in fitted.items()
    }
    several = len(fitted) > 1
    if ratings is None:
        ratings = _telling_ratings(_scale_of(next(iter(fitted.values()))), several)
    ratings = list(ratings) if pd.api.types.is_list_like(ratings) else [ratings]
    ax, colours, line, keys = (
        axes_for(ax, (8.0, 5.0)),
        rating_colours(len(ratings)),
        pyplot().Line2D,
        [],
    )
    styles = [_STYLES[i % len(_STYLES)] if several else "-" for i in range(len(ratings))]
    for number, (name, model) in enumerate(fitted.items()):
        band, note = _band(model, years, level)
        rows = states_of(_scale_of(model)).positions(ratings, "ratings")
        if not states_of(_scale_of(model)).is_rating(rows).all():
            raise ValueError("ratings holds the default state, which has no curve. Remove it.")
        line_colours = [f"C{number}"] * len(rows) if several else colours
        for row, colour, style in zip(rows, line_colours, styles, strict=True):
            curve = 100 * curves[name].iloc[row]
            marker = "." * (len(curve) == 1)
            ax.plot(curve.index, curve.where(curve > 0), style + marker, color=colour)
            if band:
                lower, upper = (100 * side.iloc[row] for side in band)
                ax.fill_between(lower.index, lower, upper, color=colour, alpha=0.12, linewidth=0)
        keys.append(line([], [], color=f"C{number}", linewidth=4 * several, label=f"{name}{note}"))
    for rating, colour, style in list(zip(ratings, colours, styles, strict=True))[::-1]:
        keys.append(
            line([], [], color="0.3" if several else colour, linestyle=style, label=str(rating))
        )
    # A band may reach 0, which a log axis cannot show, so the curves set the lower limit.
    drawn = np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines])
    limits = max(np.min(drawn, where=drawn > 0, initial=1.0) / 4, 1e-5), 110.0
    ylabel = "Cumulative default probability, %"
    return finish(ax, log=True, keys=keys, ylim=limits, xlabel="Years", ylabel=ylabel)


def _by_name(models: Any) -> dict[Any, Any]:
    def inner(model: Any) -> Any:
        return model if isinstance(model, Forecast) else unwrap(model, quotes=True)[0]

    if not isinstance(models, Mapping):
        listed = [
            inner(model) for model in (models if isinstance(models, list | tuple) else [models])
        ]
        names = [type(model).__name__ for model in listed]
        models = {
            name + f" {i + 1}" * (names.count(name) > 1): listed[i] for i, name in enumerate(names)
        }
    if not models:
        raise ValueError("models is empty. Give a fitted model, or a dict of them by name.")
    return {name: inner(model) for name, model in models.items()}


def _scale_of(model: Any) -> RatingScale:
    scale: RatingScale = model.scale if isinstance(model, Forecast) else model.scale_
    return scale


def _telling_ratings(scale: RatingScale, few: bool) -> list[Any]:
    ranks = states_of(scale).ranks or [0] * len(scale.ratings)
    letters = [
        rating for rating, rank in zip(scale.ratings, ranks, strict=True) if LETTER[rank] == rank
    ]
    letters = letters or list(scale.ratings)
    if few and len(letters) > 3:  # far enough apart for their bands not to meet
        return [letters[(len(letters) - 1) // 2], letters[-2] if len(letters) > 4 else letters[-1]]
    ends = {scale.ratings[0], scale.ratings[-1], *letters}
    return spread_over([rating for rating in scale.ratings if rating in ends], 9)


def _band(model: Any, years: Any, level: float | None) -> tuple[list[pd.DataFrame], str]:
    """A model's lower and upper curves, and what the legend says of them."""
    if level is None:
        return [], ""
    if isinstance(model, Forecast):
        sides = [model.default_curve_lower, model.default_curve_upper]
        return sides, f", {100 * model.level:g}% of cycles"
    if hasattr(model, "forecast"):
        steps = max(int(years.max() / model.period_ + 1e-9), 1)
        forecast = model.forecast(steps, level=level)
        sides = [forecast.default_curve_lower, forecast.default_curve_upper]
        return [
            side.loc[:, side.columns >= years.min()] for side in sides
        ], f", {100 * level:g}% of cycles"
    if not (has_bounds(model) and is_sized(getattr(model, "estimator_", model))):
        return [], ""
    found = confidence_intervals(model, "default_curve", years, check_level(level))
    return [found.lower, found.upper], f", {100 * level:g}% interval"
