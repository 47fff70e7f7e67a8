"""Checking that a regression's macro effects on downgrades have the sign that the data shows."""

import pandas as pd

from skctm._utils import BoolArray, IntArray, Label
from skctm.models._regression._economy import Economy
from skctm.models._regression._regression import Regression
from skctm.models._signs import warn_of_reversed_signs
from skctm.preprocessing import Cells

PROBED_PAIRS = 2000  # so many show the mean effect
# Of the plain slope. A series that drives only prepayment has a small effect of either sign.
_LEAST_SHARE = 0.5


def check_signs(
    regression: Regression,
    economy: Economy,
    cells: Cells,
    probes: pd.DataFrame,
    is_worse: BoolArray,
) -> None:
    """Warn of series whose mean effect on the log of the chance of a downgrade is reversed.

    `probes` holds the inputs of some pairs, indexed by their states. `is_worse` is from × to.
    """
    counts = pd.DataFrame({"all": cells.weight, "down": cells.weight})
    counts["down"] *= is_worse[cells.origin, cells.target]
    counts = counts.groupby(cells.period).sum()
    if not counts["down"].any():
        return
    shares = counts["down"] / counts["all"]
    downgrades = shares / shares.mean()

    moves = regression.law.moves
    origins: IntArray = probes.index.to_numpy()
    is_counted = is_worse[moves.origin, moves.target][:, None] & (moves.origin[:, None] == origins)

    def mean_chance(name: Label, change: float) -> float:
        inputs = probes.reset_index(drop=True)
        inputs[name] += change
        design = regression.terms.encode(regression.features.of(inputs))
        return float((regression.law.chances(design) * is_counted).sum(axis=0).mean())

    effects = {}
    for name in regression.used:
        deviation = economy.macro[name].std()
        if deviation > 0:
            rise = mean_chance(name, deviation / 2) - mean_chance(name, -deviation / 2)
            effects[name] = rise / deviation / shares.mean()
    warn_of_reversed_signs(
        downgrades, economy.macro, pd.Series(effects), economy.macro_lag, _remedy, _LEAST_SHARE
    )


def _remedy(name: Label, sign: float) -> str:
    return (
        f"Another series, a clock or a covariate takes up what {name!r} shows alone. Check the "
        "losses under your scenarios, or drop one of those that overlap."
    )
