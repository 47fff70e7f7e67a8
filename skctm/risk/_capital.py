"""Regulatory capital by the internal ratings-based approach of the Basel Framework.

The text is that of CRE31 and CRE32 in force from 1 January 2023, which has no scaling by 1.06.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skctm._utils import BoolArray, FloatArray, Model, TableLike, listing, warn
from skctm.base import declared
from skctm.preprocessing import as_frame, cite_rows
from skctm.risk._curves import default_and_survival
from skctm.risk._portfolio import (
    IMPAIRED_STAGE,
    Portfolio,
    checked_numbers,
    require_columns,
    with_standard_names,
)
from skctm.scale import DEFAULT_KEYS, key_of


class _Correlation(NamedTuple):
    """An asset correlation, which falls from `highest` toward `lowest` as the PD rises."""

    highest: float
    lowest: float
    speed: float = 1.0

    def at(self, probabilities: FloatArray) -> FloatArray:
        weight = np.expm1(-self.speed * probabilities) / np.expm1(-self.speed)
        return np.asarray(weight * self.lowest + (1 - weight) * self.highest)


# All these numbers are Basel's own.
_CLASSES = {
    "corporate": _Correlation(0.24, 0.12, speed=50),
    "mortgage": _Correlation(0.15, 0.15),
    "revolving": _Correlation(0.04, 0.04),
    "other retail": _Correlation(0.16, 0.03, speed=35),
}
_OTHER_NAMES = {"residential mortgage": "mortgage", "qrre": "revolving"}
_CONFIDENCE = 0.999
_CAPITAL_RATIO = 0.08
_USUAL_MATURITY = 2.5
_MATURITY_BOUNDS = (1.0, 5.0)
_SALES_BOUNDS = (5.0, 50.0)  # millions of euros
_MOST_SIZE_RELIEF = 0.04
_PD_FLOOR = 0.0005
_REVOLVERS_PD_FLOOR = 0.001

_LEAST_CORPORATE_PD = 1e-5  # just below, the maturity adjustment's divisor passes through 0
_OWN_COLUMNS = {"pd": "pd", "sales": "sales", "turnover": "sales", "elbe": "elbe"}


def irb_capital(
    portfolio: TableLike,
    *,
    model: Model | None = None,
    asset_class: str = "corporate",
    pd_floor: float | str = _PD_FLOOR,
    lgd_floor: float | str = 0.0,
) -> pd.DataFrame:
    r"""Give each loan's risk weight and capital under Basel's internal ratings-based approach.

    It follows CRE31 and CRE32 of the Basel Framework, as in force from 1 January 2023. National
    rules differ, and it applies no output floor, supporting factor or multiplier for large
    financial institutions.

    Parameters
    ----------
    portfolio : DataFrame
        `exposure`, the downturn `lgd`, and either `pd` or the model's `rating` and covariates. A
        corporate may have `maturity`, which is held between 1 and 5 years and is else 2.5, and
        `sales` in millions of euros, for the size adjustment. A loan in default or stage 3, or with
        a `pd` of 1, may have `elbe`, the best estimate of its loss as a fraction.
    model : fitted model, pipeline or search, optional
        It gives the one-year default probabilities, in place of the column `pd`.
    asset_class : {"corporate", "mortgage", "revolving", "other retail"} or str, default="corporate"
        The class of all loans, or the column that has each one's.
    pd_floor : float or str, default=0.0005
        The least default probability, or a column of them. Basel has none for sovereigns, and 0.001
        for revolving accounts that carry a balance.
    lgd_floor : float or str, default=0.0
        The least loss given default, or a column of them. Basel's depend on the collateral.

    Returns
    -------
    DataFrame
        On the portfolio's index: `pd` after its floor, `correlation`, `risk_weight` as a fraction,
        `rwa`, and `capital`, which is 8% of that.

    Notes
    -----
    With the correlation R, the capital for each unit of exposure is

    .. math::

        K = \text{LGD} \left( \Phi \left( \frac{\Phi^{-1}(\text{PD}) + \sqrt{R} \, \Phi^{-1}(0.999)}
        {\sqrt{1 - R}} \right) - \text{PD} \right)

    A corporate's is multiplied by (1 + (M - 2.5) b) / (1 - 1.5 b), for the maturity M and
    b = (0.11852 - 0.05478 ln PD)². In default K is `lgd` less `elbe`, and without `elbe` it is 0.

    Examples
    --------
    >>> loans = pd.DataFrame({"pd": [0.01, 0.05], "lgd": 0.45, "exposure": 1000})
    >>> irb_capital(loans)["risk_weight"].round(4).tolist()
    [0.9232, 1.4985]
    """
    table = with_standard_names(as_frame(portfolio, []))
    table = table.rename(columns=lambda name: _OWN_COLUMNS.get(str(name).strip().lower(), name))
    table = as_frame(table, set(_OWN_COLUMNS).intersection(table.columns), "The portfolio")
    require_columns(table, ["exposure", "lgd"] + (["pd"] if model is None else []))
    classes = _classes(table, asset_class)
    exposure = checked_numbers(table["exposure"], "exposure")
    lgd = np.maximum(checked_numbers(table["lgd"], "lgd"), _floor(table, lgd_floor, "lgd"))

    has_exited = np.zeros(len(table), dtype=bool)
    in_stage_3 = _optional(table, "stage", 1.0) == IMPAIRED_STAGE
    if model is None:
        probabilities = checked_numbers(table["pd"], "pd", needed=~in_stage_3)
        _warn_of_rated_defaults(table, (probabilities < 1) & ~in_stage_3)
    else:
        probabilities, has_exited = _by_model(model, portfolio, in_stage_3)
    probabilities = np.maximum(probabilities, _floor(table, pd_floor, "pd"))
    probabilities = np.select([has_exited, in_stage_3], [0.0, 1.0], probabilities)
    if pd_floor == _PD_FLOOR:
        _warn_of_revolvers(table, (classes == "revolving") & ~has_exited, probabilities)

    correlation = _correlations(table, classes, probabilities)
    shifted_cut = ndtri(probabilities) + np.sqrt(correlation) * ndtri(_CONFIDENCE)
    per_unit = lgd * (ndtr(shifted_cut / np.sqrt(1 - correlation)) - probabilities)
    per_unit *= _maturity_adjustments(table, classes == "corporate", probabilities)
    in_default = probabilities == 1
    per_unit = np.where(in_default, lgd - _optional(table, "elbe", lgd), per_unit).clip(0.0)

    risk_weight = per_unit / _CAPITAL_RATIO
    columns = {
        "pd": probabilities,
        "correlation": correlation,
        "risk_weight": risk_weight,
        "rwa": risk_weight * exposure,
        "capital": per_unit * exposure,
    }
    return pd.DataFrame(columns, table.index)


def _classes(table: pd.DataFrame, asset_class: str) -> pd.Series:
    """Return each loan's asset class, by its name in `_CLASSES`."""
    is_column = asset_class not in _CLASSES and asset_class in table.columns
    given = table[asset_class] if is_column else pd.Series(asset_class, table.index)
    codes, texts = pd.factorize(given, use_na_sentinel=False)
    plain = [str(text).strip().lower().replace("_", " ") for text in texts]
    names = np.array([_OTHER_NAMES.get(text, text) for text in plain], dtype=object)
    is_unknown = ~np.isin(names, list(_CLASSES))[codes]
    if is_unknown.any():
        place = f"{cite_rows(table, is_unknown)}: " if is_column else ""
        raise ValueError(
            f"{place}asset_class is {given[is_unknown].iloc[0]!r}. Give one of "
            f"{listing(map(repr, _CLASSES))}, or a column of them."
        )
    if not is_column and "asset_class" in table.columns:
        warn(
            f"The column asset_class is not read, and every loan is taken as {asset_class}. To "
            'read it, pass asset_class="asset_class".'
        )
    return pd.Series(names[codes])


def _floor(table: pd.DataFrame, floor: float | str, name: str) -> FloatArray:
    """Read the argument that sets the floor of the column `name`."""
    if isinstance(floor, str):
        require_columns(table, [floor])
        return checked_numbers(table[floor], name)
    if not 0 <= floor < 1:
        raise ValueError(f"{name}_floor must be a fraction from 0 to below 1, not {floor!r}.")
    return np.full(len(table), float(floor))


def _optional(table: pd.DataFrame, name: str, usual: float | FloatArray) -> FloatArray:
    """Return a column's checked values, with `usual` wherever it has none."""
    values = np.full(len(table), np.nan)
    if name in table.columns:
        values = checked_numbers(table[name], name, needed=False)
    return np.where(np.isnan(values), usual, values)


def _by_model(
    model: Model, portfolio: TableLike, in_stage_3: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Return the one-year default probabilities, and which loans have exited."""
    loans = Portfolio.of(model, portfolio, [])
    if declared(loans.model).follows_cycle:
        warn(
            "This model's default probabilities are those of the coming year, and Basel asks for "
            "the long-run average. For that, pass the model without its cycle: declaration().base."
        )
    running = loans.states.is_rating(loans.codes) & ~in_stage_3
    one_year = next(default_and_survival(loans, np.flatnonzero(running), np.ones(len(running))))
    return np.where(running, one_year.default, 1.0), loans.states.is_exit(loans.codes)


def _warn_of_rated_defaults(table: pd.DataFrame, is_performing: BoolArray) -> None:
    """Warn where a rating names default and the column `pd` does not. D may be a lender's grade."""
    if "rating" not in table.columns:
        return
    codes, ratings = pd.factorize(table["rating"], use_na_sentinel=False)
    names_default = np.array([key_of(rating) in DEFAULT_KEYS for rating in ratings], dtype=bool)
    disagrees = names_default[codes] & is_performing
    if disagrees.any():
        warn(
            f"{cite_rows(table, disagrees)}: the rating looks like default, but pd is below 1, so "
            "the loan counts as performing. If it is in default, give it a pd of 1."
        )


def _warn_of_revolvers(table: pd.DataFrame, revolves: pd.Series, probabilities: FloatArray) -> None:
    is_low = revolves.to_numpy() & (probabilities < _REVOLVERS_PD_FLOOR)
    if is_low.any():
        warn(
            f"{cite_rows(table, is_low)}: pd is below 0.001, which is Basel's floor for a "
            "revolving account unless it is repaid in full each month. Give pd_floor=0.001, or a "
            "column of floors."
        )


def _correlations(table: pd.DataFrame, classes: pd.Series, probabilities: FloatArray) -> FloatArray:
    """Return the asset correlations, less the relief for a small or medium-sized corporate."""
    correlations = np.zeros(len(table))
    for name, rows in classes.groupby(classes).indices.items():
        correlations[rows] = _CLASSES[name].at(probabilities[rows])
    sales = _optional(table, "sales", np.inf)
    relief = np.interp(sales, _SALES_BOUNDS, [_MOST_SIZE_RELIEF, 0.0])
    return np.asarray(correlations - relief * (classes == "corporate"))


def _maturity_adjustments(
    table: pd.DataFrame, is_corporate: pd.Series, probabilities: FloatArray
) -> FloatArray:
    is_adjusted = is_corporate.to_numpy() & (probabilities > 0) & (probabilities < 1)
    is_too_safe = is_adjusted & (probabilities < _LEAST_CORPORATE_PD)
    if is_too_safe.any():
        raise ValueError(
            f"{cite_rows(table, is_too_safe)}: pd is {probabilities[is_too_safe][0]:.2g}, at which "
            f"Basel's maturity adjustment fails. Give pd_floor={_LEAST_CORPORATE_PD:g} or more."
        )
    maturity = np.full(len(table), _USUAL_MATURITY)
    if "maturity" in table.columns:
        maturity = checked_numbers(table["maturity"], "maturity", needed=is_adjusted)
    slope = (0.11852 - 0.05478 * np.log(probabilities.clip(_LEAST_CORPORATE_PD))) ** 2
    beyond_usual = maturity.clip(*_MATURITY_BOUNDS) - _USUAL_MATURITY
    return np.where(is_adjusted, (1 + beyond_usual * slope) / (1 - 1.5 * slope), 1.0)
