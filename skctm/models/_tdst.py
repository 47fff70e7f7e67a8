"""The tridiagonal generator with a stochastic time change (Martin 2021, sections 1 and 2).

The clock is the time change. A knot is a rating whose rate is fitted, and the rates of the other
ratings are interpolated. A family is the set of generators with given knots and kind of clock.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._fitting import (
    TIME_CHANGES,
    HasTDSTFit,
    Linearisation,
    Optimum,
    SufficientStatistics,
    TDSTFamily,
    TDSTFit,
    TDSTParameters,
    knot_positions,
    likeliest,
    linearise_tdst,
    log_bounds,
    require_tdst_generator,
    tdst_prior,
    unseen_default_rates,
)
from skctm._utils import (
    MOST_STATES_LISTED,
    BoolArray,
    ByLabel,
    DateLike,
    FloatArray,
    Label,
    check_choice,
    counted,
    listing,
    warn,
)
from skctm.base import sized_observations
from skctm.matrix import dual_exponential, with_diagonal
from skctm.models._continuous import GeneratorModel, statistics_of
from skctm.models._curve_tables import read_curves, what_curves_tell
from skctm.models._messages import (
    Description,
    describe_fit,
    warn_if_no_default,
)
from skctm.models._remedies import uses_whole_letters
from skctm.models._tdst_inputs import rates_by_rating, read_clock, scale_of_rates
from skctm.preprocessing import Observations, ObservationScheme, warn_if_empty
from skctm.scale import RatingScale, ScaleLike, labelled, name_moves, name_states, states_of


class TDSTEstimator(HasTDSTFit, GeneratorModel):
    r"""A whole matrix from about 15 parameters: a tridiagonal generator with a time change.

    Issuers move one rating at a time, on a random clock that now and then jumps ahead. A jump
    passes several steps at once, so every move has a chance, seen or not. The fit is by likelihood,
    which on a matrix is Martin's Kullback-Leibler fit.

    Parameters
    ----------
    time_change : {"cmy", "gamma", "inverse_gaussian"} or None, default="cmy"
        The clock. "cmy" fits β > 0 and γ < 1; the next two fix γ at 0 and at ½. With None the
        generator stays tridiagonal.
    knots : "auto", list or None, default="auto"
        The ratings whose rates are fitted. The others' are interpolated in logs, and are flat
        beyond the outer knots. None is every rating. "auto" is the whole letters from AA on a notch
        scale, and every rating otherwise.
    jump_to_default : bool, default=False
        Give each rating a direct rate of default as well.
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
        Rates per year after the time change, from × to.
    upgrade_rates_, downgrade_rates_, jump_rates_ : Series
        Rates before the time change, by starting rating. The last downgrade is to default.
    beta_, gamma_ : float
        The clock's parameters; infinity and 1 without a time change.
    log_likelihood_, n_parameters_, n_iter_, converged_
        As in `GeneratorEstimator`.
    states_, scale_, sampling_, scheme_, counts_
        As in `GeneratorEstimator`.

    See Also
    --------
    GeneratorEstimator : A free rate for each move.
    TimeVaryingTDST : Adds the credit cycle.
    CovariateTDST : Adds each issuer's features.

    Notes
    -----
    With H for the tridiagonal generator of single steps, the generator in calendar time is

    .. math::

        G = \varphi(H), \qquad
        \varphi(u) = \frac{\beta}{\gamma} \left(1 - (1 - u / \beta)^{\gamma}\right)

    Where ratings share a knot and none of them made a move of its kind, the likelihood has no
    maximum. Half a move is assumed there, and `summary()` says so. Exits and cures each have a rate
    of their own, which runs in calendar time.

    References
    ----------
    - R. J. Martin (2021), Credit migration: generating generators, sections 1 and 2.

    Examples
    --------
    >>> from skctm.datasets import load_matrix
    >>> from skctm.preprocessing import adjust_withdrawn
    >>> P = adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default")
    >>> model = TDSTEstimator().fit_matrix(P)
    >>> round(model.beta_, 4), round(model.gamma_, 4)
    (0.0241, 0.8154)
    """

    _of_curves: str | None  # what a table of default curves told, if that was the data

    def __init__(
        self,
        *,
        time_change: str | None = "cmy",
        knots: str | Collection[Label] | None = "auto",
        jump_to_default: bool = False,
        scale: ScaleLike = "auto",
        sampling: str | ObservationScheme = "auto",
        end: DateLike | None = None,
        horizon: float = 1.0,
        max_iter: int = 500,
        tol: float = 1e-12,
    ) -> None:
        self.time_change = time_change
        self.knots = knots
        self.jump_to_default = jump_to_default
        self.scale = scale
        self.sampling = sampling
        self.end = end
        self.horizon = horizon
        self.max_iter = max_iter
        self.tol = tol

    @classmethod
    def from_params(
        cls,
        upgrade_rates: ByLabel,
        downgrade_rates: ByLabel,
        beta: float | None,
        gamma: float | None,
        scale: ScaleLike = "auto",
        *,
        jump_rates: ByLabel | None = None,
    ) -> Self:
        """Make a fitted model from known parameters.

        Parameters
        ----------
        upgrade_rates : array-like or Series
            The rate of moving one step up, for each rating but the best.
        downgrade_rates : array-like or Series
            The rate of moving one step down, for each rating. The last is to default.
        beta, gamma : float
            The clock: β > 0 and γ < 1. A `beta` of None or infinity means no time change.
        scale : str, list or RatingScale, default="auto"
            "auto" takes the labels of `downgrade_rates`, or the agency scale of that size.
        jump_rates : array-like or Series, optional
            The direct rate of default, for each rating but the worst.

        Returns
        -------
        TDSTEstimator

        Examples
        --------
        >>> model = TDSTEstimator.from_params([0.1], [0.2, 0.3], 0.5, 0.0, ["A", "B", "D"])
        >>> model.default_curve(1).round(4)
        years        1
        rating
        A       0.0423
        B       0.1950
        """
        scale = scale_of_rates(scale, downgrade_rates)
        n_ratings = len(scale.ratings)
        can_upgrade = range(1, n_ratings)
        if scale.default is None:
            can_downgrade = range(n_ratings - 1)
            can_jump = range(0)
        else:
            can_downgrade = range(n_ratings)
            can_jump = range(n_ratings - 1)

        up = rates_by_rating(upgrade_rates, scale, can_upgrade, "upgrade_rates")
        down = rates_by_rating(downgrade_rates, scale, can_downgrade, "downgrade_rates")
        jump: FloatArray = np.zeros(n_ratings)
        if jump_rates is not None:
            jump = rates_by_rating(jump_rates, scale, can_jump, "jump_rates")
        has_jumps = bool(jump.any())
        clock = read_clock(beta, gamma)
        unpacked = TDSTParameters(up, down, jump, clock.beta, clock.gamma)

        model = cls(
            time_change=clock.time_change, knots=None, jump_to_default=has_jumps, scale=scale
        )
        family = TDSTFamily.build(scale, clock.time_change, knots=None, jump_to_default=has_jumps)
        fit = TDSTFit(family, family.parameters_of(unpacked))
        model._set_scale(scale)
        model._set_rates(fit, unpacked)
        model.generator_ = labelled(family.generator(unpacked), scale)
        model._set_optimum(Optimum(fit.parameters, value=np.nan, n_iter=0, converged=True))
        return model

    def fit_default_curves(self, table: pd.DataFrame, *, n_obs: ByLabel | None = None) -> Self:
        """Fit cumulative default rates alone, and warn of how little they tell of migration.

        A weak prior, at rates like an agency's, settles what the table leaves open.

        Parameters
        ----------
        table : DataFrame
            Rating × years, in percent if any rate is above 1. The ratings are the index, or a
            column `rating`. Cells may be empty. If withdrawn issuers stay in the base of the rates,
            give the scale an exit for them.
        n_obs : int, array-like or Series, optional
            The issuers in each row. By default 1,000.

        Returns
        -------
        self

        Examples
        --------
        >>> import warnings
        >>> table = pd.DataFrame({1: [0.1, 2], 5: [1.5, 12], 10: [4.5, 22]}, ["A", "B"])
        >>> with warnings.catch_warnings(action="ignore"):
        ...     model = TDSTEstimator(scale=["A", "B", "D"]).fit_default_curves(table)
        >>> model.default_curve(5)[5].round(2).loc["B"].item()
        0.12
        """
        self._check_parameters()
        curves, scale = read_curves(table, self.scale, n_obs)
        has_rates = states_of(scale).transient
        family = TDSTFamily.build(
            scale, self.time_change, self.knots, self.jump_to_default, has_rates
        )

        def matrices(parameters: FloatArray, times: FloatArray) -> FloatArray:
            generator, directions = family.differentiate(parameters)
            return dual_exponential(generator, times, directions).swapaxes(0, 1)

        prior = tdst_prior(family)
        optimum, information = likeliest(
            lambda parameters: curves.evaluate(matrices(parameters, curves.times)[..., -1]),
            prior,
            prior.mean,
            prior.bounds(),
        )
        unpacked = family.unpack(optimum.parameters)
        self._forget_data()
        self._set_scale(scale)
        self._set_rates(TDSTFit(family, optimum.parameters), unpacked)
        self.generator_ = labelled(family.generator(unpacked), scale)
        fitted = partial(matrices, optimum.parameters)
        log_likelihood = curves.evaluate(fitted(curves.times)[..., -1]).value
        self._set_optimum(replace(optimum, value=log_likelihood))
        self._of_curves = what_curves_tell(curves, scale, fitted, information)
        return self

    def parameter_table(self) -> pd.Series:
        """Give the rates at the knots, before the time change; then β and γ."""
        return self._tdst.family.table(self._tdst.parameters)

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of `parameter_table`, from the information matrix."""
        # The fit is on logs, and the derivative of a value along its log is that value.
        # γ is fitted as ln(1 - γ), so its derivative has the opposite sign.
        derivatives = np.exp(self._tdst.parameters)
        if _fits_gamma(self._tdst.family):
            derivatives[-1] *= -1
        covariance = self._linearise().covariance.of(np.diag(derivatives))
        return self._labelled_covariance(covariance)

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the numbers behind `skctm.inference.confidence_intervals`.

        Where a rating had no default, TDST's shape is no evidence against a direct rate of default.
        The bounds then take in the highest such rate that the rating's years at risk allow.
        Return the lower bounds, the upper bounds and the name of the method.
        """
        lower, upper, method = super().confidence_bounds(of, times, level)
        states = self._state_space
        default = states.default
        if of == "parameters" or default is None:
            return lower, upper, method

        generator = self.generator_.to_numpy()
        if of == "default_curve":  # it counts first defaults, so nobody is cured
            is_default = states.is_default(np.arange(states.n))
            generator = generator * ~is_default[:, None]
        statistics = SufficientStatistics.of(self._observations)
        for rating, highest_rate in unseen_default_rates(statistics, states, level).items():
            raised = generator.copy()
            raised[rating, default] = max(highest_rate, raised[rating, default])
            raised = with_diagonal(raised)
            extreme = raised if of == "generator" else dual_exponential(raised, times)[:, :, 0]
            lower[..., rating, rating] = np.minimum(lower, extreme)[..., rating, rating]
            upper[..., default] = np.maximum(upper, extreme)[..., default]
        return lower, upper, method

    def _linearise(self) -> Linearisation:
        require_tdst_generator(self, "its information matrix")
        statistics = SufficientStatistics.of(sized_observations(self))
        return linearise_tdst(statistics, self._tdst)

    def _parameter_bounds(self, errors: Linearisation, level: float) -> FloatArray:
        family = self._tdst.family
        values = np.exp(self._tdst.parameters)
        derivatives = np.diag(values)
        bounds = errors.bounds(values, derivatives, level)

        clock = slice(len(values) - family.n_clock, None)
        variance = errors.covariance.variance(derivatives)
        bounds[:, clock] = log_bounds(values, variance, level)[:, clock]
        if _fits_gamma(family):
            lower, upper = bounds[:, -1]  # of 1 - γ
            bounds[:, -1] = [1 - upper, 1 - lower]
        return bounds

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("time_change", self.time_change, TIME_CHANGES)
        if not isinstance(self.jump_to_default, bool | np.bool_):
            raise ValueError(
                f"jump_to_default must be True or False, not {self.jump_to_default!r}."
            )

    def _fit_observations(self, data: Observations) -> None:
        scale = data.scale
        statistics = statistics_of(data)
        if self.jump_to_default and scale.default is None:
            raise ValueError("jump_to_default needs a scale with a default state.")
        is_occupied = statistics.exposure > 0
        family = TDSTFamily.build(
            scale, self.time_change, self.knots, self.jump_to_default, is_occupied
        )

        _refuse_long_moves(statistics, family)
        _warn_of_whole_letters(scale, is_occupied)
        _warn_of_borrowed_rates(family, self.knots, is_occupied)
        is_default = data.states.is_default(np.arange(len(scale)))
        warn_if_empty(~is_occupied & is_default, scale)
        warn_if_no_default(statistics.seen, scale)

        optimum = family.fit(statistics, self.max_iter, self.tol)
        unpacked = family.unpack(optimum.parameters)
        self._set_rates(TDSTFit(family, optimum.parameters), unpacked)
        self._set_fit(data, family.generator(unpacked), optimum, statistics)

    def _stored(self) -> dict[str, Any]:
        return self._tdst.to_state() | {
            "generator": self.generator_.to_numpy(),
            "upgrade_rates": self.upgrade_rates_,
            "downgrade_rates": self.downgrade_rates_,
            "jump_rates": self.jump_rates_,
            "beta": self.beta_,
            "gamma": self.gamma_,
            "of_curves": self._of_curves,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._tdst = TDSTFit.from_state(state, self.scale_)
        self.generator_ = labelled(state["generator"], self.scale_)
        self.upgrade_rates_: pd.Series = state["upgrade_rates"]
        self.downgrade_rates_: pd.Series = state["downgrade_rates"]
        self.jump_rates_: pd.Series = state["jump_rates"]
        self.beta_: float = state["beta"]
        self.gamma_: float = state["gamma"]
        self._of_curves = state.get("of_curves")  # earlier files have no such entry

    def _set_rates(self, fit: TDSTFit, unpacked: TDSTParameters) -> None:
        """Keep the fit, and label each kind of rate by the ratings that can make that move."""
        ratings = states_of(fit.family.scale).rating_index.rename("rating")
        n_down = fit.family.n_down
        self.upgrade_rates_ = pd.Series(unpacked.up[1:], ratings[1:], name="upgrade")
        self.downgrade_rates_ = pd.Series(
            unpacked.down[:n_down], ratings[:n_down], name="downgrade"
        )
        self.jump_rates_ = pd.Series(unpacked.jump[:-1], ratings[:-1], name="jump")
        self.beta_ = unpacked.beta
        self.gamma_ = unpacked.gamma
        self._tdst = fit
        self._of_curves = None

    def _describe(self) -> Description:
        family = self._tdst.family
        has_data = hasattr(self, "counts_")
        facts = {}
        if not has_data:
            facts["Read"] = f"default curves. {self._of_curves}" if self._of_curves else "no data"
        if family.time_change:
            clock = f"beta {self.beta_:.6g}, gamma {self.gamma_:.6g}"
            facts["Time change"] = f"{family.time_change}, {clock}"
        else:
            facts["Time change"] = "none"
        _, downgrade_knots, _ = family.knots
        if len(downgrade_knots) < len(self.downgrade_rates_):
            names = [self.scale_.ratings[knot] for knot in downgrade_knots]
            facts["Knots"] = listing(names, MOST_STATES_LISTED)
        if has_data:
            facts |= describe_fit(self)
            facts |= self._describe_weak_evidence()
        return facts, self._rate_tables()

    def _describe_weak_evidence(self) -> dict[str, str]:
        """Return the summary's facts about the parameters that the data does not determine."""
        facts = {}
        statistics = statistics_of(self._observations)
        assumed_moves = self._tdst.family.pseudo_counts(statistics)
        n_assumed = int((assumed_moves > 0).sum())
        if n_assumed:
            facts["Assumed"] = f"half a move at {counted(n_assumed, 'knot')} where none was seen"
        errors = linearise_tdst(statistics, self._tdst)
        is_identified = errors.covariance.identifies(np.eye(self.n_parameters_))
        if not is_identified.all():
            names = listing(self.parameter_table().index[~is_identified])
            facts["Not identified"] = f"{names}: other values fit the data as well"
        return facts

    def _rate_tables(self) -> dict[str, pd.DataFrame]:
        """Return the summary's tables, by title: the one-step rates, and any exits and cures."""
        _, _, jump_knots = self._tdst.family.knots
        columns = [self.upgrade_rates_, self.downgrade_rates_]
        if jump_knots:
            columns.append(self.jump_rates_)
        steps = pd.concat(columns, axis=1).reindex(list(self.scale_.ratings))
        tables = {"Rates per year, before the time change": steps.fillna(0.0)}

        is_sideways = self._state_space.sideways
        if is_sideways.any():
            origins = is_sideways.any(axis=1)
            targets = is_sideways.any(axis=0)
            rates = self.generator_.where(is_sideways, 0.0).loc[origins, targets]
            tables["Rates per year of exits and cures"] = rates.round(10)
        return tables


def _fits_gamma(family: TDSTFamily) -> bool:
    """Say whether γ is fitted as well as β. If so, the family's last parameter is ln(1 - γ)."""
    return family.n_clock == 2


def _refuse_long_moves(statistics: SufficientStatistics, family: TDSTFamily) -> None:
    """Refuse observed moves that no member of the family can make."""
    impossible = statistics.impossible(family.direct_moves)
    if impossible.any():
        raise ValueError(
            "With time_change=None ratings move one step at a time, so these observed moves "
            f"have probability 0: {name_moves(impossible, family.scale)}. Use a time change, or "
            "fit the pairs from make_transitions, in which several steps can pass unseen."
        )


def _warn_of_whole_letters(scale: RatingScale, occupied: BoolArray) -> None:
    """Warn if ratings that seem to be whole letters were read on a notch scale."""
    if uses_whole_letters(states_of(scale), occupied):
        warn(
            "Only one notch of each letter is in use, but TDST spreads issuers over them all. "
            'If the symbols stand for whole letters, pass scale="letter".'
        )


def _warn_of_borrowed_rates(
    family: TDSTFamily, knots: str | Collection[Label] | None, occupied: BoolArray
) -> None:
    """Warn of the knots that were asked for, but left out for want of data.

    The rates at those ratings come from the knots that remain. Only the downgrade knots are
    checked, as they alone can span the whole scale: the best rating is never an upgrade knot, nor
    the worst a jump knot, whatever the data.
    """
    _, downgrade_knots, _ = family.knots
    is_left_out = np.zeros(family.states.n, dtype=bool)
    is_left_out[knot_positions(knots, family.scale)] = True
    is_left_out[downgrade_knots] = False
    is_borrowed = is_left_out & ~occupied
    if is_borrowed.any():
        warn(
            f"Nobody was observed in or near {name_states(is_borrowed, family.scale)}, so the "
            "rates there are taken from the nearest ratings with data. To be rid of the guess, "
            "use a scale without them."
        )


def errors_of(model: TDSTEstimator) -> Linearisation:
    """Return the covariance of a fit's parameters, and its generator's derivatives along them."""
    return model._linearise()
