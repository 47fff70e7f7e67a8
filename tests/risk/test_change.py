"""Why the provision moved, and each scenario's own loss given default."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skctm import CovariateTDST, TDSTEstimator, TimeVaryingTDST
from skctm.datasets import make_panel
from skctm.preprocessing import RatingEncoder
from skctm.risk import expected_credit_loss, explain_change
from tests.support import LETTERS

N = 40
SEVERE = {"up": 0.6, "down": 2.5}
CALM = {"up": 1.0, "down": 1.0}


@pytest.fixture(scope="module")
def panel():
    panel = make_panel(1500, cycle=0.5, random_state=0)
    return panel.assign(sector=np.array(["oil", "tea"])[panel.groupby("id").ngroup() % 2])


@pytest.fixture(scope="module")
def run(panel):
    rng = np.random.default_rng(0)
    columns = {"rating": rng.choice(LETTERS, N), "sector": rng.choice(["oil", "tea"], N)}
    columns |= {"EAD": rng.uniform(50, 150, N), "lgd": 0.4, "maturity": rng.uniform(1.5, 4, N)}
    book = pd.DataFrame(columns, [f"L{i}" for i in range(N)]).assign(stage=rng.choice([1, 2], N))
    return {
        "model": TimeVaryingTDST(estimator=CovariateTDST(covariates=["sector"])).fit(panel),
        "portfolio": book,
        "scenarios": {"base": CALM, "severe": SEVERE},
        "weights": [0.7, 0.3],
    }


def with_columns(**columns):
    return lambda run: {"portfolio": run["portfolio"].assign(**columns)}


def with_new_loans(run):
    return {"portfolio": pd.concat([run["portfolio"][:3].rename("N{}".format), run["portfolio"]])}


SCHEDULE = pd.DataFrame([[0.3, 0.5, 0.7, 0.9]], ["L3"])
CHANGES = [
    ("left", lambda run: {"portfolio": run["portfolio"][5:]}),
    ("time", with_columns(maturity=lambda book: book["maturity"] - 0.25)),
    ("rating", with_columns(rating="B")),
    ("covariates", with_columns(sector="oil")),
    ("stage", with_columns(stage=np.resize([1, 2, 3], N))),
    ("stage", lambda run: {"portfolio": run["portfolio"].drop(columns="stage")}),
    ("terms", with_columns(rate=0.05)),
    ("exposure", with_columns(EAD=70)),
    ("exposure", lambda run: {"exposure_schedule": SCHEDULE}),
    ("lgd", with_columns(lgd=0.5)),
    ("lgd", lambda run: {"lgd": {"severe": 0.6}}),
    ("lgd", lambda run: {"lgd_schedule": SCHEDULE}),
    ("new", with_new_loans),
    ("scenarios", lambda run: {"scenarios": {"base": CALM, "severe": SEVERE | {"down": 4.0}}}),
    ("scenarios", lambda run: {"scenarios": {"only": SEVERE}, "weights": None}),
    ("scenarios", lambda run: {"reversion": (1, 1)}),
    ("weights", lambda run: {"weights": [0.5, 0.5]}),
    ("model", lambda run: {"model": TimeVaryingTDST().fit(make_panel(cycle=0.5, random_state=1))}),
]


@pytest.mark.parametrize(("step", "change"), CHANGES)
def test_one_changed_input_takes_the_whole_difference(run, step, change):
    changed = run | change(run)
    changed["portfolio"] = changed["portfolio"][::-1]
    results = [expected_credit_loss(**run), expected_credit_loss(**changed)]
    opposite = {"left": "new", "new": "left"}.get(step, step)
    for name, (before, after) in [(step, results), (opposite, results[::-1])]:
        steps = explain_change(before, after).drop(["opening", "closing"])
        assert steps[name] == pytest.approx(after.total - before.total, rel=1e-9)
        assert steps[name] != 0
        assert (steps.drop(name) == 0).all()


def test_the_steps_follow_the_stated_order_and_add_up_in_each_stage(run):
    totals = {}
    changed = run
    changes = dict(reversed(CHANGES))
    for step in dict(CHANGES):
        if step != "stage":
            changed = changed | changes[step](changed)
        else:
            book = changed["portfolio"]
            changed = changed | {"portfolio": book.assign(stage=np.resize([1, 2, 3], len(book)))}
        totals[step] = expected_credit_loss(**changed).total
    before, after = expected_credit_loss(**run), expected_credit_loss(**changed)
    steps = explain_change(before, after)
    assert list(steps.index) == ["opening", *totals, "closing"]
    np.testing.assert_allclose(steps.cumsum().iloc[1:-1], list(totals.values()), rtol=1e-10)

    table = explain_change(before, after, by_stage=True)
    np.testing.assert_allclose(table.iloc[:-1].sum(), table.loc["closing"], rtol=1e-12)
    closing = after.loans.groupby("stage")["ecl"].sum()
    np.testing.assert_allclose(table.loc["closing", [1, 2, 3]], closing)
    assert table.loc["to stage 3", 3] > 0 > table.loc["to stage 3", 1]


def test_loans_default_and_cure_with_blank_terms(run):
    book = run["portfolio"].assign(rate=0.03)
    blank = {"rating": "D", "stage": 3, "maturity": np.nan, "rate": np.nan, "sector": None}
    defaulted = pd.concat([book[:2].assign(**blank), book[2:]])
    results = [expected_credit_loss(**run | {"portfolio": each}) for each in (book, defaulted)]
    for before, after in (results, results[::-1]):
        steps = explain_change(before, after)
        assert steps[["rating", "stage"]].sum() == pytest.approx(after.total - before.total)


def test_later_changes_to_the_inputs_do_not_reach_a_result(run, panel):
    model = make_pipeline(RatingEncoder(), TDSTEstimator()).fit(panel)
    book = run["portfolio"].copy()
    before = expected_credit_loss(model, book)
    book.loc["L1", "lgd"] = 0.9
    halfway = expected_credit_loss(model, book)
    after = expected_credit_loss(model.fit(make_panel(random_state=2)), book)
    steps = explain_change(pickle.loads(pickle.dumps(before)), after)
    assert steps["lgd"] == pytest.approx(halfway.total - before.total)
    assert steps["model"] == pytest.approx(after.total - halfway.total)


def test_a_result_pickles_even_if_its_model_cannot(run, panel):
    model = make_pipeline(FunctionTransformer(lambda X: X), TDSTEstimator()).fit(panel)
    result = expected_credit_loss(model, run["portfolio"])
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.total == result.total
    with pytest.raises(ValueError, match="Run that again"):
        explain_change(loaded, result)


def test_scenarios_that_the_old_model_cannot_take_go_to_the_model(run, panel):
    before = expected_credit_loss(TDSTEstimator().fit(panel), run["portfolio"])
    after = expected_credit_loss(**run)
    with pytest.warns(UserWarning, match="as part of the step 'model'"):
        steps = explain_change(before, after)
    assert steps["model"] == pytest.approx(after.total - before.total)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (list("abc"), list("aab"), "In after, .* repeated"),
        ([1, 2, 3], ["1", "2", "3"], "no loan in common"),
        (["a", "b", "7"], ["a", "b", "007"], "write its label alike"),
        (range(3), range(3), "another id"),
    ],
)
def test_loans_are_never_matched_by_a_guess(run, first, second, words):
    book = run["portfolio"][:3]
    books = [book.set_axis(first).assign(id=[1, 2, 3]), book.set_axis(second).assign(id=[2, 3, 4])]
    with pytest.raises(ValueError, match=words):
        explain_change(*(expected_credit_loss(run["model"], each) for each in books))


def test_row_numbers_of_shuffled_books_bring_a_warning(run):
    books = [each.reset_index(drop=True) for each in (run["portfolio"], run["portfolio"][3:])]
    with pytest.warns(UserWarning, match="only numbers the rows"):
        explain_change(*(expected_credit_loss(run["model"], each) for each in books))


def test_each_scenario_takes_its_own_lgd(run):
    book = run["portfolio"].assign(stage=np.resize([1, 2, 3], N), worse=np.linspace(0.5, 0.9, N))
    alone = [
        expected_credit_loss(run["model"], book.assign(lgd=lgd), scenarios=[path]).loans["ecl"]
        for lgd, path in [(0.4, CALM), (book["worse"], SEVERE)]
    ]
    for given in ("worse", book["worse"][::-1], book["worse"].to_numpy()):
        found = expected_credit_loss(**run | {"portfolio": book}, lgd={"severe": given})
        np.testing.assert_allclose(found.loans["ecl"], 0.7 * alone[0] + 0.3 * alone[1])
        np.testing.assert_allclose(found.by_scenario, np.sum(alone, axis=1))
    for given, words in [({"bad": 0.5}, "some of the scenarios"), ({"severe": 45}, "fractions")]:
        with pytest.raises(ValueError, match=words):
            expected_credit_loss(**run, lgd=given)
