"""Close the histories that simply stop, if the scale names an exit for them as `vanished`."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from skctm._utils import IntArray, Label
from skctm.preprocessing._histories import EXITS, Linked
from skctm.preprocessing._scheme._observed import Observed
from skctm.preprocessing._table import GAP_SLIP, Doubt

_Table = TypeVar("_Table", bound=Linked)


@dataclass(frozen=True)
class CannotVanish(Doubt):
    """Nobody reaches the exit for stopped histories, because in events a silent rating holds."""

    exit: Label

    def __str__(self) -> str:
        return (
            f"Nobody reaches {self.exit}, because the rows were read as events, in which a rating "
            "holds however long its history is silent. Give each leaver a last row with that "
            'symbol or, if ratings are repeated on a schedule, pass sampling="snapshots".'
        )


def with_vanished(observed: Observed[_Table]) -> Observed[_Table]:
    """End each history that stops in the scale's `vanished` exit, at its first missed sighting.

    Events have no sightings to miss, so they only get a doubt if no row reaches that exit.
    """
    table = observed.table
    if table.scale.vanished is None:
        return observed
    if table.to_last_row:
        raise ValueError(
            f'end="last" says that histories which stop were followed no further, and the scale '
            f"that they went to {table.scale.vanished}. Leave out one of the two."
        )
    exit_code = table.scale.states.index(table.scale.vanished)
    if observed.sampling != "events":
        closed = table.with_exits(_first_missed(observed), exit_code)
        return replace(_with_undated_exit(observed, exit_code), table=closed)
    if _is_reached(table, exit_code):
        return observed
    return replace(observed, doubts=(*observed.doubts, CannotVanish(table.scale.vanished)))


def _is_reached(table: Linked, code: int) -> bool:
    """Whether any of the table's own rows leads to a state."""
    (_, target, _), _ = table.count_links(EXITS)
    return code in target


def _with_undated_exit(observed: Observed[_Table], exit_code: int) -> Observed[_Table]:
    """Mark an exit as found at a sighting and not dated, unless the table's own rows reach it."""
    if _is_reached(observed.table, exit_code) or observed.schedule is None:
        return observed
    is_dated = observed.schedule.dated.copy()
    is_dated[exit_code] = False
    exit_name = observed.states.names[exit_code]
    dated = tuple(label for label in observed.scheme.dated or () if label != exit_name)
    return replace(
        observed,
        schedule=replace(observed.schedule, dated=is_dated),
        scheme=replace(observed.scheme, dated=dated),
    )


def _first_missed(observed: Observed[Linked]) -> IntArray:
    """For a history that stops at each tick, return the tick of the first sighting it misses.

    The value is -1 where the next sighting is not yet overdue, or no later round exists.
    """
    days = observed.table.days[:-1]
    rounds = np.arange(len(days)) if observed.regular is None else np.flatnonzero(observed.regular)
    schedule = observed.schedule
    if schedule is None:  # too few rows to show one, so the next round is the next date
        interval = GAP_SLIP + 1
        longest = interval
        last_day = days[-1]
    else:
        interval = schedule.interval
        longest = max(schedule.longest, interval)
        last_day = schedule.last
    next_round = np.searchsorted(days[rounds], days + interval - GAP_SLIP)
    has_next_round = next_round < len(rounds)
    is_overdue = days + longest - GAP_SLIP <= last_day
    next_tick = rounds[next_round.clip(max=len(rounds) - 1)]
    return np.where(is_overdue & has_next_round, next_tick, -1)
