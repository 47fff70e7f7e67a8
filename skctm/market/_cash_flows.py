"""The value of cash flows that depend on the rating, and of a payment on a downgrade trigger."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import (
    BoolArray,
    FloatArray,
    Label,
    MatrixLike,
    Model,
    ScenarioLike,
    as_labels,
    check_number,
    listing,
    warn,
)
from skctm.market._contracts import RateLike, check_maturities
from skctm.market._source import IssuerLike, Source

_MOST_COUPON = 0.25  # of the face value: a larger payment repays some of it


def present_value(
    model: MatrixLike | Model,
    cash_flows: pd.DataFrame | pd.Series,
    *,
    trigger: tuple[Label | Iterable[Label], float] | None = None,
    recovery: float | None = None,
    rate: RateLike | None = None,
    face: float | None = None,
    kappa: float | None = None,
    sigma: float | None = None,
    x0: float | None = None,
    X: IssuerLike | None = None,
    scenario: ScenarioLike | None = None,
) -> pd.Series:
    """Give today's value of cash flows that depend on an issuer's rating.

    That prices step-up coupons, margins on a rating grid and collateral calls. As in `bond_price`,
    default ends the contract, and the model's exits and cures are left out.

    Parameters
    ----------
    model : fitted model, array-like or DataFrame
        Any model, or a generator with default last.
    cash_flows : DataFrame or Series
        Years × state: what is paid then if the issuer is in that state. It needs every rating, and
        may have default. A Series by years is paid in every rating.
    trigger : (label or list, float), optional
        Some states, and an amount that is paid at the moment when the issuer first enters one of
        them, up to the last of the years. Include default if a jump past the states should pay.
    recovery : float, optional
        The share of `face` that is paid at default, up to the last of the years. By default
        nothing is.
    rate : float, dict or Series, optional
        As in `spread_curve`.
    face : float, optional
        The face value. By default the power of ten, such as 1 or 100, that the last payment repays.
    kappa, sigma, x0, X, scenario
        As in `spread_curve`.

    Returns
    -------
    Series
        By today's rating. It includes any accrued interest.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> junk = ["BB", "B", "CCC", "D"]
    >>> present_value(model, pd.Series({5: 0.0}), trigger=(junk, 100), rate=0.03)["A":"BB"].round(1)
    rating
    A        4.0
    BBB     19.3
    BB     100.0
    Name: value, dtype: float64
    """
    if isinstance(cash_flows, dict):
        is_by_state = any(pd.api.types.is_list_like(value) for value in cash_flows.values())
        cash_flows = pd.DataFrame(cash_flows) if is_by_state else pd.Series(cash_flows)
    years = _years_of(cash_flows)
    terms = {"recovery": recovery, "rate": rate, "kappa": kappa, "sigma": sigma, "x0": x0}
    source = Source.of(model, years.max(), X, scenario, **terms)
    amounts = _amounts_of(cash_flows, source)
    value = value_of(source, years, amounts)

    repaid = _repaid(years, amounts)
    if recovery:
        defaults = np.arange(amounts.shape[1]) == len(source.ratings)
        value += recovery * _face_value(face, repaid) * _paid_on_entry(source, defaults, years)
    elif recovery is None and repaid and _has_coupons(years, amounts):
        warn(
            "The cash flows look like a bond's, and nothing is recovered at default. Give "
            f"recovery={source.recovery:g}, as bond_price assumes, or recovery=0."
        )
    if trigger is not None:
        checked = _Trigger.of(trigger, source)
        value += checked.amount * _paid_on_entry(source, checked.states, years)
    return pd.Series(value, source.ratings, name="value")


def value_of(source: Source, years: FloatArray, amounts: FloatArray) -> FloatArray:
    """Return Σ D(t) P(t) c(t) by today's rating. `amounts` is time × (each rating, and default)."""
    matrices = source.matrices(years)[:, :, source.columns]
    return np.asarray(np.einsum("t,trs,ts->r", source.terms.discount(years), matrices, amounts))


def _paid_on_entry(source: Source, states: BoolArray, years: FloatArray) -> FloatArray:
    """Return the value of 1 that is paid on first entering some states, by the last of the years.

    The states are made to absorb, so that the payment is valued as one at default is.
    """
    last = years.max(keepdims=True)
    timeline = source.timeline(check_maturities(last, "cash_flows"))
    curves = source.chain()
    stops = np.zeros(curves.states.n, dtype=bool)
    stops[source.columns] = states
    if states[:-1].any():
        curves = curves.stopped(stops)
    entered = curves.on_grid(timeline.nodes, stops[:, None].astype(float))
    weights = timeline.at(last) @ source.terms.paid_at_default(timeline)
    return np.asarray(weights[0] @ entered[:, : len(source.ratings), 0]).clip(0.0)


class _Trigger(NamedTuple):
    states: BoolArray
    amount: float

    @classmethod
    def of(cls, trigger: object, source: Source) -> "_Trigger":
        match trigger:
            case (states, Real() as amount) if np.isfinite(float(amount)):
                labels = as_labels(states)
                if labels:
                    codes = source.positions(labels, "trigger")
                    return cls(np.isin(np.arange(len(source.columns)), codes), float(amount))
        raise ValueError(
            f'trigger must be (states, amount), such as (["BB", "B", "D"], 10), not {trigger!r}.'
        )


def _years_of(cash_flows: object) -> FloatArray:
    message = "cash_flows must be a DataFrame of years × state, with years from today as its index."
    if not isinstance(cash_flows, pd.DataFrame | pd.Series) or not cash_flows.size:
        raise ValueError(message)
    if cash_flows.index.dtype.kind not in "iuf":
        raise ValueError(message)
    if isinstance(cash_flows.index, pd.RangeIndex) and cash_flows.index[0] == 0:
        warn(
            "The index of cash_flows counts its rows from 0, and is read as years, so the first "
            "row is paid today. If that is meant, write the years as floats."
        )
    years = cash_flows.index.to_numpy(float)
    check_maturities(years[years != 0] if years.any() else np.ones(1), "cash_flows")
    return np.asarray(years)


def _amounts_of(cash_flows: pd.DataFrame | pd.Series, source: Source) -> FloatArray:
    """Return the cash flows as time × (each rating, and default)."""
    n_ratings = len(source.ratings)
    table = pd.DataFrame(cash_flows)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"cash_flows, year {table.index[row]}, column {table.columns[column]}: the amount is "
            "missing or no number. Give 0 where nothing is paid."
        )
    amounts = np.zeros((len(table), n_ratings + 1))
    if isinstance(cash_flows, pd.Series):
        amounts[:, :n_ratings] = values
    else:
        amounts[:, each_rating_once(table.columns, source, "cash_flows")] = values
    return amounts


def each_rating_once(labels: pd.Index, source: Source, name: str) -> list[int]:
    """Return the positions of labels that must name every rating once, and may name default."""
    codes = source.positions(labels.tolist(), name).tolist()
    lacking = [rating for code, rating in enumerate(source.ratings) if code not in codes]
    if lacking or len(set(codes)) < len(codes):
        fault = f"lacks {listing(lacking)}" if lacking else "has two labels for one"
        raise ValueError(f"{name} must have each of the model's ratings once, and {fault}.")
    return list(codes)


def _repaid(years: FloatArray, amounts: FloatArray) -> float | None:
    """Return the power of ten that the last payment repays, if all the rest are small coupons."""
    is_last = years == years.max()
    last_payment = amounts[is_last, :-1].sum(axis=0)
    if last_payment.min() <= 0:
        return None
    face = 10.0 ** np.floor(np.log10(last_payment.min()))
    coupons = np.append(amounts[~is_last, :-1], last_payment - face)
    return float(face) if abs(coupons).max() <= _MOST_COUPON * face else None


def _face_value(face: float | None, repaid: float | None) -> float:
    found = repaid if face is None else check_number("face", face)
    if found is None:
        raise ValueError(
            "recovery is a share of the face value, which the last payment does not show. Give "
            "face=, or put what is paid at default in trigger."
        )
    return found


def _has_coupons(years: FloatArray, amounts: FloatArray) -> bool:
    """Whether something is paid before the end, and nothing in default."""
    return bool(amounts[years < years.max()].any() and not amounts[:, -1].any())
