"""The links of a panel in memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, check_choice, check_weights
from skctm.preprocessing._calendar import Grid, is_calendar, show_time
from skctm.preprocessing._columns import as_frame, date_ticks, history_codes, rating_codes
from skctm.preprocessing._observed import LINK, PANEL, SAMPLINGS, Links, Observed, observe_until
from skctm.preprocessing._tally import BLOCK, blocks, tally
from skctm.preprocessing._ties import settle, tied_rows, warn_of_conflicts
from skctm.scale import MISSING, ScaleLike, states_of


@dataclass(frozen=True)
class Histories(Observed):
    """A panel's rows, sorted by history and date, with one rating for each date."""

    history: IntArray
    tick: IntArray
    state: IntArray
    source_row: IntArray | None
    weight: FloatArray | None

    def links(self, grid: Grid | None = None) -> Links:
        """Link rows by their ticks or, given a grid, by the grid points that they lead to."""
        fields, rated = self._all_links(grid)
        return Links(*(field[rated] for field in fields))

    def count_links(
        self, by: tuple[str, ...] = LINK, grid: Grid | None = None
    ) -> tuple[list[IntArray], FloatArray]:
        """The distinct values of some of the links' fields, and the weight of each."""
        # Blocks of whole histories keep the temporary arrays small.
        cuts = np.unique(np.searchsorted(self.history, self.history[BLOCK::BLOCK])).tolist()
        parts, weights = [], []
        for rows in map(slice, [0, *cuts], [*cuts, None]):
            block = replace(
                self, history=self.history[rows], tick=self.tick[rows], state=self.state[rows]
            )
            fields, rated = block._all_links(grid)
            weight = None if self.weight is None else self.weight[rows][fields[4]]
            found, totals = tally([fields[LINK.index(name)] for name in by], weight, where=rated)
            parts.append(found)
            weights.append(totals)
        if not cuts:
            return found, totals
        return tally(
            [np.concatenate(field) for field in zip(*parts, strict=True)], np.concatenate(weights)
        )

    def _all_links(self, grid: Grid | None) -> tuple[list[IntArray], BoolArray]:
        history, start, state = self.history, self.tick, self.state
        rows, beyond = np.arange(len(state), dtype=np.int32), len(self.times) - 1
        if grid is not None:
            points, on_point, _, last = self.on_grid(grid)
            start, beyond = points[self.tick], last + 1
            if self.sampling == "events":  # is the rating still in force at its grid point?
                counts = _following(history, start, -1) != start
            else:
                counts = on_point[self.tick]
            # What absorbs stays, so the first one in a period is that period's outcome.
            rows = rows[counts | ~self.states.can_leave(state)]
            history, start, state = history[rows], start[rows], state[rows]
        target, stop = _following(history, state, self.open), _following(history, start, beyond)
        return [state, target, start, stop, rows], self.states.can_leave(state)


def _following(history: IntArray, values: IntArray, last: int) -> IntArray:
    """Each row's next value in the same history."""
    following = np.full_like(values, last)
    np.copyto(following[:-1], values[1:], where=history[1:] == history[:-1])
    return following


def choose_sampling(sampling: str, times: FloatArray, dated: bool) -> str:
    """Settle "auto", given the distinct times and the end of observation."""
    check_choice("sampling", sampling, SAMPLINGS)
    if sampling != "auto":
        return sampling
    return "snapshots" if is_calendar(times[:-1], dated) else "events"


def read_histories(
    X: Any,
    scale: ScaleLike,
    sampling: str = "auto",
    end: Any = None,
    sample_weight: Any = None,
    *,
    keep_rows: bool = False,
) -> Histories:
    """Code, sort and clean a panel. `keep_rows` records where each row came from, at some cost."""
    frame = as_frame(X, PANEL)
    weight = check_weights(sample_weight, len(frame))
    (state,), scale = rating_codes(frame, ["rating"], scale)
    (tick,), times, dated = date_ticks(frame["date"])
    times = observe_until(times, dated, end)
    numbers = history_codes(frame, ordered=keep_rows)

    late, missing = tick >= len(times) - 1, state == MISSING
    report = {
        "rows": len(frame),
        "rows after the end": int(np.count_nonzero(late)),
        "missing ratings": int(np.count_nonzero(missing & ~late)),
    }
    rows = np.arange(len(frame)) if keep_rows or weight is not None else None
    history, tick, state, rows = sort_rows(numbers, tick, state, rows, ~(late | missing))
    weight = None if weight is None else weight[rows]
    sampling = choose_sampling(sampling, times, dated)
    histories = Histories(
        scale, sampling, False, dated, times, report, history, tick, state, rows, weight
    )
    same = history[1:] == history[:-1]
    report["histories"] = len(history) - int(np.count_nonzero(same))
    repeats = np.append(False, same & (tick[1:] == tick[:-1]))
    if repeats.any():
        histories = _without_ties(histories, repeats, frame, numbers)
        same = histories.history[1:] == histories.history[:-1]
    if scale.default is not None and not scale.cures:
        defaults = histories.states.is_default(histories.state)
        counted = defaults[1:] & same & states_of(scale).can_leave(histories.state[:-1])
        report["defaults that follow no rating"] = int(
            np.count_nonzero(defaults) - np.count_nonzero(counted)
        )
    return histories


def sort_rows(
    history: IntArray, tick: IntArray, state: IntArray, rows: IntArray | None, kept: BoolArray
) -> tuple[IntArray, IntArray, IntArray, IntArray | None]:
    """Sort the kept rows by history and tick."""
    if not kept.all():
        history, tick, state = history[kept], tick[kept], state[kept]
        rows = None if rows is None else rows[kept]
    if all(
        _in_order(history[block.start : block.stop + 1], tick[block.start : block.stop + 1])
        for block in blocks(len(tick))
    ):
        return history, tick, state, rows
    tick_bits, state_bits = int(tick.max()).bit_length(), int(state.max()).bit_length()
    too_wide = int(history.max()).bit_length() + tick_bits + state_bits > 63
    key = history << tick_bits
    key |= tick
    if rows is not None or too_wide:
        order = np.lexsort([tick, history]) if too_wide else np.argsort(key)
        return history[order], tick[order], state[order], None if rows is None else rows[order]
    # Sorting one packed integer is several times faster than sorting an index and gathering.
    key <<= state_bits
    key |= state
    key.sort()
    state = key.astype(np.int16) & ((1 << state_bits) - 1)
    key >>= state_bits
    tick = key.astype(np.int32) & ((1 << tick_bits) - 1)
    key >>= tick_bits
    return key, tick, state, None


def _in_order(history: IntArray, tick: IntArray) -> bool:
    later, same = history[1:] > history[:-1], history[1:] == history[:-1]
    return bool((later | (same & (tick[1:] >= tick[:-1]))).all())


def _without_ties(
    histories: Histories, repeats: BoolArray, frame: pd.DataFrame, numbers: IntArray
) -> Histories:
    """Keep the worst rating of each date. Nothing that settles a tie depends on row order."""
    tied = tied_rows(repeats)
    state, rows, weight = histories.state[tied], histories.source_row, histories.weight
    preferences: list[Any] = [histories.states.severity[state]]
    if weight is not None:
        preferences.append(weight[tied])
    if rows is not None:
        contents = frame.iloc[rows[tied]]
        preferences.append(contents.notna().sum(axis=1).to_numpy())
        preferences.append(pd.util.hash_pandas_object(contents.astype(str), index=False).to_numpy())
    winner, differ = settle(repeats[tied], state, preferences)
    conflicts = tied[differ & ~repeats[tied]]
    if len(conflicts):
        first = conflicts[0]
        issuer = frame["id"].iloc[(numbers == histories.history[first]).argmax()]
        date = show_time(histories.times[histories.tick[first]], histories.dated)
        warn_of_conflicts(len(conflicts), f"{issuer} on {date}")
    histories.report["same-day conflicts"] = len(conflicts)
    histories.report["rows that repeat a date"] = int(repeats.sum())
    kept = np.ones(len(repeats), dtype=bool)
    kept[tied] = winner == np.arange(len(tied))
    return replace(
        histories,
        history=histories.history[kept],
        tick=histories.tick[kept],
        state=histories.state[kept],
        source_row=None if rows is None else rows[kept],
        weight=None if weight is None else weight[kept],
    )
