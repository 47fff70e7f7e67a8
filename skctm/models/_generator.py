"""A generator with a free rate for every move."""

from typing import Any

import numpy as np
import pandas as pd

from skctm._fitting import (
    Linearisation,
    Optimum,
    SufficientStatistics,
    estimable_rates,
    fit_free_rates,
    fit_shrunk_rates,
    linearise_free_rates,
    with_prior,
)
from skctm._utils import (
    BoolArray,
    DateLike,
    FloatArray,
    MatrixLike,
    Model,
    check_choice,
    check_number,
    counted,
    is_auto,
)
from skctm.base import sized_observations
from skctm.matrix import METHODS, Square
from skctm.models._constraints import allowed_moves, prior_rates, scale_of_prior
from skctm.models._continuous import GeneratorModel, statistics_of
from skctm.models._messages import Description, describe_fit, warn_if_no_default
from skctm.preprocessing import (
    Observations,
    ObservationScheme,
    one_period,
    shares_or_stay,
    warn_if_empty,
)
from skctm.scale import ScaleLike, labelled, name_moves, ratings_where


class GeneratorEstimator(GeneratorModel):
    r"""A continuous-time chain with a rate of its own for each move.

    Parameters
    ----------
    method : str, default="mle"
        ``"mle"`` maximises the likelihood: moves over years at risk for events, and that of
        exp(Gt) for snapshots, pairs and matrices. Any method of `skctm.matrix.to_generator` is
        applied to the cohort matrix instead.
    allowed : DataFrame or array-like of bool, optional
        The direct moves (from × to) that "mle" may use. By default all.
    prior : estimator, FrozenEstimator or DataFrame, optional
        Rates to shrink "mle" toward: an estimator that is fitted on the same data, a frozen fitted
        one, or a generator table. An empty rating takes the prior's row. With ``scale="auto"``,
        the data is read on the prior's scale.
    prior_strength : float, default=100.0
        The issuer-years per rating that the prior is worth. For events each rate is
        (moves + strength × prior rate) / (years + strength).
    scale : str, list or RatingScale, default="auto"
        The rating scale. "auto" is "letter" or "notch", whichever the symbols need.
    sampling : {"auto", "events", "snapshots", "reviews"} or ObservationScheme, default="auto"
        What is dated: every change, nothing, or only defaults and exits. The rest is known only on
        the dates given. "auto" goes by the bulk of the rows.
    end : date, float or "last", optional
        The end of observation. By default the panel's last date.
        "last" follows each history to its own last row.
    horizon : float, default=1.0
        The years that predictions cover, unless they say otherwise.
    max_iter : int, default=500
        The most steps that the optimiser may take.
    tol : float, default=1e-12
        The fit stops when a step would gain less than this in log-likelihood per observation.

    Attributes
    ----------
    generator_ : DataFrame
        Rates per year, from × to.
    log_likelihood_ : float
        Σ n ln p over pairs; for events, Σ moves · ln(rate) - Σ years · exit rate. A prior
        is not part of it.
    n_parameters_, n_iter_, converged_
        The rates estimated, the optimiser's steps, and whether it reached the top.
    empty_ratings_ : list
        The ratings in which nobody was observed, unless a prior gives their rows.
    states_, scale_, sampling_, scheme_, counts_
        The states, default last; the scale; how the data was read; and its counts.

    See Also
    --------
    TDSTEstimator : Far fewer parameters, and a good prior.
    skctm.matrix.to_generator : The repairs, as a plain function.

    Notes
    -----
    The matrix for t years is :math:`e^{Gt}`. From dated events, with :math:`N_{ij}` moves in
    :math:`T_i` years at risk and a prior of strength s,

    .. math::

        G_{ij} = \frac{N_{ij} + s \, G^{\text{prior}}_{ij}}{T_i + s}

    From snapshots, the fit maximises the sum over pairs of :math:`\ln (e^{Gt})_{ij}`.

    References
    ----------
    - D. Lando and T. M. Skødeberg (2002), Analyzing rating transitions and rating drift with
      continuous observations. Journal of Banking and Finance 26.
    - R. B. Israel, J. S. Rosenthal and J. Z. Wei (2001), Finding generators for Markov chains via
      empirical transition matrices, with applications to credit ratings. Mathematical Finance
      11(2).

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> model = GeneratorEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> model.transition_matrix(0.25).loc["B", ["BB", "B", "CCC", "D"]].round(4).tolist()
    [0.0158, 0.9586, 0.0171, 0.008]
    """

    _allowed: BoolArray
    _prior: FloatArray | None

    def __init__(
        self,
        *,
        method: str = "mle",
        allowed: MatrixLike | None = None,
        prior: Model | MatrixLike | None = None,
        prior_strength: float = 100.0,
        scale: ScaleLike = "auto",
        sampling: str | ObservationScheme = "auto",
        end: DateLike | None = None,
        horizon: float = 1.0,
        max_iter: int = 500,
        tol: float = 1e-12,
    ) -> None:
        self.method = method
        self.allowed = allowed
        self.prior = prior
        self.prior_strength = prior_strength
        self.scale = scale
        self.sampling = sampling
        self.end = end
        self.horizon = horizon
        self.max_iter = max_iter
        self.tol = tol

    @property
    def fits_pairs(self) -> bool:
        """True for the methods that repair a cohort matrix."""
        return self.method != "mle"

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data. With ``scale="auto"`` it takes its prior's scale."""
        options = super().count_options()
        if is_auto(self.scale):
            return options | {"scale": scale_of_prior(self.prior)}
        return options

    def parameter_table(self) -> pd.Series:
        """Give the rate of each allowed move."""
        rates = self.generator_.stack(future_stack=True)
        return rates[self._allowed.ravel()]

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of `parameter_table`, from the information matrix."""
        errors = self._linearise()
        derivatives = errors.directions[:, self._allowed]
        is_unknown = ~derivatives.any(axis=0)
        return self._labelled_covariance(errors.covariance.of(derivatives, is_unknown))

    def degrees_of_freedom(self) -> int:
        """Count the rates that were free to follow the data.

        Without dated events, a rate that was fitted as 0 is not counted.
        """
        if self._observations.spells is None:
            return int((self.generator_.to_numpy() > 0).sum())
        return self.n_parameters_

    def _linearise(self) -> Linearisation:
        data = sized_observations(self)
        if self.fits_pairs:
            data = data.only(data.pairs)
        statistics = SufficientStatistics.of(data)
        if self._prior is not None:
            statistics = with_prior(statistics, self._allowed, self._prior, self.prior_strength)
        return linearise_free_rates(statistics, self.generator_.to_numpy(), self._allowed)

    def _parameter_bounds(self, errors: Linearisation, level: float) -> FloatArray:
        bounds = errors.rate_bounds(self.generator_.to_numpy(), level)
        return bounds[:, self._allowed]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("method", self.method, ("mle", *METHODS))
        check_number("prior_strength", self.prior_strength, positive=False)
        for name in ("allowed", "prior"):
            if self.method != "mle" and getattr(self, name) is not None:
                raise ValueError(f'{name} needs method="mle", and {self.method!r} would ignore it.')

    def _fit_observations(self, data: Observations) -> None:
        statistics = statistics_of(data)
        allowed = allowed_moves(self.allowed, data.scale)
        impossible = statistics.impossible(allowed)
        if impossible.any():
            raise ValueError(
                f"The data has moves that allowed rules out: {name_moves(impossible, data.scale)}. "
                "Allow them or, for event histories, fit the pairs from make_transitions."
            )

        if self.prior is None:
            prior = None
            generator, optimum = self._fit_without_prior(data, statistics, allowed)
        else:
            prior = prior_rates(self.prior, data) * allowed
            generator, optimum = self._fit_with_prior(data, statistics, allowed, prior)
        self._allowed = allowed
        self._prior = prior
        self._set_fit(data, generator, optimum, statistics)
        self._set_empty(statistics)

    def _fit_without_prior(
        self, data: Observations, statistics: SufficientStatistics, allowed: BoolArray
    ) -> tuple[FloatArray, Optimum]:
        """Return the generator that `method` gives, and the outcome of the optimiser.

        A method other than "mle" has no search, and its outcome is marked as converged in 0 steps.
        """
        is_free = estimable_rates(statistics, allowed)
        warn_if_no_default(statistics.seen, data.scale)
        if self.method == "mle":
            is_empty = (statistics.exposure == 0) & ~is_free.any(axis=1)
            warn_if_empty(is_empty, data.scale)
            return fit_free_rates(statistics, is_free, self.max_iter, self.tol)
        generator = self._repair(data)
        log_likelihood = statistics.log_likelihood(generator)
        return generator, Optimum(generator[is_free], log_likelihood, n_iter=0, converged=True)

    def _fit_with_prior(
        self,
        data: Observations,
        statistics: SufficientStatistics,
        allowed: BoolArray,
        prior: FloatArray,
    ) -> tuple[FloatArray, Optimum]:
        """Return the generator, with rates shrunk toward `prior`, and the optimiser's outcome."""
        prior_gives_defaults = self.prior_strength and prior[data.states.defaults].any()
        if not prior_gives_defaults:
            warn_if_no_default(statistics.seen, data.scale)
        is_occupied = statistics.exposure > 0
        is_free = allowed & is_occupied[:, None]
        return fit_shrunk_rates(
            statistics, is_free, prior, self.prior_strength, self.max_iter, self.tol
        )

    def _repair(self, data: Observations) -> FloatArray:
        """Turn the cohort matrix into a generator by `method`, in rates per year."""
        cells, period = one_period(data, None)
        pairs = cells.matrix(data.states.n)
        matrix = shares_or_stay(pairs, data.scale)
        labels = data.states.index
        repair = METHODS[self.method]
        return repair(Square(matrix, labels, labels)) / period

    def _set_empty(self, statistics: SufficientStatistics) -> None:
        """Set `empty_ratings_`: the ratings with no time at risk, or none if there is a prior."""
        is_empty = (statistics.exposure == 0) & (self._prior is None)
        self.empty_ratings_ = ratings_where(is_empty, self.scale_)

    def _stored(self) -> dict[str, Any]:
        rates = self.generator_.to_numpy()
        return {"generator": rates, "allowed": self._allowed, "prior_rates": self._prior}

    def _restore(self, state: dict[str, Any]) -> None:
        self.generator_ = labelled(state["generator"], self.scale_)
        self._allowed = state["allowed"]
        self._prior = state["prior_rates"]
        self._set_empty(SufficientStatistics.of(self._observations))

    def _describe(self) -> Description:
        facts = {"Method": self.method} | describe_fit(self)
        if self._prior is not None:
            facts["Prior"] = f"worth {counted(self.prior_strength, 'issuer-year')} per rating"
        exit_rates = np.abs(np.diag(self.generator_))
        table = pd.DataFrame({"exit rate": exit_rates}, index=self.generator_.index)
        if self._observations.sized:
            statistics = SufficientStatistics.of(self._observations)
            table.insert(0, "years observed", statistics.exposure)
        return facts, {"By rating": table[self._state_space.transient]}
