"""Telling the user of a fit that misses its own data, with a remedy that was tried on that data."""

import re
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skctm._fitting import SufficientStatistics
from skctm._utils import BoolArray, collect_warnings, listing, warn
from skctm.base import OUTCOMES, Balance, Gap, as_part, refit
from skctm.exceptions import ModelWarning
from skctm.matrix import off_diagonal, to_generator
from skctm.preprocessing import Observations, one_period, shares_or_stay
from skctm.scale import LETTER, RatingScale, States

# With this many years at risk in a rating, the default prior hardly moves its rates.
_PLENTY_OF_YEARS = 1000


def warn_of_gaps(model: Any, balance: Balance, tdst: Any = None) -> None:
    """Warn of the worst gap. `tdst` is the unfrozen TDST on which the model rests, if any."""
    if not (gaps := balance.gaps()):
        return
    gap, data = gaps[0], balance.data
    ratings = data.scale.ratings
    who = (
        ratings[gap.last]
        if gap.first == gap.last
        else f"{ratings[gap.first]} to {ratings[gap.last]}"
    )
    amounts = (
        f"{gap.observed:,.0f} {OUTCOMES[gap.outcome]} were observed, and it gives {gap.fitted:,.1f}"
        if data.sized
        else f"{OUTCOMES[gap.outcome]} are {gap.observed:.2%}, and it gives {gap.fitted:.2%}"
    )
    with collect_warnings(), as_part():
        remedy = _remedy(model, tdst, data, gaps)
    if data.scale.exits and not isinstance(model.count_options()["scale"], RatingScale):
        remedy += f" The scale was not given, and {listing(data.scale.exits)} was taken to absorb."
    warn(
        f"{type(model).__name__} does not fit its own data: from {who}, {amounts}. summary() shows "
        f"every rating. {remedy}",
        ModelWarning,
    )


def _remedy(model: Any, tdst: Any, data: Observations, gaps: list[Gap]) -> str:
    statistics, states = SufficientStatistics.of(data), data.states
    names = [str(rating) for rating in data.scale.ratings]
    leavers = off_diagonal(statistics.seen).sum(axis=1)
    if stuck := [gap.last for gap in gaps if gap.first and not leavers[gap.last]]:
        name = data.scale.ratings[stuck[0]]
        return (
            f"Nobody leaves {name}: if it absorbs, pass scale=RatingScale([...], exits=[{name!r}])."
        )
    numbered = all(re.fullmatch(r"\D*\d+|.", name) for name in names)
    if (
        tdst is not None
        and not (states.ranks or numbered)
        and len(names) > 2
        and names == sorted(names)
    ):
        return (
            f"The ratings are in alphabetical order ({listing(names, 4)}), and TDST takes the "
            "first as the best. Pass scale= with the states best first."
        )
    if tdst is not None:
        if uses_whole_letters(states, statistics.exposure > 0):
            return 'If the symbols stand for whole letters, pass scale="letter".'
        if tdst.time_change is None and _closes(clone(tdst).set_params(time_change="cmy"), data):
            return 'A time change closes the gap: pass time_change="cmy".'
        too_few = any(
            gap.outcome == OUTCOMES.index("defaults") and gap.observed > gap.fitted for gap in gaps
        )
        if (
            too_few
            and not tdst.jump_to_default
            and _closes(clone(tdst).set_params(jump_to_default=True), data)
        ):
            return "Direct default rates close the gap: use TDSTEstimator(jump_to_default=True)."
    elif any(
        isinstance(part, FrozenEstimator)
        for name, part in model.get_params().items()
        if name.endswith("estimator")
    ):
        return "The frozen base does not suit this data. Let it be fitted, without FrozenEstimator."
    if not _has_generator(data):
        months = 12 * float(np.average(data.known.length, weights=data.known.weight))
        freq = {1: 'freq="ME"', 3: 'freq="QE"'}.get(round(months), "") if data.span else ""
        return (
            "No generator gives such moves, as when delinquency buckets roll one step a month. "
            f"Use CohortEstimator({freq})."
        )
    if getattr(model, "method", None) == "mle" and model.prior is None and model.allowed is None:
        return "Each move has its own rate already, so check the sampling that summary() reports."
    plenty = data.sized and min(statistics.exposure[gap.last] for gap in gaps) > _PLENTY_OF_YEARS
    if tdst is not None and plenty:
        return "Let each move have its own rate: use GeneratorEstimator(prior=TDSTEstimator())."
    return "Let each move have its own rate: use GeneratorEstimator() with its default settings."


def _closes(model: Any, data: Observations) -> bool:
    try:
        generator = refit(model, data).generator_.to_numpy()
    except ValueError:
        return False
    return not Balance.of_generator(data, generator, on_pairs=False).gaps()


def _has_generator(data: Observations) -> bool:
    """Whether a generator comes near the data, which a repair shows without a search."""
    if data.spells is not None:
        return True
    try:
        cells, period = one_period(data, None)
    except ValueError:
        return True
    try:
        generator = to_generator(
            shares_or_stay(cells.matrix(data.states.n), data.scale), "quasi", period
        )
    except ValueError:  # it has no logarithm
        return False
    return not Balance.of_generator(data.only(cells), generator, on_pairs=True).gaps()


def uses_whole_letters(states: States, occupied: BoolArray) -> bool:
    """Whether a scale has notches, of which only one in each letter is occupied."""
    ranks = states.ranks or ()
    held = [rank for rank, seen in zip(ranks, occupied, strict=False) if seen]
    return len({LETTER[rank] for rank in held}) == len(held) > 4 and 2 * len(held) <= len(ranks)
