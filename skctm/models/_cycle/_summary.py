"""What a summary says of the cycle."""

import re

import numpy as np
import pandas as pd
from scipy.stats import t as student

from skctm._utils import TINY, Label, listing
from skctm.models._cycle._estimation import FittedCycle
from skctm.models._cycle._paths import Cycle
from skctm.models._messages import Description

_SIGNIFICANCE_LEVEL = 0.05  # the customary one, which the messages name
# A latent fit has no residuals to count. Its t-test has so many fewer degrees of freedom than
# periods, as that of a regression with a constant, one lag and one macro series would.
_LATENT_COEFFICIENTS = 3
# Series whose names leave no doubt whether a rise is good for credit.
_GOOD_NAMES = re.compile(r"\b(gdp|gnp|industrial production|income growth|pmi)\b|^growth$")
_BAD_NAMES = re.compile(r"\b(unemployment|jobless|spreads?|vix|volatility|bankruptcies)\b")


def coefficient_table(cycle: Cycle, names: list[str]) -> pd.DataFrame:
    """Tabulate the dynamics' coefficients and the shocks' deviation, with a column per factor."""
    dynamics = cycle.dynamics
    order = len(dynamics.lags)
    lags = [f"{name}, lag {lag}" for lag in range(1, order + 1) for name in names]
    inputs = [f"{name}, lag {cycle.macro_lag}" for name in cycle.macro.columns]
    deviations = np.sqrt(dynamics.covariance.diagonal())
    return pd.DataFrame(
        [*dynamics.table.T, deviations],
        index=["constant", *lags, *inputs, "shock deviation"],
        columns=names,
    )


def factor_table(factors: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each fitted factor's mean, standard deviation, minimum and maximum."""
    return factors.agg(["mean", "std", "min", "max"])


def describe_periods(factors: pd.DataFrame) -> dict[str, str]:
    """Return the summary's facts on the fitted periods, their gaps and where forecasts start."""
    last = factors.index[-1]
    periods = f"{factors.index[0]} to {last}"
    gaps = factors.index[factors.iloc[:, 0].isna()]
    if len(gaps):
        periods += f"; gaps: {listing(gaps)}"
    return {"Periods": periods, "Forecasts start": f"at the end of {last}, the last whole period"}


def describe_factors(cycle: Cycle, factors: pd.DataFrame, kind: str) -> dict[str, str]:
    """Return the summary's facts on the up and down factors. `kind` is a name such as "AR"."""
    dynamics = cycle.dynamics
    order = len(dynamics.lags)
    deviations = np.sqrt(dynamics.covariance.diagonal())
    with np.errstate(divide="ignore", invalid="ignore"):  # a factor may never move
        of_factors = factors["up"].corr(factors["down"])
        of_shocks = dynamics.covariance[0, 1] / deviations.prod()
    verdicts = ", ".join(
        f"{name} {_momentum_verdict(momentum)} ({momentum:.3g})"
        for name, momentum in zip(factors.columns, dynamics.momentum(), strict=True)
    )
    rule = "yes if successive changes of the log have a positive mean product"
    return {
        "Dynamics": f"{kind}({order}) on the logs, largest root {dynamics.largest_root:.3f}",
        "Correlation": f"{of_factors:.3f} of the factors, {of_shocks:.3f} of their shocks",
        "Momentum": f"{verdicts}; {rule}",
    }


def describe_macro(fit: FittedCycle, good_signs: dict[str, int]) -> Description:
    """Return the summary's verdict on the macro effects and their table, empty if there are none.

    `good_signs` has 1 for a factor whose rise is good for credit, and -1 for one whose rise is bad.
    """
    names = list(fit.cycle.macro.columns)
    if not names:
        return {}, {}
    table = _macro_effects(fit, names, list(good_signs))
    doubts = []
    for name in names:
        doubts += _doubts(name, table.loc[name], good_signs)
    verdict = "; ".join(doubts) or "every effect is significant at 5%, and no sign is in doubt"
    return {"Macro series": verdict}, {"Macro effects": table}


def _momentum_verdict(momentum: float) -> str:
    """Return "yes" for positive momentum, "undefined" for NaN, and otherwise "no"."""
    if np.isnan(momentum):
        return "undefined"
    return "yes" if momentum > 0 else "no"


def _macro_effects(fit: FittedCycle, names: list[Label], factors: list[str]) -> pd.DataFrame:
    """Tabulate each macro series' effect on each factor, its standard error and its p-value."""
    loadings = fit.cycle.dynamics.loadings
    all_errors = np.sqrt(fit.errors.covariance.diagonal()).reshape(len(factors), -1)
    errors = all_errors[:, -len(names) :]  # the inputs come last in each equation
    if fit.errors.is_least_squares:
        degrees_of_freedom = fit.errors.spare[:, None]
    else:
        degrees_of_freedom = np.array(max(len(fit.cycle.logs) - _LATENT_COEFFICIENTS, 1))
    t_values = abs(loadings) / errors.clip(TINY)
    p_values = 2 * student.sf(t_values, degrees_of_freedom)
    columns = {
        "coefficient": loadings.T.ravel(),
        "standard error": errors.T.ravel(),
        "p-value": p_values.T.ravel(),
    }
    index = pd.MultiIndex.from_product([names, factors], names=["series", "factor"])
    return pd.DataFrame(columns, index=index)


def _sign_of_name(name: Label) -> int:
    """1 if a series' name says that its rise is good for credit, -1 if bad, and 0 if unclear."""
    words = re.sub(r"[\W_]+", " ", str(name).lower()).strip()
    sounds_good = bool(_GOOD_NAMES.search(words))
    sounds_bad = bool(_BAD_NAMES.search(words))
    if sounds_good == sounds_bad:
        return 0
    return 1 if sounds_good else -1


def _doubts(name: Label, effects: pd.DataFrame, good_signs: dict[str, int]) -> list[str]:
    """List remarks on one macro series' effects that are insignificant or of implausible sign.

    `effects` holds that series' rows of `_macro_effects`, one for each factor.
    """
    expected_sign = _sign_of_name(name)
    # For each factor, 1 if the fit has the series' rise as good for credit.
    fitted_signs = np.sign(effects["coefficient"]) * pd.Series(good_signs)
    is_significant = effects["p-value"] < _SIGNIFICANCE_LEVEL

    doubts = []
    for factor, sign in fitted_signs.items():
        if sign * expected_sign < 0:
            verdict = "good" if sign > 0 else "bad"
            doubts.append(
                f"{name} has an implausible sign for {factor}, as if its rise were {verdict}"
            )
    if not is_significant.all():
        factors = " and ".join(effects.index[~is_significant])
        doubts.append(f"{name} is insignificant at 5% for {factors}")
    elif not expected_sign and fitted_signs.nunique() > 1:
        doubts.append(f"{name} has an implausible sign, since it moves up and down alike")
    return doubts
