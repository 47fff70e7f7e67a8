"""What a risk-neutral fit minimises, with exact derivatives.

The parameters are those of a `TDSTFamily`, then ln σ and ln x0. A *stack* holds a value, and then
its derivative along each parameter.

σ and x0 are the volatility and present value of the CIR process that multiplies all rates. The
*knots* are the ratings whose log rates are parameters, and the *clock* is TDST's time change, with
parameters β and γ. *History* is Martin's fit to S&P's ratings: see `historical_start`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skctm._fitting import Evaluation, TDSTFamily
from skctm._utils import BoolArray, FloatArray, IntArray, Numbers
from skctm.datasets import martin_model
from skctm.market._contracts import (
    FACE_VALUE,
    Contracts,
    Terms,
    make_contracts,
    volatilities,
    volatility_derivatives,
)
from skctm.market._modes import Modes, default_stack, generator_stack
from skctm.market._prior import Prior
from skctm.market._quotes import Instruments
from skctm.market._timeline import Timeline
from skctm.matrix import eigenbasis, log_scaling

VOLATILITY_TENORS = np.array([1.0, 3.0, 5.0, 10.0])
# A residual larger than this adds to the loss roughly by its size, not by its square.
_ROBUST_SCALE = 0.15
# No quote is taken to be more exact than this, in logs.
_LEAST_NOISE = 1e-3
# A bond's spread is compared in logs above about this, and linearly below it, where it may be 0.
_SMALL_SPREAD = 1e-3
_FLOOR = 1e-12  # gives a value or a survival probability of 0 a logarithm
# The search uses eigenvectors, which keep half their digits up to this range of `log_scaling`.
_WIDEST_SCALING = 16.0
# How far a knot's log rate may lie from the historical shape, without a quote and with one.
_UNQUOTED_LOOSENESS = 0.15
_QUOTED_LOOSENESS = 0.5

# The search has one timeline for all its steps: it allows for exit rates of this size, and has
# this many Gauss points in each stretch.
_FASTEST_RATE = 4.0
_ORDER = 7

_MOST_LETTER_RATINGS = 11  # a scale with more ratings starts from Martin's fit to notches
_FIRST_JUMP_RATE = 0.005  # straight to default, as in a spread of 30 basis points
_FIRST_SIGMA_SHARE = 0.75  # of the target volatility, leaving the rest to moves between ratings

# Limits far beyond any market's.
_RATE_LIMITS = (1e-4, 50.0)
_BETA_LIMITS = (1e-4, 1e3)
_ONE_LESS_GAMMA_LIMITS = (1e-3, 20.0)
_SIGMA_LIMITS = (1e-3, 3.0)
_X0_LIMITS = (1e-2, 100.0)

_LOG_SIGMA = -2  # its position among the parameters


class Parameters(NamedTuple):
    """The search's parameters by name."""

    tdst: FloatArray
    sigma: float
    x0: float

    @classmethod
    def of(cls, parameters: FloatArray) -> Self:
        """Split the search's vector into TDST's parameters, σ and x0, undoing the last two logs."""
        sigma, x0 = np.exp(parameters[_LOG_SIGMA:]).tolist()
        return cls(parameters[:_LOG_SIGMA], sigma, x0)


class _Misses(NamedTuple):
    """One weighted sum of squares in the objective."""

    misses: FloatArray
    """What is wanted, less what the model gives."""
    derivatives: FloatArray
    """The derivatives of what the model gives, as parameter × miss."""
    weights: FloatArray

    @property
    def sum_of_squares(self) -> float:
        return float(self.weights @ self.misses**2)


class _Shape(NamedTuple):
    """The penalty on departures of the parameters from their historical values, `history`.

    Each row of `contrasts` combines the parameters' departures into one miss, whose square is
    multiplied by the matching entry of `weights`.
    """

    history: FloatArray
    contrasts: FloatArray
    weights: FloatArray

    def misses(self, parameters: FloatArray) -> _Misses:
        departures = self.contrasts @ (self.history - parameters)
        return _Misses(departures, self.contrasts.T, self.weights)


@dataclass(frozen=True)
class Calibration:
    """The quotes and settings of one fit, and the objective that they define.

    `weights` has an entry for each quote, and sums to 1. `kind` is "par", "zero" or "price".
    """

    family: TDSTFamily
    instruments: Instruments
    quotes: FloatArray
    weights: FloatArray
    kind: str
    terms: Terms
    frequency: int
    kappa: float
    target_volatility: float
    volatility_weight: float
    prior: Prior | None = None

    @cached_property
    def n_quotes(self) -> float:
        """The effective number of quotes, 1 / Σ weight²: their count, if weights are equal."""
        return float(1 / (self.weights @ self.weights))

    @cached_property
    def extrapolated(self) -> BoolArray:
        """A mask of the ratings above the best quoted rating or below the worst."""
        ratings = np.arange(self.family.states.n_ratings)
        quoted = self._quoted_ratings
        return np.asarray((ratings < quoted.min()) | (ratings > quoted.max()))

    def bounds(self, fit_x0: bool) -> tuple[FloatArray, FloatArray]:
        """The lowest and the highest value of each parameter."""
        n_rates = self.family.basis.shape[2]
        rates = [_RATE_LIMITS] * n_rates
        clock = [_BETA_LIMITS, _ONE_LESS_GAMMA_LIMITS][: self.family.n_clock]
        x0 = _X0_LIMITS if fit_x0 else (1.0, 1.0)
        lower, upper = np.log([*rates, *clock, _SIGMA_LIMITS, x0]).T
        return lower, upper

    def historical_start(self) -> FloatArray:
        """Return the parameters nearest to Martin's fit to S&P's corporate ratings.

        His rates are interpolated to this scale. σ is a share of the target volatility, and x0 is
        1.
        """
        n_ratings = len(self.family.scale.ratings)
        history = martin_model("letter" if n_ratings <= _MOST_LETTER_RATINGS else "notch18")
        log_upgrades = _stretched(np.log(history.upgrade_rates_), n_ratings)
        log_downgrades = _stretched(np.log(history.downgrade_rates_), n_ratings)
        log_jumps = np.full(n_ratings, np.log(_FIRST_JUMP_RATE))
        log_rates = np.concatenate([log_upgrades, log_downgrades, log_jumps])
        basis = self.family.basis.reshape(len(log_rates), -1)
        at_knots = np.linalg.lstsq(basis, log_rates)[0]

        clock = np.log([history.beta_, 1 - history.gamma_])[: self.family.n_clock]
        sigma = _FIRST_SIGMA_SHARE * self.target_volatility
        x0 = 1.0
        return np.concatenate([at_knots, clock, np.log([sigma, x0])])

    def residuals(self, fitted: FloatArray) -> FloatArray:
        """The log of each quoted spread over the fitted one."""
        quoted_logs, _ = self._in_logs(self.quotes)
        fitted_logs, _ = self._in_logs(fitted)
        return quoted_logs - fitted_logs

    def misfit(self, parameters: FloatArray) -> float:
        """Return -2 × the log-likelihood, up to a constant, without the volatility penalty.

        The other penalties are included. The search treats a rise in this as a chi-squared.
        """
        unpenalised = replace(self, volatility_weight=0.0)
        return -2 * self.n_quotes * unpenalised.evaluate(parameters).value

    def evaluate(self, parameters: FloatArray) -> Evaluation:
        """Return the objective to maximise, -(ln(mean robust loss) + penalties) / 2.

        The result also holds its gradient, and the Gauss-Newton approximation to minus its Hessian.

        Taking the log treats the quotes' noise as unknown. So exact quotes are matched exactly,
        and the penalty has more say the noisier they are.
        """
        tdst, sigma, x0 = Parameters.of(parameters)
        unpacked = self.family.unpack(tdst)
        inner, directions = self.family.before_time_change(unpacked)
        right, left, cores, _ = eigenbasis(inner, unpacked.beta, unpacked.gamma, directions)
        cores[-1] *= unpacked.gamma - 1  # the parameter is ln(1 - γ)
        modes = Modes(right, left, cores[: 1 + len(tdst)])  # without a β or γ that is fixed
        defaults = default_stack(modes, self._timeline.nodes, self.kappa, sigma, x0)

        loss, of_quotes = self._quote_misses(defaults)
        penalties = [self._excess_scaling(inner, len(parameters))]
        if self.prior is not None:
            misses, derivatives, precisions = self.prior.misses(generator_stack(modes))
            penalties.append(_Misses(misses, derivatives, precisions / self.n_quotes))
        elif self._shape is not None:
            penalties.append(self._shape.misses(parameters))
        if self.volatility_weight:
            penalties.append(self._volatility_misses(generator_stack(modes), defaults, sigma))
        value = -np.log(loss) / 2 - sum(penalty.sum_of_squares for penalty in penalties) / 2

        parts = [of_quotes, *penalties]
        misses = np.concatenate([part.misses for part in parts])
        derivatives = np.concatenate([part.derivatives for part in parts], axis=1)
        weights = np.concatenate([part.weights for part in parts])
        gradient = derivatives @ (weights * misses)
        information = (derivatives * weights) @ derivatives.T  # Gauss-Newton's
        return Evaluation(float(value), gradient, information)

    def _quote_misses(self, defaults: FloatArray) -> tuple[float, _Misses]:
        """Return the quotes' mean robust loss, and their residuals as `_Misses`.

        `defaults` is the stack of default probabilities by rating and node. The residuals' weights
        are those that give the gradient of the loss's logarithm.

        The loss of a residual r is 2r² / (1 + √(1 + (r / scale)²)).
        """
        curves = _hazard_stack(defaults) if self._contracts.hazards else defaults
        stack = self._contracts.own_values(curves, self.instruments.ratings)
        fitted = stack[0]
        residuals = self.residuals(fitted)
        _, log_per_value = self._in_logs(fitted)
        derivatives = stack[1:] * log_per_value

        damping = np.hypot(1, residuals / _ROBUST_SCALE)
        losses = 2 * residuals**2 / (1 + damping)
        mean_loss = float(self.weights @ losses) + _LEAST_NOISE**2
        return mean_loss, _Misses(residuals, derivatives, self.weights / damping / mean_loss)

    def _in_logs(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log of the spread that each quote implies, and its derivative by the quote.

        For prices, arcsinh(spread / `_SMALL_SPREAD`) replaces the log, as a spread may be 0 or
        less.
        """
        values = values.clip(_FLOOR)
        if self.kind != "price":
            return np.log(values), 1 / values
        # A price implies the spread ln(riskless price / price) / maturity.
        riskless_prices = FACE_VALUE * self._contracts.numerator.constants
        unit = _SMALL_SPREAD * self.instruments.maturities
        spreads = np.log(riskless_prices / values) / unit
        derivatives = -1 / (values * unit * np.hypot(1, spreads))
        return np.arcsinh(spreads), derivatives

    def _excess_scaling(self, inner: FloatArray, n_parameters: int) -> _Misses:
        """Penalise the amount by which the range of `log_scaling` exceeds `_WIDEST_SCALING`.

        This keeps the search where the eigenvectors are accurate. `inner` is the generator before
        the time change.
        """
        scaling = log_scaling(inner)
        excess = np.ptp(scaling) - _WIDEST_SCALING
        misses = np.zeros(1)
        derivatives = np.zeros((n_parameters, 1))
        if excess > 0:
            # Each step of the scaling is half the log of an upgrade over the opposite downgrade.
            upgrades, downgrades, _ = self.family.basis
            of_scaling = np.cumsum(upgrades[1:] - downgrades[:-1], axis=0) / 2
            of_scaling = np.pad(of_scaling, ((1, 0), (0, 0)))  # the best rating's is fixed
            of_excess = of_scaling[scaling.argmax()] - of_scaling[scaling.argmin()]
            misses[0] = -excess
            derivatives[: len(of_excess), 0] = of_excess
        return _Misses(misses, derivatives, np.ones(1))

    def _volatility_misses(
        self, generators: FloatArray, defaults: FloatArray, sigma: float
    ) -> _Misses:
        """Return ln(target / fitted) for the spread volatility of each rating and tenor.

        `generators` and `defaults` are the stacks of the generator and of the default
        probabilities.
        """
        spreads = self._benchmarks.values(defaults[0]).clip(_FLOOR)
        spread_derivatives = self._benchmarks.derivatives(defaults[0], defaults[1:])
        fitted = volatilities(generators[0], spreads, sigma)
        derivatives = volatility_derivatives(
            generators[0], spreads, sigma, generators[1:], spread_derivatives
        )
        derivatives[_LOG_SIGMA] += sigma**2 / fitted  # σ² is also a term of the variance
        return _Misses(
            misses=np.log(self.target_volatility / fitted.ravel()),
            derivatives=(derivatives / fitted).reshape(len(derivatives), -1),
            weights=np.full(fitted.size, self.volatility_weight / fitted.size),
        )

    @cached_property
    def _shape(self) -> _Shape | None:
        """The penalty that pulls toward history, or None where the quotes need no such help.

        It is None if some quoted rating depends on each knot, and the best and worst ratings are
        quoted.
        """
        is_unquoted = np.asarray(~self.family.basis[:, self._quoted_ratings].any(axis=(0, 1)))
        if not is_unquoted.any() and not self.extrapolated.any():
            return None
        history = self.historical_start()
        n_rates = len(is_unquoted)
        n_clock = self.family.n_clock
        rate_precisions = 1 / np.where(is_unquoted, _UNQUOTED_LOOSENESS, _QUOTED_LOOSENESS) ** 2
        clock_precisions = np.full(n_clock, _QUOTED_LOOSENESS**-2)
        precisions = np.append(rate_precisions, clock_precisions)

        contrasts = np.eye(n_rates + n_clock, len(history))
        # The quotes set the rates' common level, so their weighted mean departure is taken out.
        contrasts[:n_rates, :n_rates] -= rate_precisions / rate_precisions.sum()
        return _Shape(history, contrasts, precisions / self.n_quotes)

    @cached_property
    def _quoted_ratings(self) -> IntArray:
        return np.unique(self.instruments.ratings[self.weights > 0])

    @cached_property
    def _timeline(self) -> Timeline:
        maturities = np.append(self.instruments.maturities, VOLATILITY_TENORS)
        return Timeline.covering(maturities, _FASTEST_RATE, self.terms.kinks, _ORDER)

    @cached_property
    def _contracts(self) -> Contracts:
        """The contract behind each quote."""
        return make_contracts(
            self.kind,
            self._timeline,
            self.terms,
            self.instruments.maturities,
            self.instruments.coupons,
            self.frequency,
            self.instruments.recoveries_or(self.terms.recovery),
        )

    @cached_property
    def _benchmarks(self) -> Contracts:
        """The default swaps whose volatilities are drawn to the target."""
        return make_contracts("par", self._timeline, self.terms, VOLATILITY_TENORS)


def _stretched(by_rating: Numbers, n_ratings: int) -> FloatArray:
    """Interpolate values from one scale to another, with the ends of the two matched."""
    values = np.asarray(by_rating)
    positions = np.linspace(0, 1, len(values))
    return np.asarray(np.interp(np.linspace(0, 1, n_ratings), positions, values))


def _hazard_stack(defaults: FloatArray) -> FloatArray:
    """The stack of -ln(1 - Q), from that of the default probability Q."""
    alive = (1 - defaults[0]).clip(_FLOOR)
    return np.concatenate([-np.log(alive)[None], defaults[1:] / alive])
