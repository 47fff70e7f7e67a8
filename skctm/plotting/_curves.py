"""A picture of models' default curves, with their bands."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import (
    FloatArray,
    Label,
    Model,
    Numbers,
    check_amounts,
    check_level,
)
from skctm.base import has_bounds, is_sized, unwrap
from skctm.inference import confidence_intervals
from skctm.models import Forecast
from skctm.plotting._axes import (
    PERCENT_CEILING,
    axes_for,
    finish,
    least_positive,
    pyplot,
    rating_colours,
    spread_over,
)
from skctm.scale import LETTER, RatingScale, states_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CurveSource: TypeAlias = Model | Forecast

_STYLES = ("-", "--", ":", "-.")
_MOST_RATINGS = 9  # more curves are hard to tell apart
_LOWEST_PERCENT = 1e-5  # the axis goes no lower, so that one tiny value does not flatten the rest
_PERIOD_ROUNDING = 1e-9  # a horizon this little short of a period's end still reaches it


class _Band(NamedTuple):
    """A model's lower and upper curves, and what the legend says of them."""

    lower: pd.DataFrame
    upper: pd.DataFrame
    meaning: str


def plot_default_curves(
    models: CurveSource | Sequence[CurveSource] | Mapping[Any, CurveSource],
    times: Numbers = range(1, 11),
    *,
    ratings: Label | Iterable[Label] | None = None,
    level: float | None = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot cumulative default probabilities, with bands.

    Parameters
    ----------
    models : fitted model or Forecast, or a dict or list of them
        What to compare, such as one model's forecasts under several scenarios.
    times : array-like, default=1 to 10
        The horizons in years. A forecast is drawn at its own horizons, with its own bands.
    ratings : list, optional
        The ratings to show. By default those without a modifier, and the best and the worst; for
        several models, two ratings.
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
    fitted = _by_name(models)
    years = np.sort(check_amounts("times", times))
    curves = {name: _curves_of(model, years) for name, model in fitted.items()}
    several = len(fitted) > 1
    if ratings is None:
        first_model = next(iter(fitted.values()))
        ratings = _ratings_to_show(_scale_of(first_model), few=several)
    shown = _as_list(ratings)
    ax = axes_for(ax, (8.0, 5.0))

    # One model's ratings differ in colour. Several models take the colours, and ratings the styles.
    if several:
        styles = list(islice(cycle(_STYLES), len(shown)))
        key_colours = ["0.3"] * len(shown)
    else:
        styles = ["-"] * len(shown)
        key_colours = list(rating_colours(len(shown)))

    legend_key = pyplot().Line2D
    model_keys = []
    for number, (name, model) in enumerate(fitted.items()):
        band = _band(model, years, level)
        rows = _rows_of(model, shown)
        model_colour = f"C{number}"
        colours = [model_colour] * len(shown) if several else key_colours
        for row, colour, style in zip(rows, colours, styles, strict=True):
            _draw_curve(ax, curves[name], band, row, colour, style)
        label = f"{name}" if band is None else f"{name}, {band.meaning}"
        width = 4 if several else 0  # a single model's key is only its text
        model_keys.append(legend_key([], [], color=model_colour, linewidth=width, label=label))
    rating_keys = [
        legend_key([], [], color=colour, linestyle=style, label=str(rating))
        for rating, colour, style in zip(shown, key_colours, styles, strict=True)
    ]

    # A band may reach 0, which a log axis cannot show, so the curves set the lower limit.
    drawn = np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines])
    foot = max(least_positive(drawn) / 4, _LOWEST_PERCENT)
    return finish(
        ax,
        log=True,
        keys=[*model_keys, *reversed(rating_keys)],
        ylim=(foot, PERCENT_CEILING),
        xlabel="Years",
        ylabel="Cumulative default probability, %",
    )


def _draw_curve(
    ax: "Axes", curves: pd.DataFrame, band: _Band | None, row: int, colour: Any, style: str
) -> None:
    """Draw the curve at position `row` of `curves` in percent, with its band if there is one."""
    curve = 100 * curves.iloc[row]
    if len(curve) == 1:
        style += "."  # a single point makes no line
    ax.plot(curve.index, curve.where(curve > 0), style, color=colour)
    if band is not None:
        lower = 100 * band.lower.iloc[row]
        upper = 100 * band.upper.iloc[row]
        ax.fill_between(lower.index, lower, upper, color=colour, alpha=0.12, linewidth=0)


def _by_name(
    models: CurveSource | Sequence[CurveSource] | Mapping[Any, CurveSource],
) -> dict[Label, CurveSource]:
    """Return the models by name, taken out of any pipelines. Unnamed ones get class names."""
    if isinstance(models, Mapping):
        named = {name: _unwrapped(model) for name, model in models.items()}
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        named = _by_class([_unwrapped(model) for model in listed])
    if not named:
        raise ValueError("models is empty. Give a fitted model, or a dict of them by name.")
    return named


def _by_class(models: list[CurveSource]) -> dict[Label, CurveSource]:
    """Models under their classes' names, numbered where a class repeats."""
    classes = [type(model).__name__ for model in models]
    named: dict[Label, CurveSource] = {}
    for number, (name, model) in enumerate(zip(classes, models, strict=True), 1):
        if classes.count(name) > 1:
            name = f"{name} {number}"
        named[name] = model
    return named


def _unwrapped(model: CurveSource) -> CurveSource:
    if isinstance(model, Forecast):
        return model
    inner, _ = unwrap(model, quotes=True)
    return inner


def _curves_of(model: CurveSource, years: FloatArray) -> pd.DataFrame:
    """Return cumulative default probabilities, rating × horizon. A forecast ignores `years`."""
    if isinstance(model, Forecast):
        return model.default_curve
    return model.default_curve(years)


def _scale_of(model: CurveSource) -> RatingScale:
    scale: RatingScale = model.scale if isinstance(model, Forecast) else model.scale_
    return scale


def _as_list(ratings: Any) -> list[Label]:
    return list(ratings) if pd.api.types.is_list_like(ratings) else [ratings]


def _rows_of(model: CurveSource, ratings: list[Label]) -> list[int]:
    """Return each rating's row in the model's curves, and raise if one is not a rating."""
    states = states_of(_scale_of(model))
    rows = states.positions(ratings, "ratings")
    if not states.is_rating(rows).all():
        raise ValueError("ratings holds the default state, which has no curve. Remove it.")
    return list(rows)


def _ratings_to_show(scale: RatingScale, few: bool) -> list[Label]:
    """Choose the ratings to draw when the caller names none.

    These are the ratings without a modifier, and the best and the worst, up to `_MOST_RATINGS`. If
    `few`, and the scale has more than three letters, they are just a middle letter and a low one.
    """
    letters = _whole_letters(scale)
    if few and len(letters) > 3:  # far enough apart for their bands not to meet
        middle = letters[(len(letters) - 1) // 2]
        low = letters[-2] if len(letters) > 4 else letters[-1]
        return [middle, low]
    wanted = {scale.ratings[0], scale.ratings[-1], *letters}
    return spread_over([rating for rating in scale.ratings if rating in wanted], _MOST_RATINGS)


def _whole_letters(scale: RatingScale) -> list[Label]:
    """Return the ratings without a modifier (BBB, but not BBB+), or all if there are none."""
    ranks = states_of(scale).ranks
    if not ranks:
        return list(scale.ratings)
    letters = [
        rating for rating, rank in zip(scale.ratings, ranks, strict=True) if LETTER[rank] == rank
    ]
    return letters or list(scale.ratings)


def _band(model: CurveSource, years: FloatArray, level: float | None) -> _Band | None:
    """Return the band to draw around a model's curves, or None if there is none.

    For a forecast, or a model that makes one, it covers the paths of the credit cycle. For other
    models it is the confidence interval, if they have one. A `level` of None means no band.
    """
    if level is None:
        return None
    if isinstance(model, Forecast):
        meaning = f"{100 * model.level:g}% of cycles"
        return _Band(model.default_curve_lower, model.default_curve_upper, meaning)
    if hasattr(model, "forecast"):
        steps = max(int(years.max() / model.period_ + _PERIOD_ROUNDING), 1)
        forecast = model.forecast(steps, level=level)
        lower = forecast.default_curve_lower
        upper = forecast.default_curve_upper
        is_shown = lower.columns >= years.min()
        return _Band(lower.loc[:, is_shown], upper.loc[:, is_shown], f"{100 * level:g}% of cycles")
    if not (has_bounds(model) and is_sized(getattr(model, "estimator_", model))):
        return None
    intervals = confidence_intervals(model, "default_curve", years, check_level(level))
    return _Band(intervals.lower, intervals.upper, f"{100 * level:g}% interval")
