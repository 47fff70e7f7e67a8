"""The sufficient statistics that every estimator fits from."""

from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from skctm._utils import TableLike, counted
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._scheme import ObservationScheme
from skctm.scale import RatingScale, labelled


@dataclass(frozen=True, eq=False, repr=False)
class TransitionCounts:
    """The distinct observations in a panel, with their weights. Made by `count_transitions`.

    Every estimator fits from these alone. Counts of separate issuers add with ``+``.

    Attributes
    ----------
    scale : RatingScale
        The scale that the ratings were read on.
    sampling : {"events", "snapshots", "reviews"}
        How the histories were observed. Pairs and matrices are snapshots.
    scheme : ObservationScheme
        How the histories were observed, in full and with the evidence.

    Examples
    --------
    >>> from skctm.preprocessing import count_transitions
    >>> panel = pd.DataFrame({"id": 1, "date": [0, 1, 2], "rating": ["A", "A", "BBB"]})
    >>> counts = count_transitions(panel)
    >>> (counts + counts).table
      from   to  length  weight
    0    A    A     1.0     2.0
    1    A  BBB     1.0     2.0
    """

    _observations: Observations

    @property
    def scale(self) -> RatingScale:
        """The scale that the ratings were read on."""
        return self._observations.scale

    @property
    def sampling(self) -> str:
        """How the histories were observed."""
        return self._observations.sampling

    @property
    def scheme(self) -> ObservationScheme:
        """How the histories were observed, in full."""
        return self._observations.scheme

    @property
    def table(self) -> pd.DataFrame:
        """The pairs: `from`, `to`, `length` in years, any `period` and covariates, and `weight`.

        For event histories these are the pairs between period ends.
        """
        data = self._observations
        cells = data.pairs
        labels = pd.Index(data.states.labels)
        table = pd.DataFrame(
            {"from": labels[cells.origin], "to": labels[cells.target], "length": cells.length}
        )
        if data.grid is not None:
            table["period"] = data.grid.labels(cells.period)
        return data.with_covariates(table).assign(weight=cells.weight)

    @property
    def moves(self) -> pd.DataFrame | None:
        """For event histories, the number of moves from each rating to each other state."""
        spells = self._observations.spells
        return None if spells is None else labelled(spells.moves.sum(axis=0), self.scale)

    @property
    def years_at_risk(self) -> pd.Series | None:
        """For event histories, the issuer-years spent in each state."""
        spells = self._observations.spells
        if spells is None:
            return None
        states = pd.Index(self.scale.states, name="rating")
        return pd.Series(spells.years.sum(axis=0), states, name="years_at_risk")

    def __repr__(self) -> str:
        facts = [counted(self._observations.known.weight.sum(), "pair")]
        spells = self._observations.spells
        if spells is not None:
            facts.append(counted(spells.moves.sum(), "move"))
            facts.append(f"{spells.years.sum():,.2f} years at risk")
        return f"TransitionCounts({self.sampling}, {len(self.scale)} states, {', '.join(facts)})"

    def __add__(self, other: "TransitionCounts") -> "TransitionCounts":
        if not isinstance(other, TransitionCounts):
            return NotImplemented
        return TransitionCounts(self._observations.plus(other._observations))

    def __radd__(self, other: int) -> "TransitionCounts":
        return self if other == 0 else NotImplemented  # so that sum() works


def observations_of(counts: TransitionCounts) -> Observations:
    """Return the `Observations` that a `TransitionCounts` wraps."""
    return counts._observations


# What a fit takes: a panel or pairs, in memory, in an engine or on disk; or their counts.
PanelLike: TypeAlias = TableLike | TransitionCounts
