"""What was observed, as named blocks of counts that can be added, pooled and resampled."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Label, NotApplicableError, distinct_rows, is_auto
from skctm.preprocessing._links import Cells, Clock, Spells, joined
from skctm.preprocessing._scheme import ObservationScheme
from skctm.preprocessing._table import Doubt, Grid, as_ratings, carry_scale
from skctm.scale import RatingScale, ScaleLike, States, name_states, resolve_scale, states_of

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_REVIEW_BLOCKS = ("intervals", "exact exits", "survivals")
# These blocks only size a warning, so counts can be added even if one side lacks them.
_LEAVER_BLOCKS = {"stopped", "undated"}


class Draw(NamedTuple):
    """A resample by period: the `original` observations, and the `times` each period was drawn."""

    original: "Observations"
    periods: IntArray
    times: FloatArray

    def times_of(self, periods: IntArray) -> FloatArray:
        """Return how often each of `periods` was drawn, or 0 if it could not have been."""
        position = np.searchsorted(self.periods[:-1], periods)  # never past the last
        was_a_candidate = np.isin(periods, self.periods)
        return np.where(was_a_candidate, self.times[position], 0.0)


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
    covariates: pd.DataFrame | None = None  # a row of values for each `group` of the pairs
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
    persistence: dict[Label, FloatArray] = field(default_factory=dict)
    """How long issuers kept each covariate's value, where that could be seen."""
    clocks: dict[Label, Clock] = field(default_factory=dict)
    """The covariates that count time. They are not saved."""
    missing: dict[Label, str] = field(default_factory=dict)
    """For each numeric covariate that some rows lack, which rows. They are not saved."""
    mean_weight: float = 1.0
    """The mean weight of the rows that were counted."""
    doubts: tuple[Doubt, ...] = ()
    """Warnings about how the data was observed, kept until they are shown."""
    draw: Draw | None = None  # how the periods were drawn, if this is a resample
    table: tuple[Any, Any] | None = None
    """While a fit runs, the rows and weights that were counted, for a part that needs them."""

    @property
    def states(self) -> States:
        """The scale's states."""
        return states_of(self.scale)

    @property
    def sampling(self) -> str:
        """The scheme's sampling: "events", "snapshots" or "reviews"."""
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
        """Return the grid of periods, or raise if the counts were not kept by period."""
        if self.grid is None:
            raise NotApplicableError(
                "These counts have no periods. Count them with by_period=True."
            )
        return self.grid

    def periods(self) -> IntArray:
        """The periods in which anything was observed."""
        self.require_periods()
        spells = self.spells
        if spells is not None:
            has_time_at_risk = spells.years.any(axis=1)
            return np.unique(spells.period[has_time_at_risk])
        return np.unique(np.concatenate([cells.period for cells in self.likelihood_cells]))

    @property
    def likelihood_cells(self) -> list[Cells]:
        """The three blocks of reviews, or else the known pairs."""
        if "intervals" in self.blocks:
            return [self.blocks[name] for name in _REVIEW_BLOCKS]
        return [self.known]

    def in_period(self, period: int) -> "Observations":
        """Keep only one period's cells. The block "time at risk" is dropped."""
        blocks = {
            name: block.take(block.period == period)
            for name, block in self.blocks.items()
            if isinstance(block, Cells)
        }
        return replace(self, blocks=blocks)

    def only(self, pairs: Cells) -> "Observations":
        """Return a copy whose only block is the given `pairs`."""
        return replace(self, blocks={"pairs": pairs})

    def plus(self, other: "Observations") -> "Observations":
        """Add the observations of a separate set of issuers to these."""
        self._check_addable(other)
        our_blocks = self.blocks
        their_blocks = other.blocks
        covariates = None
        if self.covariates is not None:  # give the groups of both sets one numbering
            stacked = pd.concat([self.covariates, other.covariates])
            distinct = distinct_rows(stacked)
            covariates = distinct.of(stacked)
            our_blocks = {"pairs": self._regrouped(distinct.kind)}
            their_blocks = {"pairs": other._regrouped(distinct.kind[len(self.covariates) :])}

        scheme = self.scheme
        if scheme != other.scheme:  # only the sampling is true of both
            scheme = ObservationScheme(self.sampling, of_pairs=scheme.of_pairs)
        span_ends = [*(self.span or ()), *(other.span or ())]
        return replace(
            self,
            blocks=_combined(our_blocks, their_blocks, joined),
            scheme=scheme,
            covariates=covariates,
            persistence=_combined(self.persistence, other.persistence, np.add),
            clocks=self.clocks | other.clocks,
            missing=other.missing | self.missing,
            span=(min(span_ends), max(span_ends)) if span_ends else None,
            report=dict(Counter(self.report) + Counter(other.report)),
        )

    def _check_addable(self, other: "Observations") -> None:
        """Refuse observations that were counted in another way."""
        for remedy, ours, theirs in [
            ("scale", self.scale.states, other.scale.states),
            ("scale", (self.scale.exits, self.scale.cures), (other.scale.exits, other.scale.cures)),
            ("sampling", self.sampling, other.sampling),
            ("by_period and freq", self.grid, other.grid),
            ("covariates", self.covariate_names, other.covariate_names),
            ("n_obs", self.sized, other.sized),
        ]:
            if ours != theirs:
                raise ValueError(
                    f"These counts cannot be added: one has {ours!r} and the other {theirs!r}. "
                    f"Count both with the same {remedy}."
                )
        if self.blocks.keys() - _LEAVER_BLOCKS != other.blocks.keys() - _LEAVER_BLOCKS:
            raise ValueError(
                "These counts cannot be added: only one was thinned to periods, or has only pairs. "
                "Count both with the same freq and covariates."
            )

    def pooled_over(self, chosen: pd.DataFrame) -> "Observations":
        """Keep only the pairs, grouped by `chosen` and pooled over the other covariates.

        `chosen` holds some columns of `covariates`, with a row for each present group.
        """
        if not chosen.shape[1]:
            pairs = self.pairs._replace(group=np.zeros_like(self.pairs.group))
            return replace(self.only(pairs.merged()), covariates=None)
        distinct = distinct_rows(chosen)
        pairs = self._regrouped(distinct.kind)
        return replace(self.only(pairs.merged()), covariates=distinct.of(chosen))

    def _regrouped(self, new_group: IntArray) -> Cells:
        """Return the pairs with their groups renumbered by `new_group`."""
        return self.pairs._replace(group=new_group[self.pairs.group])

    def resampled(self, periods: IntArray, times: FloatArray) -> "Observations":
        """Return a copy in which each of `periods` counts `times` times, and others not at all."""
        draw = Draw(self, periods, times)
        blocks = {
            name: block.weighted(draw.times_of(block.period)) for name, block in self.blocks.items()
        }
        return replace(self, blocks=blocks, draw=draw)

    def as_issuers(self) -> "Observations":
        """Scale the weights up to a mean of 1 if it is lower, for weighing against a prior."""
        if self.mean_weight >= 1:
            return self
        blocks = {
            name: block.weighted(np.full(len(block.period), 1 / self.mean_weight))
            for name, block in self.blocks.items()
        }
        return replace(self, blocks=blocks, mean_weight=1.0)

    def on_scale(self, scale: ScaleLike) -> "Observations":
        """Pool the states into those of another scale."""
        if is_auto(scale):
            return self
        scale = resolve_scale(scale, self.scale.states)
        if scale.cures != self.scale.cures:
            raise ValueError(
                "These counts and the scale differ in whether issuers leave default. Count the "
                "data again on that scale."
            )
        if (scale.ratings, scale.states) == (self.scale.ratings, self.scale.states):
            return replace(self, scale=scale)
        code = _codes_on(scale, self.scale)
        n_states = states_of(scale).n
        blocks = {name: block.recoded(code, n_states) for name, block in self.blocks.items()}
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
        return pd.concat([table, self.covariates_of(self.pairs)], axis=1)

    def covariates_of(self, cells: Cells) -> pd.DataFrame:
        """Return a row of covariates for each of some cells."""
        if self.covariates is None:
            return pd.DataFrame(index=range(len(cells.group)))
        if not len(self.covariates):
            raise NotApplicableError(
                "A saved regression keeps no loan's covariates, and this needs them. Use the model "
                "before it is saved, or fit it again."
            )
        return self.covariates.take(cells.group).reset_index(drop=True)


def _combined(
    ours: dict[_Key, _Value], theirs: dict[_Key, _Value], add: Callable[[_Value, _Value], _Value]
) -> dict[_Key, _Value]:
    """The entries of two dictionaries, added where both have one."""
    sums = {key: add(ours[key], theirs[key]) for key in ours if key in theirs}
    return ours | theirs | sums


def _codes_on(new_scale: RatingScale, old_scale: RatingScale) -> IntArray:
    """Return the code on `new_scale` of each old state, and last of all that of withdrawal.

    Raise `ValueError` if a state has no counterpart of the same kind: rating, default or exit.
    """
    old = states_of(old_scale)
    new = states_of(new_scale)
    code = new.codes(old.names).astype(np.int64)
    nr_becomes_a_state = new.not_rated < new.n and old.not_rated == old.n
    if nr_becomes_a_state:
        raise ValueError(
            "These counts treat NR as a withdrawal. Count the data again on that scale."
        )
    was_exit = old.is_exit(np.arange(old.n))
    is_same_kind = np.where(was_exit, new.is_exit(code), new.is_rating(code))
    has_no_place = (code < 0) | ~is_same_kind
    if old.default is not None and new.default is not None:
        code[old.default] = new.default
        has_no_place[old.default] = False
    if has_no_place.any():
        raise ValueError(
            f"The scale has no place for {name_states(has_no_place, old_scale)}. "
            "Pass a RatingScale whose aliases say where each state goes."
        )
    return np.append(code, new.withdrawn)
