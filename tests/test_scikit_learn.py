"""scikit-learn's tools give the right answer with our estimators, or say what to use instead."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skctm import CovariateTDST, GeneratorEstimator, RatingScale, TDSTEstimator
from skctm.base import BaseTransitionModel
from skctm.exceptions import DataWarning
from skctm.preprocessing import RatingEncoder, make_transitions
from tests.support import LETTERS, thin_data

ITS_OWN_REFUSAL = "should either be a classifier"  # scikit-learn 1.6 stops before we can
OWN = RatingScale([1, 2, 3, 4, 5, 6, 7], default=99, exits=["Sold"], cures=True)


@pytest.fixture(scope="module")
def known(pairs):
    X = pairs[pairs["next_rating"] != "NR"]
    down = X["next_rating"].cat.codes > X["rating"].cat.codes
    noise = np.random.default_rng(0).normal(size=(2, len(X)))
    return X.assign(debt=noise[0] + down, size=noise[1])


def scaler(output, prefix=True):
    step = (StandardScaler(), ["size"])
    transformer = make_column_transformer(
        step, remainder="passthrough", verbose_feature_names_out=prefix
    )
    return transformer.set_output(transform=output)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_columns_are_found_by_name(known, output):
    model = CovariateTDST(covariates=["debt", "size"])
    pipeline = clone(make_pipeline(RatingEncoder(), model).set_output(transform=output)).fit(known)
    assert type(pipeline[0].transform(known)).__module__.startswith(output)
    expected = model.fit(known).predict_proba(known[:50])
    np.testing.assert_allclose(
        pipeline.predict_proba(known[["size", "rating", "debt"]][:50]), expected
    )


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("scale", ["notch", OWN], ids=["notch", "own"])
@pytest.mark.parametrize("prefix", [None, False, True])
def test_the_scale_reaches_the_estimator(panel, output, scale, prefix):
    grades = dict(zip([*LETTERS, "D", "NR"], [*OWN.ratings, 99, "Sold"], strict=True))
    ratings = panel["rating"].astype(str)
    X = panel.assign(rating=ratings.map(grades) if scale is OWN else ratings, size=1.0)
    steps = [] if prefix is None else [scaler(output, prefix)]
    with thin_data(), config_context(transform_output=output):
        found = make_pipeline(RatingEncoder(scale=scale), *steps, GeneratorEstimator()).fit(X)[-1]
        expected = GeneratorEstimator(scale=scale).fit(X)
    assert found.scale_ == expected.scale_
    np.testing.assert_allclose(found.generator_, expected.generator_)


def test_the_scale_outlives_a_merge_and_a_pickle():
    panel = pd.DataFrame({"id": 1, "date": [0, 1, 2], "rating": [1, 99, 2]})
    pairs = make_transitions(panel, scale=OWN).merge(pd.DataFrame({"id": [1], "size": [2]}))
    assert RatingEncoder().fit(pickle.loads(pickle.dumps(pairs))).scale_ == OWN


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_a_prefix_does_not_merge_agencies(panel, output):
    later = panel.assign(agency="second", date=panel["date"] + pd.Timedelta(days=400))
    X = pd.concat([panel.assign(agency="first"), later], ignore_index=True).assign(size=1.0)
    X = RatingEncoder().set_output(transform=output).fit_transform(X)
    for model in (TDSTEstimator(), CovariateTDST(covariates=["last_move"])):
        found = make_pipeline(scaler(output), clone(model)).fit(X)[-1].transition_matrix()
        np.testing.assert_allclose(found, model.fit(X).transition_matrix())


class Own(BaseTransitionModel):
    def fit(self, X, y=None):
        self.scale_ = TDSTEstimator().fit(X).scale_
        return self


@pytest.mark.parametrize(
    "model",
    [
        TDSTEstimator(),
        Own(),
        make_pipeline(RatingEncoder(), TDSTEstimator()),
        GridSearchCV(TDSTEstimator(), {"time_change": ["cmy"]}, cv=2),
    ],
    ids=["itself", "a user's", "in a pipeline", "in a search"],
)
def test_a_fit_with_y_warns_of_scorers_that_sort_the_classes(model, known):
    with pytest.warns(DataWarning, match="in the order AAA, AA, A.*neg_log_loss"):
        clone(model).fit(known, known["next_rating"].astype(str))
    with pytest.warns(DataWarning, match="Leave out y"):
        clone(model).fit(known, y=known["next_rating"])


def test_a_wrapper_that_sorts_the_columns_can_be_scored(known):
    class Sorted(ClassifierMixin, BaseEstimator):
        def fit(self, X, y):
            self.model_ = TDSTEstimator().fit(X)
            self.classes_ = np.sort(self.model_.classes_)
            return self

        def predict_proba(self, X):
            return self.model_.predict_proba(X)[self.classes_].to_numpy()

    y = known["next_rating"].astype(str)
    model = Sorted().fit(known, y)
    assert get_scorer("neg_log_loss")(model, known, y) == pytest.approx(model.model_.score(known))


def test_what_does_not_depend_on_the_order_works(known):
    y = known["next_rating"].astype(str)
    stays = (y == known["rating"].astype(str)).mean()
    with pytest.warns(DataWarning, match="y is not read"):
        found = cross_val_score(TDSTEstimator(), known, y, cv=2, scoring="accuracy")
    assert found.mean() == pytest.approx(stays, abs=1e-3)
    X = known.assign(rating=known["rating"].cat.codes, next_rating=known["next_rating"].cat.codes)
    model = TDSTEstimator(scale=RatingScale(range(7), default=7)).fit(X, X["next_rating"])
    expected = -log_loss(X["next_rating"], model.predict_proba(X))
    assert model.score(X) == pytest.approx(expected)
    try:
        found = get_scorer("neg_log_loss")(model, X, X["next_rating"])
    except ValueError as error:
        if ITS_OWN_REFUSAL in str(error):
            pytest.skip("This scikit-learn scores the probabilities of classifiers only")
        raise
    assert found == pytest.approx(expected)


def test_cross_val_predict(known, pairs):
    options = {"cv": 2, "method": "predict_proba"}
    expected = cross_val_predict(TDSTEstimator(), known, **options)
    with pytest.warns(DataWarning, match="take them to be sorted"):
        found = cross_val_predict(TDSTEstimator(), known, known["next_rating"], **options)
    np.testing.assert_allclose(found, expected)
    with pytest.raises(DataWarning, match="Leave out y"):  # before scikit-learn miscounts classes
        cross_val_predict(TDSTEstimator(), pairs, pairs["next_rating"], **options)
