"""Warning of a fit that misses its own data, and suggesting a remedy.

A gap is a difference between the observed and the fitted upgrades, downgrades or other outcome of
some ratings, which is both large and beyond chance. A `Balance` holds those numbers.
"""

import re

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skctm._fitting import SufficientStatistics
from skctm._utils import BoolArray, Model, collect_warnings, listing, warn
from skctm.base import OUTCOMES, Balance, Gap, as_part, refit
from skctm.exceptions import ModelWarning
from skctm.matrix import off_diagonal, to_generator
from skctm.preprocessing import Observations, one_period, shares_or_stay
from skctm.scale import LETTER, RatingScale, States

# With this many years at risk in a rating, the default prior hardly moves its rates.
_PLENTY_OF_YEARS = 1000
# Fewer ratings are too often in alphabetical order by chance.
_FEWEST_ALPHABETICAL = 3
# Fewer occupied notches may each lie in a letter of its own by chance.
_FEWEST_WHOLE_LETTERS = 5
# Names such as "3", "R10" or "B", which are meant to be in order.
_NUMBERED_NAME = re.compile(r"\D*\d+|.")
# A trial of other settings stops after so many steps. Gaps are large, and close in the first few;
# the last digits of a fit to a table far from TDST's shape can take hundreds.
_TRIAL_STEPS = 30
# The argument that gives `CohortEstimator` a period of so many months.
_FREQ_OF_MONTHS = {1: 'freq="ME"', 3: 'freq="QE"'}


def warn_of_gaps(model: Model, balance: Balance, tdst: Model | None = None) -> None:
    """Warn of the gap that is least likely to be chance, if there is any, and give a remedy.

    `tdst` is the TDST that the model is or rests on, or None if there is none or it is frozen.
    Copies of it may be refitted with other settings, to see whether they close the gaps.
    """
    gaps = balance.gaps()
    if not gaps:
        return
    data = balance.data
    with collect_warnings(), as_part():
        remedy = _remedy(model, tdst, data, gaps)
    if data.scale.exits and not isinstance(model.count_options()["scale"], RatingScale):
        remedy += f" The scale was not given, and {listing(data.scale.exits)} was taken to absorb."
    warn(
        f"{type(model).__name__} does not fit its own data: {_describe_gap(gaps[0], data)}. "
        f"summary() shows every rating. {remedy}",
        ModelWarning,
    )


def uses_whole_letters(states: States, occupied: BoolArray) -> bool:
    """Say whether the data seems to hold whole letters, though it was read on a notch scale.

    That is so if several letters are in use, each by a single notch, and at least half the scale is
    empty. `occupied` marks the states in which anyone was observed.
    """
    ranks = states.ranks or ()
    notches = [rank for rank, is_occupied in zip(ranks, occupied, strict=False) if is_occupied]
    letters = {LETTER[rank] for rank in notches}
    has_one_notch_each = len(letters) == len(notches)
    is_half_empty = 2 * len(notches) <= len(ranks)
    return has_one_notch_each and len(notches) >= _FEWEST_WHOLE_LETTERS and is_half_empty


def _describe_gap(gap: Gap, data: Observations) -> str:
    """Word a gap for the warning: its ratings, and the observed and fitted amounts."""
    ratings = data.scale.ratings
    origin = f"{ratings[gap.first]}"
    if gap.last != gap.first:
        origin += f" to {ratings[gap.last]}"
    outcome = OUTCOMES[gap.outcome]
    if data.sized:
        amounts = f"{gap.observed:,.0f} {outcome} were observed, and it gives {gap.fitted:,.1f}"
    else:
        amounts = f"{outcome} are {gap.observed:.2%}, and it gives {gap.fitted:.2%}"
    return f"from {origin}, {amounts}"


def _remedy(model: Model, tdst: Model | None, data: Observations, gaps: list[Gap]) -> str:
    """Return the first advice that applies: on the scale, the base, or the kind of model."""
    statistics = SufficientStatistics.of(data)
    leavers = off_diagonal(statistics.seen).sum(axis=1)
    for gap in gaps:
        if gap.first > 0 and not leavers[gap.last]:
            name = data.scale.ratings[gap.last]
            return (
                f"Nobody leaves {name}: if it absorbs, pass "
                f"scale=RatingScale([...], exits=[{name!r}])."
            )

    if tdst is not None:
        remedy = _remedy_in_scale(data, statistics) or _remedy_in_tdst(tdst, data, gaps)
        if remedy:
            return remedy
    elif _has_frozen_base(model):
        return "The frozen base does not suit this data. Let it be fitted, without FrozenEstimator."

    if not _has_generator(data):
        return (
            "No generator gives such moves, as when delinquency buckets roll one step a month. "
            f"Use CohortEstimator({_freq_argument(data)})."
        )
    if getattr(model, "method", None) == "mle" and model.prior is None and model.allowed is None:
        return "Each move has its own rate already, so check the sampling that summary() reports."
    fewest_years = min(statistics.exposure[gap.last] for gap in gaps)
    if tdst is not None and data.sized and fewest_years > _PLENTY_OF_YEARS:
        return "Let each move have its own rate: use GeneratorEstimator(prior=TDSTEstimator())."
    return "Let each move have its own rate: use GeneratorEstimator() with its default settings."


def _remedy_in_scale(data: Observations, statistics: SufficientStatistics) -> str | None:
    """Return advice if the scale misleads TDST about which ratings are neighbours, or None."""
    names = [str(rating) for rating in data.scale.ratings]
    has_known_order = data.states.ranks or all(map(_NUMBERED_NAME.fullmatch, names))
    is_alphabetical = len(names) >= _FEWEST_ALPHABETICAL and names == sorted(names)
    if is_alphabetical and not has_known_order:
        return (
            f"The ratings are in alphabetical order ({listing(names, 4)}), and TDST takes the "
            "first as the best. Pass scale= with the states best first."
        )
    if uses_whole_letters(data.states, statistics.exposure > 0):
        return 'If the symbols stand for whole letters, pass scale="letter".'
    return None


def _remedy_in_tdst(tdst: Model, data: Observations, gaps: list[Gap]) -> str | None:
    """Refit with a time change or direct defaults, and advise one that closes the gaps.

    Return None if neither does.
    """
    if tdst.time_change is None:
        with_clock = clone(tdst).set_params(time_change="cmy")
        if _closes_gaps(with_clock, data):
            return 'A time change closes the gap: pass time_change="cmy".'
    defaults = OUTCOMES.index("defaults")
    has_too_few_defaults = any(
        gap.outcome == defaults and gap.observed > gap.fitted for gap in gaps
    )
    if has_too_few_defaults and not tdst.jump_to_default:
        with_jumps = clone(tdst).set_params(jump_to_default=True)
        if _closes_gaps(with_jumps, data):
            return "Direct default rates close the gap: use TDSTEstimator(jump_to_default=True)."
    return None


def _has_frozen_base(model: Model) -> bool:
    """Whether the model, or any model inside it, rests on a frozen estimator."""
    parameters = model.get_params()
    bases = [value for name, value in parameters.items() if name.endswith("estimator")]
    return any(isinstance(base, FrozenEstimator) for base in bases)


def _freq_argument(data: Observations) -> str:
    """Return the `freq=` text that suits monthly or quarterly pairs, and "" for other data."""
    mean_years = float(np.average(data.known.length, weights=data.known.weight))
    if not data.span:
        return ""
    return _FREQ_OF_MONTHS.get(round(12 * mean_years), "")


def _closes_gaps(tdst: Model, data: Observations) -> bool:
    """Fit a copy of `tdst` on the data, and say whether the fit succeeds and leaves no gap."""
    trial = clone(tdst).set_params(max_iter=min(tdst.max_iter, _TRIAL_STEPS))
    try:
        generator = refit(trial, data).generator_.to_numpy()
    except ValueError:
        return False
    return not Balance.of_generator(data, generator, on_pairs=False).gaps()


def _has_generator(data: Observations) -> bool:
    """Say whether some generator could fit the data, or True if that cannot be tested.

    The test repairs the logarithm of the cohort matrix and looks for gaps, so it needs no search of
    the likelihood. Dated events always pass.
    """
    if data.spells is not None:
        return True
    try:
        cells, period = one_period(data, None)
    except ValueError:  # there is no single matrix to try
        return True
    try:
        matrix = shares_or_stay(cells.matrix(data.states.n), data.scale)
        generator = to_generator(matrix, "quasi", period)
    except ValueError:  # it has no logarithm
        return False
    return not Balance.of_generator(data.only(cells), generator, on_pairs=True).gaps()
