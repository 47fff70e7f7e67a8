"""Log factors that follow their autoregression unseen, with moves as noisy evidence of them.

Each period's Poisson likelihood is replaced by the normal one that matches it over the factor's
posterior. That gives statsmodels' state space an observation with a known error.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tools import (
    solve_discrete_lyapunov,
)

from skctm._utils import FloatArray
from skctm.models._cycle._dynamics import Autoregression


class LatentAutoregression(MLEModel):  # type: ignore[misc]
    """An autoregression of one or two series, which are seen with errors of known `precision`.

    The parameters are each equation's constant, lags and inputs, then the shocks' covariance.
    """

    def __init__(self, endog: Any, precision: FloatArray, inputs: pd.DataFrame, order: int) -> None:
        n = precision.shape[1]
        super().__init__(endog, k_states=n * max(order, 1), k_posdef=n)
        self.order, self.inputs, self.values = order, inputs, inputs.to_numpy(dtype=float)
        self["design"] = np.eye(n, self.k_states)
        self["selection"] = np.eye(self.k_states, n)
        self["obs_cov"] = np.eye(n)[:, :, None] / precision.T
        self.ssm.tolerance = 0.0

    @property
    def param_names(self) -> list[str]:
        """The names, in the order of `AutoReg`'s."""
        series = np.atleast_1d(self.endog_names).tolist()
        lags = [f"{name}.L{lag + 1}" for lag in range(self.order) for name in series]
        terms = ["const", *lags, *map(str, self.inputs.columns)]
        if len(series) == 1:
            return [*terms, "sigma2"]
        shocks = [f"sigma2.{series[0]}", "covariance", f"sigma2.{series[1]}"]
        return [*(f"{name}: {term}" for name in series for term in terms), *shocks]

    def dynamics(self, params: Any) -> Autoregression:
        """The parameters as arrays."""
        n, params = self.k_endog, np.asarray(params)
        shocks = params[-(2 * n - 1) :][np.add.outer(np.arange(n), np.arange(n))]
        return Autoregression.from_table(params[: -(2 * n - 1)].reshape(n, -1), self.order, shocks)

    def update(self, params: Any, **kwargs: Any) -> Any:
        """Set the matrices. The first period's factors are drawn from the stationary law."""
        params = super().update(params, **kwargs)
        dynamics, n, size = self.dynamics(params), self.k_endog, self.k_states
        step, drift = dynamics.companion, self.values @ dynamics.loadings.T
        mean, pad = dynamics.intercept + drift.mean(axis=0), np.eye(size, n)
        self["transition"], self["state_cov"] = step, dynamics.covariance
        # The intercept of one period makes the state of the next.
        ahead = (
            np.roll(dynamics.intercept + drift, -1, axis=0)
            if drift.size * self.values.size
            else mean
        )
        self["state_intercept"] = pad @ ahead.T
        swings = drift - drift.mean(axis=0)
        shocks = pad @ (dynamics.covariance + swings.T @ swings / len(drift)) @ pad.T
        variance = solve_discrete_lyapunov(step, shocks, complex_step=np.iscomplexobj(step))
        self.ssm.initialize_known(np.linalg.solve(np.eye(size) - step, pad @ mean), variance)
        return params

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> "LatentAutoregression":
        """The same model on later periods, which statsmodels needs in order to forecast."""
        if self.values.size:
            raise ValueError("With macro series, forecast with TimeVaryingTDST.forecast.")
        exact = np.full((len(endog), self.k_endog), 1e12)
        return type(self)(endog, exact, pd.DataFrame(index=range(len(endog))), self.order)
