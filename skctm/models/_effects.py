"""Issuers' own effects on their rates, which fade as their covariates' values pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, count

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator
from skctm._utils import TINY, FloatArray, IntArray, counted, listing, warn
from skctm.base import Batch, Chain, RateStep
from skctm.exceptions import ModelWarning
from skctm.preprocessing import Features, Observations
from skctm.scale import RatingScale, States

_LARGEST_LOG = 25.0  # far beyond any meaningful multiple, and far from overflow
_LIVES_TO_FADE = 40  # after so many half-lives an effect is lost in rounding
_ABOUT_ONE_PERIOD = 1.25  # periods: up to here, a prediction hardly depends on the half-lives
_SMALLEST_CYCLE = 0.1  # a deviation of the log factor: swings of under a tenth are no cycle
_DOWN = 1  # the place of downgrades on an axis of directions


@dataclass(frozen=True)
class Effects:
    """Each covariate's log multipliers, as departures from those of the mean multiple.

    In step k a departure counts 2^(-k · period / half-life). As they fade, the generator passes
    from the fit's own to the `average`, which has the mix of covariates that each rating had.
    """

    states: States
    features: Features
    coefficients: FloatArray
    """Feature × direction: the logs of the multiples."""
    baseline: FloatArray
    """The generator of an issuer whose features are all 0."""
    average: FloatArray
    """The generator of the fit without covariates."""
    centres: FloatArray
    """Covariate × direction: the log of the mean multiple."""
    shares: FloatArray
    """Each covariate's share of the effects' variance."""
    half_lives: FloatArray
    period: float

    def departures(self, frame: pd.DataFrame) -> FloatArray:
        """Row × covariate × direction: each log multiple, less that of the mean multiple."""
        encoded = self.features.encode(frame)
        return logs_by_covariate(self.features, encoded, self.coefficients) - self.centres

    def warn_if_unknown(self, years: float) -> None:
        """Warn of effects that a horizon needs, and whose life nothing showed."""
        is_unknown = np.isnan(self.half_lives)
        if is_unknown.any() and years > _ABOUT_ONE_PERIOD * self.period:
            names = compress(self.features.levels, is_unknown)
            warn(
                f"The data did not show how long {listing(map(repr, names))} lasts, so its effect "
                f"ends after {counted(round(self.period, 4), 'year')}. If it lasts, this "
                "prediction is too near the average. Keep the column id in the pairs, or pass "
                "half_life=, which is np.inf for a sector.",
                ModelWarning,
            )

    def share_of_cycle(self, data: Observations, first: int, logs: FloatArray) -> float:
        """The part of the swings in downgrades that came through covariates that fade.

        `logs` are the factors beside the covariates, from the period `first` on. With c for the
        log of a period's mean multiple and x for its log factor, the part is
        cov(c, c + x) / var(c + x).
        """
        if data.covariates is None:
            return 0.0
        known = data.known
        cells = known.take((known.period >= first) & (known.period < first + len(logs)))
        fades = ~np.isinf(self.half_lives)
        fading_logs = self.departures(data.covariates)[:, fades, _DOWN].sum(axis=1)

        periods, period_of_cell = np.unique(cells.period, return_inverse=True)
        sizes = np.bincount(period_of_cell, cells.weight)
        multiples = np.bincount(period_of_cell, cells.weight * np.exp(fading_logs[cells.group]))
        carried = np.log(multiples / sizes)
        total = carried + np.nan_to_num(logs[periods - first, _DOWN])
        covariance = np.cov(carried, total, aweights=sizes)
        total_variance = max(covariance[1, 1], _SMALLEST_CYCLE**2)
        return float(covariance[0, 1] / total_variance)

    def chain(self, scale: RatingScale, codes: IntArray, table: pd.DataFrame) -> Chain:
        """Some issuers' chain, whose traits are their departures, summed over equal half-lives."""
        # An effect whose life is unknown lasts one period, as one with a half-life of 0 does.
        half_lives = np.nan_to_num(self.half_lives, posinf=np.inf).clip(TINY)
        distinct_lives = np.unique(half_lives)
        n_lives = len(distinct_lives)
        has_life = distinct_lives[:, None] == half_lives
        traits = (has_life @ self.departures(table)).reshape(len(table), 2 * n_lives)
        mean_multiples = np.exp(self.centres.sum(axis=0))
        typical = scaled_generator(self.baseline, self.states, *mean_multiples)

        def steps(batch: Batch) -> Iterator[RateStep]:
            departures = batch.traits.reshape(len(batch.traits), n_lives, 2)
            for periods_gone in count():
                strengths = 0.5 ** (periods_gone * self.period / distinct_lives)
                if n_lives:
                    mean_strength = strengths @ has_life @ self.shares
                else:
                    mean_strength = 1.0 if periods_gone == 0 else 0.0
                generator = mean_strength * typical + (1 - mean_strength) * self.average
                logs = (strengths @ departures).clip(-_LARGEST_LOG, _LARGEST_LOG)
                multiples = np.exp(logs).T[:, :, None]
                years = self.period if periods_gone < self._n_fading_periods else np.inf
                yield RateStep(years, generator, self.states.directions, multiples)

        return replace(Chain.of_steps(scale, codes, steps), traits=traits)

    @property
    def _n_fading_periods(self) -> int:
        """The periods after which no effect changes."""
        if len(self.half_lives) and np.isinf(self.half_lives).all():
            return 0
        finite_lives = self.half_lives[np.isfinite(self.half_lives)]
        longest = float(finite_lives.max(initial=0.0))
        return 1 + round(_LIVES_TO_FADE * longest / self.period)


def logs_by_covariate(
    features: Features, encoded: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Row × covariate × direction: the sum of each covariate's features times their effects."""
    widths = [1 if levels is None else len(levels) for levels in features.levels.values()]
    membership = np.repeat(np.eye(len(widths)), widths, axis=0)  # feature × covariate
    by_direction = [encoded @ (membership * column[:, None]) for column in coefficients.T]
    return np.stack(by_direction, axis=2)


def log_mean_multiples(logs: FloatArray, weights: FloatArray) -> FloatArray:
    """Covariate × direction: ln Σ w exp(x) over the rows of `logs`, whose weights sum to 1."""
    relative = np.exp(logs - logs[0])  # against the first row, so that nothing overflows
    return np.asarray(np.log(np.tensordot(weights, relative, 1)) + logs[0])


def variance_shares(logs: FloatArray, weights: FloatArray) -> FloatArray:
    """Each covariate's share of the variance of `logs`. If none varies, the shares are equal."""
    means = np.tensordot(weights, logs, 1)
    variances = np.tensordot(weights, (logs - means) ** 2, 1).sum(axis=1) + TINY
    return np.asarray(variances / variances.sum())
