"""Applying a regression's options to its data: the moves, their features, and the clocks."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, Label, MatrixLike, counted, is_auto, listing, warn
from skctm.models._constraints import allowed_moves
from skctm.models._regression._features import named_in, require_among
from skctm.preprocessing import (
    Cells,
    Clock,
    Observations,
    PanelLike,
    column_names,
    half_life_of,
    require_pairs,
)
from skctm.scale import RatingScale, name_moves, states_of

_TIME_IN_RATING = "years_in_rating"
_NEARLY_ONE = 0.9  # period: a short month is still a whole one
_SOUNDS_LIKE_A_CLOCK = re.compile(
    r"(?i)(^|[\W_])(age|seasoning|mob|on.?book|left|remaining)($|[\W_])"
)


def only_allowed(cells: Cells, allowed: MatrixLike | None, scale: RatingScale) -> Cells:
    """Leave out, with a warning, the pairs whose move `allowed` rules out."""
    if allowed is None:
        return cells
    is_allowed: BoolArray = allowed_moves(allowed, scale) | np.eye(len(scale), dtype=bool)
    is_kept = is_allowed[cells.origin, cells.target]
    if not is_kept.all():
        left_out = cells.take(~is_kept).matrix(len(scale))
        n_defaults = left_out[states_of(scale).defaults].sum()
        warn(
            f"allowed rules out {name_moves(left_out > 0, scale)}, so the fit leaves out "
            f"{counted(left_out.sum(), 'pair')}, with {counted(n_defaults, 'default')}. If "
            "they are no errors in the data, allow those moves."
        )
    return require_pairs(cells.take(is_kept))


def features_by_move(
    covariates: Any, scale: RatingScale
) -> dict[tuple[int, int], list[Label]] | None:
    """If `covariates` is a dict, key it by the codes of each move's states. Else return None."""
    if not isinstance(covariates, Mapping):
        return None
    states = states_of(scale)
    by_move = {}
    for move, names in covariates.items():
        is_pair = isinstance(move, tuple) and len(move) == 2
        codes = tuple(states.positions(move, "covariates").tolist()) if is_pair else None
        if codes is None or not states.moves[codes]:
            raise ValueError(
                f"Each key of covariates must be a move from a state that can be left to another, "
                f"such as {(scale.states[0], scale.states[-1])!r}, and {move!r} is not."
            )
        by_move[codes] = named_in(names)
    return by_move


def clocks_among(numbers: list[Label], clocks: Any, data: Observations) -> dict[Label, Clock]:
    """Return the clocks among some numeric columns: as `clocks` says, or as the data shows."""
    if is_auto(clocks):
        chosen = {name: data.clocks[name] for name in numbers if name in data.clocks}
        _warn_of_unseen_clocks([name for name in numbers if name not in chosen], data)
    else:
        speeds = _checked_speeds(clocks)
        require_among(speeds, numbers, "clocks")
        restarting = [name for name, clock in data.clocks.items() if clock.restarts]
        chosen = {name: Clock(speed, name in restarting) for name, speed in speeds.items()}
    if _TIME_IN_RATING in numbers:
        speed = 1.0 if is_auto(clocks) else _checked_speeds(clocks).get(_TIME_IN_RATING, 1.0)
        chosen[_TIME_IN_RATING] = Clock(speed, restarts=True)
    return {name: clock for name, clock in chosen.items() if clock.per_year}


def _checked_speeds(clocks: Any) -> dict[Label, float]:
    """Return the argument `clocks` as a dict of changes per year."""
    if clocks is None:
        return {}
    is_valid = isinstance(clocks, Mapping | pd.Series) and all(
        isinstance(speed, Real) and np.isfinite(float(speed)) for _, speed in clocks.items()
    )
    if not is_valid:
        raise ValueError(
            'clocks must be "auto", or a dict of each column\'s change per year, such as '
            f'{{"age": 12}} for months, not {clocks!r}.'
        )
    return {name: float(speed) for name, speed in clocks.items()}


def _warn_of_unseen_clocks(others: list[Label], data: Observations) -> None:
    """Warn of columns with a clock's name that were seen neither to be one nor to stand still."""
    doubtful = [
        name
        for name in others
        if _SOUNDS_LIKE_A_CLOCK.search(str(name))
        and half_life_of(data.persistence.get(name)) != np.inf
    ]
    if doubtful:
        warn(
            f"{listing(map(repr, doubtful))} may count time, but the data does not show a steady "
            "change from one row of an id to the next, so it keeps today's value for life. Give "
            f"its change per year, as in clocks={{{doubtful[0]!r}: 12}}, or 0 if it has none."
        )


def tied_among(columns: list[Label], data: Observations) -> tuple[Label, ...]:
    """Return the columns that change with the state, but are no clock that runs in every state."""
    tied = [name for name, clock in data.clocks.items() if not clock.per_year]
    return tuple(name for name in columns if name in (*tied, "last_move"))


def warn_of_unstated_length(X: PanelLike, data: Observations, period: float) -> None:
    """Warn if pairs that say nothing of their length come far more often than `period`."""
    names = column_names(X)
    if "next_rating" not in names or "next_date" in names or "horizon" in names:
        return
    n_links, years, *_ = next(iter(data.persistence.values()), (0, 0))
    if n_links and years / n_links < period / 2:
        warn(
            f"These pairs have no next_date, so each is taken to last {counted(period, 'year')}, "
            f"but an id's pairs come every {12 * years / n_links:.2g} months. If that is their "
            'length, say so, as with freq="ME".'
        )


def changing_among(columns: list[Label], data: Observations) -> tuple[Label, ...]:
    """Return the columns that were seen to change within a history."""
    return tuple(name for name in columns if half_life_of(data.persistence.get(name)) < np.inf)


def entry_values(
    clocks: dict[Label, Clock], loans: pd.DataFrame, cells: Cells, period: float
) -> dict[Label, float]:
    """Return each restarting clock's value in the first period after a move.

    That is the mean of the values within one period of its start. It is the start itself on a tape,
    and about half a period later where moves are dated.
    """
    entries = {}
    for name, clock in clocks.items():
        if clock.restarts:
            periods = loans[name].to_numpy() / (clock.per_year * period)
            is_new = periods - np.nanmin(periods) < _NEARLY_ONE
            values = loans[name].to_numpy()[is_new]
            entries[name] = float(np.average(values, weights=cells.weight[is_new]))
    return entries
