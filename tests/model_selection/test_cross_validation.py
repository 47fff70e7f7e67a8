import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

from skctm import CohortEstimator, RatingScale, TDSTEstimator
from skctm.metrics import kl_divergence, kl_scorer, l1_scorer, make_matrix_scorer
from skctm.model_selection import WalkForward
from skctm.preprocessing import RatingEncoder, make_transitions, ratings_at
from tests.support import assert_stochastic, histories, thin_data

GRID = {"time_change": ["cmy", "gamma", None]}


def test_walk_forward_never_trains_on_the_future(pairs):
    shuffled = pairs.sample(frac=1, random_state=0)
    for year, (train, test) in enumerate(WalkForward(3, window=4).split(shuffled), 2009):
        ends = shuffled["next_date"].dt.year
        assert set(ends.iloc[test]) == {year}
        assert set(ends.iloc[train]) == set(range(year - 4, year))
        assert len(test) == (ends == year).sum()


def test_walk_forward_leaves_out_pairs_that_straddle_the_start():
    pairs = make_transitions(histories("A@0 A@1 A@2", "A@0 B@2"))
    ((train, test),) = WalkForward(1).split(pairs)
    assert (list(train), list(test)) == ([0], [1])


def test_walk_forward_refuses_what_it_cannot_split(panel, pairs):
    with pytest.raises(ValueError, match="make_transitions"):
        list(WalkForward().split(panel))
    with pytest.raises(ValueError, match="only 11 periods"):
        list(WalkForward(12).split(pairs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*A time change closes the gap")
def test_the_main_example(actions):
    model = TDSTEstimator().fit(actions)
    assert_stochastic(model.predict_proba(ratings_at(actions)))
    search = GridSearchCV(TDSTEstimator(), GRID, scoring=kl_scorer, cv=WalkForward(10), n_jobs=2)
    search.fit(make_transitions(actions))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_["time_change"] is not None
    assert kl_scorer(search, actions) == kl_scorer(search.best_estimator_, actions)


@pytest.mark.parametrize("routing", [False, True])
def test_pipelines_with_groups(actions, routing):
    raw = actions.rename(columns={"id": "country", "rating": "grade"})
    pipeline = make_pipeline(
        RatingEncoder(id="country", rating="grade", scale="letter"), TDSTEstimator()
    )
    groups = {"groups": raw["country"]}
    options = {"cv": GroupKFold(3), "n_jobs": 2, "error_score": "raise"}
    with sklearn.config_context(enable_metadata_routing=routing):
        passed = {"params": groups} if routing else groups
        scores = cross_val_score(pipeline, raw, **options, **passed)
        both = cross_validate(
            pipeline, raw, scoring={"kl": kl_scorer, "l1": l1_scorer}, **options, **passed
        )
        grid = {"tdstestimator__time_change": ["cmy", "gamma"]}
        search = GridSearchCV(pipeline, grid, scoring=kl_scorer, **options).fit(raw, **groups)
    train, test = next(GroupKFold(3).split(raw, **groups))
    direct = TDSTEstimator(scale="letter").fit(actions.iloc[train])
    assert scores[0] == pytest.approx(direct.score(actions.iloc[test]))
    assert both["test_l1"][0] == pytest.approx(l1_scorer(direct, actions.iloc[test]))
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(both["test_kl"][0])


def test_weights_are_routed_to_fit_and_scorer(pairs):
    weights = np.random.default_rng(0).random(len(pairs))
    train, test = next(WalkForward(2).split(pairs))
    direct = TDSTEstimator().fit(pairs.iloc[train], sample_weight=weights[train])
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_matrix_scorer(kl_divergence).set_score_request(sample_weight=True)
        model = TDSTEstimator().set_fit_request(sample_weight=True)
        search = GridSearchCV(model, GRID, scoring=scorer, cv=WalkForward(2), n_jobs=2)
        search.fit(pairs, sample_weight=weights)
    expected = kl_scorer(direct, pairs.iloc[test], sample_weight=weights[test])
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*A time change closes the gap")
def test_weights_with_several_scorers_and_no_routing(pairs):
    scoring = {"kl": kl_scorer, "l1": l1_scorer}
    search = GridSearchCV(TDSTEstimator(), GRID, scoring=scoring, refit="kl", cv=WalkForward(2))
    assert search.fit(pairs, sample_weight=np.ones(len(pairs))).best_score_ < 0


@pytest.mark.parametrize(
    "scale", ["notch", RatingScale(["A", "B", "C"], default="gone", aliases={"D": "gone"})]
)
def test_a_fold_keeps_the_whole_scale(scale):
    pairs = make_transitions(histories("A@0 A@1", "B@0 D@1"), scale=scale)
    with thin_data():
        states = CohortEstimator().fit(pairs.iloc[:1]).states_
    assert states == list(pairs["rating"].cat.categories[:-1])
