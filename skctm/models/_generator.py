"""A generator with a free rate for every move."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._fitting import (
    Optimum,
    SufficientStatistics,
    estimable_rates,
    fit_free_rates,
    fit_shrunk_rates,
    name_moves,
)
from skctm._utils import FloatArray, check_choice, check_number, counted
from skctm.matrix import METHODS, Square
from skctm.models._constraints import allowed_moves, prior_rates, scale_of_prior
from skctm.models._continuous import GeneratorModel, statistics_of
from skctm.models._messages import describe_fit, warn_if_no_default
from skctm.preprocessing import TransitionCounts, one_period, shares_or_stay, warn_if_empty
from skctm.scale import ScaleLike


class GeneratorEstimator(GeneratorModel):
    """A continuous-time chain with a rate of its own for each move.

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
    sampling : {"auto", "events", "snapshots"}, default="auto"
        Whether a rating holds until the next row, or is known only on the dates given.
    end : date or float, optional
        The end of observation. By default the panel's last date.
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
    states_, scale_, sampling_, counts_
        The states, default last; the scale; how the data was read; and its counts.

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> model = GeneratorEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> model.transition_matrix(0.25).loc["B", ["BB", "B", "CCC", "D"]].round(4).tolist()
    [0.0158, 0.9586, 0.0171, 0.008]
    """

    def __init__(
        self,
        *,
        method: str = "mle",
        allowed: Any = None,
        prior: Any = None,
        prior_strength: float = 100.0,
        scale: ScaleLike = "auto",
        sampling: str = "auto",
        end: Any = None,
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

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("method", self.method, ("mle", *METHODS))
        check_number("prior_strength", self.prior_strength, positive=False)
        for name in ("allowed", "prior"):
            if self.method != "mle" and getattr(self, name) is not None:
                raise ValueError(f'{name} needs method="mle", and {self.method!r} would ignore it.')

    def _scale_to_read(self) -> ScaleLike:
        automatic = isinstance(self.scale, str) and self.scale == "auto"
        return scale_of_prior(self.prior) if automatic else self.scale

    def _fit_counts(self, counts: TransitionCounts) -> Self:
        scale, statistics = counts.scale, statistics_of(counts)
        allowed = allowed_moves(self.allowed, scale)
        if (impossible := statistics.impossible(allowed)).any():
            raise ValueError(
                f"The data has moves that allowed rules out: {name_moves(impossible, scale)}. "
                "Allow them or, for event histories, fit the pairs from make_transitions."
            )
        free = estimable_rates(statistics, allowed)
        prior = None if self.prior is None else prior_rates(self.prior, counts) * allowed
        if prior is None or not (self.prior_strength and prior[:, -1].any()):
            warn_if_no_default(statistics.seen, scale)
        if prior is not None:
            free = allowed & (statistics.exposure > 0)[:, None]
            generator, optimum = fit_shrunk_rates(
                statistics, free, prior, self.prior_strength, self.max_iter, self.tol
            )
        elif self.method == "mle":
            warn_if_empty((statistics.exposure == 0) & ~free.any(axis=1), scale)
            generator, optimum = fit_free_rates(statistics, free, self.max_iter, self.tol)
        else:
            generator = self._repair(counts)
            optimum = Optimum(generator[free], statistics.log_likelihood(generator), 0, True)
        self._allowed, self._prior = allowed, prior
        self._set_fit(counts, generator, optimum, statistics)
        return self

    def _repair(self, counts: TransitionCounts) -> FloatArray:
        cells, period = one_period(counts, None)
        matrix = shares_or_stay(counts._as_matrix(cells), counts.scale)
        states = pd.Index(counts.scale.states)
        return METHODS[self.method](Square(matrix, states, states)) / period

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts = {"Method": self.method} | describe_fit(self)
        if self._prior is not None:
            facts["Prior"] = f"worth {counted(self.prior_strength, 'issuer-year')} per rating"
        ratings = slice(len(self.scale_.ratings))
        table = pd.DataFrame({"exit rate": np.abs(np.diag(self.generator_))}, self.generator_.index)
        if self.counts_._sized:
            table.insert(0, "years observed", SufficientStatistics.of(self.counts_).exposure)
        return facts, {"By rating": table.iloc[ratings]}
