"""Widening a bootstrap by period, whose draws are independent where the periods are not.

Each estimate's influences, found by leaving out one period at a time, are summed by year and taken
to follow an AR(1). Its posterior says how much more than the draws their mean may vary.
"""

import numpy as np
from scipy.special import expit, logit

from skctm._utils import BoolArray, FloatArray, counted, warn
from skctm.exceptions import ModelWarning

# The yearly autocorrelations that are held possible. Their prior falls to 0 at 1.
_CORRELATIONS = np.linspace(0.0, 0.9, 19)
_MOST_WIDENING = 10.0
_FEWEST_INDEPENDENT = 3


def widening(
    left_out: FloatArray, year: FloatArray, n_resamples: int, rng: np.random.Generator
) -> FloatArray:
    """Resample × estimate: draws of the true deviation over the resamples' own.

    `left_out` is period × estimate, and `year` numbers each period's block.
    """
    with np.errstate(invalid="ignore"):
        known = np.isfinite(left_out)
        means = np.where(known, left_out, 0.0).sum(axis=0) / known.sum(axis=0).clip(1)
        influence = np.where(known, left_out - means, 0.0)
    blocks, block = np.unique(year, return_inverse=True)
    n, yearly = len(blocks), np.eye(len(blocks))[block].T @ influence
    independent = (influence**2).sum(axis=0)
    moves = independent > (1e-9 * means) ** 2 + 1e-200
    ratios = np.ones((n_resamples, len(independent)))
    if n < _FEWEST_INDEPENDENT:
        _warn_if_short(n, 0.0)
        return ratios
    logs, variances = [], []
    for correlation in _CORRELATIONS:
        matrix = correlation ** np.abs(blocks[:, None] - blocks)
        inverse = np.linalg.inv(matrix)
        size, weighted = inverse.sum(), inverse @ yearly[:, moves]
        squares = (yearly[:, moves] * weighted).sum(axis=0) - weighted.sum(axis=0) ** 2 / size
        squares = squares.clip(1e-300)
        logs.append(-(np.linalg.slogdet(matrix)[1] + np.log(size) + (n - 1) * np.log(squares)) / 2)
        variances.append(squares * matrix.sum())
    prior = np.sqrt(1 - _CORRELATIONS[:, None])
    posterior = (np.exp(logs - np.max(logs, axis=0)) * prior).cumsum(axis=0)
    medians = _CORRELATIONS[(posterior < posterior[-1] / 2).sum(axis=0)]
    _warn_if_short(n, float(medians @ independent[moves] / max(independent[moves].sum(), 1e-300)))
    for row in range(n_resamples):
        drawn = (posterior < rng.random() * posterior[-1]).sum(axis=0)
        variance = np.take_along_axis(np.array(variances), drawn[None], 0)[0] / rng.chisquare(n - 1)
        ratios[row, moves] = np.sqrt(variance / independent[moves])
    return ratios.clip(max=_MOST_WIDENING)


def _warn_if_short(n_years: int, correlation: float) -> None:
    if (independent := n_years * (1 - correlation) / (1 + correlation)) < _FEWEST_INDEPENDENT:
        warn(
            f"The data covers {counted(n_years, 'year')}, which are worth about {independent:.0f} "
            "independent ones. That is too few to bound the cycle, so these intervals may miss far "
            "more often than their level says. Use a longer history, or take them as the least.",
            ModelWarning,
        )


def _unbounded(values: FloatArray, of: str, positive: BoolArray) -> FloatArray:
    """Estimates on a scale without bounds: log odds, logs of what is `positive`, or as they are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if of in ("transition_matrix", "default_curve"):
            return np.asarray(logit(values))
        return np.where(positive, np.log(values), values)


def widened(
    samples: FloatArray, estimate: FloatArray, ratios: FloatArray, of: str, positive: BoolArray
) -> FloatArray:
    """The samples, so many times as far from the estimate, and still valid."""
    unbounded, centre = (
        _unbounded(samples, of, positive),
        _unbounded(estimate.ravel(), of, positive),
    )
    with np.errstate(invalid="ignore", over="ignore"):
        moved = centre + (unbounded - centre) * ratios
        chances = of in ("transition_matrix", "default_curve")
        back = expit(moved) if chances else np.where(positive, np.exp(moved.clip(max=700)), moved)
    tables = np.where(np.isfinite(moved), back, samples).reshape(len(samples), *estimate.shape)
    if of == "transition_matrix":
        tables /= tables.sum(axis=2, keepdims=True)
    elif of == "generator":
        tables -= tables.sum(axis=2, keepdims=True) * np.eye(len(estimate))
    return tables.reshape(samples.shape)
