"""Checking a model of your own against the contract."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skctm._utils import FloatArray, collect_warnings, listing
from skctm.base import (
    BaseTransitionModel,
    NoPathsError,
    declared,
    in_order,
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


def check_model(model: Any, X: Any = None) -> None:
    """Check that a model keeps the contract of `skctm.base.BaseTransitionModel`.

    The optional parts are checked if the model writes them. It is then put through curves, losses,
    stages, prices and paths, so that a model that passes works with them.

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
    X = make_panel(700, years=10, random_state=0) if X is None else X
    with collect_warnings((DataWarning, ModelWarning)):  # they are not about the contract
        for check in _CHECKS:
            try:
                check(model, X)
            except Exception as error:
                raise AssertionError(
                    f"{type(model).__name__} breaks this rule: {check.__doc__} "
                    f"({type(error).__name__}: {str(error).strip()})"
                ) from error


def _require(condition: Any, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


def _times(model: Any) -> FloatArray:
    period = declared(model).period
    return np.array([2 * period, 0.0, period, 5 * period])


def _require_alike(first: Any, second: Any) -> None:
    times = _times(first)
    gap = np.abs(np.subtract(first.transition_matrices(times), second.transition_matrices(times)))
    _require(gap.max() < 1e-5, f"the matrices differ by {gap.max():.3g}")


def _pairs(model: Any, X: Any) -> pd.DataFrame:
    return as_pairs(X, None, replace(reading_of(model), freq=None, covariates=None))[0]


def _parameters(model: Any, X: Any) -> None:
    """`__init__` stores its arguments unchanged, under their own names, and does nothing else."""
    fitted = [name for name in vars(clone(model)) if name.endswith("_")]
    _require(not fitted, f"it sets {listing(fitted)}")


def _fit(model: Any, X: Any) -> None:
    """`fit` sets `scale_`, returns the model, and changes neither the data nor the parameters."""
    model, data = clone(model), X.copy()
    before = repr(model)
    _require(model.fit(data, None) is model, "it does not return self")
    _require(isinstance(getattr(model, "scale_", None), RatingScale), "scale_ is no RatingScale")
    _require(data.equals(X), "it changes X")
    _require(repr(model) == before, "it changes a parameter")


def _matrices(model: Any, X: Any) -> None:
    """`transition_matrices` gives a valid matrix for each time, and the identity at 0."""
    model = clone(model).fit(X)
    times, states = _times(model), states_of(model.scale_)
    singly = np.array([model.transition_matrix(t) for t in times])
    _require(np.allclose(model.transition_matrices(times), singly), "the times' order matters")
    _require(np.allclose(singly[1], np.eye(states.n)), "somebody moves in no time")
    staying = singly.diagonal(0, 1, 2)[:, ~states.transient]
    _require(np.allclose(staying, 1), "a state that absorbs on this scale is left")


def _parts_of_periods(model: Any, X: Any) -> None:
    """`transition_matrices` never rounds a horizon. Between its steps it may raise ValueError."""
    model = clone(model).fit(X)
    times = declared(model).period * np.array([1.3, 1.3001])
    with suppress(ValueError):
        earlier, later = model.transition_matrices(times)
        _require(not np.array_equal(earlier, later), f"it gives one matrix for {listing(times)}")


def _refit(model: Any, X: Any) -> None:
    """`fit` takes pairs as well as a panel, and forgets any earlier fit."""
    pairs = _pairs(model, X)
    _require_alike(clone(model).fit(pairs.iloc[::2]).fit(pairs), clone(model).fit(pairs))


def _weights(model: Any, X: Any) -> None:
    """A `sample_weight` of 2 counts a pair twice."""
    pairs = _pairs(model, X).reset_index(drop=True)
    weights = 1 + np.arange(len(pairs)) % 2
    repeated = clone(model).fit(pairs.loc[pairs.index.repeat(weights)])
    _require_alike(clone(model).fit(pairs, sample_weight=weights), repeated)


def _predictions(model: Any, X: Any) -> None:
    """`predict_proba` gives probabilities for each row, so that the model can be scored."""
    model = clone(model).fit(X)
    chances = score_pairs(model, _pairs(model, X)).probabilities
    _require(chances.min() >= 0 and np.allclose(chances.sum(axis=1), 1), "they do not sum to 1")


def _loans(model: Any, X: Any) -> pd.DataFrame:
    """A loan in each rating, with covariates from the data, that ends within its third period."""
    pairs = _pairs(model, X)
    rated = pairs[pairs["rating"].isin(model.scale_.ratings)].drop_duplicates("rating")
    loans = rated.drop(columns=["date", "next_date", "next_rating"]).reset_index(drop=True)
    return loans.assign(maturity=2.5 * declared(model).period, exposure=1.0, lgd=1.0)


def _horizons(model: Any, X: Any) -> None:
    """`predict_proba` reads each row's years from the column `horizon`, where there is one."""
    model = clone(model).fit(X)
    loans = _loans(model, X)
    period = declared(model).period
    rows = pd.concat([loans.assign(horizon=count * period) for count in (1, 2)], ignore_index=True)
    together = in_order(model.predict_proba(rows), model, len(rows))
    earlier, later = np.split(together, 2)
    _require(not np.allclose(earlier, later), "it gives the same for one period as for two")


def _losses(model: Any, X: Any) -> None:
    """Default curves never fall, and losses, stages and prices follow from them."""
    model = clone(model).fit(X)
    if model.scale_.default is None:
        return
    loans = _loans(model, X)
    times = declared(model).period * np.array([0.5, 1, 2, 2.5])
    for curves in (model.default_curve(times), model.default_curve(times, X=loans)):
        _require((np.diff(curves) > -_ROUNDING).all(), "a cumulative default probability falls")
    lifetime = curves[times[-1]]
    lost = expected_credit_loss(model, loans.assign(stage=2, rate=0.0, amortisation="bullet"))
    _require(np.allclose(lost.loans["ecl"], lifetime), "the losses are not those of the curves")
    assign_stages(model, loans.assign(origination_pd=lifetime))
    with suppress(NoPathsError):  # with exits, prices need paths
        spread_curve(model, times)


def _paths(model: Any, X: Any) -> None:
    """The methods about paths work, unless the model's matrices do not say what paths are."""
    model = clone(model).fit(X)
    years = 2.5 * declared(model).period
    with suppress(NoPathsError):
        model.first_passage(model.scale_.states[-1], years)
        model.time_in_states(years)
        model.sample(None, years, random_state=0, X=_loans(model, X))


def _counts(model: Any, X: Any) -> None:
    """`fit_counts` gives what `fit` gives, on the counts that `count_options` describes."""
    if takes_counts(model):
        counts = count_transitions(X, **reading_of(model).arguments())
        _require_alike(clone(model).fit_counts(counts), clone(model).fit(X))


def _generator(model: Any, X: Any) -> None:
    """If there is a `generator_`, the matrices are its exponentials."""
    model = clone(model).fit(X)
    if hasattr(model, "generator_"):
        t = _times(model)[0]
        expected = to_transition_matrix(model.generator_, t)
        _require(np.allclose(model.transition_matrix(t), expected, atol=1e-6), "they differ")


def _covariance(model: Any, X: Any) -> None:
    """`parameter_covariance` has a row and a column for each number in `parameter_table`."""
    if writes(model, "parameter_covariance"):
        model = clone(model).fit(X)
        covariance, size = np.asarray(model.parameter_covariance()), model.parameter_table().size
        _require(covariance.shape == (size, size), f"its shape is {covariance.shape}")
        _require((covariance.diagonal() >= 0).all(), "a variance is negative or missing")


def _state(model: Any, X: Any) -> None:
    """`set_state` restores the whole fit from what `get_state` gives."""
    if writes(model, "get_state"):
        model = clone(model).fit(X)
        classes = [type(part) for part in (model, *model.get_params().values())]
        with TemporaryDirectory() as folder:
            save_model(model, path := Path(folder, "model.json"))
            _require_alike(load_model(path, classes=classes), model)


_CHECKS = (
    *(_parameters, _fit, _matrices, _refit, _weights, _predictions, _horizons, _parts_of_periods),
    *(_counts, _generator, _covariance, _state, _losses, _paths),
)
