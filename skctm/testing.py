"""Checking that a model of your own keeps the contract of `BaseTransitionModel`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._utils import FloatArray, Model, collect_warnings, listing
from skctm.base import (
    BaseTransitionModel,
    NoPathsError,
    declared,
    in_order,
    parameter_values,
    reading_of,
    score_pairs,
    takes_counts,
    writes,
)
from skctm.datasets import make_panel
from skctm.exceptions import DataWarning, ModelWarning
from skctm.io import load_model, save_model
from skctm.market import spread_curve
from skctm.matrix import to_transition_matrix
from skctm.preprocessing import as_pairs, count_transitions
from skctm.risk import assign_stages, expected_credit_loss
from skctm.scale import RatingScale, states_of

__all__ = ["check_model"]

_ROUNDING = 1e-6  # a model's probabilities may be single precision
_REFIT_TOLERANCE = 1e-5  # two fits of the same data may stop this far apart
_LOAN_PERIODS = 2.5  # a horizon that ends within a period, and not at its edge


def check_model(model: BaseTransitionModel, X: pd.DataFrame | None = None) -> None:
    """Check that a model keeps the contract of `skctm.base.BaseTransitionModel`.

    The optional methods are checked if the model implements them. The model is then used for
    curves, losses, stages, prices and paths, so that one that passes works with them.

    Parameters
    ----------
    model : BaseTransitionModel
        It is cloned, and need not be fitted.
    X : DataFrame, optional
        A panel or pairs, for a model that needs its own grades or covariates. By default a
        simulated panel on the letter scale.

    Raises
    ------
    AssertionError
        With the rule that was broken, and how.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> check_model(CohortEstimator())
    """
    if not isinstance(model, BaseTransitionModel):
        raise AssertionError(
            f"{model!r:.60} must be an instance of a BaseTransitionModel subclass."
        )
    if X is None:
        X = make_panel(700, years=10, random_state=0)
    with collect_warnings((DataWarning, ModelWarning)):  # they are not about the contract
        for check in _CHECKS:
            try:
                check(model, X)
            except Exception as error:
                raise AssertionError(
                    f"{type(model).__name__} breaks this rule: {check.__doc__} "
                    f"({type(error).__name__}: {str(error).strip()})"
                ) from error


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


def _times(model: Model) -> FloatArray:
    """Return horizons in years of 2, 0, 1 and 5 periods, which are out of order on purpose."""
    period = declared(model).period
    return np.array([2 * period, 0.0, period, 5 * period])


def _require_alike(first: Model, second: Model) -> None:
    """Raise unless two fitted models give the same matrices, within `_REFIT_TOLERANCE`."""
    times = _times(first)
    differences = np.subtract(first.transition_matrices(times), second.transition_matrices(times))
    gap = np.abs(differences).max()
    _require(gap < _REFIT_TOLERANCE, f"the matrices differ by {gap:.3g}")


def _pairs(model: Model, X: pd.DataFrame) -> pd.DataFrame:
    """Return the data as pairs (a rating and its next outcome), read as the model would."""
    reading = replace(reading_of(model), freq=None, covariates=None)
    pairs, _ = as_pairs(X, None, reading)
    return pairs


def _loans(model: Model, X: pd.DataFrame) -> pd.DataFrame:
    """Make one loan for each rating in the data, with the covariates of its first pair.

    Each has an exposure and an LGD of 1, and matures within the model's third period.
    """
    pairs = _pairs(model, X)
    is_rated = pairs["rating"].isin(model.scale_.ratings)
    one_per_rating = pairs[is_rated].drop_duplicates("rating").reset_index(drop=True)
    loans = one_per_rating.drop(columns=["date", "next_date", "next_rating"])
    return loans.assign(maturity=_LOAN_PERIODS * declared(model).period, exposure=1.0, lgd=1.0)


# Each check's docstring is its rule, which the error quotes.


def _check_parameters(model: Model, X: pd.DataFrame) -> None:
    """`__init__` stores its arguments unchanged, under their own names, and does nothing else."""
    fitted_attributes = [name for name in vars(clone(model)) if name.endswith("_")]
    _require(not fitted_attributes, f"it sets {listing(fitted_attributes)}")


def _check_fit(model: Model, X: pd.DataFrame) -> None:
    """`fit` sets `scale_`, returns the model, and changes neither the data nor the parameters."""
    model = clone(model)
    data = X.copy()
    before = repr(model)
    returned = model.fit(data, None)
    _require(returned is model, "it does not return self")
    scale = getattr(model, "scale_", None)
    _require(isinstance(scale, RatingScale), "scale_ is no RatingScale")
    _require(data.equals(X), "it changes X")
    _require(repr(model) == before, "it changes a parameter")


def _check_matrices(model: Model, X: pd.DataFrame) -> None:
    """`transition_matrices` gives a valid matrix for each time, and the identity at 0."""
    model = clone(model).fit(X)
    times = _times(model)
    states = states_of(model.scale_)
    one_by_one = np.array([model.transition_matrix(t) for t in times])
    together = model.transition_matrices(times)
    _require(np.allclose(together, one_by_one), "the times' order matters")
    at_time_0 = one_by_one[1]
    _require(np.allclose(at_time_0, np.eye(states.n)), "somebody moves in no time")
    staying = one_by_one.diagonal(axis1=1, axis2=2)
    _require(
        np.allclose(staying[:, ~states.transient], 1), "a state that absorbs on this scale is left"
    )


def _check_refit(model: Model, X: pd.DataFrame) -> None:
    """`fit` takes pairs as well as a panel, and forgets any earlier fit."""
    pairs = _pairs(model, X)
    every_other_pair = pairs.iloc[::2]
    fitted_twice = clone(model).fit(every_other_pair).fit(pairs)
    fitted_once = clone(model).fit(pairs)
    _require_alike(fitted_twice, fitted_once)


def _check_weights(model: Model, X: pd.DataFrame) -> None:
    """A `sample_weight` of 2 counts a pair twice."""
    pairs = _pairs(model, X).reset_index(drop=True)
    weights = 1 + np.arange(len(pairs)) % 2  # 1, 2, 1, 2, ...
    on_repeated = clone(model).fit(pairs.loc[pairs.index.repeat(weights)])
    on_weighted = clone(model).fit(pairs, sample_weight=weights)
    _require_alike(on_weighted, on_repeated)


def _check_predictions(model: Model, X: pd.DataFrame) -> None:
    """`predict_proba` gives probabilities for each row, so that the model can be scored."""
    model = clone(model).fit(X)
    probabilities = score_pairs(model, _pairs(model, X)).probabilities
    are_valid = probabilities.min() >= 0 and np.allclose(probabilities.sum(axis=1), 1)
    _require(are_valid, "they do not sum to 1")


def _check_horizons(model: Model, X: pd.DataFrame) -> None:
    """`predict_proba` reads each row's years from the column `horizon`, where there is one."""
    model = clone(model).fit(X)
    loans = _loans(model, X)
    period = declared(model).period
    halves = [loans.assign(horizon=period), loans.assign(horizon=2 * period)]
    rows = pd.concat(halves, ignore_index=True)
    probabilities = in_order(model.predict_proba(rows), model, len(rows))
    after_one, after_two = np.split(probabilities, 2)
    _require(not np.allclose(after_one, after_two), "it gives the same for one period as for two")


def _check_parts_of_periods(model: Model, X: pd.DataFrame) -> None:
    """`transition_matrices` never rounds a horizon. Between its steps it may raise ValueError."""
    model = clone(model).fit(X)
    times = declared(model).period * np.array([1.3, 1.3001])
    with suppress(ValueError):
        earlier, later = model.transition_matrices(times)
        _require(not np.array_equal(earlier, later), f"it gives one matrix for {listing(times)}")


def _check_counts(model: Model, X: pd.DataFrame) -> None:
    """`fit_counts` gives what `fit` gives, on the counts that `count_options` describes."""
    if not takes_counts(model):
        return
    counts = count_transitions(X, **reading_of(model).arguments())
    on_counts = clone(model).fit_counts(counts)
    on_data = clone(model).fit(X)
    _require_alike(on_counts, on_data)


def _check_generator(model: Model, X: pd.DataFrame) -> None:
    """If there is a `generator_`, the matrices are its exponentials."""
    model = clone(model).fit(X)
    if not hasattr(model, "generator_"):
        return
    t = _times(model)[0]
    exponential = to_transition_matrix(model.generator_, t)
    _require(np.allclose(model.transition_matrix(t), exponential, atol=_ROUNDING), "they differ")


def _check_covariance(model: Model, X: pd.DataFrame) -> None:
    """`parameter_covariance` has a row and a column for each number in `parameter_table`."""
    if not writes(model, "parameter_covariance"):
        return
    model = clone(model).fit(X)
    covariance = np.asarray(model.parameter_covariance())
    n_parameters = parameter_values(model).size
    _require(covariance.shape == (n_parameters, n_parameters), f"its shape is {covariance.shape}")
    _require((covariance.diagonal() >= 0).all(), "a variance is negative or missing")


def _check_state(model: Model, X: pd.DataFrame) -> None:
    """`set_state` restores the whole fit from what `get_state` gives."""
    if not writes(model, "get_state"):
        return
    model = clone(model).fit(X)
    classes = [type(part) for part in (model, *model.get_params().values())]
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        save_model(model, path)
        _require_alike(load_model(path, classes=classes), model)


def _check_losses(model: Model, X: pd.DataFrame) -> None:
    """Default curves never fall, and losses, stages and prices follow from them."""
    model = clone(model).fit(X)
    if model.scale_.default is None:
        return
    loans = _loans(model, X)
    times = declared(model).period * np.array([0.5, 1, 2, _LOAN_PERIODS])
    by_rating = model.default_curve(times)
    by_loan = model.default_curve(times, X=loans)
    for curves in (by_rating, by_loan):
        _require((np.diff(curves) > -_ROUNDING).all(), "a cumulative default probability falls")

    # Without discounting, a bullet loan that loses 1 at default has its lifetime PD as its loss.
    lifetime_pd = by_loan[times[-1]]
    bullets = loans.assign(stage=2, rate=0.0, amortisation="bullet")
    losses = expected_credit_loss(model, bullets).loans["ecl"]
    _require(np.allclose(losses, lifetime_pd), "the losses are not those of the curves")
    assign_stages(model, loans.assign(origination_pd=lifetime_pd))
    with suppress(NoPathsError):  # with exits, prices need paths
        spread_curve(model, times)


def _check_paths(model: Model, X: pd.DataFrame) -> None:
    """The methods about paths work, unless the model's matrices do not say what paths are."""
    model = clone(model).fit(X)
    years = _LOAN_PERIODS * declared(model).period
    with suppress(NoPathsError):
        model.first_passage(model.scale_.states[-1], years)
        model.time_in_states(years)
        model.sample(None, years, random_state=0, X=_loans(model, X))


_CHECKS = (
    _check_parameters,
    _check_fit,
    _check_matrices,
    _check_refit,
    _check_weights,
    _check_predictions,
    _check_horizons,
    _check_parts_of_periods,
    _check_counts,
    _check_generator,
    _check_covariance,
    _check_state,
    _check_losses,
    _check_paths,
)
