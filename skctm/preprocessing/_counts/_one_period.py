"""From pairs to the observed matrix for one period."""

import numpy as np

from skctm._utils import TINY, BoolArray, FloatArray, counted, warn
from skctm.preprocessing._counts._observations import Observations
from skctm.preprocessing._links import ON_TIME, Cells, require_pairs
from skctm.preprocessing._table import shares
from skctm.scale import RatingScale, States, name_states, states_of

# Pairs of about one length make a period if they are over this share of all the pairs, and their
# mean length is within this share of it.
_MIN_SHARE_OF_PAIRS = 0.25
_MEAN_LENGTH_TOLERANCE = 0.03

# One matrix is refused if the pairs that it leaves out would move default rates by more than this
# share, and their defaults are more than so many standard errors from those expected.
_MATERIAL_BIAS = 0.04
_BIAS_ERRORS = 3
_MOST_STEPS = 1200  # a century of months: it bounds the powers of the matrix that are taken

_MOSTLY_ON_TIME = 0.7  # of the reviews: with fewer on time, their matrix is only approximate
# A rating with this share of the reviews has its own schedule if under this share are on time.
_SIZEABLE_RATING = 0.02
_SELDOM_ON_TIME = 0.3


def one_period(data: Observations, preferred: float | None) -> tuple[Cells, float]:
    """Select the pairs from which to estimate one matrix. Return them, and the period in years.

    The period is `preferred` if the pairs support it, and otherwise about their commonest length.
    Leaving out pairs of other lengths gives a warning, or an error if it would bias default rates.
    """
    cells = require_pairs(data.whole_periods)
    if np.ptp(cells.length) == 0:
        period = float(cells.length[0])
        _warn_if_few_on_time(data, period)
        return cells, period

    period, is_kept = _choose_period(cells, preferred, exact=data.is_matrix)
    kept = cells.take(is_kept)
    if not is_kept.all():
        left_out = cells.take(~is_kept)
        _report_omission(kept, left_out, period, data.states, check_bias=not data.is_matrix)
    return kept, period


def _choose_period(cells: Cells, preferred: float | None, exact: bool) -> tuple[float, BoolArray]:
    """Return the period in years for pairs of several lengths, and a mask of the pairs to keep.

    With `exact`, only pairs of exactly that length are kept.
    """
    lengths, length_code = np.unique(cells.length, return_inverse=True)
    commonest = float(lengths[np.bincount(length_code, cells.weight).argmax()])
    period = commonest
    if preferred is not None and preferred in lengths.tolist():
        period = preferred
    is_exact = cells.length == period
    if exact:
        return period, is_exact

    # Sightings that come a little early or late make one period, if they do so on average.
    commonest_in_whole_months = max(round(12 * commonest), 1) / 12
    weight_to_beat = max(cells.weight @ is_exact, _MIN_SHARE_OF_PAIRS * cells.weight.sum())
    for candidate in (preferred or 1.0, commonest_in_whole_months):
        is_near = is_about(cells.length, candidate)
        if cells.weight @ is_near > weight_to_beat:
            mean_length = np.average(cells.length[is_near], weights=cells.weight[is_near])
            if abs(mean_length / candidate - 1) <= _MEAN_LENGTH_TOLERANCE:
                return candidate, is_near
    return period, is_exact


def is_about(lengths: FloatArray, period: float) -> BoolArray:
    """Mark the lengths that are near enough to `period` to stand for it."""
    return np.asarray(np.abs(lengths / period - 1) <= ON_TIME)


def _report_omission(
    kept: Cells, left_out: Cells, period: float, states: States, check_bias: bool
) -> None:
    """Say what one matrix leaves out, and refuse it if that would bias its default rates."""
    defaults_kept = _count_defaults(kept, states)
    defaults_left_out = _count_defaults(left_out, states)
    n_defaults = defaults_kept + defaults_left_out
    message = (
        f"One matrix needs pairs of one length. Those of {counted(round(period, 4), 'year')} are "
        f"{kept.weight.sum():,.10g}, which leaves out {left_out.weight.sum():,.10g} of other "
        f"lengths, with {defaults_left_out:,.6g} of the {counted(round(n_defaults, 4), 'default')}"
    )
    remedy = 'GeneratorEstimator(method="mle") and TDSTEstimator use them all.'
    if check_bias and states.default is not None:
        expected = _expected_defaults(kept, left_out, period, states)
        # The count is Poisson, and what is expected of it is itself estimated from a count.
        inflation = 1 + (expected + 1) / (defaults_kept + 1)
        standard_error = np.sqrt(max(expected, defaults_left_out) * inflation)
        is_significant = abs(defaults_left_out - expected) > _BIAS_ERRORS * standard_error
        bias = (defaults_kept + expected) / (n_defaults or 1.0) - 1
        if abs(bias) > _MATERIAL_BIAS and is_significant:
            direction = "high" if bias > 0 else "low"
            raise ValueError(
                f"{message}. That would make default rates {abs(bias):.0%} too {direction}. "
                f"{remedy}"
            )
    warn(f"{message}. {remedy}")


def _count_defaults(cells: Cells, states: States) -> float:
    is_default = states.is_default(cells.target) & states.is_rating(cells.origin)
    return float(cells.weight @ is_default)


def _expected_defaults(kept: Cells, left_out: Cells, period: float, states: States) -> float:
    """Return the defaults expected among the `left_out` pairs, by the `kept` pairs' matrix.

    The matrix's default curve is read at each pair's length, by linear interpolation between whole
    periods.
    """
    counts = kept.matrix(states.n)
    is_empty = ~counts.any(axis=1)
    matrix = shares(counts + np.diag(is_empty))
    steps = np.minimum(left_out.length / period, _MOST_STEPS)
    whole_steps = steps.astype(np.int64)

    curve = np.empty((whole_steps.max() + 2, states.n))  # steps × origin
    power: FloatArray = np.eye(states.n)
    for step in range(len(curve)):
        curve[step] = power[:, states.default]
        power = power @ matrix

    before = curve[whole_steps, left_out.origin]
    after = curve[whole_steps + 1, left_out.origin]
    probabilities = before * (whole_steps + 1 - steps) + after * (steps - whole_steps)
    return float(left_out.weight @ (probabilities * states.is_rating(left_out.origin)))


def _warn_if_few_on_time(data: Observations, period: float) -> None:
    """Warn if few reviews come on time, since a life table takes its moves only from those."""
    if "cohorts" not in data.blocks:
        return
    intervals = data.blocks["intervals"]
    if not len(intervals.weight):
        return
    is_on_time = is_about(intervals.length, period)
    share = np.average(is_on_time, weights=intervals.weight)

    # One rating on a schedule of its own is enough to spoil its row.
    n_reviews = np.bincount(intervals.origin, intervals.weight)
    n_on_time = np.bincount(intervals.origin, intervals.weight * is_on_time)
    share_by_rating = n_on_time / n_reviews.clip(TINY)
    is_sizeable = n_reviews >= _SIZEABLE_RATING * n_reviews.sum()
    worst_share = share_by_rating[is_sizeable].min()
    if worst_share < _SELDOM_ON_TIME:
        share = worst_share

    if share < _MOSTLY_ON_TIME:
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
