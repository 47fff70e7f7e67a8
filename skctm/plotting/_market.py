"""Pictures of market calibrations."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._utils import FloatArray, Label, MatrixLike, Model, Numbers
from skctm.base import unwrap
from skctm.market import spread_curve
from skctm.plotting._axes import axes_for, finish, pyplot, rating_colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Spectra: TypeAlias = pd.Series | Sequence[pd.Series] | Mapping[Any, pd.Series] | pd.DataFrame

_BASIS_POINTS = 1e4
_N_MATURITIES = 80  # enough for a curve to look smooth
_ROUNDING = 1e-14  # beside a largest singular value of 1, a smaller one is rounding error
_LOWEST_DRAWN = _ROUNDING / 100  # a log axis cannot show 0


def plot_spread_curves(
    model: Model | MatrixLike, maturities: Numbers | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot each rating's spread curve, with the quotes that were fitted (Martin 2021, Figure 5).

    Parameters
    ----------
    model : fitted model or generator
        Anything that `skctm.market.spread_curve` takes. A `RiskNeutralTDST` adds its quotes; a bond
        quoted by price is drawn at its par curve's spread, moved by its residual.
    maturities : array-like, optional
        By default up to the longest quote, or 30 years.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = plot_spread_curves([[-0.11, 0.1, 0.01], [0.1, -0.2, 0.1], [0, 0, 0]])
    """
    source: Model = model
    if isinstance(model, BaseEstimator):
        source, _ = unwrap(model, quotes=True)
    quotes = getattr(source, "residuals_", None)
    quoted_as = None if quotes is None else source.quote
    kind = "zero" if quoted_as == "zero" else "par"
    if maturities is None:
        maturities = _default_maturities(quotes)

    ax = axes_for(ax, (8.0, 5.5))
    curves = _BASIS_POINTS * spread_curve(source, maturities, kind=kind)
    for (rating, curve), colour in zip(curves.iterrows(), rating_colours(len(curves)), strict=True):
        ax.plot(curve.index, curve, color=colour, label=str(rating))
        if quotes is not None:
            of_rating = quotes[quotes["rating"] == rating]
            spreads = _quoted_spreads(of_rating, curve, are_prices=quoted_as == "price")
            ax.scatter(of_rating["maturity"], spreads, s=14, color=colour)

    worst_first = ax.lines[::-1][: len(curves)]  # as the curves lie, from top to bottom
    ylabel = f"{kind.title()} spread, basis points"
    return finish(ax, log=True, keys=worst_first, xlabel="Maturity, years", ylabel=ylabel)


def _default_maturities(quotes: pd.DataFrame | None) -> FloatArray:
    """Return the maturities at which to draw the curves, in years and evenly spaced in logs.

    They run from half the shortest quoted maturity to the longest, or without quotes from 0.5 to
    30.
    """
    if quotes is None:
        return np.geomspace(0.5, 30, _N_MATURITIES)
    quoted = quotes["maturity"]
    return np.asarray(np.geomspace(quoted.min() / 2, quoted.max(), _N_MATURITIES))


def _quoted_spreads(quotes: pd.DataFrame, curve: pd.Series, are_prices: bool) -> pd.Series:
    """Return the spreads at which to draw one rating's quotes, in basis points.

    A price is not a spread, so it is drawn at the `curve`'s spread times exp(residual).
    """
    if not are_prices:
        return _BASIS_POINTS * quotes["quote"]
    on_curve = np.interp(quotes["maturity"], curve.index, curve)
    return on_curve * np.exp(quotes["residual"])


def plot_spectrum(spectra: Spectra, *, ax: "Axes | None" = None) -> "Axes":
    """Plot normalised singular values on a log scale (Martin 2021, Figure 6).

    Parameters
    ----------
    spectra : Series, or a list or dict of them
        Results of `skctm.market.jacobian_spectrum`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from skctm.market import jacobian_spectrum
    >>> G = [[-0.11, 0.1, 0.01], [0.1, -0.2, 0.1], [0, 0, 0]]
    >>> ax = plot_spectrum([jacobian_spectrum(G), jacobian_spectrum(G, volatilities=True)])
    """
    named = _named_spectra(spectra)
    ax = axes_for(ax)
    for name, spectrum in named:
        drawn = spectrum.clip(lower=_LOWEST_DRAWN)
        ax.plot(spectrum.index, drawn, ".-", markersize=4, label=str(name))
    smallest = min(spectrum.min() for _, spectrum in named)
    if smallest < _ROUNDING:
        ax.axhspan(_LOWEST_DRAWN / 2, _ROUNDING, color="0.9", label="lost in rounding")
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
    return finish(
        ax, log=True, xlabel="Direction", ylabel="Singular value, relative to the largest"
    )


def _named_spectra(spectra: Spectra) -> list[tuple[Label, pd.Series]]:
    """Return a list of (name, spectrum). The names need not be unique."""
    if isinstance(spectra, Mapping | pd.DataFrame):
        return list(spectra.items())
    listed: Sequence[pd.Series] = spectra if isinstance(spectra, list | tuple) else [spectra]
    if not all(isinstance(spectrum, pd.Series) for spectrum in listed):
        raise ValueError("spectra must be results of skctm.market.jacobian_spectrum.")
    return [(spectrum.name, spectrum) for spectrum in listed]
