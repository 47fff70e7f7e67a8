"""The verdict on how well the model's default probabilities rank the defaults."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._utils import TINY, FloatArray
from skctm.validation._default_checks import defaults_by_grade
from skctm.validation._defaults import Discrimination, discrimination_in_order
from skctm.validation._evidence import Evidence
from skctm.validation._findings import DOUBT, DOUBTFUL, NOTE, PASSED, Finding, Part

_CHANCE_AUC = 0.5  # that of probabilities which say nothing of default
_CLEARLY = 0.99  # one-sided: how clearly an AUC must lie above chance to pass
_SKEW_ALLOWANCE = 5  # an AUC has a long lower tail, so its normal p-value is taken times this
_LEAST_SHORTFALL = 0.02  # an AUC that is less far below the model's own is as good in practice
_FEWEST_DEFAULTS = 10  # an AUC from fewer is noted, and neither passed nor set against the model's
_DECIMALS = 12  # probabilities that differ beyond these are ties


def ranking(evidence: Evidence) -> Part:
    """Test whether the probabilities rank defaults as well as the model implies, by the AUC."""
    grades = defaults_by_grade(evidence)
    of_ratings = discrimination_in_order(
        grades["issuers"].to_numpy(), grades["defaults"].to_numpy()
    )

    weight = evidence.cells.weight
    chances, rank = np.unique(evidence.default_chances.round(_DECIMALS), return_inverse=True)
    issuers = np.bincount(rank, weight).astype(float)
    defaults = np.bincount(rank, weight * evidence.defaulted).astype(float)
    observed = discrimination_in_order(issuers, defaults)
    known = np.bincount(rank, weight * evidence.is_known)
    implied, spread = _implied(issuers, known * chances, defaults.sum())

    finding = _finding(observed, implied, spread, defaults.sum(), evidence.n_segments)
    if abs(of_ratings.auc - observed.auc) >= _LEAST_SHORTFALL / 2:
        finding = finding._replace(
            text=f"{finding.text} The ratings alone have {of_ratings.auc:.3f}."
        )
    values = {
        "AUC": observed.auc,
        "its standard error": observed.standard_error,
        "Gini": observed.gini,
        "AUC that the model implies": implied,
        "AUC of the ratings alone": of_ratings.auc,
    }
    return Part([finding], {"Discrimination": pd.Series(values).to_frame("value")})


def _implied(issuers: FloatArray, expected: FloatArray, n_defaults: float) -> tuple[float, float]:
    """Return the AUC's mean and deviation if so many defaults fell as they are `expected` to."""
    survivors = issuers - expected
    if min(expected.sum(), survivors.sum()) <= TINY:
        return _CHANCE_AUC, 0.0
    survivors_better = (survivors.cumsum() - survivors / 2) / survivors.sum()
    auc = np.average(survivors_better, weights=expected)
    variance = np.average((survivors_better - auc) ** 2, weights=expected)
    return float(auc), float(np.sqrt(variance / n_defaults))


def _finding(
    observed: Discrimination, implied: float, spread: float, n_defaults: float, n_segments: int
) -> Finding:
    """Judge the observed AUC, first against the one that the model implies, then against chance."""
    auc = f"AUC {observed.auc:.3f} ± {observed.standard_error:.3f}"
    if n_defaults < _FEWEST_DEFAULTS:
        return Finding(NOTE, f"{auc}, but {n_defaults:g} defaults are too few to rely on.")
    n_errors = -ndtri(DOUBTFUL / _SKEW_ALLOWANCE / n_segments)
    margin = max(n_errors * max(observed.standard_error, spread), _LEAST_SHORTFALL)
    if observed.auc + margin < implied:
        how = "backwards" if observed.auc < _CHANCE_AUC else "less well than it implies"
        return Finding(DOUBT, f"The model ranks defaults {how}: {auc}, against {implied:.3f}.")
    if observed.auc - ndtri(_CLEARLY) * observed.standard_error <= _CHANCE_AUC:
        return Finding(NOTE, f"The data does not show that the model ranks defaults: {auc}.")
    return Finding(PASSED, f"The model ranks defaults: {auc}, Gini {observed.gini:.3f}.")
