"""The term of the likelihood for reviews: ratings seen on some dates, with every end dated.

With P = exp(Gt), an interval from rating i contributes

    P[i, j]              if it ends in rating j,
    Σ P[i, k] G[k, e]    if it ends on the day of a default or exit e,
    Σ P[i, k]            if it was only survived.

The sums run over the states k that can be left, as in R's msm with `deathexact`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skctm._fitting._optimiser import Evaluation
from skctm._fitting._terms import IntervalCounts, over_cells, over_rows
from skctm._utils import BoolArray, FloatArray
from skctm.scale import States

# A floor in `_number_started`: one interval that was seen stands for at most 1,000 that started.
_LEAST_SHARE_SEEN = 1e-3


@dataclass(frozen=True)
class ReviewCounts:
    """The counts of the module's three kinds of interval, in the order of its formulae.

    A survived interval has no known end state, so it is recorded as ending where it started.
    """

    states: States
    intervals: IntervalCounts
    exact_exits: IntervalCounts
    survivals: IntervalCounts

    @property
    def parts(self) -> tuple[IntervalCounts, ...]:
        """Those of the three kinds of interval that are not empty."""
        kinds = (self.intervals, self.exact_exits, self.survivals)
        return tuple(kind for kind in kinds if len(kind.starts))

    def evaluate(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Yield the evaluations of all three kinds of interval, which sum to the whole term.

        The expected information is that of seeing the state at each interval's end.
        """
        stack = np.concatenate([generator[None], directions])
        stack = self._with_new_defaults(stack)
        generator = stack[0]
        directions = stack[1:]
        is_alive = np.zeros(len(generator), dtype=bool)
        is_alive[: self.states.n] = self.states.transient

        yield from self._interval_terms(generator, directions, is_alive, expected)
        yield from self._survival_terms(generator, directions, is_alive, expected)
        yield from self._exit_terms(generator, directions, expected)

    def _interval_terms(
        self, generator: FloatArray, directions: FloatArray, is_alive: BoolArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ count · ln P[i, j]."""
        n_added_states = len(generator) - self.states.n
        # The end states with which an interval is counted here, and not among the exact exits.
        is_shown = is_alive.copy()
        is_shown[: self.states.n] |= self.intervals.seen.any(axis=0)

        for outcomes, dual in self.intervals.batches(generator, directions):
            outcomes = np.pad(outcomes, ((0, 0), (0, n_added_states)))
            n_started = _number_started(outcomes.sum(axis=1), dual[:, 0] @ is_shown)
            yield over_rows(outcomes, n_started if expected else None, dual)

    def _survival_terms(
        self, generator: FloatArray, directions: FloatArray, is_alive: BoolArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ count · ln Σ P[i, k]."""
        for outcomes, dual in self.survivals.batches(generator, directions):
            # Survival is the first outcome, and each way of ending is another.
            survival = dual @ is_alive
            pooled = np.concatenate([survival[:, :, None], dual[:, :, ~is_alive]], axis=2)
            n_survivors = outcomes.sum(axis=1)
            counts = np.zeros((len(outcomes), pooled.shape[2]))
            counts[:, 0] = n_survivors
            n_started = _number_started(n_survivors, survival[:, 0])
            yield over_rows(counts, n_started if expected else None, pooled)

    def _exit_terms(
        self, generator: FloatArray, directions: FloatArray, expected: bool
    ) -> Iterator[Evaluation]:
        """Σ count · ln Σ P[i, k] G[k, e]."""
        has_survivors = len(self.intervals.starts) > 0 or len(self.survivals.starts) > 0
        new_default = self.states.n
        for outcomes, dual in self.exact_exits.batches(generator, directions):
            rows, ends = np.nonzero(outcomes)
            counts = outcomes[rows, ends]
            if self.states.cures:
                ends = np.where(self.states.is_default(ends), new_default, ends)

            # The density is P G, so its derivative is P' G + P G'.
            layers = np.einsum("rdk,kr->dr", dual[rows], generator[:, ends])
            densities = layers[0]
            derivatives = layers[1:]
            derivatives += np.einsum("rk,dkr->dr", dual[rows, 0], directions[:, :, ends])

            term = over_cells(counts, None, densities, derivatives)
            if expected and has_survivors:  # the other two terms already count these starters
                term = term._replace(information=0 * term.information)
            yield term

    def _with_new_defaults(self, stack: FloatArray) -> FloatArray:
        """With cures, redirect the moves from ratings to default into an extra, absorbing state.

        Every default is recorded, so an interval cannot hide a default followed by a cure. `stack`
        holds the generator and then its derivatives. Without cures it is returned unchanged.
        """
        if not self.states.cures:
            return stack
        ratings = self.states.ratings
        default = self.states.default
        stack = np.pad(stack, ((0, 0), (0, 1), (0, 1)))
        stack[:, ratings, -1] = stack[:, ratings, default]
        stack[:, ratings, default] = 0.0
        return stack


def _number_started(n_seen: FloatArray, share_seen: FloatArray) -> FloatArray:
    """Estimate how many intervals started, if the `n_seen` are the share `share_seen` of them."""
    return np.asarray(n_seen / share_seen.clip(_LEAST_SHARE_SEEN))
