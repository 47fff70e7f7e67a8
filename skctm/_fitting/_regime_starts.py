"""The regimes in which issuers start: by their features, or in a steady population.

A *mix* is the probability of each regime, along a last axis. A *dual mix* has an axis of layers
before that: the mix, and then its derivative along each parameter that it depends on.
"""

import numpy as np
from scipy.special import softmax

from skctm._fitting._regimes import CALM, REGIMES, RegimeStates
from skctm._utils import FloatArray

# Without an exit, so many of a population are replaced each year. Agencies withdraw about as many.
_TURNOVER = 0.05


def mix_of(weights: FloatArray, terms: FloatArray) -> FloatArray:
    """Return softmax(0, W x) for each row x of `terms`. `weights` is W, as regime × term."""
    logits = np.insert(terms @ weights.T, CALM, 0.0, axis=1)
    return np.asarray(softmax(logits, axis=1))


def along_weights(mix: FloatArray, values: FloatArray, terms: FloatArray) -> FloatArray:
    """Return the derivatives of each row's Σ mix · values along W, as row × parameter."""
    centred = values - (mix * values).sum(axis=1, keepdims=True)
    by_regime = np.delete(mix * centred, CALM, axis=1)
    return np.asarray((by_regime[:, :, None] * terms[:, None]).reshape(len(terms), -1))


def steady_mix(layout: RegimeStates, generator: FloatArray, directions: FloatArray) -> FloatArray:
    """Return each state's dual mix in a population whose entrants are calm and evenly spread.

    With e for the entrants and Q for the generator among the rated inner states, the population is
    n = e (-Q)⁻¹, and its derivative is n Q′ (-Q)⁻¹.
    """
    states = layout.states
    rated = slice(layout.n_rated)
    has_exits = states.is_exit(np.arange(states.n)).any()
    turnover = 0.0 if has_exits and generator[rated, layout.n_rated : -1].any() else _TURNOVER
    years_ahead = np.linalg.inv(turnover * np.eye(layout.n_rated) - generator[rated, rated])
    sizes = (layout.regime[rated] == CALM) @ years_ahead
    changes = sizes @ directions[:, rated, rated] @ years_ahead

    dual = np.vstack([sizes, changes]).reshape(-1, states.n_ratings, len(REGIMES)).swapaxes(0, 1)
    dual = dual / dual[:, :1].sum(axis=2, keepdims=True)
    dual[:, 1:] -= dual[:, :1] * dual[:, 1:].sum(axis=2, keepdims=True)
    mixes = np.zeros((states.n, *dual.shape[1:]))
    mixes[:, 0, CALM] = 1.0
    mixes[states.ratings] = dual
    return mixes
