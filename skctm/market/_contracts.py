"""The value of a default swap, a zero spread or a bond, given the default probabilities."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, check_amounts
from skctm.market._timeline import Timeline

_LONGEST = 200.0


def check_maturities(values: Any, name: str = "maturities") -> FloatArray:
    """Return maturities in years."""
    years = check_amounts(name, values, positive=True)
    if not len(years) or not 1e-9 <= years.min() <= years.max() <= _LONGEST:
        raise ValueError(
            f"{name} must hold years from today, up to {_LONGEST:g}, not days or dates."
        )
    return years


def check_coupons(values: Any, name: str = "coupon") -> FloatArray:
    """Return yearly coupon rates."""
    coupons = check_amounts(name, values)
    if coupons.max(initial=0) > 0.5:
        raise ValueError(
            f"{name} holds {coupons.max():g}, but must be a decimal: 0.05 for 5%. Divide it by 100."
        )
    return coupons


@dataclass(frozen=True)
class Terms:
    """The recovery, and continuously compounded zero rates: linear between tenors, flat beyond."""

    recovery: float
    tenors: FloatArray
    rates: FloatArray

    @classmethod
    def read(cls, recovery: Any, rate: Any) -> "Terms":
        """Check the arguments."""
        if not (isinstance(recovery, Real) and 0 <= float(recovery) < 1):
            raise ValueError(
                f"recovery must be a fraction in [0, 1), such as 0.4, not {recovery!r}."
            )
        curve = rate if isinstance(rate, Mapping | pd.Series) else {1.0: rate}
        rates = [rate for _, rate in curve.items()]
        if not rates or not all(
            isinstance(rate, Real) and abs(float(rate)) <= 0.5 for rate in rates
        ):
            raise ValueError(
                "rate must be a decimal (0.045 for 4.5%), or a Series or dict of such zero rates "
                f"by maturity in years, not {rate!r:.80}."
            )
        tenors, first = np.unique(
            check_amounts("The maturities of rate", list(curve.keys())), return_index=True
        )
        if len(tenors) < len(rates):
            raise ValueError("rate gives one maturity twice. Keep one zero rate for each.")
        return cls(float(recovery), tenors, np.array(rates, dtype=float)[first])

    @property
    def kinks(self) -> FloatArray:
        """The times at which the forward rate jumps."""
        return self.tenors if len(self.tenors) > 1 else self.tenors[:0]

    def discount(self, times: FloatArray) -> FloatArray:
        """Today's value of 1 paid at each time."""
        return np.asarray(np.exp(-np.interp(times, self.tenors, self.rates) * times))

    def paid_at_default(self, timeline: Timeline) -> FloatArray:
        """The matrix from default probabilities to the value of 1 paid at default, by parts."""
        nodes = timeline.nodes
        slopes = np.pad(np.diff(self.rates) / np.diff(self.tenors), 1)
        forward = np.interp(nodes, self.tenors, self.rates)
        forward += nodes * slopes[np.searchsorted(self.tenors, nodes)]
        return np.asarray((np.eye(len(nodes)) + timeline.integral * forward) * self.discount(nodes))


@dataclass(frozen=True)
class Contracts:
    """Contracts whose values are (a + A·curve) / (b + B·curve), one in each row.

    The curve is the default probability at the nodes or, for `hazards`, minus the log of survival.
    """

    constants: FloatArray
    weights: FloatArray
    hazards: bool = False

    def values(self, curves: FloatArray, slopes: FloatArray | None = None) -> FloatArray:
        """Rating × contract, from curves by rating and node. With `slopes`, their derivatives."""
        top, bottom = self.constants[:, None] + curves @ self.weights.transpose(0, 2, 1)
        if slopes is None:
            return np.asarray(top / bottom)
        return np.asarray(
            (slopes @ self.weights[0].T - top / bottom * (slopes @ self.weights[1].T)) / bottom
        )

    def own_values(self, curves: FloatArray, ratings: Any) -> FloatArray:
        """Each contract's value for its own rating, then its derivatives, from stacked curves."""
        top, bottom = sums = np.empty((2, len(curves), len(ratings)))
        for rating in np.unique(ratings):
            rows = ratings == rating
            sums[:, :, rows] = curves[:, rating] @ self.weights[:, rows].transpose(0, 2, 1)
        sums[:, 0] += self.constants
        value = top[0] / bottom[0]
        return np.vstack([value, (top[1:] - value * bottom[1:]) / bottom[0]])


def make_contracts(
    kind: str,
    timeline: Timeline,
    terms: Terms,
    maturities: FloatArray,
    coupons: Any = 0.0,
    frequency: int = 2,
) -> Contracts:
    """Describe "par" spreads, "zero" spreads or clean "price"s per 100."""
    years, which = np.unique(maturities, return_inverse=True)
    at_end, loss = timeline.at(years), 1 - terms.recovery
    constants, weights = np.zeros((2, len(years))), np.zeros((2, *at_end.shape))
    if kind == "zero":
        weights[0], constants[1] = loss * at_end, years
        return Contracts(constants[:, which], weights[:, which], hazards=True)
    at_default = terms.paid_at_default(timeline)
    if kind == "par":
        # Summed by parts, the premium accrued at default is Σ δ F(t) - ∫F, for F = `at_default`.
        accrued = -at_end @ timeline.integral
        for due, dates, lengths in _schedule(years, 4):
            at_dates, paid = timeline.at(dates), lengths * terms.discount(dates)
            constants[1, due] += paid
            weights[1, due] -= paid[:, None] * at_dates
            accrued[due] += lengths[:, None] * at_dates
        weights[0] = loss * at_end @ at_default
        weights[1] += accrued @ at_default
        return Contracts(constants[:, which], weights[:, which])
    annuity, lost = np.zeros(len(years)), np.zeros_like(at_end)
    for due, dates, lengths in _schedule(years, frequency):
        paid = terms.discount(dates) / frequency
        annuity[due] += paid - (
            1 / frequency - lengths
        )  # the clean price is net of accrued interest
        lost[due] += paid[:, None] * timeline.at(dates)
    principal, coupons = terms.discount(years), coupons * np.ones(len(which))
    at_risk = terms.recovery * at_end @ at_default - principal[:, None] * at_end
    constants, weights = constants[:, which] + 0.01, weights[:, which]
    constants[0] = principal[which] + coupons * annuity[which]
    weights[0] = at_risk[which] - coupons[:, None] * lost[which]
    return Contracts(constants, weights)


def _schedule(
    maturities: FloatArray, frequency: int
) -> Iterator[tuple[Any, FloatArray, FloatArray]]:
    """Payments counted back from maturity: who is due one, when, and the years that it covers."""
    for back in range(int(np.ceil(maturities.max() * frequency))):
        dates = maturities - back / frequency
        if (due := dates > 1e-9 * back).any():
            yield due, dates[due], np.minimum(dates[due], 1 / frequency)


def volatilities(generator: FloatArray, spreads: FloatArray, sigma: float) -> FloatArray:
    """Martin's equation 13 as rating × maturity, over the moves that are not default."""
    logs = np.log(spreads)
    jumps = np.einsum("ij,ijt->it", generator[:-1, :-1], (logs - logs[:, None]) ** 2)
    return np.asarray(np.sqrt(jumps.clip(0.0) + sigma**2))


def volatility_slopes(
    generator: FloatArray,
    spreads: FloatArray,
    sigma: float,
    directions: FloatArray,
    slopes: FloatArray,
) -> FloatArray:
    """How `volatilities` change along directions of the generator, given the spreads' `slopes`."""
    logs, relative = np.log(spreads), slopes / spreads
    gaps = logs - logs[:, None]
    pulls = generator[:-1, :-1, None] * gaps
    changes = np.einsum("pij,ijt->pit", directions[:, :-1, :-1], gaps**2) / 2
    changes += np.einsum("ijt,pjt->pit", pulls, relative) - pulls.sum(axis=1) * relative
    return np.asarray(changes / volatilities(generator, spreads, sigma).clip(1e-300))
