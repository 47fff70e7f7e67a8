"""The effects of issuers' covariates on their rates, and how those effects fade in a prediction.

A covariate is a column of the data. It is encoded as features: a number as itself, and a category
as an indicator for each value. An effect multiplies the rates in one direction, and an axis of
directions holds upgrades and then downgrades.
"""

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
    """The fitted effects of the covariates, with what is needed to predict from them.

    An issuer's departure is the log of the multiple that one covariate gives it, less the log of
    that covariate's mean multiple in the fitted data. After k periods a departure is weighted by
    2^(-k · period / half-life). As the departures fade, the generator that they scale passes from
    `baseline` times the mean multiples to `average`, which reflects the mix of covariates that each
    rating had.

    `period` and `half_lives` are in years. A half-life of NaN is unknown.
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
        """Return the departures of the issuers in `frame`, as row × covariate × direction."""
        encoded = self.features.encode(frame)
        return logs_by_covariate(self.features, encoded, self.coefficients) - self.centres

    def warn_if_unknown(self, years: float) -> None:
        """Warn if a horizon of `years` goes well past one period and a half-life is unknown."""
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
        """Return the share of the swings in downgrades that came through covariates that fade.

        `logs` holds the cycle's log factors, net of the covariates, as period × direction from the
        period numbered `first`. With c for the log of a period's mean multiple and x for its log
        factor, the share is cov(c, c + x) / var(c + x).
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
        """Build the chain of the issuers in `table`, whose states today are `codes`.

        The chain's traits, the numbers that set one issuer's steps apart from another's, are the
        departures. Those of covariates with equal half-lives are summed, as they fade together.
        """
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
        """The number of periods after which the effects no longer change."""
        if len(self.half_lives) and np.isinf(self.half_lives).all():
            return 0
        finite_lives = self.half_lives[np.isfinite(self.half_lives)]
        longest = float(finite_lives.max(initial=0.0))
        return 1 + round(_LIVES_TO_FADE * longest / self.period)


def logs_by_covariate(
    features: Features, encoded: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Return the log multiple that each covariate gives, as row × covariate × direction.

    `encoded` is row × feature, and `coefficients` is feature × direction.
    """
    widths = [1 if levels is None else len(levels) for levels in features.levels.values()]
    membership = np.repeat(np.eye(len(widths)), widths, axis=0)  # feature × covariate
    by_direction = [encoded @ (membership * column[:, None]) for column in coefficients.T]
    return np.stack(by_direction, axis=2)


def log_mean_multiples(logs: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the log of each covariate's weighted mean multiple, as covariate × direction.

    `logs` is row × covariate × direction. The rows' `weights` sum to 1.
    """
    relative = np.exp(logs - logs[0])  # against the first row, so that nothing overflows
    return np.asarray(np.log(np.tensordot(weights, relative, 1)) + logs[0])


def variance_shares(logs: FloatArray, weights: FloatArray) -> FloatArray:
    """Return each covariate's share of the weighted variance of `logs`, over both directions.

    `logs` is row × covariate × direction. If no covariate varies, the shares are equal.
    """
    means = np.tensordot(weights, logs, 1)
    variances = np.tensordot(weights, (logs - means) ** 2, 1).sum(axis=1) + TINY
    return np.asarray(variances / variances.sum())
