"""What a summary says of the cycle."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student

from skctm._utils import listing
from skctm.models._cycle._estimation import FittedCycle
from skctm.models._cycle._paths import Cycle

_LEVEL = 0.05
# Series whose names leave no doubt whether a rise is good for credit.
_GOOD = re.compile(r"\b(gdp|gnp|industrial production|income growth|pmi)\b|^growth$")
_BAD = re.compile(r"\b(unemployment|jobless|spreads?|vix|volatility|bankruptcies)\b")


def coefficient_table(cycle: Cycle, names: list[str]) -> pd.DataFrame:
    """The coefficients of the dynamics, and the deviation of the shocks."""
    dynamics = cycle.dynamics
    terms = [f"{name}, lag {lag + 1}" for lag in range(len(dynamics.lags)) for name in names]
    terms += [f"{name}, lag {cycle.macro_lag}" for name in cycle.macro.columns]
    rows = [*dynamics.table.T, np.sqrt(dynamics.covariance.diagonal())]
    return pd.DataFrame(rows, ["constant", *terms, "shock deviation"], names)


def describe_periods(factors: pd.DataFrame) -> dict[str, str]:
    """The periods that were fitted."""
    gaps = factors.index[factors.iloc[:, 0].isna()]
    return {
        "Periods": f"{factors.index[0]} to {factors.index[-1]}"
        + (f"; gaps: {listing(gaps)}" if len(gaps) else ""),
        "Forecasts start": f"at the end of {factors.index[-1]}, the last whole period",
    }


def describe_factors(cycle: Cycle, factors: pd.DataFrame, kind: str) -> dict[str, str]:
    """The dynamics of the up and down factors."""
    dynamics = cycle.dynamics
    deviations = np.sqrt(dynamics.covariance.diagonal())
    with np.errstate(divide="ignore", invalid="ignore"):  # a factor may never move
        correlation = factors["up"].corr(factors["down"])
        of_shocks = dynamics.covariance[0, 1] / deviations.prod()
    return {
        "Dynamics": f"{kind}({len(dynamics.lags)}) on the logs, "
        f"largest root {dynamics.largest_root:.3f}",
        "Correlation": f"{correlation:.3f} of the factors, {of_shocks:.3f} of their shocks",
        "Momentum": ", ".join(
            f"{name} {'yes' if value > 0 else 'no' if value <= 0 else 'undefined'} ({value:.3g})"
            for name, value in zip(factors.columns, dynamics.momentum(), strict=True)
        )
        + "; yes if successive changes of the log have a positive mean product",
    }


def describe_macro(
    fit: FittedCycle, good: dict[str, int]
) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
    """The macro coefficients and the doubts about them. A factor's sign in `good` helps credit."""
    series, loadings = list(fit.cycle.macro.columns), fit.cycle.dynamics.loadings
    if not series:
        return {}, {}
    errors = np.sqrt(fit.errors.covariance.diagonal()).reshape(len(good), -1)[:, -len(series) :]
    spare = fit.errors.spare[:, None] if fit.errors.bias else max(len(fit.cycle.logs) - 3, 1)
    p_values = 2 * student.sf(abs(loadings) / errors.clip(1e-300), spare)
    columns = {"coefficient": loadings, "standard error": errors, "p-value": p_values}
    index = pd.MultiIndex.from_product([series, list(good)], names=["series", "factor"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    doubts = [doubt for name in series for doubt in _doubts(name, table.loc[name], good)]
    verdict = "; ".join(doubts) or "every effect is significant at 5%, and no sign is in doubt"
    return {"Macro series": verdict}, {"Macro effects": table}


def _doubts(name: Any, table: pd.DataFrame, good: dict[str, int]) -> list[str]:
    words = re.sub(r"[\W_]+", " ", str(name).lower()).strip()
    expected = bool(_GOOD.search(words)) - bool(_BAD.search(words))
    helps, clear = np.sign(table["coefficient"]) * pd.Series(good), table["p-value"] < _LEVEL
    doubts = [
        f"{name} has an implausible sign for {factor}, as if its rise were "
        + ("good" if sign > 0 else "bad")
        for factor, sign in helps.items()
        if sign * expected < 0
    ]
    if not expected and clear.all() and helps.nunique() > 1:
        doubts.append(f"{name} has an implausible sign, since it moves up and down alike")
    if not clear.all():
        doubts.append(f"{name} is insignificant at 5% for {' and '.join(table.index[~clear])}")
    return doubts
