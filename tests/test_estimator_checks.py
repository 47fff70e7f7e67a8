"""scikit-learn's own checks. Those with arrays run through a stand-in that makes them pairs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.utils.estimator_checks import estimator_checks_generator

import skctm
from skctm.market import RiskNeutralTDST
from skctm.preprocessing import RatingEncoder
from tests.support import thin_data

SCALE = skctm.RatingScale(["A", "B"])
ARRAYS = (
    "It is about the values or the shape of a numeric array, and X is a table of named columns."
)
LEFT_OUT = {
    **dict.fromkeys(
        [
            "check_complex_data",
            "check_dtype_object",
            "check_estimator_sparse_array",
            "check_estimator_sparse_matrix",
            "check_estimator_sparse_tag",
            "check_sample_weight_equivalence_on_sparse_data",
            "check_estimators_empty_data_messages",
            "check_fit1d",
            "check_fit2d_1feature",
            "check_fit2d_1sample",
            "check_fit2d_predict1d",
            "check_array_api_input",
        ],
        ARRAYS,
    ),
    **dict.fromkeys(
        ["check_n_features_in", "check_n_features_in_after_fitting"],
        "Columns are found by name, and a portfolio has fewer than the pairs that were fitted.",
    ),
}


def as_table(X, year=0):
    """Each row's numbers settle its pair, so equal rows give equal pairs."""
    digits = (np.abs(np.nan_to_num(np.asarray(X, dtype=float))).sum(axis=1) * 7919).astype(int)
    ratings = {
        "rating": np.array(["A", "B"])[digits % 2],
        "next_rating": np.array(["A", "B", "D"])[(digits + year) % 3],
    }
    return pd.DataFrame(ratings | {"date": year, "next_date": year + 1})


class OnArrays:
    def fit(self, X, y=None, sample_weight=None):
        pairs = pd.concat([as_table(X, year) for year in range(4)], ignore_index=True)
        weight = None if sample_weight is None else np.concatenate([np.asarray(sample_weight)] * 4)
        return super().fit(pairs, y, weight)

    def predict_proba(self, X):
        return super().predict_proba(as_table(X)).to_numpy()

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)

    def score(self, X, y=None, sample_weight=None):
        return float(self.predict_proba(X)[:, 0].mean())

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        tags.input_tags.string = tags.input_tags.categorical = False
        return tags


def stand_in(kind):
    name = f"{kind.__name__}OnArrays"
    return globals().setdefault(name, type(name, (OnArrays, kind), {"__module__": __name__}))


BASE = skctm.TDSTEstimator(scale=SCALE, time_change=None)
STAND_INS = [
    stand_in(skctm.CohortEstimator)(scale=SCALE),
    stand_in(skctm.GeneratorEstimator)(scale=SCALE, method="jlt"),
    stand_in(skctm.TDSTEstimator)(scale=SCALE, time_change=None),
    stand_in(skctm.CovariateTDST)(estimator=BASE),
    stand_in(skctm.TimeVaryingTDST)(estimator=BASE, lags=0),
    stand_in(skctm.OneFactorEstimator)(BASE, lags=0, correlation=0.1),
]
REAL = [type(own).__mro__[2]() for own in STAND_INS] + [RatingEncoder(), RiskNeutralTDST()]


def name_of(check):
    return getattr(check, "func", check).__name__


class Plain(BaseEstimator):
    def fit(self, X, y=None):
        return self


# Those of the API that need no data.
WITHOUT_DATA = [
    check
    for _, check in estimator_checks_generator(Plain(), legacy=False)
    if not any(
        word in name_of(check)
        for word in (
            "fit",
            "pickle",
            "features",
            "overwrite",
            "dict_un",
            "readonly",
            "positive",
            "dtypes",
        )
    )
]


@pytest.mark.parametrize("estimator", REAL, ids=repr)
@pytest.mark.parametrize("check", WITHOUT_DATA, ids=name_of)
def test_checks_without_data(estimator, check):
    check.func(type(estimator).__name__, clone(estimator))


@pytest.mark.parametrize(
    ("estimator", "check"),
    [
        pytest.param(estimator, check, id=f"{type(estimator).__name__}-{name_of(check)}")
        for own in STAND_INS
        for estimator, check in estimator_checks_generator(own)
        if name_of(check) not in LEFT_OUT
    ],
)
def test_checks_with_data(estimator, check):
    with thin_data():
        check(clone(estimator))
