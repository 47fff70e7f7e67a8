"""The moves that were seen, in the order in which every law gives their probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skctm._utils import FloatArray, IntArray


@dataclass(frozen=True)
class Moves:
    """Move k goes from the state `origin[k]` to `target[k]`. They are sorted by origin.

    Each state's first move is its *reference*, against which the odds of the others are taken. That
    is staying, unless nobody stayed: then it is the commonest move, and staying comes last.
    """

    origin: IntArray
    target: IntArray
    count: FloatArray
    """How often each was seen. A state in which nobody was seen has one stay."""

    @classmethod
    def of(cls, pairs: FloatArray) -> "Moves":
        """List the moves of the from × to counts `pairs`."""
        counts = pairs + np.diag(~pairs.any(axis=1))
        origins = []
        targets = []
        for state, row in enumerate(counts):
            reference = state if row[state] else int(row.argmax())
            in_order = dict.fromkeys([reference, *np.flatnonzero(row).tolist(), state])
            origins += [state] * len(in_order)
            targets += list(in_order)
        return cls(np.array(origins), np.array(targets), counts[origins, targets])

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def by_state(self) -> list[slice]:
        """The positions of each state's moves."""
        edges = np.append(0, np.bincount(self.origin).cumsum())
        return list(map(slice, edges, edges[1:]))

    def seen_from(self, state: int) -> IntArray:
        """Return the positions of a state's moves that were seen, with the reference first."""
        return np.flatnonzero((self.origin == state) & (self.count > 0))

    def outcomes(self, state: int, targets: IntArray) -> IntArray:
        """Number the `targets` of some pairs from a state by their place in `seen_from`."""
        seen = self.target[self.seen_from(state)]
        place = np.zeros(len(self.by_state), dtype=np.int64)
        place[seen] = np.arange(len(seen))
        return place[targets]

    def normalised(self, odds: FloatArray) -> FloatArray:
        """Divide odds, which have a first axis of moves, by each state's sum, in place."""
        for moves in self.by_state:
            odds[moves] /= odds[moves].sum(axis=0)
        return odds
