"""The value of a default swap, a zero spread or a bond, given the default probabilities.

In the formulas, Q(t) is the probability of default by t, D(t) the discount factor, R the recovery
and T the maturity. F(t) = ∫ D dQ, up to t, is the value of 1 paid at default.

A *curve* is one rating's Q, or its -ln(1 - Q), at the *nodes*, which are the times of a `Timeline`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, Numbers, check_amounts
from skctm.market._timeline import Timeline

RateLike: TypeAlias = float | Mapping[Any, float] | pd.Series  # flat, or zero rates by maturity

FACE_VALUE = 100
_PREMIUMS_A_YEAR = 4
_INSTANT = 1e-9  # years: a shorter time is rounding
_LONGEST = 200.0  # years: a longer maturity is taken to be days or a date
_HIGHEST_DECIMAL = 0.5  # a higher coupon or interest rate is taken to be in percent


def check_maturities(values: Numbers, name: str = "maturities") -> FloatArray:
    """Check that maturities are plausible numbers of years, and return them as an array."""
    years = check_amounts(name, values, positive=True)
    if not len(years) or years.min() < _INSTANT or years.max() > _LONGEST:
        raise ValueError(
            f"{name} must hold years from today, up to {_LONGEST:g}, not days or dates."
        )
    return years


def check_coupons(values: Numbers, name: str = "coupon") -> FloatArray:
    """Check that yearly coupon rates are decimals, not percent, and return them as an array."""
    coupons = check_amounts(name, values)
    if coupons.max(initial=0) > _HIGHEST_DECIMAL:
        raise ValueError(
            f"{name} holds {coupons.max():g}, but must be a decimal: 0.05 for 5%. Divide it by 100."
        )
    return coupons


def _is_decimal_rate(rate: object) -> bool:
    return isinstance(rate, Real) and abs(float(rate)) <= _HIGHEST_DECIMAL


@dataclass(frozen=True)
class Terms:
    """The recovery, and continuously compounded zero rates: linear between tenors, flat beyond."""

    recovery: float
    tenors: FloatArray
    rates: FloatArray

    @classmethod
    def read(cls, recovery: object, rate: RateLike) -> "Terms":
        """Check a recovery, and a flat rate or zero rates by maturity, and build the terms."""
        if not (isinstance(recovery, Real) and 0 <= float(recovery) < 1):
            raise ValueError(
                f"recovery must be a fraction in [0, 1), such as 0.4, not {recovery!r}."
            )
        curve = rate if isinstance(rate, Mapping | pd.Series) else {1.0: rate}
        zero_rates = [zero_rate for _, zero_rate in curve.items()]
        if not zero_rates or not all(map(_is_decimal_rate, zero_rates)):
            raise ValueError(
                "rate must be a decimal (0.045 for 4.5%), or a Series or dict of such zero rates "
                f"by maturity in years, not {rate!r:.80}."
            )
        maturities = check_amounts("The maturities of rate", list(curve.keys()))
        tenors, order = np.unique(maturities, return_index=True)
        if len(tenors) < len(zero_rates):
            raise ValueError("rate gives one maturity twice. Keep one zero rate for each.")
        return cls(float(recovery), tenors, np.array(zero_rates, dtype=float)[order])

    @property
    def kinks(self) -> FloatArray:
        """The times at which the forward rate jumps."""
        is_flat = len(self.tenors) == 1
        return np.empty(0) if is_flat else self.tenors

    def discount(self, times: FloatArray) -> FloatArray:
        """Today's value of 1 paid at each time."""
        return np.asarray(np.exp(-self._zero_rates(times) * times))

    def paid_at_default(self, timeline: Timeline) -> FloatArray:
        """Return the matrix that turns Q at the nodes into F at the nodes.

        Integration by parts gives F = DQ + ∫ forward rate · DQ dt.
        """
        nodes = timeline.nodes
        by_parts = np.eye(len(nodes)) + timeline.integral * self._forward_rates(nodes)
        return np.asarray(by_parts * self.discount(nodes))

    def _zero_rates(self, times: FloatArray) -> FloatArray:
        return np.asarray(np.interp(times, self.tenors, self.rates))

    def _forward_rates(self, times: FloatArray) -> FloatArray:
        """Return the instantaneous forward rates r(t) + t r′(t), where r is the zero rate."""
        between_tenors = np.diff(self.rates) / np.diff(self.tenors)
        derivatives = np.pad(between_tenors, 1)  # the curve is flat beyond its ends
        segment = np.searchsorted(self.tenors, times)
        return np.asarray(self._zero_rates(times) + times * derivatives[segment])


class Leg(NamedTuple):
    """For each contract, an amount that is linear in a curve: constant + weights · curve."""

    constants: FloatArray
    weights: FloatArray
    """Contract × node."""

    def take(self, contracts: IntArray) -> "Leg":
        """Select the contracts at these positions, which may repeat."""
        return Leg(self.constants[contracts], self.weights[contracts])

    def amounts(self, curves: FloatArray) -> FloatArray:
        """Return the amounts as rating × contract, given curves as rating × node."""
        return self.constants + self.changes(curves)

    def changes(self, curve_changes: FloatArray) -> FloatArray:
        """Return the changes in the amounts, as … × contract, given the curves' as … × node."""
        return curve_changes @ self.weights.T


@dataclass(frozen=True)
class Contracts:
    """Contracts whose values are each the `numerator` leg divided by the `denominator` leg.

    The legs take the default probability Q as their curve or, if `hazards` is True, -ln(1 - Q).
    """

    numerator: Leg
    denominator: Leg
    hazards: bool = False

    def values(self, curves: FloatArray) -> FloatArray:
        """Return the values as rating × contract, given curves as rating × node."""
        return self.numerator.amounts(curves) / self.denominator.amounts(curves)

    def derivatives(self, curves: FloatArray, curve_derivatives: FloatArray) -> FloatArray:
        """The derivatives of `values`, by the quotient rule, as direction × rating × contract."""
        denominators = self.denominator.amounts(curves)
        values = self.numerator.amounts(curves) / denominators
        of_numerators = self.numerator.changes(curve_derivatives)
        of_denominators = self.denominator.changes(curve_derivatives)
        return (of_numerators - values * of_denominators) / denominators

    def own_values(self, curves: FloatArray, ratings: IntArray) -> FloatArray:
        """Value contract i for the rating `ratings[i]` alone, with derivatives.

        `curves` is (value, then derivatives) × rating × node, and the result is (value, then
        derivatives) × contract.
        """
        numerators, denominators = np.empty((2, len(curves), len(ratings)))
        for rating in np.unique(ratings):
            rows = ratings == rating
            numerators[:, rows] = curves[:, rating] @ self.numerator.weights[rows].T
            denominators[:, rows] = curves[:, rating] @ self.denominator.weights[rows].T
        numerators[0] += self.numerator.constants
        denominators[0] += self.denominator.constants
        values = numerators[0] / denominators[0]
        derivatives = (numerators[1:] - values * denominators[1:]) / denominators[0]
        return np.vstack([values, derivatives])


def make_contracts(
    kind: str,
    timeline: Timeline,
    terms: Terms,
    maturities: FloatArray,
    coupons: float | FloatArray = 0.0,
    frequency: int = 2,
    recoveries: FloatArray | None = None,
) -> Contracts:
    """Build a contract for each maturity, valued as a "par" or "zero" spread or a clean "price".

    Prices are per 100. Only they use `coupons` (yearly decimals) and `frequency` (coupons a year).
    `recoveries` gives each contract its own.
    """
    recovery = np.full((len(maturities), 1), terms.recovery)
    if recoveries is not None:
        recovery[:, 0] = recoveries
    if kind == "price":
        return _bond_prices(timeline, terms, maturities, coupons, frequency, recovery)
    # A spread is in proportion to the loss, 1 - R.
    whole = (
        _zero_spreads(timeline, maturities)
        if kind == "zero"
        else _par_spreads(timeline, terms, maturities)
    )
    loss = whole.numerator._replace(weights=(1 - recovery) * whole.numerator.weights)
    return replace(whole, numerator=loss)


def _zero_spreads(timeline: Timeline, maturities: FloatArray) -> Contracts:
    """Build contracts whose values are the zero spreads without recovery: -ln(1 - Q(T)) / T."""
    years, which = np.unique(maturities, return_inverse=True)
    at_maturity = timeline.at(years)
    loss = Leg(np.zeros(len(years)), at_maturity)
    time = Leg(years, np.zeros_like(at_maturity))
    return Contracts(loss.take(which), time.take(which), hazards=True)


def _par_spreads(timeline: Timeline, terms: Terms, maturities: FloatArray) -> Contracts:
    """Build default swaps valued as par spreads: the protection divided by the premium leg.

    Without recovery, the protection is F(T). The premium leg is the value of 1 a year: Σ δ D(t) (1
    - Q(t)), over payments at t that cover δ years, plus the premium accrued at default. Summed by
    parts, the latter is Σ δ F(t) - ∫F dt.
    """
    years, which = np.unique(maturities, return_inverse=True)
    at_maturity = timeline.at(years)
    at_default = terms.paid_at_default(timeline)

    annuity = np.zeros(len(years))
    lost_premiums = np.zeros_like(at_maturity)  # weights on Q
    accrued = -at_maturity @ timeline.integral  # weights on F
    for is_due, dates, years_covered in schedule(years, _PREMIUMS_A_YEAR):
        at_dates = timeline.at(dates)
        present_values = years_covered * terms.discount(dates)
        annuity[is_due] += present_values
        lost_premiums[is_due] += present_values[:, None] * at_dates
        accrued[is_due] += years_covered[:, None] * at_dates

    protection = Leg(np.zeros(len(years)), at_maturity @ at_default)
    premium = Leg(annuity, accrued @ at_default - lost_premiums)
    return Contracts(protection.take(which), premium.take(which))


def _bond_prices(
    timeline: Timeline,
    terms: Terms,
    maturities: FloatArray,
    coupons: float | FloatArray,
    frequency: int,
    recovery: FloatArray,
) -> Contracts:
    """Build fixed-coupon bonds valued as clean prices per 100.

    Per 1 of face value, the price is D(T) (1 - Q(T)) + R F(T) + Σ payment · D(t) (1 - Q(t)), less
    the accrued interest.
    """
    years, which = np.unique(maturities, return_inverse=True)
    at_maturity = timeline.at(years)
    at_default = terms.paid_at_default(timeline)

    # These are for a coupon of 1 a year.
    annuity = np.zeros(len(years))
    lost_coupons = np.zeros_like(at_maturity)
    for is_due, dates, years_covered in schedule(years, frequency):
        present_values = terms.discount(dates) / frequency
        accrued_interest = 1 / frequency - years_covered
        annuity[is_due] += present_values - accrued_interest
        lost_coupons[is_due] += present_values[:, None] * timeline.at(dates)

    principal = terms.discount(years)
    recovered = recovery * (at_maturity @ at_default)[which]
    principal_at_risk = recovered - (principal[:, None] * at_maturity)[which]
    coupon_rates = coupons * np.ones(len(which))
    value_per_unit = Leg(
        constants=principal[which] + coupon_rates * annuity[which],
        weights=principal_at_risk - coupon_rates[:, None] * lost_coupons[which],
    )
    # Dividing by this constant leg turns a value per 1 of face value into a price per 100.
    one_point = Leg(np.full(len(which), 1 / FACE_VALUE), np.zeros_like(value_per_unit.weights))
    return Contracts(value_per_unit, one_point)


class _Payment(NamedTuple):
    """One payment of each contract that is due one, at a given number of periods before maturity.

    `is_due` is a mask of the contracts. `dates` (years from today) and `years_covered` have an
    entry for each contract that it marks.
    """

    is_due: BoolArray
    dates: FloatArray
    years_covered: FloatArray


def schedule(maturities: FloatArray, frequency: int) -> Iterator[_Payment]:
    """Yield the payments from maturity backwards. The earliest covers only the time from today."""
    most_payments = int(np.ceil(maturities.max() * frequency))
    for periods_back in range(most_payments):
        dates = maturities - periods_back / frequency
        is_due = dates > _INSTANT * periods_back
        if is_due.any():
            years_covered = np.minimum(dates[is_due], 1 / frequency)
            yield _Payment(is_due, dates[is_due], years_covered)


def volatilities(generator: FloatArray, spreads: FloatArray, sigma: float) -> FloatArray:
    """Return the yearly volatility of each log spread, as rating × maturity.

    By Martin's equation 13, rating i's is √(Σ_j G_ij (ln s_j - ln s_i)² + σ²), where s are the
    `spreads` (rating × maturity). Moves to default are left out.
    """
    rates = generator[:-1, :-1]
    jump_variances = np.einsum("ij,ijt->it", rates, _log_jumps(spreads) ** 2)
    return np.asarray(np.sqrt(jump_variances.clip(0.0) + sigma**2))


def volatility_derivatives(
    generator: FloatArray,
    spreads: FloatArray,
    sigma: float,
    directions: FloatArray,
    spread_derivatives: FloatArray,
) -> FloatArray:
    """Return the derivatives of `volatilities` at a fixed σ, as direction × rating × maturity.

    `directions` holds the generator's derivatives, as direction × from × to, and
    `spread_derivatives` holds those of the spreads, in the shape of the result.
    """
    jumps = _log_jumps(spreads)
    log_derivatives = spread_derivatives / spreads
    weighted_jumps = generator[:-1, :-1, None] * jumps
    # Half the variance changes through the rates, and through the spread at each end of a jump.
    through_rates = np.einsum("pij,ijt->pit", directions[:, :-1, :-1], jumps**2) / 2
    through_targets = np.einsum("ijt,pjt->pit", weighted_jumps, log_derivatives)
    through_origins = weighted_jumps.sum(axis=1) * log_derivatives
    of_half_variance = through_rates + (through_targets - through_origins)
    return np.asarray(of_half_variance / volatilities(generator, spreads, sigma).clip(TINY))


def _log_jumps(spreads: FloatArray) -> FloatArray:
    """The jumps ln s_j - ln s_i, as i × j × maturity."""
    log_spreads = np.log(spreads)
    return np.asarray(log_spreads - log_spreads[:, None])
