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

from skctm._utils import BoolArray, FloatArray
from skctm.base import Batch, Chain, Step
from skctm.matrix import with_diagonal
from skctm.scale import States

_LARGEST_LOG = 25.0  # bounds each number, so that a hopeless search stays finite
# If a rating's own defaults would have to shrink further, its downgrades shrink with them.
_LEAST_DEFAULTS_MULTIPLE = 0.05
_MOST_FASTER_DOWNGRADES = 3.0  # a greater rise would change migration too much, and takes a jump
_LEAST_ELASTICITY = 0.01  # a lever is spent if doubling it moves its rating's rate by under 1%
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


class _Trial(NamedTuple):
    """Some levers pulled as near to the targets as they come."""

    levers: Levers
    reached: FloatArray
    misses: FloatArray
    """The size of the logarithm of each rate over its target."""
    is_spent: BoolArray
    """Whether each lever can do no more."""

    @property
    def succeeds(self) -> bool:
        return bool(self.misses.max() <= _TOLERANCE)

    @property
    def blame(self) -> FloatArray:
        """The misses of the ratings whose levers are spent or, if none of those miss, of all.

        A rating that misses pulls its neighbours off too, perhaps further than itself.
        """
        of_spent = self.misses * self.is_spent
        return of_spent if of_spent.max() > _TOLERANCE else self.misses


def levers_for(chain: Chain, targets: FloatArray) -> Levers:
    """Return the levers that meet the targets. The chain has a row for each rating."""
    own = one_year_rates(chain)
    mildest = _mildest(chain, own, targets)
    if mildest.succeeds:
        return mildest.levers

    # Changing a few levers at a time can pass by the set that works.
    strongest = _nearest(chain, np.where(targets > own, "jump", "downgrades").tolist(), targets)
    if strongest.succeeds:
        return strongest.levers

    worst = int(mildest.blame.argmax())
    raise ValueError(
        f"{chain.scale.ratings[worst]} cannot reach a rate of {targets[worst]:.4g}, only "
        f"{mildest.reached[worst]:.4g}, with the moves that the model allows. Change that target "
        "or its neighbours', or calibrate a model in which this rating can both default and "
        "survive."
    )


def _mildest(chain: Chain, own: FloatArray, targets: FloatArray) -> _Trial:
    """Try each rating's mildest lever. Those that miss most try their next, until none can."""
    choices = [_levers_to_try(*rates) for rates in zip(own, targets, strict=True)]
    while True:
        trial = _nearest(chain, [kinds[0] for kinds in choices], targets)
        is_stuck = trial.blame > trial.blame.max() / 2
        can_change = [
            kinds for kinds, stuck in zip(choices, is_stuck, strict=True) if stuck and kinds[1:]
        ]
        if trial.succeeds or not can_change:
            return trial
        for kinds in can_change:
            del kinds[0]


def _levers_to_try(own: float, target: float) -> list[str]:
    if target <= _MOST_FASTER_DOWNGRADES * own:
        return ["defaults", "downgrades", "jump"]
    return ["defaults", "jump", "downgrades"]


def _nearest(chain: Chain, kinds: list[str], targets: FloatArray) -> _Trial:
    """Pull some levers as near to the targets as they come."""
    names = np.array(kinds)
    start = np.where(names == "jump", np.log(targets + _LOG_OFFSET).clip(-_LARGEST_LOG), 0.0)
    lower = np.where(names == "defaults", np.log(_LEAST_DEFAULTS_MULTIPLE), -_LARGEST_LOG)

    def misses(logs: FloatArray) -> FloatArray:
        return _log_ratio(one_year_rates(Levers(kinds, np.exp(logs)).on(chain)), targets)

    def trial_at(logs: FloatArray, is_spent: BoolArray) -> _Trial:
        levers = Levers(kinds, np.exp(logs))
        reached = one_year_rates(levers.on(chain))
        return _Trial(levers, reached, abs(_log_ratio(reached, targets)), is_spent)

    unpulled = trial_at(start, is_spent=np.zeros(len(kinds), dtype=bool))
    if unpulled.succeeds:
        return unpulled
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
    is_at_bound = solution.active_mask != 0
    is_weak = abs(solution.jac.diagonal()) < _LEAST_ELASTICITY
    return trial_at(solution.x, is_spent=is_at_bound | is_weak)


def _log_ratio(reached: FloatArray, targets: FloatArray) -> FloatArray:
    return np.asarray(np.log((reached + _LOG_OFFSET) / (targets + _LOG_OFFSET)))
