"""Simulated rating histories."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.preprocessing import as_ratings, carry_scale
from skctm.scale import RatingScale, by_rating, states_of

Rows = list[tuple[IntArray, FloatArray, IntArray]]


def starting_states(start: Any, scale: RatingScale) -> IntArray:
    """The state of each issuer, given the number of issuers per rating."""
    numbers = by_rating(start, scale, "start")
    if (numbers % 1).any():
        raise ValueError("start must give whole numbers of issuers per rating, not shares.")
    return np.repeat(np.arange(len(scale)), numbers.astype(int))


def draw(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw one column from each row, in proportion to its entries."""
    cumulative = weights.cumsum(axis=1)
    points = rng.random((len(weights), 1)) * cumulative[:, -1:]
    return np.asarray((cumulative <= points).sum(axis=1))


def simulate_events(
    generators: Iterable[FloatArray],
    edges: FloatArray,
    states: IntArray,
    scale: RatingScale,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Run issuers through generators that hold between successive `edges`, in years.

    Each may be one for all, or a stack with one for each issuer.
    """
    states, issuers = states.copy(), np.arange(len(states))
    rows: Rows = [(issuers, np.full(len(states), edges[0]), states.copy())]
    for generator, begin, end in zip(generators, edges[:-1], edges[1:], strict=True):
        rates = generator * (1 - np.eye(generator.shape[-1]))
        exits = np.broadcast_to(rates.sum(axis=-1), (len(states), rates.shape[-1]))
        rates = np.broadcast_to(rates, (len(states), *rates.shape[-2:]))
        moving, clock = issuers, np.full(len(states), begin)
        while len(moving):
            with np.errstate(divide="ignore", over="ignore"):
                clock = (
                    clock + rng.standard_exponential(len(moving)) / exits[moving, states[moving]]
                )
            moving, clock = moving[clock < end], clock[clock < end]
            states[moving] = draw(rates[moving, states[moving]], rng)
            rows.append((moving, clock, states[moving]))
    # A closing row tells estimators how long the survivors were watched.
    rated = issuers[states_of(scale).can_leave(states)]
    rows.append((rated, np.full(len(rated), edges[-1]), states[rated]))
    return simulated_panel(rows, scale)


def simulate_steps(
    steps: list[FloatArray],
    period: float,
    states: IntArray,
    scale: RatingScale,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Run issuers through some matrices, with a row after each step."""
    issuers = np.arange(len(states))
    rows: Rows = [(issuers, np.zeros(len(states)), states)]
    for done, step in enumerate(steps, 1):
        live = states_of(scale).can_leave(states)
        issuers, states = issuers[live], draw(step[states[live]], rng)
        rows.append((issuers, np.full(len(states), done * period), states))
    return simulated_panel(rows, scale)


def simulated_panel(rows: Rows, scale: RatingScale) -> pd.DataFrame:
    """Assemble batches of (issuers, times, states), given in order of time."""
    issuer, time, state = map(np.concatenate, zip(*rows, strict=True))
    order = np.argsort(issuer, kind="stable")
    panel = pd.DataFrame(
        {"id": issuer[order], "date": time[order], "rating": as_ratings(state[order], scale)}
    )
    panel.attrs["simulated"] = True
    return carry_scale(panel, scale)
