"""What was observed, as blocks that add. Each block gives one term of a likelihood."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, NotApplicableError, distinct_rows
from skctm.preprocessing._links import Cells, Spells, joined
from skctm.preprocessing._scheme import ObservationScheme
from skctm.preprocessing._table import Doubt, Grid, as_ratings, carry_scale
from skctm.scale import RatingScale, ScaleLike, States, name_states, resolve_scale, states_of


class Draw(NamedTuple):
    """How observations were resampled: the `times` that each of their `periods` was drawn."""

    original: "Observations"
    periods: IntArray
    times: FloatArray

    def times_of(self, periods: IntArray) -> FloatArray:
        """How often each of any periods was drawn."""
        position = np.searchsorted(self.periods[:-1], periods)
        return np.where(np.isin(periods, self.periods), self.times[position], 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The contents of `TransitionCounts`."""

    scale: RatingScale
    scheme: ObservationScheme
    blocks: dict[str, Any]
    """The blocks by name. All are `Cells` but for "time at risk", which is `Spells`.

    - "pairs": whole intervals. Always there, and for snapshots the likelihood's only block.
    - "time at risk": the likelihood's block for events.
    - "intervals", "exact exits", "survivals": the likelihood's blocks for reviews.
    - "in default": for reviews with dated cures, the time in default and how it ended.
    - "cohorts": for reviews, the life table of one interval, in place of pairs of many lengths.
    - "first defaults": with cures, the pairs as they would be if default absorbed.
    - "stopped", "undated": leavers whose time at risk is in doubt. They only size a warning.
    """
    grid: Grid | None = None
    """The periods, where the blocks keep them apart."""
    covariates: pd.DataFrame | None = None
    source: str = "a panel"
    is_matrix: bool = False
    sized: bool = True
    """False where the weights are shares of a row, and not numbers of issuers."""
    span: tuple[float, float] | None = None
    """The first and last time, in months since year 0."""
    report: dict[str, int] = field(default_factory=dict)
    """The numbers of rows and histories, and of what was left out, by reason."""
    notes: dict[str, str] = field(default_factory=dict)
    """What was decided in reading, for the summary."""
    persistence: dict[Any, FloatArray] = field(default_factory=dict)
    """How long issuers kept each covariate's value, where that could be seen."""
    clocks: dict[Any, float] = field(default_factory=dict)
    """The change per year of each covariate that counts time. It is not saved."""
    mean_weight: float = 1.0
    """The mean weight of the rows that were counted."""
    doubts: tuple[Doubt, ...] = ()
    """Those about the scheme, until they are shown."""
    draw: Draw | None = None
    table: tuple[Any, Any] | None = None
    """While a fit runs, the rows and weights that were counted, for a part that needs them."""

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def sampling(self) -> str:
        """What was dated."""
        return self.scheme.sampling

    @property
    def pairs(self) -> Cells:
        """The pairs, withdrawn ones included."""
        return cast(Cells, self.blocks["pairs"])

    @property
    def spells(self) -> Spells | None:
        """The moves and years at risk, if every change was dated."""
        return self.blocks.get("time at risk")

    @property
    def known(self) -> Cells:
        """The pairs whose outcome is known: all but the withdrawn."""
        return self.pairs.take(self.states.is_state(self.pairs.target))

    @property
    def whole_periods(self) -> Cells:
        """The known pairs or, for reviews, their life table, in which all have one length."""
        cells = self.blocks.get("cohorts", self.pairs)
        return cast(Cells, cells.take(self.states.is_state(cells.target)))

    @property
    def covariate_names(self) -> list[Any]:
        """The columns by which pairs are kept apart."""
        return [] if self.covariates is None else list(self.covariates.columns)

    def require_periods(self) -> Grid:
        """The periods, which there must be."""
        if self.grid is None:
            raise NotApplicableError(
                "These counts have no periods. Count them with by_period=True."
            )
        return self.grid

    def periods(self) -> IntArray:
        """The periods in which anything was observed."""
        self.require_periods()
        if (spells := self.spells) is not None:
            return np.unique(spells.period[spells.years.any(axis=1)])
        return np.unique(np.concatenate([cells.period for cells in self.likelihood_cells]))

    @property
    def likelihood_cells(self) -> list[Cells]:
        """The three blocks of reviews, or else the known pairs."""
        names = "intervals", "exact exits", "survivals"
        return [self.blocks[name] for name in names] if names[0] in self.blocks else [self.known]

    def in_period(self, period: int) -> "Observations":
        """The cells of one period."""
        cells = {name: block for name, block in self.blocks.items() if isinstance(block, Cells)}
        return replace(
            self, blocks={n: block.take(block.period == period) for n, block in cells.items()}
        )

    def only(self, pairs: Cells) -> "Observations":
        """Other pairs in place of all the blocks."""
        return replace(self, blocks={"pairs": pairs})

    def plus(self, other: "Observations") -> "Observations":
        """The observations of two separate sets of issuers."""
        for remedy, one, another in [
            ("scale", self.scale.states, other.scale.states),
            ("scale", (self.scale.exits, self.scale.cures), (other.scale.exits, other.scale.cures)),
            ("sampling", self.sampling, other.sampling),
            ("by_period and freq", self.grid, other.grid),
            ("covariates", self.covariate_names, other.covariate_names),
            ("n_obs", self.sized, other.sized),
        ]:
            if one != another:
                raise ValueError(
                    f"These counts cannot be added: one has {one!r} and the other {another!r}. "
                    f"Count both with the same {remedy}."
                )
        ours, theirs, covariates = self.blocks, other.blocks, None
        if (ours.keys() ^ theirs.keys()) - {"stopped", "undated"}:
            raise ValueError(
                "These counts cannot be added: only one was thinned to periods, or has only pairs. "
                "Count both with the same freq and covariates."
            )
        if self.covariates is not None:
            stacked = pd.concat([self.covariates, other.covariates])
            kinds = distinct_rows(stacked)
            group = kinds.kind
            covariates = kinds.of(stacked)
            ours = self._regrouped(group)
            theirs = other._regrouped(group[len(self.covariates) :])
        both = {
            k: v + other.persistence[k]
            for k, v in self.persistence.items()
            if k in other.persistence
        }
        ends = [*(self.span or ()), *(other.span or ())]
        return replace(
            self,
            blocks=(ours | theirs)
            | {name: joined(ours[name], theirs[name]) for name in ours if name in theirs},
            scheme=self.scheme
            if self.scheme == other.scheme
            else ObservationScheme(self.sampling, of_pairs=self.scheme.of_pairs),
            covariates=covariates,
            persistence=self.persistence | other.persistence | both,
            clocks=self.clocks | other.clocks,
            span=(min(ends), max(ends)) if ends else None,
            report=dict(Counter(self.report) + Counter(other.report)),
        )

    def pooled_over(self, chosen: pd.DataFrame) -> "Observations":
        """The pairs, kept apart only by some columns of the covariates."""
        if not chosen.shape[1]:
            pairs = self.pairs._replace(group=0 * self.pairs.group)
            return replace(self.only(pairs.merged()), covariates=None)
        kinds = distinct_rows(chosen)
        pairs = self._regrouped(kinds.kind)["pairs"].merged()
        return replace(self.only(pairs), covariates=kinds.of(chosen))

    def _regrouped(self, group: IntArray) -> dict[str, Any]:
        return {"pairs": self.pairs._replace(group=group[self.pairs.group])}

    def resampled(self, periods: IntArray, times: FloatArray) -> "Observations":
        """The observations with each period counted so many times."""
        draw = Draw(self, periods, times)
        blocks = {
            name: block.weighted(draw.times_of(block.period)) for name, block in self.blocks.items()
        }
        return replace(self, blocks=blocks, draw=draw)

    def as_issuers(self) -> "Observations":
        """The observations with weights that average at least 1, to be set against a prior."""
        if self.mean_weight >= 1:
            return self
        blocks = {
            name: block.weighted(np.full(len(block.period), 1 / self.mean_weight))
            for name, block in self.blocks.items()
        }
        return replace(self, blocks=blocks, mean_weight=1.0)

    def on_scale(self, scale: ScaleLike) -> "Observations":
        """Pool the states into those of another scale."""
        if isinstance(scale, str) and scale == "auto":
            return self
        scale = resolve_scale(scale, self.scale.states)
        if scale.cures != self.scale.cures:
            raise ValueError(
                "These counts and the scale differ in whether issuers leave default. Count the "
                "data again on that scale."
            )
        if (scale.ratings, scale.states) == (self.scale.ratings, self.scale.states):
            return replace(self, scale=scale)
        old, new = self.states, states_of(scale)
        code = np.append(new.codes(old.names), new.withdrawn).astype(np.int64)
        same_kind = np.where(
            old.is_exit(np.arange(old.n)), new.is_exit(code[:-1]), new.is_rating(code[:-1])
        )
        lost = (code[:-1] < 0) | ~same_kind
        if new.not_rated < new.n and old.not_rated == old.n:
            raise ValueError(
                "These counts treat NR as a withdrawal. Count the data again on that scale."
            )
        if old.default is not None and new.default is not None:
            code[old.default], lost[old.default] = new.default, False
        if lost.any():
            raise ValueError(
                f"The scale has no place for {name_states(lost, self.scale)}. "
                "Pass a RatingScale whose aliases say where each state goes."
            )
        blocks = {name: block.recoded(code, new.n) for name, block in self.blocks.items()}
        return replace(self, scale=scale, blocks=blocks)

    def as_pairs(self) -> tuple[pd.DataFrame, FloatArray]:
        """The pairs as a table dated in years, and the weight of each."""
        cells = self.pairs
        stop = cells.length
        if self.grid is not None:
            stop = replace(self.grid, dated=False).times(cells.period).values
        pairs = pd.DataFrame(
            {
                "date": stop - cells.length,
                "rating": as_ratings(cells.origin, self.scale),
                "next_date": stop,
                "next_rating": as_ratings(cells.target, self.scale),
            }
        )
        return carry_scale(self.with_covariates(pairs), self.scale), cells.weight

    def with_covariates(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the covariates to a table that has a row for each pair."""
        if self.covariates is None:
            return table
        values = self.covariates.iloc[self.pairs.group].reset_index(drop=True)
        return pd.concat([table, values], axis=1)
