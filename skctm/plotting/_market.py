"""Pictures of market calibrations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm.base import unwrap
from skctm.market import spread_curve
from skctm.plotting._axes import axes_for, finish, pyplot, rating_colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spread_curves(model: Any, maturities: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each rating's spread curve, with the quotes that were fitted (Martin 2021, Figure 5).

    Parameters
    ----------
    model : fitted model or generator
        Anything that `skctm.market.spread_curve` takes. A `RiskNeutralTDST` adds its quotes; a bond
        stands off its par curve by its residual.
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
    if isinstance(model, BaseEstimator):
        model = unwrap(model, quotes=True)[0]
    quotes = getattr(model, "residuals_", None)
    kind = "zero" if quotes is not None and model.quote == "zero" else "par"
    if maturities is None:
        span = (
            [0.5, 30]
            if quotes is None
            else [quotes["maturity"].min() / 2, quotes["maturity"].max()]
        )
        maturities = np.geomspace(span[0], span[1], 80)
    ax, curves = axes_for(ax, (8.0, 5.5)), 1e4 * spread_curve(model, maturities, kind=kind)
    for (rating, curve), colour in zip(curves.iterrows(), rating_colours(len(curves)), strict=True):
        ax.plot(curve.index, curve, color=colour, label=str(rating))
        if quotes is not None:
            quoted = quotes[quotes["rating"] == rating]
            spreads = 1e4 * quoted["quote"]
            if model.quote == "price":
                spreads = np.interp(quoted["maturity"], curve.index, curve) * np.exp(
                    quoted["residual"]
                )
            ax.scatter(quoted["maturity"], spreads, s=14, color=colour)
    ylabel = f"{kind.title()} spread, basis points"
    return finish(
        ax,
        log=True,
        keys=ax.lines[: -len(curves) - 1 : -1],
        xlabel="Maturity, years",
        ylabel=ylabel,
    )


def plot_spectrum(spectra: Any, *, ax: "Axes | None" = None) -> "Axes":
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
    if not isinstance(spectra, Mapping | pd.DataFrame):
        spectra = spectra if isinstance(spectra, list | tuple) else [spectra]
        if not all(isinstance(spectrum, pd.Series) for spectrum in spectra):
            raise ValueError("spectra must be results of skctm.market.jacobian_spectrum.")
        named = [(spectrum.name, spectrum) for spectrum in spectra]
    else:
        named = list(spectra.items())
    ax, rounding = axes_for(ax), 1e-14
    for name, spectrum in named:
        ax.plot(
            spectrum.index, spectrum.clip(lower=rounding / 100), ".-", markersize=4, label=str(name)
        )
    if min(spectrum.min() for _, spectrum in named) < rounding:
        ax.axhspan(rounding / 200, rounding, color="0.9", label="lost in rounding")
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
    return finish(
        ax, log=True, xlabel="Direction", ylabel="Singular value, relative to the largest"
    )
