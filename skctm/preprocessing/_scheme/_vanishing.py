"""Histories that simply stop, on a scale that names the exit which that means."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from skctm._utils import IntArray, Label
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._table import SLIP, Doubt

_Table = TypeVar("_Table", bound=Linked)


@dataclass(frozen=True)
class CannotVanish(Doubt):
    """The exit for stopped histories was never reached, since silence is no news in events."""

    exit: Label

    def __str__(self) -> str:
        return (
            f"Nobody reaches {self.exit}, because the rows were read as events, in which a rating "
            "holds however long its history is silent. Give each leaver a last row with that "
            'symbol or, if ratings are repeated on a schedule, pass sampling="snapshots".'
        )


def with_vanished(observed: Observed[_Table]) -> Observed[_Table]:
    """Give each history that stops its exit, at the first sighting that it misses."""
    table = observed.table
    if table.scale.vanished is None:
        return observed
    if table.to_last_row:
        raise ValueError(
            f'end="last" says that histories which stop were followed no further, and the scale '
            f"that they went to {table.scale.vanished}. Leave out one of the two."
        )
    code = table.scale.states.index(table.scale.vanished)
    if observed.sampling != "events":
        closed = table.with_exits(_first_missed(observed), code)
        return replace(_with_undated_exit(observed, code), table=closed)
    (_, target, _), _ = table.count_links(EXITS)
    if code in target:
        return observed
    return replace(observed, doubts=(*observed.doubts, CannotVanish(table.scale.vanished)))


def _with_undated_exit(observed: Observed[_Table], code: int) -> Observed[_Table]:
    """Take an exit to be found at a sighting, unless some rows date it."""
    (_, target, _), _ = observed.table.count_links(EXITS)
    if observed.schedule is None or code in target:
        return observed
    is_dated = observed.schedule.dated.copy()
    is_dated[code] = False
    name = observed.states.names[code]
    dated = tuple(label for label in observed.scheme.dated or () if label != name)
    return replace(
        observed,
        schedule=replace(observed.schedule, dated=is_dated),
        scheme=replace(observed.scheme, dated=dated),
    )


def _first_missed(observed: Observed[Linked]) -> IntArray:
    """For each tick, that of the next sighting due; or -1 if one might yet come."""
    days = observed.table.days[:-1]
    rounds = np.arange(len(days)) if observed.regular is None else np.flatnonzero(observed.regular)
    if (
        schedule := observed.schedule
    ) is None:  # too few rows to show one, so every date is a round
        interval = longest = 2 * SLIP + 1
        last = days[-1]
    else:
        interval = schedule.interval
        longest = max(schedule.longest, interval)
        last = schedule.last
    due = np.searchsorted(days[rounds], days + interval - 2 * SLIP)
    is_overdue = (days + longest - 2 * SLIP <= last) & (due < len(rounds))
    return np.where(is_overdue, rounds[due.clip(max=len(rounds) - 1)], -1)
