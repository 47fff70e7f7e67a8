"""What a risk-neutral fit minimises, with exact derivatives.

The parameters are those of a `TDSTFamily`, then ln σ and ln x0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skctm._fitting import Evaluation, TDSTFamily
from skctm._utils import BoolArray, FloatArray
from skctm.datasets import martin_model
from skctm.market._contracts import (
    Contracts,
    Terms,
    make_contracts,
    volatilities,
    volatility_slopes,
)
from skctm.market._quotes import Instruments
from skctm.market._timeline import Timeline
from skctm.matrix import cir_log_survival, eigenbasis, log_scaling

VOLATILITY_TENORS = np.array([1.0, 3.0, 5.0, 10.0])
# Residuals beyond this count by their size, not by their square.
_ROBUST_SCALE = 0.15
# No quote is taken to be more exact than this, in logs.
_LEAST_NOISE = 1e-3
# A bond's spread is compared in logs above about this, and plainly below it, where it may be 0.
_SMALL_SPREAD = 1e-3
# The search uses eigenvectors, which keep half their digits up to this log spread of the scaling.
_WIDEST_SCALING = 16.0
_STEP = 1e-30
# How far a knot's log rate may lie from the historical shape, without a quote and with one.
_LOOSENESS = 0.15, 0.5


@dataclass(frozen=True)
class Calibration:
    """Quotes, and the settings of their fit. `weights` sum to 1."""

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

    @cached_property
    def _timeline(self) -> Timeline:
        maturities = np.append(self.instruments.maturities, VOLATILITY_TENORS)
        return Timeline.covering(maturities, 4.0, self.terms.kinks, 7)

    @cached_property
    def _contracts(self) -> Contracts:
        instruments = self.instruments
        return make_contracts(
            self.kind,
            self._timeline,
            self.terms,
            instruments.maturities,
            instruments.coupons,
            self.frequency,
        )

    @cached_property
    def _benchmarks(self) -> Contracts:
        return make_contracts("par", self._timeline, self.terms, VOLATILITY_TENORS)

    def residuals(self, fitted: FloatArray) -> FloatArray:
        """The log of each quoted spread over the fitted one."""
        return self._in_logs(self.quotes)[0] - self._in_logs(fitted)[0]

    def _in_logs(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log of the spread that each value stands for, and its derivative."""
        values = values.clip(1e-12)
        if self.kind != "price":
            return np.log(values), 1 / values
        riskless, unit = (
            100 * self._contracts.constants[0],
            _SMALL_SPREAD * self.instruments.maturities,
        )
        spread = np.log(riskless / values) / unit
        return np.arcsinh(spread), -1 / (values * unit * np.hypot(1, spread))

    def bounds(self, fit_x0: bool) -> tuple[FloatArray, FloatArray]:
        """Limits far beyond any market's."""
        limits = [(1e-4, 50.0)] * self.family.basis.shape[2]
        limits += [(1e-4, 1e3), (1e-3, 20.0)][: self.family.n_clock]
        limits += [(1e-3, 3.0), (1e-2, 100.0) if fit_x0 else (1.0, 1.0)]
        lower, upper = np.log(limits).T
        return lower, upper

    def historical_start(self) -> FloatArray:
        """Martin's fit to S&P's corporate ratings, stretched to this scale."""
        n = len(self.family.scale.ratings)
        model = martin_model("letter" if n <= 11 else "notch18")
        logs = np.zeros((3, n))
        for row, rates in zip(logs, (model.upgrade_rates_, model.downgrade_rates_), strict=False):
            row[:] = np.interp(np.linspace(0, 1, n), np.linspace(0, 1, len(rates)), np.log(rates))
        knots = np.linalg.lstsq(self.family.basis.reshape(3 * n, -1), logs.ravel())[0]
        clock = np.log([model.beta_, 1 - model.gamma_])[: self.family.n_clock]
        return np.concatenate([knots, clock, np.log([0.75 * self.target_volatility, 1.0])])

    @cached_property
    def n_quotes(self) -> float:
        """The number of equal quotes that would tell as much."""
        return float(1 / (self.weights @ self.weights))

    @cached_property
    def extrapolated(self) -> BoolArray:
        """The ratings that are better, or worse, than all that have a quote."""
        quoted, ratings = (
            self.instruments.ratings[self.weights > 0],
            np.arange(self.family.states.n_ratings),
        )
        return np.asarray((ratings < quoted.min()) | (ratings > quoted.max()))

    @cached_property
    def _shape(self) -> tuple[FloatArray, FloatArray]:
        """Rows for the departures from history, less their common level; and their weights."""
        basis, size = self.family.basis, len(self.historical_start())
        quoted = np.unique(self.instruments.ratings[self.weights > 0])
        silent = np.asarray(~basis[:, quoted].any(axis=(0, 1)))
        if not silent.any() and not self.extrapolated.any():
            return np.zeros((0, size)), np.zeros(0)
        precision = 1 / np.where(silent, *_LOOSENESS) ** 2
        rows = np.eye(size - 2, size)
        rows[: len(silent), : len(silent)] -= precision / precision.sum()
        precision = np.append(precision, [_LOOSENESS[1] ** -2] * self.family.n_clock)
        return rows, precision / self.n_quotes

    @cached_property
    def _history(self) -> FloatArray:
        return self.historical_start()

    def misfit(self, parameters: FloatArray) -> float:
        """Twice minus the log-likelihood, but for a constant, without the volatility penalty."""
        return -2 * self.n_quotes * replace(self, volatility_weight=0.0).evaluate(parameters).value

    def evaluate(self, parameters: FloatArray) -> Evaluation:
        """Minus half of: the log of the mean robust loss, plus the penalties.

        Taking the log treats the quotes' noise as unknown. So exact quotes are matched exactly,
        and the penalty has more say the noisier they are.
        """
        generators, defaults, excess = self._curves(parameters)
        curves = defaults
        if self._contracts.hazards:
            alive = (1 - defaults[0]).clip(1e-12)
            curves = np.concatenate([-np.log(alive)[None], defaults[1:] / alive])
        fitted = self._contracts.own_values(curves, self.instruments.ratings)
        misses, slopes = self.residuals(fitted[0]), fitted[1:] * self._in_logs(fitted[0])[1]
        stretch = np.hypot(1, misses / _ROBUST_SCALE)
        loss = float(self.weights @ (2 * misses**2 / (1 + stretch))) + _LEAST_NOISE**2
        parts = [
            (misses, slopes, self.weights / stretch / loss),
            (-excess[:1], excess[1:, None], np.ones(1)),
        ]
        if len(self._shape[0]):
            rows, weights = self._shape
            parts.append((rows @ (self._history - parameters), rows.T, weights))
        if self.volatility_weight:
            parts.append(
                self._volatility_misses(generators, defaults, float(np.exp(parameters[-2])))
            )
        value = -np.log(loss) / 2 - sum(weight @ miss**2 for miss, _, weight in parts[1:]) / 2
        miss, slope, weight = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return Evaluation(float(value), slope @ (weight * miss), (slope * weight) @ slope.T)

    def _volatility_misses(
        self, generators: FloatArray, defaults: FloatArray, sigma: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each volatility's shortfall from the target in logs, its derivatives, and its weight."""
        spreads = self._benchmarks.values(defaults[0]).clip(1e-12)
        slopes = self._benchmarks.values(defaults[0], defaults[1:])
        found = volatilities(generators[0], spreads, sigma)
        changes = volatility_slopes(generators[0], spreads, sigma, generators[1:], slopes)
        changes[-2] += sigma**2 / found
        weights = np.full(found.size, self.volatility_weight / found.size)
        misses = np.log(self.target_volatility / found.ravel())
        return misses, (changes / found).reshape(len(changes), -1), weights

    def _curves(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The generator, default probabilities, and excess scaling; each before its derivatives."""
        unpacked, n_own = self.family.unpack(parameters[:-2]), len(parameters) - 2
        inner, directions = self.family.before_time_change(unpacked)
        right, left, cores, _ = eigenbasis(inner, unpacked.beta, unpacked.gamma, directions)
        cores[-1] *= unpacked.gamma - 1
        cores = cores[: 1 + n_own]
        generators = np.zeros((n_own + 3, *inner.shape))
        generators[: len(cores), :-1, :-1] = right @ cores @ left

        # Complex steps give the scalar formula's derivatives along the rate, ln σ and ln x0.
        rates, (sigma, x0) = -cores[0].diagonal(), np.exp(parameters[-2:])
        along = 1j * _STEP * np.eye(3)[:, :, None, None]
        times = self._timeline.nodes[:, None]
        logs = cir_log_survival(rates, times, self.kappa, sigma, x0)
        stepped = cir_log_survival(
            rates + along[0], times, self.kappa, sigma * (1 + along[1]), x0 * (1 + along[2])
        )
        values, slopes = -np.expm1(logs), -np.exp(logs) * stepped.imag / _STEP
        gaps = rates[:, None] - rates
        close = np.abs(gaps) <= 1e-6 * rates
        differences = (values[:, :, None] - values[:, None]) / np.where(close, 1.0, gaps)
        differences = np.where(close, slopes[0][:, :, None], differences)
        loadings = left.sum(axis=1)
        moved = -(cores[1:] * loadings).transpose(1, 0, 2) @ differences.transpose(1, 2, 0)
        modes = np.concatenate(
            [
                (values * loadings).T[None],
                moved.transpose(1, 0, 2),
                (slopes[1:] * loadings).transpose(0, 2, 1),
            ]
        )
        return generators, right @ modes, self._excess_scaling(inner, len(parameters))

    def _excess_scaling(self, inner: FloatArray, size: int) -> FloatArray:
        scaling, excess, basis = log_scaling(inner), np.zeros(1 + size), self.family.basis
        if np.ptp(scaling) > _WIDEST_SCALING:
            slopes = np.pad(np.cumsum(basis[0, 1:] - basis[1, :-1], axis=0) / 2, ((1, 0), (0, 0)))
            excess[0] = np.ptp(scaling) - _WIDEST_SCALING
            excess[1 : 1 + basis.shape[2]] = slopes[scaling.argmax()] - slopes[scaling.argmin()]
        return excess
