"""Spreads, prices and volatilities by rating and maturity."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skctm._utils import (
    ByLabel,
    FloatArray,
    MatrixLike,
    Model,
    Numbers,
    ScenarioLike,
    check_choice,
    check_count,
    listing,
    warn,
)
from skctm.market._cash_flows import each_rating_once, value_of
from skctm.market._contracts import (
    FACE_VALUE,
    RateLike,
    check_coupons,
    check_maturities,
    schedule,
    volatilities,
)
from skctm.market._source import IssuerLike, Source
from skctm.matrix import refuse_cells

_SPREAD_KINDS = ("par", "zero")


def spread_curve(
    G: MatrixLike | Model,
    maturities: Numbers,
    *,
    recovery: float | None = None,
    rate: RateLike | None = None,
    kind: str = "par",
    kappa: float | None = None,
    sigma: float | None = None,
    x0: float | None = None,
    X: IssuerLike | None = None,
    scenario: ScenarioLike | None = None,
) -> pd.DataFrame:
    """Give each rating's credit spread at each maturity, as decimals.

    If `G` is a `RiskNeutralTDST`, the arguments that are left out take that model's values.

    Parameters
    ----------
    G : array-like, DataFrame or fitted model
        A generator with default last, or any model.
    maturities : float or array-like
        Years from today.
    recovery : float, default=0.4
        The share of face value recovered at default.
    rate : float, dict or Series, default=0.0
        The continuously compounded risk-free rate: flat, or zero rates by maturity, which are
        interpolated linearly and are flat beyond the ends.
    kind : {"par", "zero"}, default="par"
        The premium of a default swap, paid quarterly and accrued up to default; or
        -(1 - recovery) ln(survival) / maturity.
    kappa, sigma, x0 : float, default=0.1, 0.0, 1.0
        The speed, volatility and present value of a CIR process with mean 1 that multiplies all
        rates (Martin 2021, equation 9). Scaling needs `G` to give one constant generator.
    X, scenario : optional
        One issuer's covariates and a scenario, as in a model's `transition_matrix`.

    Returns
    -------
    DataFrame
        Rating × maturity.

    Examples
    --------
    >>> spread_curve([[-0.02, 0.02], [0, 0]], [1, 5]).round(6)
    maturity      1      5
    rating
    0         0.012  0.012
    """
    check_choice("kind", kind, _SPREAD_KINDS)
    years = check_maturities(maturities)
    source = Source.of(
        G, years.max(), X, scenario, recovery=recovery, rate=rate, kappa=kappa, sigma=sigma, x0=x0
    )
    spreads = source.table(kind, years)
    return _label(spreads, source, maturities)


def bond_price(
    G: MatrixLike | Model,
    maturities: Numbers,
    coupon: ByLabel,
    *,
    frequency: int = 2,
    recovery: float | None = None,
    rate: RateLike | None = None,
    kappa: float | None = None,
    sigma: float | None = None,
    x0: float | None = None,
    X: IssuerLike | None = None,
    scenario: ScenarioLike | None = None,
) -> pd.DataFrame:
    """Give the clean price, per 100, of each rating's bond at each maturity.

    At default the holder gets `recovery` times the face value, and no accrued interest.

    Parameters
    ----------
    G : array-like, DataFrame or fitted model
        A generator with default last, or any model.
    maturities : float or array-like
        Years from today.
    coupon : float, array-like, dict or Series
        The yearly coupon as a decimal: one for all, or one for each maturity. Labelled by rating,
        it steps up and down: each payment follows the rating on its day.
    frequency : int, default=2
        The payments per year, counted back from maturity.
    recovery, rate, kappa, sigma, x0, X, scenario
        As in `spread_curve`.

    Returns
    -------
    DataFrame
        Rating × maturity.

    Examples
    --------
    >>> bond_price([[-0.02, 0.02], [0, 0]], 5, 0.05, rate=0.03).round(2)
    maturity       5
    rating
    0         103.26
    """
    years = check_maturities(maturities)
    source = Source.of(
        G, years.max(), X, scenario, recovery=recovery, rate=rate, kappa=kappa, sigma=sigma, x0=x0
    )
    frequency = check_count("frequency", frequency)
    if _is_by_rating(coupon, source, years):
        return _label(
            _stepping_prices(source, years, pd.Series(coupon), frequency), source, maturities
        )
    coupons = check_coupons(_by_maturity(coupon, maturities, years))
    if len(coupons) not in (1, len(years)):
        raise ValueError("coupon must be one number, or one for each maturity.")
    prices = source.table("price", years, coupons, frequency)
    return _label(prices, source, maturities)


def spread_volatility(
    G: MatrixLike | Model,
    maturities: Numbers,
    *,
    recovery: float | None = None,
    rate: RateLike | None = None,
    kind: str = "par",
    kappa: float | None = None,
    sigma: float | None = None,
    x0: float | None = None,
) -> pd.DataFrame:
    """Give the yearly volatility of each log spread (Martin 2021, equation 13).

    It adds the variance from rating moves to that of the CIR process, both at the process's mean.
    The jump to default is left out: a defaulted issuer has no spread, and measured volatilities
    are those of survivors.

    Parameters
    ----------
    G : array-like, DataFrame or fitted model
        A generator with default last, or a model that has one.
    maturities : float or array-like
        Years from today.
    recovery, rate, kind, kappa, sigma, x0
        As in `spread_curve`.

    Returns
    -------
    DataFrame
        Rating × maturity.

    Examples
    --------
    >>> spread_volatility([[-0.02, 0.02], [0, 0]], 5, sigma=0.3)
    maturity    5
    rating
    0         0.3
    """
    check_choice("kind", kind, _SPREAD_KINDS)
    source = Source.of(G, recovery=recovery, rate=rate, kappa=kappa, sigma=sigma, x0=x0)
    generator = source.one_generator("Equation 13")
    years = check_maturities(maturities)
    spreads = source.table(kind, years)
    require_spreads(_label(spreads, source, maturities))
    return _label(volatilities(generator, spreads, source.sigma), source, maturities)


def require_spreads(spreads: pd.DataFrame) -> None:
    """Refuse a spread of 0, which has no logarithm."""
    cause = "is 0, so its log has no volatility. Use a generator in which every rating can default"
    refuse_cells(spreads, spreads.to_numpy() <= 0, "The spread", cause)


def _is_by_rating(coupon: ByLabel, source: Source, years: FloatArray) -> bool:
    """Say whether coupons are labelled by rating. Refuse labels that may be maturities as well."""
    if not isinstance(coupon, Mapping | pd.Series):
        return False
    labels = pd.Series(coupon).index
    if labels.dtype.kind not in "iuf":
        return bool(labels.astype(str).isin(source.ratings.astype(str)).any())
    are_ratings = set(labels) - {source.default} == set(source.ratings)
    could_be_others = len(labels) in (1, len(years)) or set(labels).issuperset(years)
    if are_ratings and could_be_others and len(labels) > 1 and labels[0] != 0:
        warn(
            "coupon's labels are the ratings, but may be maturities or rows too, and are not read "
            "as ratings. For a coupon by rating, write them as text."
        )
    return are_ratings and not could_be_others


def _stepping_prices(
    source: Source, years: FloatArray, coupon: pd.Series, frequency: int
) -> FloatArray:
    """Return the clean prices, as rating × maturity, of bonds whose coupon follows the rating."""
    rates = np.zeros(len(source.columns))
    rates[each_rating_once(coupon.index, source, "coupon")] = check_coupons(coupon)
    rates[-1] = 0.0  # default ends the coupons
    prices = source.table("price", years, 0.0, frequency)
    for column, maturity in enumerate(years):
        payments = list(schedule(np.array([maturity]), frequency))
        dates = np.concatenate([payment.dates for payment in payments])
        coupons = value_of(source, dates, np.tile(rates / frequency, (len(dates), 1)))
        accrued = rates[:-1] * (1 / frequency - payments[-1].years_covered)
        prices[:, column] += FACE_VALUE * (coupons - accrued)
    return prices


def _by_maturity(coupon: ByLabel, maturities: Numbers, years: FloatArray) -> Numbers:
    """Put coupons that are labelled by maturity in the order of `years`.

    Unlabelled coupons, and those whose labels look like a table's row numbers, keep their order.
    """
    if not isinstance(coupon, Mapping | pd.Series):
        return coupon
    coupons = pd.Series(coupon)
    labels = coupons.index
    is_one_table = isinstance(maturities, pd.Series) and labels.equals(maturities.index)
    are_row_numbers = labels.equals(pd.RangeIndex(len(years)))
    if is_one_table or are_row_numbers:
        return coupons
    if labels.is_unique and set(labels).issuperset(years):
        return coupons.loc[years]
    # A filtered table keeps its row numbers, in order.
    could_be_rows = isinstance(coupon, pd.Series) and labels.dtype.kind in "iu"
    if could_be_rows and labels.is_monotonic_increasing:
        return coupons
    raise ValueError(
        f"coupon is labelled {listing(labels)}. Label it by the maturities or by the ratings."
    )


def _label(values: FloatArray, source: Source, maturities: Numbers) -> pd.DataFrame:
    """Label a rating × maturity array, with the maturities as the user wrote them."""
    columns = pd.Index(np.atleast_1d(maturities), name="maturity")
    return pd.DataFrame(values, index=source.ratings, columns=columns)
