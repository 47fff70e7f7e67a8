"""Simulated rating histories."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, IntArray
from skctm.base._chain._steps import Sightings, Step, steps_until
from skctm.preprocessing import as_ratings, carry_scale
from skctm.scale import RatingScale, by_rating, states_of


def starting_states(start: ByLabel | None, scale: RatingScale) -> IntArray:
    """Return each issuer's state code, given the number of issuers per rating in `start`."""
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
    """Simulate issuers from time 0 to `years`, and return a panel of id, date and rating.

    `states` gives each issuer's starting inner state, and `rows` the row of the steps whose law it
    follows. `shown_as` maps each inner state to a state of the scale.
    """
    can_leave = states_of(scale).can_leave(shown_as)
    issuers = np.arange(len(states))
    seen = [Sightings(issuers, times=np.zeros(len(states)), states=states)]
    states = states.copy()
    # All steps are made first, so that a seed's path of the cycle does not depend on the issuers.
    for begin, step in list(steps_until(steps, years)):
        for sightings in step.simulate(states, rows, can_leave, rng):
            seen.append(sightings._replace(times=begin + sightings.times))
    # A closing row tells estimators how long the survivors were watched. After a step with a
    # matrix they have one already.
    survivors = issuers[can_leave[states]]
    unclosed = np.setdiff1d(survivors, seen[-1].issuers, assume_unique=True)
    seen.append(Sightings(unclosed, np.full(len(unclosed), years), states[unclosed]))
    return _as_panel(seen, shown_as, scale)


def _as_panel(seen: list[Sightings], shown_as: IntArray, scale: RatingScale) -> pd.DataFrame:
    """Build a panel with a row for each sighting, sorted by issuer and then by time."""
    issuers = np.concatenate([sightings.issuers for sightings in seen])
    times = np.concatenate([sightings.times for sightings in seen])
    states = np.concatenate([sightings.states for sightings in seen])
    order = np.argsort(issuers, kind="stable")
    ratings = as_ratings(shown_as[states[order]], scale)
    panel = pd.DataFrame({"id": issuers[order], "date": times[order], "rating": ratings})
    panel.attrs["simulated"] = True
    return carry_scale(panel, scale)
