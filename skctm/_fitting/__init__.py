"""Families of generators, the terms of the likelihood, the optimiser and the covariance."""

from skctm._fitting._bounds import (
    binomial_bounds as binomial_bounds,
    count_bounds as count_bounds,
    log_bounds as log_bounds,
)
from skctm._fitting._covariance import Covariance as Covariance
from skctm._fitting._free_rates import (
    estimable_rates as estimable_rates,
    fit_free_rates as fit_free_rates,
    fit_shrunk_rates as fit_shrunk_rates,
    with_prior as with_prior,
)
from skctm._fitting._likelihood import (
    SufficientStatistics as SufficientStatistics,
    name_moves as name_moves,
)
from skctm._fitting._optimiser import (
    Evaluation as Evaluation,
    Optimum as Optimum,
    maximise as maximise,
)
from skctm._fitting._scaled import GroupedPairs as GroupedPairs, row_factors as row_factors
from skctm._fitting._tdst import (
    FIXED_GAMMA as FIXED_GAMMA,
    MAX_STEP as MAX_STEP,
    TIME_CHANGES as TIME_CHANGES,
    TDSTFamily as TDSTFamily,
    TDSTParameters as TDSTParameters,
    knot_positions as knot_positions,
)

__all__: list[str] = []
