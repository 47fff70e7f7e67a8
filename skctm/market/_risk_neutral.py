"""A TDST generator fitted to spreads or bond prices."""

from collections.abc import Collection
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skctm._fitting import TIME_CHANGES, HasTDSTFit, Optimum, TDSTFamily, TDSTFit
from skctm._utils import (
    MOST_STATES_LISTED,
    FloatArray,
    Label,
    Model,
    Numbers,
    Seed,
    TableLike,
    as_rng,
    check_choice,
    check_count,
    check_number,
    check_weights,
    counted,
    is_auto,
    listing,
    warn,
)
from skctm.base import Chain, ChainModel, Declaration, Question, Summary
from skctm.exceptions import ModelWarning
from skctm.market._calibration import VOLATILITY_TENORS, Calibration, Parameters
from skctm.market._clock import clock_chain
from skctm.market._contracts import RateLike, Terms, volatilities
from skctm.market._prior import Prior, fitted_prior
from skctm.market._quotes import KINDS, Instruments
from skctm.market._residuals import BASIS_POINTS, band_of, residual_table
from skctm.market._search import search
from skctm.market._source import Source
from skctm.models import warn_if_unconverged
from skctm.preprocessing import in_memory
from skctm.scale import ScaleLike, labelled, ratings_where

# The attribute behind each key of a saved fit.
_STORED = {
    "scale": "scale_",
    "sigma": "sigma_",
    "x0": "x0_",
    "beta": "beta_",
    "gamma": "gamma_",
    "converged": "converged_",
    "residuals": "residuals_",
    "starts": "starts_",
    "disagreement": "disagreement_",
    "n_iterations": "n_iter_",
}
_HIGHEST_VOLATILITY = 3  # a higher target is taken to be in percent
_START_DEVIATION = 0.7  # of each log parameter around the historical fit: about a factor of 2
_N_EXTREMES = 3  # the summary shows this many of the richest quotes, and of the cheapest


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
        The share of face value recovered at default, unless `X` has a column `recovery`.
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
        miss in logs. The weight is lowered until the penalty raises the quotes' chi-squared by no
        more than half the weight given here. 0 turns the penalty off.
    fit_x0 : bool, default=False
        Fit today's value of the CIR process, as a stressed market needs. Otherwise it is 1.
    n_starts : int, default=8
        The starting points: the paper's historical fit, and random points around it.
    max_iter : int, default=500
        The most steps of the search from each starting point.
    random_state : int or Generator, default=0
        The seed of the starting points.
    prior : fitted model, optional
        A model of rating histories, with a generator. Each rating's rates of moving to the others
        stay near its own, unless the quotes say otherwise, and each rating gets a rate straight to
        default. With "auto" the scale is the prior's. In a search, put it in a `FrozenEstimator`.

    Attributes
    ----------
    generator_ : DataFrame
        Rates per year when the CIR process is at 1.
    sigma_, x0_, beta_, gamma_ : float
        The CIR process's volatility and present value, and the time change's parameters.
    residuals_ : DataFrame
        Each row's `rating`, `maturity`, `quote`, `fitted` value, `residual` (the log of the quoted
        spread over the fitted one) and `verdict`: "cheap" if the quote is wider, else "rich".
        `residual_bp` and `residual_price` are the quote less the fit, as a spread and per 100.
        `signal` is the verdict, or "fair" within the residuals' robust standard deviation.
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
        rate: RateLike = 0.0,
        frequency: int = 2,
        time_change: str | None = "cmy",
        knots: str | Collection[Label] | None = "auto",
        kappa: float = 0.1,
        target_volatility: float = 0.4,
        volatility_weight: float = 10.0,
        fit_x0: bool = False,
        n_starts: int = 8,
        max_iter: int = 500,
        random_state: Seed = 0,
        prior: Model | None = None,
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
        self.prior = prior

    def fit(self, X: TableLike, y: Numbers, sample_weight: Numbers | None = None) -> Self:
        """Fit quotes.

        Parameters
        ----------
        X : DataFrame
            `rating`, `maturity` in years and, for prices, `coupon` as a decimal. It may have each
            quote's own `recovery`.
        y : array-like
            The quotes.
        sample_weight : array-like, optional
            A weight for each quote.

        Returns
        -------
        self
        """
        frame: pd.DataFrame = in_memory(X)
        problem = self._pose(frame, y, sample_weight)
        optima = self._search(problem)
        best = optima[0]
        self._keep_optimum(problem, best)
        warn_if_unconverged(self, best)

        self.starts_, self.disagreement_ = _compare_starts(problem, optima)
        self.residuals_ = residual_table(problem, Source.of(self), self.predict(frame), frame.index)
        extrapolated = ratings_where(problem.extrapolated, self.scale_)
        if extrapolated and self.prior is None:
            warn(
                f"No quote reaches {listing(extrapolated, MOST_STATES_LISTED)}, so their spreads "
                "are extrapolated along the shape of S&P's history. Add a quote for the best and "
                "the worst rating, or pass a scale without them.",
                ModelWarning,
            )
        return self

    def predict(self, X: TableLike) -> FloatArray:
        """Give the model's quote for each row of `X`, which is as in `fit`."""
        check_is_fitted(self)
        instruments = Instruments.read(X, self.scale_, self.quote)
        return Source.of(self).quotes(KINDS[self.quote], instruments, self.frequency)

    def parameter_table(self) -> pd.Series:
        """Give TDST's rates at the knots, β and γ; then the CIR process's `sigma` and `x0`."""
        table = self._tdst.family.table(self._tdst.parameters)
        table["sigma"] = self.sigma_
        table["x0"] = self.x0_
        return table

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit."""
        state = {key: getattr(self, attribute) for key, attribute in _STORED.items()}
        state |= self._tdst.to_state()
        state["generator"] = self.generator_.to_numpy()
        return state

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave."""
        for key, attribute in _STORED.items():
            setattr(self, attribute, state[key])
        self.states_ = list(self.scale_.states)
        self.generator_ = labelled(state["generator"], self.scale_)
        self._tdst = TDSTFit.from_state(state, self.scale_)
        return self

    def summary(self) -> Summary:
        """Report the fit, how firmly it is determined, and the richest and cheapest quotes."""
        source = Source.of(self)  # which refuses an unfitted model
        facts = self._summary_facts()
        tables = {
            "By rating": self._summary_by_rating(source),
            "Richest and cheapest": _extremes(self.residuals_),
        }
        return Summary(type(self).__name__, facts, tables)

    def _summary_facts(self) -> dict[str, str]:
        ratings = list(self.scale_.ratings)
        quoted = set(self.residuals_["rating"])
        unquoted = [rating for rating in ratings if rating not in quoted]
        read = f"{counted(len(self.residuals_), 'quote')} ({self.quote})"
        if unquoted:
            read += f"; none for {listing(unquoted, MOST_STATES_LISTED)}"

        n_cir_parameters = 2 if self.fit_x0 else 1
        parameters = counted(len(self._tdst.parameters) + n_cir_parameters, "parameter")
        outcome = "converged" if self.converged_ else "NOT converged"
        rms_error = np.sqrt(np.mean(self.residuals_["residual"] ** 2))
        band = band_of(self.residuals_["residual"].to_numpy())
        facts = {
            "Read": read,
            "Fit": f"{parameters}, {outcome} after {counted(self.n_iter_, 'step')}",
            "RMS log error": f"{rms_error:.4f}",
            "Fair within": f"{band:.4f} in logs",
            "Time change": f"beta {self.beta_:.4g}, gamma {self.gamma_:.4g}",
            "CIR scaling": f"kappa {self.kappa:g}, sigma {self.sigma_:.4g}, x0 {self.x0_:.4g}",
            "Starts": (
                f"{len(self.starts_)}, whose log exit rates differ by {self.disagreement_:.3f} "
                "(standard deviation)"
            ),
        }

        positions = [ratings.index(rating) for rating in quoted]
        better_than_quoted = ratings[: min(positions)]
        worse_than_quoted = ratings[max(positions) + 1 :]
        if better_than_quoted or worse_than_quoted:
            facts["Extrapolated"] = listing(
                better_than_quoted + worse_than_quoted, MOST_STATES_LISTED
            )
        return facts

    def _summary_by_rating(self, source: Source) -> pd.DataFrame:
        """Tabulate each rating's exit rate and its range over the starts, and 5-year figures.

        Those are the par spread in basis points, and its volatility.
        """
        exit_rates = self.starts_[list(self.scale_.ratings)]
        spreads = source.table("par", VOLATILITY_TENORS)
        spread_volatilities = volatilities(self.generator_.to_numpy(), spreads, self.sigma_)
        five_years = list(VOLATILITY_TENORS).index(5.0)
        return pd.DataFrame(
            {
                "exit rate": exit_rates.iloc[0],
                "lowest of the starts": exit_rates.min(),
                "highest": exit_rates.max(),
                "5-year spread, bp": BASIS_POINTS * spreads[:, five_years],
                "volatility": spread_volatilities[:, five_years],
            }
        )

    def chain(self, question: Question) -> Chain:
        """Give the chain of the generator on its random clock."""
        generator = self.generator_.to_numpy()
        return clock_chain(
            self.scale_, question.codes, generator, self.kappa, self.sigma_, self.x0_
        )

    def declaration(self) -> Declaration:
        """Declare the generator, and the terms that the pricing functions take as defaults."""
        terms = {
            "kappa": self.kappa,
            "sigma": self.sigma_,
            "x0": self.x0_,
            "recovery": self.recovery,
            "rate": self.rate,
        }
        return Declaration(self.horizon, self.generator_, price_terms=tuple(terms.items()))

    def _pose(self, X: pd.DataFrame, y: Numbers, sample_weight: Numbers | None) -> Calibration:
        """Check the settings and the quotes, and return the problem that the search solves."""
        check_choice("quote", self.quote, KINDS)
        check_choice("time_change", self.time_change, TIME_CHANGES)
        if not isinstance(self.fit_x0, bool | np.bool_):
            raise ValueError(f"fit_x0 must be True or False, not {self.fit_x0!r}.")
        if check_number("target_volatility", self.target_volatility) > _HIGHEST_VOLATILITY:
            raise ValueError("target_volatility must be a decimal: 0.4 for 40%.")

        prior = None if self.prior is None else fitted_prior(self.prior)
        scale = self.scale
        if prior is not None and is_auto(scale):
            scale = Prior.scale_of(prior)
        instruments = Instruments.read(X, scale, self.quote)
        weights = check_weights(sample_weight, len(X))
        if weights is None:
            weights = np.ones(len(X))
        if not weights.any():
            raise ValueError("sample_weight is 0 for every quote. Give some a weight above 0.")
        return Calibration(
            family=TDSTFamily.build(
                instruments.scale, self.time_change, self.knots, prior is not None
            ),
            instruments=instruments,
            quotes=instruments.read_quotes(y, self.quote),
            weights=weights / weights.sum(),
            kind=KINDS[self.quote],
            terms=Terms.read(self.recovery, self.rate),
            frequency=check_count("frequency", self.frequency),
            kappa=check_number("kappa", self.kappa),
            target_volatility=self.target_volatility,
            volatility_weight=check_number(
                "volatility_weight", self.volatility_weight, positive=False
            ),
            prior=None if prior is None else Prior.of(prior, instruments.scale),
        )

    def _search(self, problem: Calibration) -> list[Optimum]:
        """Search from the historical fit and from random points, and return optima, best first."""
        n_starts = check_count("n_starts", self.n_starts)
        n_parameters = len(problem.historical_start())
        rng = as_rng(self.random_state)
        offsets = rng.normal(0.0, _START_DEVIATION, (n_starts, n_parameters))
        offsets[0] = 0.0  # the first start is the historical fit itself
        return search(problem, offsets, self.fit_x0, check_count("max_iter", self.max_iter))

    def _keep_optimum(self, problem: Calibration, optimum: Optimum) -> None:
        """Set the fitted attributes from the parameters of `optimum`."""
        family = problem.family
        parameters = Parameters.of(optimum.parameters)
        unpacked = family.unpack(parameters.tdst)
        self.scale_ = problem.instruments.scale
        self.states_ = list(self.scale_.states)
        self.generator_ = labelled(family.generator(unpacked), self.scale_)
        self.beta_ = unpacked.beta
        self.gamma_ = unpacked.gamma
        self.sigma_ = parameters.sigma
        self.x0_ = parameters.x0
        self.n_iter_ = optimum.n_iter
        self.converged_ = optimum.converged
        self._tdst = TDSTFit(family, parameters.tdst)


def _compare_starts(problem: Calibration, optima: list[Optimum]) -> tuple[pd.DataFrame, float]:
    """Return the values of `starts_` and `disagreement_`.

    The first is a table with a row for each optimum. The second is the standard deviation of the
    log exit rates between the optima, averaged over the ratings.
    """
    family = problem.family
    ends = []
    exit_rates = []
    for optimum in optima:
        parameters = Parameters.of(optimum.parameters)
        generator = family.generator(family.unpack(parameters.tdst))
        ends.append({"objective": -2 * optimum.value, "sigma": parameters.sigma})
        exit_rates.append(-generator.diagonal()[:-1])
    by_rating = pd.DataFrame(exit_rates, columns=problem.instruments.scale.ratings)
    disagreement = float(np.log(by_rating).std().mean())
    return pd.DataFrame(ends).join(by_rating), disagreement


def _extremes(residuals: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the few richest quotes and the few cheapest, from richest to cheapest."""
    richest_first = residuals.sort_values("residual")
    if len(richest_first) <= 2 * _N_EXTREMES:
        return richest_first
    return pd.concat([richest_first.head(_N_EXTREMES), richest_first.tail(_N_EXTREMES)])
