"""Finding the change to a chain with which each rating meets its one-year default rate.

Each rating has one *lever*, and a number that says how far it is pulled:

- "defaults" multiplies its rate of default, and leaves its migration alone (after Lando).
- "downgrades" multiplies its downgrades too. That serves where its defaults come by way of worse
  ratings, as those of a current loan do.
- "jump" gives it a rate straight to default, where it has none.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from skctm._utils import FloatArray
from skctm.base import Batch, Chain, Step
from skctm.matrix import with_diagonal
from skctm.scale import States

_LARGEST_LOG = 25.0  # bounds each number, so that a hopeless search stays finite
# If a rating's own defaults would have to shrink further, its downgrades shrink with them.
_LEAST_DEFAULTS_MULTIPLE = 0.05
_MOST_FASTER_DOWNGRADES = 3.0  # a greater rise would change migration too much, and takes a jump
_TOLERANCE = 1e-10  # a target that is missed by a larger share is out of reach
_SEARCH_TOLERANCE = 1e-14
_MOST_STEPS = 60
_LOG_OFFSET = 1e-30  # gives a probability of 0 a logarithm


class Levers(NamedTuple):
    """Each rating's lever, and its multiple or its rate of jumps."""

    kinds: list[str]
    amounts: FloatArray

    def on(self, chain: Chain) -> Chain:
        """Return a chain with the levers pulled in every step."""
        multiples, jumps = self._on_states(chain.states)
        inner_multiples = multiples[np.ix_(chain.shown_as, chain.shown_as)]
        inner_jumps = jumps[chain.shown_as]

        def steps(batch: Batch) -> Iterator[Step]:
            return (step.reweighted(inner_multiples, inner_jumps) for step in chain.steps(batch))

        return replace(chain, steps=steps)

    def on_generator(self, generator: FloatArray, states: States) -> FloatArray:
        """Return a generator with the levers pulled."""
        multiples, jumps = self._on_states(states)
        rates = generator * multiples
        rates[:, -1] += jumps
        return with_diagonal(rates)

    def _on_states(self, states: States) -> tuple[FloatArray, FloatArray]:
        """Return each move's multiple, as from × to, and each state's rate of jumps."""
        multiples = np.ones((states.n, states.n))
        jumps = np.zeros(states.n)
        for rating, (kind, amount) in enumerate(zip(self.kinds, self.amounts, strict=True)):
            if kind == "jump":
                jumps[rating] = amount
            else:
                multiples[rating, -1] = amount
            if kind == "downgrades":
                multiples[rating, states.downgrades[rating]] = amount
        return multiples, jumps


def one_year_rates(chain: Chain) -> FloatArray:
    """Return each row's probability of a first default within a year."""
    default_readout = np.eye(chain.states.n)[:, -1:]
    return chain.first_defaults().on_grid(np.ones(1), default_readout)[0, :, 0]


def levers_for(chain: Chain, targets: FloatArray) -> Levers:
    """Return the levers that meet the targets. The chain has a row for each rating.

    Every rating first tries its mildest lever. Those that miss try their next, and all are solved
    again.
    """
    own = one_year_rates(chain)
    choices = [_levers_to_try(*rates) for rates in zip(own, targets, strict=True)]
    while True:
        levers = _nearest(chain, [kinds[0] for kinds in choices], targets)
        reached = one_year_rates(levers.on(chain))
        misses = abs(_log_ratio(reached, targets))
        if misses.max() <= _TOLERANCE:
            return levers

        # A rating that misses pulls its neighbours off too, so only the worst change their levers.
        is_stuck = [miss > misses.max() / 2 for miss in misses]
        can_change = [
            kinds for kinds, stuck in zip(choices, is_stuck, strict=True) if stuck and kinds[1:]
        ]
        if not can_change:
            worst = int(misses.argmax())
            raise ValueError(
                f"{chain.scale.ratings[worst]} cannot reach a rate of {targets[worst]:.4g}, "
                f"only {reached[worst]:.4g}, with the moves that the model allows. Change that "
                "target, or calibrate a model that lets every rating default, such as TDST."
            )
        for kinds in can_change:
            del kinds[0]


def _levers_to_try(own: float, target: float) -> list[str]:
    if target <= _MOST_FASTER_DOWNGRADES * own:
        return ["defaults", "downgrades", "jump"]
    return ["defaults", "jump", "downgrades"]


def _nearest(chain: Chain, kinds: list[str], targets: FloatArray) -> Levers:
    """Pull some levers as near to the targets as they come."""
    names = np.array(kinds)
    start = np.where(names == "jump", np.log(targets + _LOG_OFFSET).clip(-_LARGEST_LOG), 0.0)
    lower = np.where(names == "defaults", np.log(_LEAST_DEFAULTS_MULTIPLE), -_LARGEST_LOG)

    def misses(logs: FloatArray) -> FloatArray:
        return _log_ratio(one_year_rates(Levers(kinds, np.exp(logs)).on(chain)), targets)

    if abs(misses(start)).max() <= _TOLERANCE:
        return Levers(kinds, np.exp(start))
    solution = least_squares(
        misses,
        start,
        bounds=(lower, _LARGEST_LOG),
        method="dogbox",
        xtol=_SEARCH_TOLERANCE,
        ftol=_TOLERANCE**0.5,  # a miss that has stopped shrinking is out of reach
        gtol=_SEARCH_TOLERANCE,
        max_nfev=_MOST_STEPS,
    )
    return Levers(kinds, np.exp(solution.x))


def _log_ratio(reached: FloatArray, targets: FloatArray) -> FloatArray:
    return np.asarray(np.log((reached + _LOG_OFFSET) / (targets + _LOG_OFFSET)))
