"""Tests and bounds from each grade's issuers and defaults, best grade first."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import betainc, ndtr, ndtri

from skctm._utils import FloatArray, NotApplicableError, check_amounts, check_level, listing, warn
from skctm.matrix import check_correlation
from skctm.scale import key_of, roles_of


class Discrimination(NamedTuple):
    """The area under the ROC curve, Gini's 2·AUC - 1, and DeLong's standard error of the AUC.

    Examples
    --------
    >>> discrimination([10, 10], [0, 10]).gini
    1.0
    """

    auc: float
    gini: float
    standard_error: float


def jeffreys_test(n_obs: Any, defaults: Any, probabilities: Any) -> Any:
    """Test whether default probabilities are too low, as the ECB does.

    The p-value is the Beta(D + ½, N - D + ½) distribution function at the forecast.

    Parameters
    ----------
    n_obs : number, list, dict or Series
        Everyone who started in each grade, leavers and defaulters too.
    defaults : the same
        Their defaults.
    probabilities : the same
        The forecasts, as fractions.

    Returns
    -------
    float or Series
        For several grades, each one's p-value and then an "overall" one, at the mean forecast. A
        small value says that the forecast is too low. An empty grade's is NaN.

    Examples
    --------
    >>> round(jeffreys_test(1000, 15, 0.01), 4)
    0.0632
    """
    return _by_grade(
        lambda n, d, p: betainc(d + 0.5, n - d + 0.5, p), n_obs, defaults, probabilities
    )


def binomial_test(
    n_obs: Any, defaults: Any, probabilities: Any, *, correlation: float = 0.0
) -> Any:
    """Give the chance of so many defaults or more in one period, if the forecasts are right.

    Parameters
    ----------
    n_obs, defaults, probabilities
        As in `jeffreys_test`.
    correlation : float, default=0.0
        The asset correlation, through which one bad year may bring many defaults.

    Returns
    -------
    float or Series
        As in `jeffreys_test`.

    Examples
    --------
    >>> [round(binomial_test(1000, 19, 0.01, correlation=rho), 3) for rho in (0, 0.1)]
    [0.007, 0.144]
    """
    rho = check_correlation(correlation)
    return _by_grade(lambda n, d, p: at_least(n, d, p, rho), n_obs, defaults, probabilities)


def prudent_default_rates(
    n_obs: Any, defaults: Any, *, level: float = 0.9, correlation: float = 0.0
) -> pd.Series:
    """Give Pluto and Tasche's (2005) most prudent upper bounds, for few or no defaults.

    A grade is no riskier than any worse one, so it is pooled with them all.

    Parameters
    ----------
    n_obs, defaults : list, dict or Series
        One period's issuers and defaults in each grade: best first, unless their labels show
        the order.
    level : float, default=0.9
        The confidence.
    correlation : float, default=0.0
        The asset correlation.

    Returns
    -------
    Series
        Each grade's bound. It is 1 where neither that grade nor a worse one has an issuer.

    Examples
    --------
    >>> (100 * prudent_default_rates([100, 400, 300], [0, 2, 1])).round(2).tolist()
    [0.83, 0.95, 1.29]
    """
    level, rho = check_level(level), check_correlation(correlation)
    table = _best_first(_grades(n_obs=n_obs, defaults=defaults))

    def bound(n: float, d: float) -> float:
        if d >= n:
            return 1.0
        return float(ndtr(brentq(lambda x: at_least(n, d + 1, ndtr(x), rho) - level, -20, 8.2)))

    pooled = table[::-1].cumsum()[::-1].to_numpy()
    bounds = pd.Series([bound(*row) for row in pooled], table.index, name="upper_bound")
    if (falls := bounds.diff() < 0).any():
        warn(
            f"The bound of {falls.idxmax()} is below that of the grade before it, where defaults "
            "were more frequent. Check that the best grade is first; cummax() gives rising bounds."
        )
    return bounds


def discrimination(n_obs: Any, defaults: Any) -> Discrimination:
    """Measure how well the grades tell defaulters from the rest.

    Parameters
    ----------
    n_obs, defaults : list, dict or Series
        The issuers and defaults in each grade: best first, unless their labels show
        the order.

    Returns
    -------
    Discrimination
        `auc`, `gini` and `standard_error`. Issuers in one grade count as half told apart.

    Examples
    --------
    >>> found = discrimination([400, 300, 100], [1, 3, 10])
    >>> round(found.auc, 3), round(found.standard_error, 3)
    (0.841, 0.053)
    """
    sizes, bad = _best_first(_grades(n_obs=n_obs, defaults=defaults)).to_numpy().T
    good = sizes - bad
    if min(bad.sum(), good.sum()) < 2:
        raise NotApplicableError(
            "An AUC and its error need 2 defaults and 2 survivors, and there are "
            f"{bad.sum():,.10g} and {good.sum():,.10g}. Pool more years."
        )
    # For a defaulter, the share of survivors that were rated better; and the other way round.
    better, worse = (
        (good.cumsum() - good / 2) / good.sum(),
        1 - (bad.cumsum() - bad / 2) / bad.sum(),
    )
    auc = float(bad @ better / bad.sum())
    variance = sum(
        counts @ (shares - auc) ** 2 / (counts.sum() * (counts.sum() - 1))
        for counts, shares in ((bad, better), (good, worse))
    )
    return Discrimination(auc, 2 * auc - 1, float(np.sqrt(variance)))


def at_least(n: float, d: float, p: float, correlation: float) -> float:
    """The chance of `d` or more defaults among `n`."""
    if d <= 0:
        return 1.0
    if not correlation or p in (0, 1):
        return float(betainc(d, n - d + 1, p))
    cut, common, specific = ndtri(p), np.sqrt(correlation), np.sqrt(1 - correlation)

    def given(z: float) -> float:
        return float(
            betainc(d, n - d + 1, ndtr((cut - common * z) / specific)) * np.exp(-z * z / 2)
        )

    # In a large pool the chance turns sharply, near the z at which d are expected.
    rates = ((d + np.array([-6, 0, 6]) * np.sqrt(d)) / (n + 1)).clip(0, 1)
    turns = ((cut - specific * ndtri(rates)) / common).clip(-9, 9)
    found = quad(given, -12, 12, points=[*turns, 0.0], epsabs=1e-13, limit=200)[0]
    return min(float(found / np.sqrt(2 * np.pi)), 1.0)


def _by_grade(test: Callable[[float, float, float], float], *given: Any) -> Any:
    table = _grades(**dict(zip(("n_obs", "defaults", "probabilities"), given, strict=True)))
    n, d, p = table.to_numpy().T
    if (p > 1).any():
        raise ValueError(f"probabilities holds {p.max():g}. Give fractions, not percentages.")
    rows = [*zip(n, d, p, strict=True), (n.sum(), d.sum(), min(n @ p / n.sum(), 1.0))]
    values = [float(test(*row)) if row[0] else np.nan for row in rows]
    if not any(map(pd.api.types.is_list_like, given)):
        return values[0]
    return pd.Series(values, pd.Index([*table.index, "overall"], name="grade"), name="p_value")


def _best_first(table: pd.DataFrame) -> pd.DataFrame:
    """The grades in the order that their labels show."""
    if isinstance(table.index, pd.CategoricalIndex) and table.index.ordered:
        table = table.sort_index()
    roles = roles_of(table.index)
    if len(others := table.drop(table.index[roles.ratings]).query("n_obs > 0")):
        if (
            table.index[-1:].equals(others.index)
            and key_of(others.index[0]) == "D"
            and (others["defaults"] < others["n_obs"]).all()
        ):
            return table  # the worst of own grades A, B, C, D, since some in it survive
        warn(f"{listing(others.index)} is no grade, so its issuers were left out.")
    return table.iloc[roles.ratings]


def _grades(**given: Any) -> pd.DataFrame:
    """Amounts by grade. Those with labels are matched by them, in the order of the first."""
    labelled = {
        n: pd.Series(values)
        for n, values in given.items()
        if isinstance(values, Mapping | pd.Series)
    }
    index = next((values.index for values in labelled.values()), None)
    for name, column in labelled.items():
        if index is None or not column.index.is_unique or set(column.index) != set(index):
            raise ValueError(
                f"{name} has the grades {listing(column.index)}. Label all arguments alike."
            )
        given[name] = column.reindex(index)
    columns = {name: check_amounts(name, values) for name, values in given.items()}
    if (
        len(
            {
                len(values)
                for name, values in columns.items()
                if name != "probabilities" or len(values) > 1
            }
        )
        > 1
    ):
        sizes = listing(f"{len(values)} in {name}" for name, values in columns.items())
        raise ValueError(f"Give one value for each grade, not {sizes}.")
    values: list[FloatArray] = list(np.broadcast_arrays(*columns.values()))
    table = pd.DataFrame(dict(zip(columns, values, strict=True)), index)
    if (over := table["defaults"] > table["n_obs"] * (1 + 1e-12)).any():
        raise ValueError(
            f"Grade {over.idxmax()} has more defaults than issuers. n_obs counts everyone who "
            "started in it, defaulters too."
        )
    if not table["n_obs"].any():
        raise ValueError("n_obs has no issuers. Check any filter on the data.")
    return table
