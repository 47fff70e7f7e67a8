"""Drawing the factors' scores so that bad outcomes come often: importance sampling.

The scores come from a mixture of standard normal laws, each around a *centre*. A draw's *weight* is
its true density over the mixture's. The first centre is 0, which keeps every weight below 1 / its
share. The others are found by the cross-entropy method (Rubinstein 1997): they are the means of the
worst draws of a few trial runs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from skctm._utils import FloatArray
from skctm.risk._copula import Copula

_PLAIN_SHARE = 0.25  # of the draws are not shifted, and measure the body of the distribution
_SECTORS_SHARE = 0.2  # are spread evenly over the sectors, so that none is missed
_N_TRIALS = 3  # each reaches about twenty times as far into the tail as the one before
_TRIAL_DRAWS = 2048  # for one score. With more, there are more centres to find
_TRIAL_DRAWS_FOR_SEVERAL = 8192
_WORST_SHARE = 0.05  # of a trial's draws, at least, set the next centres
_FEWEST_FOR_CENTRE = 15  # draws: with fewer, a centre would be mostly noise
_BITS = 30  # of Sobol's points


class Mixture(NamedTuple):
    """The `centres`, as centre × score, and the share of the draws around each."""

    centres: FloatArray
    shares: FloatArray

    @classmethod
    def plain(cls, n_scores: int) -> "Mixture":
        """Return the true law."""
        return cls(np.zeros((1, n_scores)), np.ones(1))

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[FloatArray]:
        """Yield scores as draw × score, `size` at a time, which is a power of two.

        They are Sobol's points with their digits shifted at random. So each has the mixture's law,
        and together they are evenly spread.
        """
        n_columns = 1 + self.centres.shape[1]
        sobol = qmc.Sobol(n_columns, scramble=False, bits=_BITS)
        shifts = rng.integers(2**_BITS, size=n_columns)
        while True:
            points = (sobol.random(size) * 2**_BITS).astype(np.int64) ^ shifts
            uniform = (points + 0.5) / 2**_BITS
            centre = np.searchsorted(self.shares.cumsum()[:-1], uniform[:, 0])
            yield self.centres[centre] + ndtri(uniform[:, 1:])

    def weights(self, scores: FloatArray) -> FloatArray:
        """Return each draw's weight."""
        log_ratios = scores @ self.centres.T - (self.centres**2).sum(axis=1) / 2
        return np.asarray(np.exp(-logsumexp(log_ratios, axis=1, b=self.shares)))


def aimed_at_tail(
    copula: Copula,
    losses_of: Callable[[FloatArray], FloatArray],
    level: float,
    rng: np.random.Generator,
) -> Mixture:
    """Find the mixture for the losses beyond `level`. `losses_of` draws a loss for some scores."""
    mixture = Mixture.plain(copula.n_scores)
    size = _TRIAL_DRAWS if copula.n_scores == 1 else _TRIAL_DRAWS_FOR_SEVERAL
    for _ in range(_N_TRIALS):
        scores = next(mixture.draws(size, rng))
        weights = mixture.weights(scores)
        losses = losses_of(scores)
        worst_first = np.argsort(-losses, kind="stable")
        n_in_tail = np.searchsorted(weights[worst_first].cumsum(), (1 - level) * weights.sum())
        last = min(max(int(n_in_tail), int(_WORST_SHARE * len(losses))), len(losses) - 1)
        # Where few issuers default, most draws tie at the least loss, and are not among the worst.
        is_worst = (losses >= losses[worst_first[last]]) & (losses > losses.min())
        if is_worst.sum() < _FEWEST_FOR_CENTRE:
            break
        mixture = _around(copula, scores[is_worst], weights[is_worst])
        if len(copula.loadings) > 1:
            mixture = _with_every_sector(mixture, copula, level)
    return mixture


def _around(copula: Copula, scores: FloatArray, weights: FloatArray) -> Mixture:
    """Put a centre on each kind of bad draw.

    A book may lose in several ways: by this sector or that, and on either side of a hedge. So draws
    are of one kind if the same factor is their most extreme, with the same sign.
    """
    factors = copula.factors(scores)
    sector = abs(factors).argmax(axis=1)
    is_high = factors[np.arange(len(factors)), sector] > 0
    kinds = pd.Series(2 * sector + is_high)
    kinds = kinds.mask(kinds.map(kinds.value_counts()) < _FEWEST_FOR_CENTRE, -1).to_numpy()

    totals = pd.Series(weights).groupby(kinds).sum().to_numpy()
    sums = pd.DataFrame(scores * weights[:, None]).groupby(kinds).sum().to_numpy()
    centres = np.vstack([np.zeros(copula.n_scores), sums / totals[:, None]])
    return Mixture(centres, np.append(_PLAIN_SHARE, (1 - _PLAIN_SHARE) * totals / totals.sum()))


def _with_every_sector(mixture: Mixture, copula: Copula, level: float) -> Mixture:
    """Add a centre for each sector, at which its factor is as bad as `level` is rare."""
    sides = np.sign(copula.factors(mixture.shares[None] @ mixture.centres))
    centres = np.zeros((len(copula.loadings), copula.n_scores))
    centres[:, : copula.loadings.shape[1]] = sides.T * abs(ndtri(level)) * copula.loadings
    shares = np.full(len(centres), _SECTORS_SHARE / len(centres))
    return Mixture(
        np.vstack([mixture.centres, centres]),
        np.append(mixture.shares * (1 - _SECTORS_SHARE), shares),
    )
