"""Simulated rating histories."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, IntArray
from skctm.base._chain._steps import Sightings, Step, within
from skctm.preprocessing import as_ratings, carry_scale
from skctm.scale import RatingScale, by_rating, states_of


def starting_states(start: ByLabel | None, scale: RatingScale) -> IntArray:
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
    seen = [Sightings(issuers, times=np.zeros(len(states)), states=states)]
    states = states.copy()
    # All steps are made first, so that a seed gives one path of the cycle for any issuers.
    for begin, step in list(within(steps, years)):
        for sightings in step.simulate(states, rows, can_leave, rng):
            seen.append(sightings._replace(times=begin + sightings.times))
    # A closing row tells estimators how long the survivors were watched. After a step with a
    # matrix they have one already.
    survivors = issuers[can_leave[states]]
    unclosed = np.setdiff1d(survivors, seen[-1].issuers, assume_unique=True)
    seen.append(Sightings(unclosed, np.full(len(unclosed), years), states[unclosed]))
    return _as_panel(seen, shown_as, scale)


def _as_panel(seen: list[Sightings], shown_as: IntArray, scale: RatingScale) -> pd.DataFrame:
    """A row for each sighting, by issuer and then in order of time."""
    issuers = np.concatenate([sightings.issuers for sightings in seen])
    times = np.concatenate([sightings.times for sightings in seen])
    states = np.concatenate([sightings.states for sightings in seen])
    order = np.argsort(issuers, kind="stable")
    ratings = as_ratings(shown_as[states[order]], scale)
    panel = pd.DataFrame({"id": issuers[order], "date": times[order], "rating": ratings})
    panel.attrs["simulated"] = True
    return carry_scale(panel, scale)
