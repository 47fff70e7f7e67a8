"""From pairs to the observed matrix for one period."""

from itertools import accumulate

import numpy as np

from skctm._utils import BoolArray, FloatArray, counted, warn
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._links import ON_TIME, Cells, require_pairs
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, States, name_states, states_of

_MOST_STEPS = 1200


def one_period(data: Observations, preferred: float | None) -> tuple[Cells, float]:
    """The pairs of about the preferred length, or else of about the commonest, and that length."""
    cells = require_pairs(data.whole_periods)
    if np.ptp(cells.length) == 0:
        _warn_if_few_on_time(data, float(cells.length[0]))
        return cells, float(cells.length[0])
    lengths, which = np.unique(cells.length, return_inverse=True)
    commonest = float(lengths[np.bincount(which, cells.weight).argmax()])
    period = preferred if preferred in lengths.tolist() else commonest
    assert period is not None
    kept, exact = cells.length == period, data.is_matrix
    # Sightings that come a little early or late make one period, if they do so on average.
    for length in () if exact else (preferred or 1.0, max(round(12 * commonest), 1) / 12):
        near = is_about(cells.length, length)
        if cells.weight @ near > max(cells.weight @ kept, cells.weight.sum() / 4):
            mean = np.average(cells.length[near], weights=cells.weight[near])
            if abs(mean / length - 1) <= 0.03:
                period, kept = length, near
                break
    if not kept.all():
        _report_omission(cells.take(kept), cells.take(~kept), period, data.states, check=not exact)
    return cells.take(kept), period


def is_about(lengths: FloatArray, period: float) -> BoolArray:
    """Which pairs can stand for one period."""
    return np.asarray(np.abs(lengths / period - 1) <= ON_TIME)


def _report_omission(kept: Cells, rest: Cells, period: float, states: States, check: bool) -> None:
    """Say what one matrix leaves out, and refuse it if that would bias its default rates."""
    kept_defaults, defaults = (
        float(cells.weight @ (states.is_default(cells.target) & states.is_rating(cells.origin)))
        for cells in (kept, rest)
    )
    message = (
        f"One matrix needs pairs of one length. Those of {counted(round(period, 4), 'year')} are "
        f"{kept.weight.sum():,.10g}, which leaves out {rest.weight.sum():,.10g} of other lengths, "
        f"with {defaults:,.6g} of the {counted(round(defaults + kept_defaults, 4), 'default')}"
    )
    remedy = 'GeneratorEstimator(method="mle") and TDSTEstimator use them all.'
    if check and states.default is not None:
        seen = kept.matrix(states.n)
        step = shares(seen + np.diag(~seen.any(axis=1)))
        steps = np.minimum(rest.length / period, _MOST_STEPS)
        whole = steps.astype(np.int64)
        powers = accumulate([step] * (whole.max() + 1), np.matmul, initial=np.eye(states.n))
        curve = np.array([power[:, states.default] for power in powers])
        chances = curve[whole, rest.origin] * (whole + 1 - steps) + curve[
            whole + 1, rest.origin
        ] * (steps - whole)
        expected = float(rest.weight @ (chances * states.is_rating(rest.origin)))
        error = np.sqrt(max(expected, defaults) * (1 + (expected + 1) / (kept_defaults + 1)))
        bias = (kept_defaults + expected) / (kept_defaults + defaults or 1.0) - 1
        if abs(bias) > 0.04 and abs(defaults - expected) > 3 * error:
            raise ValueError(
                f"{message}. That would make default rates {abs(bias):.0%} too "
                f"{'high' if bias > 0 else 'low'}. {remedy}"
            )
    warn(f"{message}. {remedy}")


def _warn_if_few_on_time(data: Observations, period: float) -> None:
    if "cohorts" in data.blocks and len((intervals := data.blocks["intervals"]).weight):
        on_time = is_about(intervals.length, period)
        sizes, punctual = (
            np.bincount(intervals.origin, intervals.weight * k) for k in (1, on_time)
        )
        # One rating on a schedule of its own is enough to spoil its row.
        rows = (punctual / sizes.clip(1e-300))[sizes >= 0.02 * sizes.sum()]
        share = np.average(on_time, weights=intervals.weight)
        share = rows.min() if rows.min() < 0.3 else share
        if share < 0.7:
            warn(
                f"As few as {share:.0%} of the reviews come about "
                f"{counted(round(period, 4), 'year')} after the last, so a matrix for that period "
                "is approximate, and its default rates may be 10% off. "
                'GeneratorEstimator(method="mle") and TDSTEstimator take reviews at any times.'
            )


def shares_or_stay(counts: FloatArray, scale: RatingScale) -> FloatArray:
    """Divide each row of counts by its sum. An empty row stays put, with a warning."""
    empty = counts.sum(axis=1) == 0
    warn_if_empty(empty, scale)
    filled = counts + np.diag(empty)
    return np.asarray(filled / filled.sum(axis=1, keepdims=True))


def warn_if_empty(empty: BoolArray, scale: RatingScale) -> None:
    """Warn of ratings whose row could not be estimated."""
    empty = empty & states_of(scale).transient
    if empty.any():
        warn(
            f"Nobody was observed in {name_states(empty, scale)}, so issuers there stay put and "
            "never default. Use a coarser scale, or TDSTEstimator, which infers such rows."
        )
