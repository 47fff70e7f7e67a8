"""A TDST generator fitted to spreads or bond prices."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skctm._fitting import TIME_CHANGES, HasTDSTFit, Optimum, TDSTFamily, TDSTFit
from skctm._utils import (
    FloatArray,
    Seed,
    as_rng,
    check_choice,
    check_count,
    check_number,
    check_weights,
    counted,
    listing,
    warn,
)
from skctm.base import Chain, ChainModel, Declaration, Question, Summary
from skctm.exceptions import ModelWarning
from skctm.market._calibration import VOLATILITY_TENORS, Calibration
from skctm.market._clock import clock_chain
from skctm.market._contracts import Terms, volatilities
from skctm.market._quotes import KINDS, Instruments
from skctm.market._search import search
from skctm.market._source import Source
from skctm.models import warn_if_unconverged
from skctm.preprocessing import in_memory
from skctm.scale import ScaleLike, labelled, ratings_where

_STORED = {
    **{name: f"{name}_" for name in ("scale", "sigma", "x0", "beta", "gamma", "converged")},
    **{name: f"{name}_" for name in ("residuals", "starts", "disagreement")},
    "n_iterations": "n_iter_",
}


class RiskNeutralTDST(HasTDSTFit, RegressorMixin, ChainModel):  # type: ignore[misc]
    r"""TDST fitted to market quotes, with all its rates scaled by a CIR process.

    Quotes hardly determine a generator (Martin 2021, section 4). So spread volatilities are drawn
    toward a target, the fit starts from several points, and it reports how far they disagree.

    Parameters
    ----------
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    quote : {"spread", "zero", "price"}, default="spread"
        What `y` holds: par spreads or zero spreads as decimals, or clean bond prices per 100.
    recovery : float, default=0.4
        The share of face value recovered at default.
    rate : float, dict or Series, default=0.0
        The risk-free rate, as in `spread_curve`.
    frequency : int, default=2
        The bonds' coupons per year.
    time_change, knots
        As in `TDSTEstimator`.
    kappa : float, default=0.1
        The CIR process's speed of mean reversion.
    target_volatility : float, default=0.4
        The yearly volatility of log spreads to aim at, for every rating at 1, 3, 5 and 10 years.
    volatility_weight : float, default=10.0
        The fit minimises ln(mean robust loss) plus this times the volatilities' mean squared
        miss in logs. It is lowered as far as needed for the quotes' chi-squared to rise by no more
        than half of it. 0 turns the penalty off.
    fit_x0 : bool, default=False
        Fit today's value of the CIR process, as a stressed market needs. Otherwise it is 1.
    n_starts : int, default=8
        The starting points: the paper's historical fit, and random points around it.
    max_iter : int, default=500
        The most steps from each.
    random_state : int or Generator, default=0
        The seed of the starting points.

    Attributes
    ----------
    generator_ : DataFrame
        Rates per year when the CIR process is at 1.
    sigma_, x0_, beta_, gamma_ : float
        The CIR process's volatility and present value, and the clock's parameters.
    residuals_ : DataFrame
        Each row's `rating`, `maturity`, `quote`, `fitted` value, `residual` (the log of the quoted
        spread over the fitted one) and `verdict`: "cheap" if the quote is wider, else "rich".
    starts_ : DataFrame
        Where each start ended, best first: its `objective`, `sigma`, and each rating's exit rate.
    disagreement_ : float
        The standard deviation of the log exit rates between starts, averaged over the ratings.
    states_, scale_, n_iter_, converged_
        As in `TDSTEstimator`.

    See Also
    --------
    spread_curve : Spreads from any model.
    jacobian_spectrum : How firmly quotes fix the generator.

    Notes
    -----
    At time t the generator is :math:`X_t G`, where G is a TDST generator and

    .. math::

        dX_t = \kappa (1 - X_t) \, dt + \sigma \sqrt{X_t} \, dW_t

    References
    ----------
    - R. J. Martin (2021), Credit migration: generating generators, section 4.

    Examples
    --------
    >>> X = pd.DataFrame({"rating": np.repeat(["AAA", "BB", "CCC"], 2), "maturity": [2, 10] * 3})
    >>> model = RiskNeutralTDST().fit(X, [0.001, 0.003, 0.02, 0.03, 0.15, 0.11])
    >>> bool(0.005 < model.predict(pd.DataFrame({"rating": ["BBB"], "maturity": [5]}))[0] < 0.025)
    True
    """

    def __init__(
        self,
        *,
        scale: ScaleLike = "auto",
        quote: str = "spread",
        recovery: float = 0.4,
        rate: Any = 0.0,
        frequency: int = 2,
        time_change: str | None = "cmy",
        knots: Any = "auto",
        kappa: float = 0.1,
        target_volatility: float = 0.4,
        volatility_weight: float = 10.0,
        fit_x0: bool = False,
        n_starts: int = 8,
        max_iter: int = 500,
        random_state: Seed = 0,
    ) -> None:
        self.scale = scale
        self.quote = quote
        self.recovery = recovery
        self.rate = rate
        self.frequency = frequency
        self.time_change = time_change
        self.knots = knots
        self.kappa = kappa
        self.target_volatility = target_volatility
        self.volatility_weight = volatility_weight
        self.fit_x0 = fit_x0
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit quotes.

        Parameters
        ----------
        X : DataFrame
            `rating`, `maturity` in years and, for prices, `coupon` as a decimal.
        y : array-like
            The quotes.
        sample_weight : array-like, optional
            A weight for each quote.

        Returns
        -------
        self
        """
        X = in_memory(X)
        problem = self._pose(X, y, sample_weight)
        found = self._search(problem)
        family, scale, best = problem.family, problem.instruments.scale, found[0]
        generators = [family.generator(family.unpack(optimum.parameters[:-2])) for optimum in found]
        unpacked = family.unpack(best.parameters[:-2])
        self.scale_, self.states_ = scale, list(scale.states)
        self.generator_ = labelled(generators[0], scale)
        self.beta_, self.gamma_ = unpacked.beta, unpacked.gamma
        self.sigma_, self.x0_ = np.exp(best.parameters[-2:]).tolist()
        self.n_iter_, self.converged_ = best.n_iter, best.converged
        self._tdst = TDSTFit(family, best.parameters[:-2])
        warn_if_unconverged(self, best)

        exits = pd.DataFrame(
            [-generator.diagonal()[:-1] for generator in generators], columns=scale.ratings
        )
        ends = [(-2 * optimum.value, np.exp(optimum.parameters[-2])) for optimum in found]
        self.starts_ = pd.DataFrame(ends, columns=["objective", "sigma"]).join(exits)
        self.disagreement_ = float(np.log(exits).std().mean())
        fitted, instruments = self.predict(X), problem.instruments
        residuals = problem.residuals(fitted)
        table = {
            "rating": pd.Index(scale.ratings)[instruments.ratings],
            "maturity": instruments.maturities,
            "quote": problem.quotes,
            "fitted": fitted,
            "residual": residuals,
            "verdict": np.where(residuals > 0, "cheap", "rich"),
        }
        self.residuals_ = pd.DataFrame(table, X.index)
        if beyond := ratings_where(problem.extrapolated, scale):
            warn(
                f"No quote reaches {listing(beyond, 22)}, so their spreads are extrapolated along "
                "the shape of S&P's history. Add a quote for the best and the worst rating, or "
                "pass a scale without them.",
                ModelWarning,
            )
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the model's quote for each row of `X`, which is as in `fit`."""
        check_is_fitted(self)
        instruments = Instruments.read(X, self.scale_, self.quote)
        return Source.of(self).quotes(
            KINDS[self.quote],
            instruments.ratings,
            instruments.maturities,
            instruments.coupons,
            self.frequency,
        )

    def parameter_table(self) -> pd.Series:
        """Give TDST's rates at the knots, β and γ; then the CIR process's `sigma` and `x0`."""
        table = self._tdst.family.table(self._tdst.parameters)
        table["sigma"], table["x0"] = self.sigma_, self.x0_
        return table

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit."""
        state = {name: getattr(self, kept) for name, kept in _STORED.items()}
        return state | self._tdst.to_state() | {"generator": self.generator_.to_numpy()}

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave."""
        for name, kept in _STORED.items():
            setattr(self, kept, state[name])
        self.states_ = list(self.scale_.states)
        self.generator_ = labelled(state["generator"], self.scale_)
        self._tdst = TDSTFit.from_state(state, self.scale_)
        return self

    def summary(self) -> Summary:
        """Report the fit, how firmly the quotes determine it, and the richest and cheapest."""
        source, residuals, starts = Source.of(self), self.residuals_, self.starts_
        ratings = list(self.scale_.ratings)
        unquoted = [rating for rating in ratings if rating not in set(residuals["rating"])]
        facts = {
            "Read": f"{counted(len(residuals), 'quote')} ({self.quote})"
            + (f"; none for {listing(unquoted, 22)}" if unquoted else ""),
            "Fit": f"{counted(len(self._tdst.parameters) + 1 + self.fit_x0, 'parameter')}, "
            f"{'' if self.converged_ else 'NOT '}converged after {counted(self.n_iter_, 'step')}",
            "RMS log error": f"{np.sqrt(np.mean(residuals['residual'] ** 2)):.4f}",
            "Time change": f"beta {self.beta_:.4g}, gamma {self.gamma_:.4g}",
            "CIR scaling": f"kappa {self.kappa:g}, sigma {self.sigma_:.4g}, x0 {self.x0_:.4g}",
            "Starts": f"{len(starts)}, whose log exit rates differ by {self.disagreement_:.3f} "
            "(standard deviation)",
        }
        places = [ratings.index(rating) for rating in set(residuals["rating"])]
        if beyond := [*ratings[: min(places)], *ratings[max(places) + 1 :]]:
            facts["Extrapolated"] = listing(beyond, 22)
        spreads = source.table("par", VOLATILITY_TENORS)
        table = {
            "exit rate": starts[ratings].iloc[0],
            "lowest of the starts": starts[ratings].min(),
            "highest": starts[ratings].max(),
            "5-year spread, bp": 1e4 * spreads[:, 2],
            "volatility": volatilities(self.generator_.to_numpy(), spreads, self.sigma_)[:, 2],
        }
        ordered = residuals.sort_values("residual")
        extremes = ordered if len(ordered) <= 6 else ordered.iloc[[0, 1, 2, -3, -2, -1]]
        tables = {"By rating": pd.DataFrame(table), "Richest and cheapest": extremes}
        return Summary(type(self).__name__, facts, tables)

    def _chain(self, question: Question) -> Chain:
        generator = self.generator_.to_numpy()
        return clock_chain(
            self.scale_, question.codes, generator, self.kappa, self.sigma_, self.x0_
        )

    def _declaration(self) -> Declaration:
        terms = {"kappa": self.kappa, "sigma": self.sigma_, "x0": self.x0_}
        terms |= {"recovery": self.recovery, "rate": self.rate}
        return Declaration(self.horizon, self.generator_, price_terms=tuple(terms.items()))

    def _pose(self, X: Any, y: Any, sample_weight: Any) -> Calibration:
        check_choice("quote", self.quote, KINDS)
        check_choice("time_change", self.time_change, TIME_CHANGES)
        if not isinstance(self.fit_x0, bool | np.bool_):
            raise ValueError(f"fit_x0 must be True or False, not {self.fit_x0!r}.")
        if check_number("target_volatility", self.target_volatility) > 3:
            raise ValueError("target_volatility must be a decimal: 0.4 for 40%.")
        instruments = Instruments.read(X, self.scale, self.quote)
        weights = check_weights(sample_weight, len(X))
        weights = np.ones(len(X)) if weights is None else weights
        if not weights.any():
            raise ValueError("sample_weight is 0 for every quote. Give some a weight above 0.")
        return Calibration(
            TDSTFamily.build(instruments.scale, self.time_change, self.knots),
            instruments,
            instruments.read_quotes(y, self.quote),
            weights / weights.sum(),
            KINDS[self.quote],
            Terms.read(self.recovery, self.rate),
            check_count("frequency", self.frequency),
            check_number("kappa", self.kappa),
            self.target_volatility,
            check_number("volatility_weight", self.volatility_weight, positive=False),
        )

    def _search(self, problem: Calibration) -> list[Optimum]:
        shape = check_count("n_starts", self.n_starts), len(problem.historical_start())
        offsets = as_rng(self.random_state).normal(0.0, 0.7, shape)
        offsets[0] = 0.0
        return search(problem, offsets, self.fit_x0, check_count("max_iter", self.max_iter))
