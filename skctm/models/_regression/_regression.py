"""A fitted regression: all that is needed to give a loan's chances in any period of its life."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, Label
from skctm.models._regression._classifiers import Classifiers
from skctm.models._regression._features import Features
from skctm.models._regression._logits import Logits, StateRows
from skctm.models._regression._moves import Moves
from skctm.models._regression._terms import Terms
from skctm.preprocessing import Cells, Clock


@dataclass(frozen=True)
class Regression:
    """The way from inputs to features, from features to terms, and from terms to chances."""

    features: Features
    series: list[Label]
    """The names of the macro series."""
    terms: Terms
    law: Logits | Classifiers
    clocks: dict[Label, Clock]
    entries: dict[Label, float]
    """For each clock that restarts, its value just after a move."""

    @property
    def used(self) -> list[Label]:
        """The macro series on which some move may depend."""
        if self.features.transformer is not None:
            return [name for name in self.series if name not in self.features.unread_series]
        if isinstance(self.law, Classifiers):
            return self.series
        return [name for name in self.series if self.law.is_free[:, self.terms.places[name]].any()]

    def inputs(self, loans: pd.DataFrame, years: FloatArray, macro: FloatArray) -> pd.DataFrame:
        """Return each loan's inputs after its own `years`, if it has not moved by then.

        `loans` is as `Features.read` gives it, and `macro` is loan × series.
        """
        inputs = loans.copy(deep=False)
        for name, clock in self.clocks.items():
            inputs[name] = loans[name].to_numpy() + clock.per_year * years
        for name, values in zip(self.series, macro.T, strict=True):
            inputs[name] = values
        return inputs

    def to_state(self) -> dict[str, Any]:
        """Return the values that a saved model holds. The law must be a logit."""
        assert isinstance(self.law, Logits)
        moves = self.law.moves
        return {
            "is_numeric": self.features.is_numeric,
            "series": self.series,
            "terms": self.terms.to_state(),
            "moves": {"origin": moves.origin, "target": moves.target, "count": moves.count},
            "coefficients": self.law.coefficients,
            "is_free": self.law.is_free,
            "clocks": self.clocks,
            "entries": self.entries,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Regression":
        """The inverse of `to_state`."""
        return cls(
            features=Features(state["is_numeric"]),
            series=state["series"],
            terms=Terms.from_state(state["terms"]),
            law=Logits(Moves(**state["moves"]), state["coefficients"], state["is_free"]),
            clocks={name: Clock(*clock) for name, clock in state["clocks"].items()},
            entries=state["entries"],
        )


class Sample(NamedTuple):
    """The pairs that a regression is fitted on, sorted by period, and their features."""

    cells: Cells
    features: pd.DataFrame
    terms: Terms
    moves: Moves

    @property
    def n_periods(self) -> int:
        """The number of periods from the first pair's to the last's."""
        return int(self.cells.period[-1] - self.cells.period[0]) + 1

    def by_state(self) -> Iterator[StateRows]:
        """Yield the pairs of each state that has a choice of moves, encoding one at a time."""
        cells = self.cells
        for state in range(len(self.moves.by_state)):
            if len(self.moves.seen_from(state)) == 1:
                continue
            rows: IntArray = np.flatnonzero(cells.origin == state)
            yield StateRows(
                state=state,
                design=self.terms.encode(self.features.take(rows)),
                outcome=self.moves.outcomes(state, cells.target[rows]),
                weight=cells.weight[rows],
                period=cells.period[rows] - cells.period[0],
            )

    def uses(self, by_move: dict[tuple[int, int], list[Label]] | None) -> BoolArray:
        """Mark the terms that each move depends on, as move × term.

        `by_move` gives the features of each (origin, target). With None, all moves have all.
        """
        uses = np.full((len(self.moves), len(self.terms.names)), by_move is None)
        uses[:, 0] = True
        for (origin, target), names in (by_move or {}).items():
            is_move = (self.moves.origin == origin) & (self.moves.target == target)
            for name in names:
                uses[is_move, self.terms.places[name]] = True
        return uses
