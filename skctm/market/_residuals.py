"""How rich or cheap each quote is beside a fit: in logs, in basis points and in price."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

from skctm._utils import FloatArray
from skctm.market._calibration import Calibration
from skctm.market._source import Source

BASIS_POINTS = 1e4
_NUDGE = 1e-4  # of a rate or a coupon, from which a price's slope is found
_NARROWEST_BAND = 0.01  # in logs: no quote is good to better than 1% of its spread


def residual_table(
    problem: Calibration, source: Source, fitted: FloatArray, index: pd.Index
) -> pd.DataFrame:
    """Build `RiskNeutralTDST.residuals_`, which compares each quote with its `fitted` value."""
    instruments = problem.instruments
    residuals = problem.residuals(fitted)
    in_spread, in_price = _in_both_units(problem, source, fitted)
    verdicts = np.where(residuals > 0, "cheap", "rich")
    band = band_of(residuals[problem.weights > 0])
    columns = {
        "rating": pd.Index(instruments.scale.ratings)[instruments.ratings],
        "maturity": instruments.maturities,
        "quote": problem.quotes,
        "fitted": fitted,
        "residual": residuals,
        "verdict": verdicts,
        "residual_bp": BASIS_POINTS * in_spread,
        "residual_price": in_price,
        "signal": np.where(abs(residuals) > band, verdicts, "fair"),
    }
    return pd.DataFrame(columns, index)


def band_of(residuals: FloatArray) -> float:
    """Return the residuals' standard deviation, measured so that wild quotes do not widen it."""
    deviation = median_abs_deviation(residuals, center=_zero, scale="normal")
    return max(float(deviation), _NARROWEST_BAND)


def _zero(values: FloatArray, axis: int | None = None) -> FloatArray:
    return np.zeros(())


def _in_both_units(
    problem: Calibration, source: Source, fitted: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the quoted less the fitted spread, and the quoted less the fitted price per 100."""
    instruments = problem.instruments
    difference = problem.quotes - fitted

    def prices(source: Source, coupon: float) -> FloatArray:
        bonds = replace(instruments, coupons=instruments.coupons + coupon)
        return source.quotes("price", bonds, problem.frequency)

    if problem.kind == "price":
        terms = source.terms
        nudged = replace(source, rate=pd.Series(terms.rates + _NUDGE, terms.tenors))
        durations = np.log(fitted / prices(nudged, 0.0)) / _NUDGE
        return np.log(fitted / problem.quotes) / durations, difference
    annuities = (prices(source, _NUDGE) - prices(source, 0.0)) / _NUDGE
    return difference, -difference * annuities
