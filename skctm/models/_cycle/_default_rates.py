"""A one-factor cycle from default rates alone.

Given z, the defaults of a period are binomial at the rate Φ((Φ⁻¹(p) - √ρ z) / √(1 - ρ)), where p is
the mean rate of the series itself (Vasicek 2002). So the rates give the swings, and not the level.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import TINY, ByLabel, FloatArray, IntArray, collect_warnings, listing, warn
from skctm.exceptions import ModelWarning
from skctm.models._curve_tables import ISSUERS_IN_ROW
from skctm.models._cycle._dynamics import lagged
from skctm.models._cycle._estimation import FittedCycle
from skctm.models._cycle._paths import Cycle
from skctm.models._cycle._z import Prior, Shifts
from skctm.preprocessing import Grid
from skctm.scale import RatingScale, by_rating, states_of

_NO_NOISE = 1e7  # issuers: among so many, a rate has next to no noise
_MOST_GAP = 1.5  # rates that average so many times the base's, or that part, are of another book
_LEAST_SURPRISE = 0.05  # of z's variance. A short history can seem to explain it all
_SETTLED = 1e-4  # a change in z that is too small to matter
_MOST_ROUNDS = 50


class DefaultCounts(NamedTuple):
    """The defaults of each period, in some groups of issuers."""

    periods: IntArray
    counts: FloatArray
    """Period × group × (survived, defaulted)."""
    ratings: IntArray | None
    """Each group's rating, or None if the one group is the whole book."""

    @classmethod
    def of(
        cls,
        rates: pd.Series | pd.DataFrame,
        n_obs: ByLabel | pd.DataFrame | None,
        grid: Grid,
        scale: RatingScale,
    ) -> "DefaultCounts":
        """Read default rates by period, as fractions or percent. An empty cell has no issuers."""
        table = pd.DataFrame(rates)
        ratings = _ratings_of(table, scale)
        fractions = _fractions(table)
        periods = grid.periods_of(table.index, "rates")
        issuers = _issuers(n_obs, table, ratings, grid, scale, has_zeros=(fractions == 0).any())
        issuers = np.where(np.isnan(fractions), 0.0, issuers)
        if np.isnan(issuers).any() or (issuers < 0).any():
            period = table.index[(~(issuers >= 0)).any(axis=1)][0]
            raise ValueError(
                f"n_obs lacks the number of issuers for {period}. Give one for each rate."
            )
        defaults = issuers * np.nan_to_num(fractions)
        if not defaults.any():
            raise ValueError("rates holds no default, so it shows no cycle.")

        has_data = np.flatnonzero(issuers.any(axis=1))
        in_order = has_data[np.argsort(periods[has_data])]
        counts = np.stack([issuers - defaults, defaults], axis=2)
        return cls(periods[in_order], counts[in_order], ratings)

    @property
    def mean_rates(self) -> FloatArray:
        """Each group's mean default rate."""
        totals = self.counts.sum(axis=0)
        return np.asarray(totals[:, 1] / totals.sum(axis=1).clip(TINY))

    def shifts(self, correlation: float | None) -> Shifts:
        """Return the law of the defaults, with the given correlation or else the likeliest."""
        rows = np.column_stack([1 - self.mean_rates, self.mean_rates])
        rows[~self.counts.any(axis=(0, 2))] = [1.0, 0.0]
        shifts = Shifts(rows, correlation or 0.0, np.zeros(2, dtype=bool), rows)
        if correlation is not None:
            return shifts
        return shifts.fitted(self.counts, np.ones(len(self.periods), dtype=np.int64))

    def warn_of_level(self, base_rates: FloatArray) -> None:
        """Warn if the rates cannot be those of the base's issuers."""
        if self.ratings is None:
            seen = float(self.mean_rates[0])
            # Few books are riskier than an even spread over the ratings.
            expected = float(np.clip(seen, base_rates.min(), base_rates.mean()))
        else:
            sizes = self.counts.sum(axis=(0, 2))
            seen = float(np.average(self.mean_rates, weights=sizes))
            expected = float(np.average(base_rates[self.ratings], weights=sizes))
        if not expected / _MOST_GAP <= seen <= expected * _MOST_GAP:
            warn(
                f"The rates average {seen:.2%} a period, where the base gives {expected:.2%}. They "
                "set only the swings, and forecasts stay around the base. Give fractions, since "
                "percentages below 1 look like those. Check freq, or calibrate the base to them.",
                ModelWarning,
            )


def filtered_cycle(
    data: DefaultCounts, shifts: Shifts, fit_dynamics: Callable[[FloatArray], FittedCycle]
) -> FittedCycle:
    """Fit z and its dynamics in turn, so that noise does not weaken the lags and the macro effects.

    Each z is the posterior mode, under the normal prior that the dynamics predict for it. The part
    of z that the counts leave unknown is then added to the shocks.
    """
    posterior = shifts.posterior(data.counts)
    prior = Prior()
    with collect_warnings():  # only the last fit's matter
        for _ in range(_MOST_ROUNDS):
            cycle = fit_dynamics(posterior.z).cycle
            predicted = _predictions(cycle)[data.periods - cycle.first]
            is_predicted = ~np.isnan(predicted)
            surprise = max(1 - float(np.nanvar(predicted)), _LEAST_SURPRISE)
            prior = Prior(np.nan_to_num(predicted), np.where(is_predicted, surprise, 1.0))
            earlier = posterior
            posterior = shifts.posterior(data.counts, prior)
            if abs(posterior.z - earlier.z).max() < _SETTLED:
                break

    fit = fit_dynamics(posterior.z)
    dynamics = fit.cycle.dynamics
    unknown = float(np.mean(1 / (posterior.information + 1 / prior.variance)))
    added = unknown * max(1 - dynamics.largest_root**2, 0.0)
    # The modes lie nearer the regression than z does, so its errors are too small by this factor.
    widening = (1 + unknown / dynamics.covariance.item()) ** 2 if dynamics.covariance.any() else 1.0
    errors = fit.errors._replace(covariance=widening * fit.errors.covariance)
    cycle = replace(fit.cycle, dynamics=replace(dynamics, covariance=dynamics.covariance + added))
    return fit._replace(cycle=cycle, errors=errors)


def _predictions(cycle: Cycle) -> FloatArray:
    """Return what the dynamics predict for each fitted period's z, or NaN if they lack an input."""
    dynamics = cycle.dynamics
    periods = np.arange(cycle.first, cycle.last + 1)
    inputs = cycle.macro.reindex(periods - cycle.macro_lag).to_numpy(float)
    earlier = lagged(cycle.logs, len(dynamics.lags))[:, :, 0]
    return np.asarray(np.column_stack([np.ones(len(periods)), earlier, inputs]) @ dynamics.table[0])


def _ratings_of(table: pd.DataFrame, scale: RatingScale) -> IntArray | None:
    """Return each column's rating, or None for a lone column that names none."""
    states = states_of(scale)
    if table.shape[1] == 1 and (table.columns[0] == 0 or states.code(table.columns[0]) < 0):
        return None
    try:
        ratings = states.positions(table.columns.tolist(), "rates")
    except ValueError as error:
        raise ValueError(f"{error} Put the periods in the index, and leave out totals.") from None
    if not states.is_rating(ratings).all():
        raise ValueError(f"rates must have only ratings as columns, not {listing(table.columns)}.")
    return ratings


def _fractions(table: pd.DataFrame) -> FloatArray:
    """Return the rates as fractions. They are percent if any is above 1."""
    rates = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if np.nanmax(rates, initial=0.0) > 1:
        rates = rates / 100
    is_wrong = ~((rates >= 0) & (rates <= 1)) & table.notna().to_numpy()
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"rates, row {table.index[row]}: {table.iat[row, column]} is no share of the issuers. "
            "Give the defaults divided by n_obs, or empty the cell."
        )
    return np.asarray(rates)


def _issuers(
    n_obs: ByLabel | pd.DataFrame | None,
    table: pd.DataFrame,
    ratings: IntArray | None,
    grid: Grid,
    scale: RatingScale,
    *,
    has_zeros: bool,
) -> FloatArray:
    """Read `n_obs`, to broadcast as period × group. It is NaN where a period is lacking."""
    if n_obs is None and not has_zeros:
        return np.array(_NO_NOISE)
    if n_obs is None:
        warn(
            f"Some rates are 0, so the counts are small. Each rate is taken to be of "
            f"{ISSUERS_IN_ROW:,.0f} issuers; if there were fewer, the correlation is too high. "
            "Give n_obs, even roughly."
        )
        return np.array(ISSUERS_IN_ROW)
    if ratings is not None and not isinstance(n_obs, pd.DataFrame):
        return by_rating(n_obs, scale, "n_obs")[ratings]

    if not isinstance(n_obs, pd.DataFrame | pd.Series | dict):
        numbers = np.asarray(n_obs, dtype=float)
        if numbers.ndim and numbers.size != len(table):
            raise ValueError(f"n_obs must be one number, or one for each of {len(table)} periods.")
        return numbers.reshape(-1, 1)
    sizes = pd.DataFrame(pd.Series(n_obs) if isinstance(n_obs, dict) else n_obs).astype(float)
    sizes = sizes.set_axis(grid.periods_of(sizes.index, "n_obs"))
    sizes = sizes.reindex(grid.periods_of(table.index, "rates"))
    if ratings is None:
        return np.asarray(sizes.sum(axis=1, min_count=1))[:, None]
    if set(sizes.columns) != set(table.columns):
        raise ValueError(f"n_obs must have the columns of rates: {listing(table.columns)}.")
    return np.asarray(sizes[table.columns])
