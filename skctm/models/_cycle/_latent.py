"""A statsmodels state-space model of log factors that are observed only with noise."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tools import solve_discrete_lyapunov

from skctm._utils import FloatArray
from skctm.models._cycle._dynamics import Autoregression

_EXACT_PRECISION = 1e12  # that of an observation with next to no error


class LatentAutoregression(MLEModel):  # type: ignore[misc]
    """An autoregression of one or two series, which are seen with errors of known `precision`.

    `endog` and `precision` (one over the error's variance) are period × series. `inputs` holds the
    macro series, and `order` is the number of lags. The parameters are each equation's constant,
    lags and inputs, then the shocks' covariance.
    """

    def __init__(
        self,
        endog: pd.DataFrame | FloatArray,
        precision: FloatArray,
        inputs: pd.DataFrame,
        order: int,
    ) -> None:
        n_series = precision.shape[1]
        super().__init__(endog, k_states=n_series * max(order, 1), k_posdef=n_series)
        self.order = order
        self.inputs = inputs
        self.values = inputs.to_numpy(dtype=float)
        self["design"] = np.eye(n_series, self.k_states)
        self["selection"] = np.eye(self.k_states, n_series)
        self["obs_cov"] = np.eye(n_series)[:, :, None] / precision.T
        self.ssm.tolerance = 0.0  # the filter must never take itself to be in a steady state

    @property
    def param_names(self) -> list[str]:
        """The parameters' names, in the order that statsmodels' `AutoReg` uses."""
        series = np.atleast_1d(self.endog_names).tolist()
        lags = [f"{name}.L{lag + 1}" for lag in range(self.order) for name in series]
        terms = ["const", *lags, *map(str, self.inputs.columns)]
        if len(series) == 1:
            return [*terms, "sigma2"]
        coefficients = [f"{name}: {term}" for name in series for term in terms]
        return [*coefficients, f"sigma2.{series[0]}", "covariance", f"sigma2.{series[1]}"]

    def dynamics(self, params: ArrayLike) -> Autoregression:
        """Unpack a flat vector of parameters into an `Autoregression`."""
        params = np.asarray(params)
        if self.k_endog == 1:
            coefficients = params[:-1]
            shocks = np.array([[params[-1]]])
        else:
            coefficients = params[:-3]
            up_variance, covariance, down_variance = params[-3:]
            shocks = np.array([[up_variance, covariance], [covariance, down_variance]])
        table = coefficients.reshape(self.k_endog, -1)
        return Autoregression.from_table(table, self.order, shocks)

    def update(self, params: ArrayLike, **kwargs: object) -> FloatArray:
        """Set the state-space matrices from `params`, and return the parameters.

        The first period's state has the stationary distribution.
        """
        updated: FloatArray = super().update(params, **kwargs)
        dynamics = self.dynamics(updated)
        transition = dynamics.companion
        self["transition"] = transition
        self["state_cov"] = dynamics.covariance

        to_state = np.eye(self.k_states, self.k_endog)  # pads the series with 0 for their lags
        macro_effects = self.values @ dynamics.loadings.T
        mean_effect = macro_effects.mean(axis=0)
        mean_intercept = dynamics.intercept + mean_effect
        if self.values.size:
            # The intercept of one period makes the state of the next.
            intercepts = np.roll(dynamics.intercept + macro_effects, -1, axis=0)
        else:
            intercepts = mean_intercept
        self["state_intercept"] = to_state @ intercepts.T

        # In the stationary law, the swings of the macro series count as further shocks.
        swings = macro_effects - mean_effect
        macro_covariance = swings.T @ swings / len(swings)
        shocks = to_state @ (dynamics.covariance + macro_covariance) @ to_state.T
        is_complex = np.iscomplexobj(transition)  # statsmodels differentiates by complex steps
        variance = solve_discrete_lyapunov(transition, shocks, complex_step=is_complex)
        mean = np.linalg.solve(np.eye(self.k_states) - transition, to_state @ mean_intercept)
        self.ssm.initialize_known(mean, variance)
        return updated

    def clone(
        self, endog: pd.DataFrame | FloatArray, exog: object = None, **kwargs: object
    ) -> "LatentAutoregression":
        """Return this model for the later periods `endog`, as statsmodels needs to forecast."""
        if self.values.size:
            raise ValueError("With macro series, forecast with TimeVaryingTDST.forecast.")
        precision = np.full((len(endog), self.k_endog), _EXACT_PRECISION)
        no_inputs = pd.DataFrame(index=range(len(endog)))
        return type(self)(endog, precision, no_inputs, self.order)
