"""Issuers' own effects on their rates, which fade as their covariates' values pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from skctm._fitting import scaled_generator
from skctm._utils import FloatArray, IntArray, counted, listing, warn
from skctm.base import Batch, Chain, RateStep
from skctm.exceptions import ModelWarning
from skctm.preprocessing import Features, Observations
from skctm.scale import RatingScale, States

_LARGEST_LOG = 25.0  # far beyond any meaningful multiple, and far from overflow
_LIVES_TO_FADE = 40  # after so many half-lives an effect is lost in rounding


@dataclass(frozen=True)
class Effects:
    """Each covariate's log multipliers, as departures from those of the mean multiple.

    In step k a departure counts 2^(-k · period / half-life). As they fade, the generator passes
    from the fit's own to the `average`, which has the mix of covariates that each rating had.
    """

    states: States
    features: Features
    coefficients: FloatArray
    baseline: FloatArray
    average: FloatArray
    centres: FloatArray
    """Covariate × direction: the log of the mean multiple."""
    shares: FloatArray
    """Each covariate's share of the effects' variance."""
    half_lives: FloatArray
    period: float

    def departures(self, frame: pd.DataFrame) -> FloatArray:
        """Row × covariate × direction."""
        encoded = self.features.encode(frame)
        return logs_by_covariate(self.features, encoded, self.coefficients) - self.centres

    def warn_if_unknown(self, years: float) -> None:
        """Warn of effects that a horizon needs, and whose life nothing showed."""
        unknown = np.isnan(self.half_lives)
        if unknown.any() and years > 1.25 * self.period:
            names = [
                name for name, missing in zip(self.features.levels, unknown, strict=True) if missing
            ]
            warn(
                f"The data did not show how long {listing(map(repr, names))} lasts, so its effect "
                f"ends after {counted(round(self.period, 4), 'year')}. If it lasts, this "
                "prediction is too near the average. Keep the column id in the pairs, or pass "
                "half_life=, which is np.inf for a sector.",
                ModelWarning,
            )

    def share_of_cycle(self, data: Observations, first: int, logs: FloatArray) -> float:
        """The part of the swings in downgrades that came through covariates that fade.

        `logs` are the factors beside the covariates, from the period `first` on.
        """
        cells = data.known.take(
            (data.known.period >= first) & (data.known.period < first + len(logs))
        )
        if data.covariates is None:
            return 0.0
        fading = self.departures(data.covariates)[:, ~np.isinf(self.half_lives), 1].sum(axis=1)
        periods, which = np.unique(cells.period, return_inverse=True)
        sizes = np.bincount(which, cells.weight)
        carried = np.log(np.bincount(which, cells.weight * np.exp(fading[cells.group])) / sizes)
        total = carried + np.nan_to_num(logs[periods - first, 1])
        covariance = np.cov(carried, total, aweights=sizes)
        # Swings of under a tenth are no cycle.
        return float(covariance[0, 1] / max(covariance[1, 1], 0.1**2))

    def chain(self, scale: RatingScale, codes: IntArray, table: pd.DataFrame) -> Chain:
        """Some issuers' chain, whose traits are their departures, summed over equal half-lives."""
        lives = np.nan_to_num(self.half_lives, posinf=np.inf).clip(1e-300)
        distinct = np.unique(lives)
        has_life = distinct[:, None] == lives
        traits = (has_life @ self.departures(table)).reshape(len(table), 2 * len(distinct))
        typical = scaled_generator(self.baseline, self.states, *np.exp(self.centres.sum(axis=0)))

        def steps(batch: Batch) -> Iterator[RateStep]:
            departures = batch.traits.reshape(len(batch.traits), len(distinct), 2)
            for done in count():
                left = 0.5 ** (done * self.period / distinct)
                remaining = left @ has_life @ self.shares if len(lives) else float(done == 0)
                generator = remaining * typical + (1 - remaining) * self.average
                multiples = np.exp((left @ departures).clip(-_LARGEST_LOG, _LARGEST_LOG))
                years = self.period if done < self._n_fading_periods else np.inf
                yield RateStep(years, generator, self.states.directions, multiples.T[:, :, None])

        return replace(Chain.of_steps(scale, codes, steps), traits=traits)

    @property
    def _n_fading_periods(self) -> int:
        """The periods after which no effect changes."""
        if len(self.half_lives) and np.isinf(self.half_lives).all():
            return 0
        longest = float(self.half_lives[np.isfinite(self.half_lives)].max(initial=0.0))
        return 1 + round(_LIVES_TO_FADE * longest / self.period)


def logs_by_covariate(
    features: Features, encoded: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Row × covariate × direction: the sum of each covariate's features times their effects."""
    widths = [1 if levels is None else len(levels) for levels in features.levels.values()]
    member = np.repeat(np.eye(len(widths)), widths, axis=0)
    return np.stack([encoded @ (member * column[:, None]) for column in coefficients.T], axis=2)
