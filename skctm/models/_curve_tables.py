"""Reading a table of cumulative default rates, and saying how little it tells of migration."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skctm._fitting import Covariance, DefaultCurves
from skctm._utils import TINY, ByLabel, FloatArray, is_auto, listing, warn
from skctm.exceptions import ModelWarning
from skctm.scale import RatingScale, ScaleLike, by_rating, resolve_scale, roles_of, states_of

ISSUERS_IN_ROW = 1000.0  # against a prior, a row of unknown size counts as so many issuers
_LEVEL = 0.95
_POOR_FIT = 0.25  # a root mean square of log errors: a curve is then typically a quarter off
_LEAST_COMPARED = 0.002  # a smaller rate is a few defaults, and mostly noise

DualMatrices: TypeAlias = Callable[[FloatArray], FloatArray]
"""From times to a model's matrices, as from × time × layer × to. Later layers are derivatives."""


def read_curves(
    table: pd.DataFrame, scale: ScaleLike, n_obs: ByLabel | None
) -> tuple[DefaultCurves, RatingScale]:
    """Check a table of rating × years, in fractions or percent. Return it, and its scale."""
    if not isinstance(table, pd.DataFrame):
        raise ValueError("table must be a DataFrame of cumulative default rates, rating × years.")
    named_rating = [name for name in table.columns if str(name).strip().lower() == "rating"]
    if named_rating:
        table = table.set_index(named_rating[0])
    times = _horizons(table.columns)
    table = table.iloc[:, np.argsort(times)]
    resolved = _scale_of(table.index, scale)
    states = states_of(resolved)
    ratings = states.positions(table.index.tolist(), "table")
    if not states.is_rating(ratings).all() or len(set(ratings)) < len(ratings):
        raise ValueError(
            f"table must have one row for each rating, and has {listing(table.index)}. Remove "
            "totals, and give a scale that keeps the ratings apart."
        )
    if resolved.default is None or resolved.cures:
        raise ValueError("Default curves need a scale with a default state, and without cures.")

    sizes = by_rating(ISSUERS_IN_ROW if n_obs is None else n_obs, resolved, "n_obs")[ratings]
    return DefaultCurves(ratings, np.sort(times), _fractions(table), sizes), resolved


def _horizons(columns: pd.Index) -> FloatArray:
    """Read headings such as 5, "5" or "Year 5" as years."""
    numbers = columns.astype(str).str.extract(r"(?i)^\s*(?:y\w*\.?)?\s*(\d+\.?\d*)\s*(?:y\w*)?\s*$")
    times = numbers[0].to_numpy(float)
    if not (times > 0).all() or len(set(times)) < len(times):
        raise ValueError(
            f"table's columns must be different horizons in years, and are {listing(columns)}. "
            "Put the ratings in the index, with a column for each horizon."
        )
    return np.asarray(times)


def _scale_of(labels: pd.Index, scale: ScaleLike) -> RatingScale:
    """Resolve the argument `scale`. With "auto", a lender's own grades are read as labelled."""
    roles = roles_of(labels)
    resolved = resolve_scale(scale, labels)
    is_readable = (states_of(resolved).codes(labels.tolist()) >= 0).mean() > 1 / 2
    if is_auto(scale) and not roles.are_agency_ratings and not is_readable:
        return RatingScale([labels[position] for position in roles.ratings])
    return resolved


def _fractions(table: pd.DataFrame) -> FloatArray:
    """Return the rates as fractions. They are percent if any is above 1."""
    rates = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if np.nanmax(rates, initial=0.0) > 1:
        rates = rates / 100
    highest_so_far = np.fmax.accumulate(rates, axis=1)
    for is_wrong, fault in [
        (np.isnan(rates) & table.notna().to_numpy(), "is no number"),
        ((rates < 0) | (rates > 1), "is no share of the issuers"),
        (rates < highest_so_far, "is below that of a shorter horizon, so it is not cumulative"),
    ]:
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"table, row {table.index[row]}, column {table.columns[column]}: "
                f"{table.iat[row, column]} {fault}. Mend it, or empty the cell."
            )
    if not np.nanmax(rates, initial=0.0):
        raise ValueError("table holds no default, so there is nothing to fit.")
    return np.asarray(rates)


def what_curves_tell(
    curves: DefaultCurves, scale: RatingScale, matrices: DualMatrices, information: FloatArray
) -> str:
    """Warn of how little the table fixes the moves between ratings, and return the same words."""
    states = states_of(scale)
    fitted = matrices(curves.times)[curves.ratings, :, 0, -1]
    is_compared = curves.rates >= min(_LEAST_COMPARED, float(np.nanmax(curves.rates)))
    log_errors = np.log(fitted[is_compared].clip(TINY) / curves.rates[is_compared])
    error = float(np.sqrt(np.mean(log_errors**2)))
    text = f"The default curves are matched within about {np.expm1(error):.0%}."
    if error > _POOR_FIT and not scale.exits:
        text += (
            " Curves that flatten may keep withdrawn issuers in their base: then give the scale "
            'exits=["NR"].'
        )

    if states.n_ratings > 1:
        one_year = matrices(np.ones(1))[:, 0]
        is_migration = np.array([states.upgrades, states.downgrades])
        dual = np.einsum("dij,ilj->ldi", is_migration, one_year)[:, is_migration.any(axis=2)]
        variances = Covariance.from_information(information).variance(dual[1:] / dual[0].clip(TINY))
        factor = np.exp(ndtri((1 + _LEVEL) / 2) * np.sqrt(np.median(variances)))
        text += (
            " Such a table says little of migration: even if the model's shape is right, a "
            f"rating's chance of a move up or down may be off by a factor of {factor:.2g}. Use "
            "this fit for default rates, and a transition table for anything else, such as staging."
        )
    warn(text, ModelWarning)
    return text
