"""Families of generators, the terms of the likelihood, the optimiser and the covariance."""

from skctm._fitting._bounds import log_bounds as log_bounds
from skctm._fitting._covariance import Covariance as Covariance
from skctm._fitting._default_curves import DefaultCurves as DefaultCurves
from skctm._fitting._free_rates import (
    estimable_rates as estimable_rates,
    fit_free_rates as fit_free_rates,
    fit_shrunk_rates as fit_shrunk_rates,
    with_prior as with_prior,
)
from skctm._fitting._knots import knot_positions as knot_positions
from skctm._fitting._likelihood import SufficientStatistics as SufficientStatistics
from skctm._fitting._linearisation import (
    Linearisation as Linearisation,
    linearise_free_rates as linearise_free_rates,
    linearise_shares as linearise_shares,
    linearise_tdst as linearise_tdst,
    unseen_default_rates as unseen_default_rates,
)
from skctm._fitting._multinomial import LogitFit as LogitFit, Multinomial as Multinomial
from skctm._fitting._optimiser import (
    Evaluation as Evaluation,
    Optimum as Optimum,
    maximise as maximise,
)
from skctm._fitting._priors import Prior as Prior, tdst_prior as tdst_prior
from skctm._fitting._regime_fit import (
    Earlier as Earlier,
    OnPairs as OnPairs,
    OnTables as OnTables,
    dual_mean as dual_mean,
    likeliest as likeliest,
)
from skctm._fitting._regime_pairs import Exponentials as Exponentials, RegimePairs as RegimePairs
from skctm._fitting._regime_starts import mix_of as mix_of, steady_mix as steady_mix
from skctm._fitting._regimes import (
    REGIMES as REGIMES,
    RegimeFamily as RegimeFamily,
    RegimeParameters as RegimeParameters,
)
from skctm._fitting._scaled import (
    DIRECTIONS as DIRECTIONS,
    FixedGenerator as FixedGenerator,
    ScaledFamily as ScaledFamily,
    scaled_generator as scaled_generator,
)
from skctm._fitting._scaled_intervals import (
    ScaledIntervals as ScaledIntervals,
    fit_scaled as fit_scaled,
)
from skctm._fitting._tdst import TDSTFamily as TDSTFamily
from skctm._fitting._tdst_fit import (
    HasTDSTFit as HasTDSTFit,
    TDSTFit as TDSTFit,
    require_tdst_generator as require_tdst_generator,
    tdst_fit as tdst_fit,
)
from skctm._fitting._tdst_generators import (
    FIXED_GAMMA as FIXED_GAMMA,
    TIME_CHANGES as TIME_CHANGES,
    TDSTParameters as TDSTParameters,
)

__all__: list[str] = []
