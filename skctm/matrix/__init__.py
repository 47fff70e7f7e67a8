"""The mathematics of one matrix. Arrays in, arrays out; DataFrames keep their labels."""

from skctm.matrix._branches import find_generators
from skctm.matrix._calibration import calibrate
from skctm.matrix._checks import (
    Square as Square,
    as_generator as as_generator,
    as_numbers as as_numbers,
    as_transition_matrix as as_transition_matrix,
    off_diagonal as off_diagonal,
    rate_directions as rate_directions,
    reachable as reachable,
    refuse_cells as refuse_cells,
    rounding_slack as rounding_slack,
    state_order as state_order,
    with_diagonal as with_diagonal,
)
from skctm.matrix._cir import (
    cir_log_survival as cir_log_survival,
    cir_matrix as cir_matrix,
    cir_transition_matrix,
)
from skctm.matrix._conversion import METHODS as METHODS, to_generator
from skctm.matrix._diagnosis import diagnose
from skctm.matrix._diffusion import diffusion_transition_matrix
from skctm.matrix._exponential import (
    dual_by_squaring as dual_by_squaring,
    dual_exponential as dual_exponential,
    dual_power as dual_power,
    exponentials as exponentials,
    to_transition_matrix,
)
from skctm.matrix._logarithm import log_series
from skctm.matrix._monotone import is_monotone, make_monotone
from skctm.matrix._power_series import (
    series_entries as series_entries,
    within_series as within_series,
)
from skctm.matrix._roots import power, root
from skctm.matrix._scaled_rows import scaled_entries as scaled_entries
from skctm.matrix._series import advance_by_series as advance_by_series
from skctm.matrix._shift import (
    check_correlation as check_correlation,
    cuts_of as cuts_of,
    shift,
    shifted as shifted,
    tail_sums as tail_sums,
)
from skctm.matrix._thresholds import from_thresholds, to_thresholds
from skctm.matrix._time_change import (
    eigenbasis as eigenbasis,
    is_well_scaled as is_well_scaled,
    log_scaling as log_scaling,
    time_changed as time_changed,
    time_changed_by_eigenvalues as time_changed_by_eigenvalues,
    transitions_by_eigenvalues as transitions_by_eigenvalues,
)
from skctm.matrix._varying import ordered_exponential, split_generator

__all__ = [
    "calibrate",
    "cir_transition_matrix",
    "diagnose",
    "diffusion_transition_matrix",
    "find_generators",
    "from_thresholds",
    "is_monotone",
    "log_series",
    "make_monotone",
    "ordered_exponential",
    "power",
    "root",
    "shift",
    "split_generator",
    "to_generator",
    "to_thresholds",
    "to_transition_matrix",
]
