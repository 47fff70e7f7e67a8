"""The fitted regimes as labelled tables, as bounds, and in plain words."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit, ndtri

from skctm._fitting import REGIMES, Covariance, RegimeParameters
from skctm._utils import TINY, FloatArray
from skctm.models._regime._regimes import Regimes

_MOVING = list(REGIMES[1:])  # falling and rising


def regime_table(regimes: Regimes) -> pd.DataFrame:
    """Tabulate each regime's multiples of the calm rates, and how issuers enter and leave it."""
    values = regimes.own.natural
    table = pd.DataFrame(
        {
            "downgrades": [values[f"{name}: downgrades"] for name in _MOVING],
            "upgrades": [values[f"{name}: upgrades"] for name in _MOVING],
            "from calm": [values[f"calm to {name}"] for name in _MOVING],
            "to calm": [values[f"{name} to calm"] for name in _MOVING],
            "after a move": [values[f"lands in {name}"] for name in _MOVING],
        },
        index=_MOVING,
    )
    table = table.reindex(pd.Index(REGIMES, name="regime"))
    table.loc["calm", ["downgrades", "upgrades"]] = 1.0
    return table.fillna(0.0)


def weight_table(regimes: Regimes) -> pd.DataFrame:
    """Tabulate the logits of starting in falling and in rising, against calm, by term."""
    if regimes.terms is None:
        return pd.DataFrame(columns=_MOVING, dtype=float).rename_axis("term")
    values = regimes.terms.in_own_units() @ regimes.weights.T
    return pd.DataFrame(values, pd.Index(regimes.terms.names, name="term"), _MOVING)


def natural_parameters(regimes: Regimes) -> tuple[pd.Series, FloatArray]:
    """Return all parameters by name, and their derivatives as fitted × natural parameter."""
    of_calm, calm_slopes = regimes.calm.table(regimes.parameters[: regimes.calm.n_parameters])
    weights = {
        f"starts {regime}: {term}": value
        for regime, column in weight_table(regimes).items()
        for term, value in column.items()
    }
    values = pd.concat([of_calm, regimes.own.natural, pd.Series(weights, dtype=float)])
    slopes = [np.diag(calm_slopes), np.diag(regimes.own.slopes)]
    if regimes.terms is not None:
        slopes += [regimes.terms.in_own_units().T] * len(_MOVING)
    return values.rename_axis("parameter"), block_diag(*slopes)


def parameter_bounds(regimes: Regimes, level: float) -> tuple[FloatArray, FloatArray]:
    """Return bounds of the natural parameters, which are normal on the scale of the fit."""
    values, slopes = natural_parameters(regimes)
    covariance = Covariance.from_information(regimes.information)
    z = ndtri((1 + level) / 2)
    margins = z * np.sqrt(covariance.variance(np.eye(len(values))))
    n_calm = regimes.calm.n_parameters
    n_family = regimes.family.n_parameters
    of_weights = z * np.sqrt(covariance.variance(slopes[:, n_family:]))
    ends = []
    for sign in (-1, 1):
        moved = regimes.parameters + sign * margins
        with np.errstate(over="ignore"):
            of_calm, _ = regimes.calm.table(moved[:n_calm])
            own = RegimeParameters(moved[n_calm:n_family]).natural
        ends.append(np.concatenate([of_calm, own, values.iloc[n_family:] + sign * of_weights]))
    return np.fmin(*ends), np.fmax(*ends)


def matrix_bounds(
    regimes: Regimes, times: FloatArray, level: float, *, first_defaults: bool
) -> tuple[FloatArray, FloatArray]:
    """Return bounds of the average issuer's matrices, time × from × to, normal in their logits."""
    values, *derivatives = regimes.dual_matrices(times, first_defaults=first_defaults).transpose(
        2, 1, 0, 3
    )
    values = values.clip(0.0, 1.0)
    variance = Covariance.from_information(regimes.information).variance(np.array(derivatives))
    is_inside = (values > 0) & (values < 1)
    logits = np.log(values.clip(TINY) / (1 - values).clip(TINY))
    margins = ndtri((1 + level) / 2) * np.sqrt(variance) / (values * (1 - values)).clip(TINY)
    lower, upper = np.where(is_inside, expit([logits - margins, logits + margins]), values)
    return lower, upper


def in_words(regimes: Regimes) -> dict[str, str]:
    """Describe the falling and the rising regime, a sentence each."""
    table = regime_table(regimes)
    sentences = {}
    for name, move, verb in [
        ("falling", "downgrade", "downgraded"),
        ("rising", "upgrade", "upgraded"),
    ]:
        row = table.loc[name]
        sentences[name.capitalize()] = (
            f"a {name} issuer is {verb} {_roughly(row[f'{move}s'])} times as fast as a calm one, "
            f"for {_roughly(1 / row['to calm'])} years on average; {row['after a move']:.0%} of "
            f"{move}s leave it {name}"
        )
    return sentences


def _roughly(value: float) -> str:
    """Write a number to two digits, without an exponent."""
    return f"{float(f'{value:.2g}'):g}"
