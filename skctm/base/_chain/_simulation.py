"""Simulated rating histories."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import IntArray
from skctm.base._chain._steps import Sightings, Step, within
from skctm.preprocessing import as_ratings, carry_scale
from skctm.scale import RatingScale, by_rating, states_of


def starting_states(start: Any, scale: RatingScale) -> IntArray:
    """The state of each issuer, given the number of issuers per rating."""
    numbers = by_rating(start, scale, "start")
    if (numbers % 1).any():
        raise ValueError("start must give whole numbers of issuers per rating, not shares.")
    return np.repeat(np.arange(len(scale)), numbers.astype(int))


def simulate(
    steps: Iterable[Step],
    years: float,
    states: IntArray,
    rows: IntArray,
    shown_as: IntArray,
    scale: RatingScale,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A panel of issuers that start in these inner states at time 0, each as one of the `rows`."""
    can_leave = states_of(scale).can_leave(shown_as)
    issuers = np.arange(len(states))
    seen = [Sightings(issuers, np.zeros(len(states)), states)]
    states = states.copy()
    # All steps are made first, so that a seed gives one path of the cycle for any issuers.
    for begin, step in list(within(steps, years)):
        for sightings in step.simulate(states, rows, can_leave, rng):
            seen.append(sightings._replace(times=begin + sightings.times))
    # A closing row tells estimators how long the survivors were watched. After a step with a
    # matrix they have one already.
    survivors = np.setdiff1d(issuers[can_leave[states]], seen[-1].issuers, assume_unique=True)
    seen.append(Sightings(survivors, np.full(len(survivors), years), states[survivors]))

    whole = Sightings(*map(np.concatenate, zip(*seen, strict=True)))
    order = np.argsort(whole.issuers, kind="stable")
    ratings = as_ratings(shown_as[whole.states[order]], scale)
    panel = pd.DataFrame(
        {"id": whole.issuers[order], "date": whole.times[order], "rating": ratings}
    )
    panel.attrs["simulated"] = True
    return carry_scale(panel, scale)
