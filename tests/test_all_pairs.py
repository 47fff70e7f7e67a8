"""Every model, on every kind of scale, through every tool, against a slow plain oracle.

A new model joins MODELS, and a new tool joins TOOLS. A pair that cannot work joins REFUSED.
"""

import doctest
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skctm import (
    CalibratedEstimator,
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RatingScale,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)
from skctm.base import BaseTransitionModel, Chain, RateStep, through_the_cycle, unwrap
from skctm.io import load_model, save_model
from skctm.market import RiskNeutralTDST, bond_price, present_value, spread_curve
from skctm.metrics import kl_scorer, l1_scorer
from skctm.preprocessing import RatingEncoder
from skctm.risk import (
    assign_stages,
    expected_credit_loss,
    explain_change,
    irb_capital,
    loss_distribution,
    project,
    simulate_portfolio,
)
from skctm.validation import validate
from tests.oracle import Clock, Hidden, Powers, Rates, Shifts, regime_generator, scaled, shifted
from tests.support import thin_data

SCALES = {
    "plain": RatingScale(["A", "B", "C"]),
    "exits": RatingScale(["A", "B", "C"], exits=["Paid"]),
    "cures": RatingScale(["A", "B", "C"], exits=["Paid"], cures=True),
    "one live state": RatingScale(["B"], exits=["Paid"]),
}
TRUTH = pd.DataFrame(
    [
        [0, 0.15, 0.02, 0.08, 0.01],
        [0.1, 0, 0.15, 0.06, 0.04],
        [0.02, 0.2, 0, 0.03, 0.25],
        [0, 0, 0, 0, 0],
        [0, 0.1, 0.3, 0, 0],
    ],
    *[["A", "B", "C", "Paid", "D"]] * 2,
)
# A scenario that fixes every factor leaves one path, which the oracle can follow.
UP, DOWN, Z = [0.5, 0.8, 1.3, 1], [2.5, 1.4, 0.7, 1], [-2, -0.5, 1, 0]
TIMES = [0.4, 1, 2.7]
HALF_LIFE = 2.0
X_PER_YEAR = 0.05
ECONOMY = pd.DataFrame({"stress": np.sin(np.arange(2000, 2010))}, range(2000, 2010))
STRESS = {"stress": [0.9, 0.4, -0.5, 0.1]}


@cache
def pairs_on(kind):
    """Ten years of pairs, with a cycle and a covariate x."""
    scale, rng = SCALES[kind], np.random.default_rng(0)
    states = np.array(scale.states)
    rates = TRUTH.loc[states, states].to_numpy(copy=True)
    rates[-1] *= scale.cures
    starts = np.flatnonzero(rates.any(axis=1))
    parts = []
    for year in range(2000, 2010):
        for x in (-1.0, 0.0, 1.0):
            factor = np.exp(0.4 * np.sin(year) + 0.4 * x)
            origin = rng.choice(starts, 300)
            rows = expm(scaled(rates, scale, 1 / factor, factor))[origin]
            target = (rows.cumsum(axis=1) < rng.random((300, 1))).sum(axis=1)
            pair = {"date": year, "rating": states[origin], "next_date": year + 1, "x": x}
            parts.append(pd.DataFrame(pair | {"next_rating": states[target]}))
    pairs = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return RatingEncoder(scale=scale).fit_transform(pairs.assign(id=pairs.index))


def of_the_manual(name):
    page = (Path(__file__).parents[1] / "docs" / "own-model.md").read_text("utf-8")
    names = {"__name__": "manual"}
    for code in re.findall(r"(?ms)^```python\n(.*?)^```", page):
        if re.search("class (Smoothed|Powers)", code):
            exec(code, names)
    return names[name]()


class Hurried(GeneratorEstimator):
    """A chain of one's own, in which time runs faster for an issuer with a high x."""

    def declaration(self):
        return super().declaration()._replace(covariates=["x"])

    def chain(self, question):
        x = np.zeros(len(question.codes)) if question.table is None else question.table["x"]

        def steps(batch):
            return [RateStep.of(self.generator_, multiples=2 ** batch.traits[:, 0])]

        return Chain.of_steps(self.scale_, question.codes, steps, traits=x)


def of_the_docstring():
    names = {"BaseTransitionModel": BaseTransitionModel, "__name__": "docstring"}
    for example in doctest.DocTestParser().get_examples(BaseTransitionModel.__doc__)[:-1]:
        exec(example.source, names)
    return names["Sticky"]()


class Forwarding(TimeVaryingTDST):
    def transition_matrices(self, times):
        return super().transition_matrices(times)

    def predict_proba(self, X, *, scenario=None):
        return super().predict_proba(X, scenario=scenario)


class RowWise(GeneratorEstimator):
    """Time runs faster for an issuer with a high x."""

    def predict_proba(self, X):
        return super().predict_proba(
            X.assign(horizon=X.get("horizon", 1) * 2 ** X["x"]).drop(
                columns="next_date", errors="ignore"
            )
        )


def covariate_model():
    return CovariateTDST(covariates=["x"], half_life=HALF_LIFE)


def by_generator(model, pairs):
    return Rates(model.scale_, lambda year, x: model.generator_)


def by_speed(model, pairs):
    return Rates(model.scale_, lambda year, x: model.generator_ * 2 ** (x or 0))


def by_counting(model, pairs):
    states = list(model.scale_.states)
    counts = pd.crosstab(pairs["rating"].astype(str), pairs["next_rating"].astype(str))
    counts = counts.reindex(index=states, columns=states, fill_value=0).astype(float)
    counts.loc[list(model.scale_.ratings)] += getattr(model, "extra", 0)
    return Powers(model.scale_, lambda year, x: counts)


def by_steady_counting(model, pairs):
    matrix = by_counting(model, pairs).matrix(0, None)
    return Shifts(model.scale_, (lambda year, x: matrix,) * 2)


def by_covariates(model, pairs):
    scale, average = model.scale_, model.estimator_.generator_.to_numpy()
    slopes = model.coef_.loc["x"].to_numpy()
    mean_multiples = np.exp(np.outer(pairs["x"], slopes)).mean(axis=0)
    typical = scaled(model.baseline_generator_, scale, *mean_multiples)

    def law(year, x):
        if x is None:
            return average
        left = 0.5 ** (year / HALF_LIFE)
        own = (np.exp(x * slopes) / mean_multiples) ** left
        return scaled(left * typical + (1 - left) * average, scale, *own)

    return Rates(scale, law)


def by_factors(model, pairs):
    has_covariates = isinstance(model.estimator_, CovariateTDST)
    base = (by_covariates if has_covariates else by_generator)(model.estimator_, pairs)
    return Rates(model.scale_, lambda k, x: scaled(base.law(k, x), model.scale_, UP[k], DOWN[k]))


def by_z(model, pairs):
    def law_of(generator):
        matrix = expm(generator)
        return lambda k, x: (
            matrix if k is None else shifted(matrix, model.scale_, Z[k], model.correlation_)
        )

    rates = model.estimator_.generator_.to_numpy()
    absorbing = rates * (np.arange(len(rates)) < len(rates) - 1)[:, None]
    return Shifts(model.scale_, (law_of(rates), law_of(absorbing)))


def by_logit(model, pairs, stress=None):
    """x is a clock. Without it, the loan is the average one, whose fit reads only the economy."""
    stress = stress or (STRESS["stress"] if model.exog is not None else [0] * 4)
    with thin_data():
        average = clone(model).set_params(covariates=None, transformer=None, clocks=None).fit(pairs)
    states = list(model.scale_.states)

    def law(year, x):
        terms = {"intercept": 1, "stress": stress[year], "x": (x or 0) + X_PER_YEAR * year}
        coefficients = (average if x is None else model).coef_
        odds = pd.DataFrame(np.eye(len(states)), states, states)
        for move, row in coefficients.iterrows():
            odds.loc[move] = np.exp(sum(terms[name] * value for name, value in row.items()))
        return odds

    return Powers(model.scale_, law)


def regression(**options):
    return TransitionRegression(["x"], clocks={"x": X_PER_YEAR}, **options)


def by_regimes(model, pairs, factors=((1,) * 4, (1,) * 4), z=None):
    """`model` is the RegimeTDST. Without x, an issuer has the mean mix of its rating's pairs."""

    def mix(rating, x):
        ratings = model.scale_.ratings
        place = np.linspace(-1, 1, len(ratings))[ratings.index(rating)] if ratings[1:] else 0
        xs = pairs.loc[pairs["rating"] == rating, "x"] if x is None else [x]
        odds = np.exp([[0, *([1, place, value] @ model.coef_)] for value in xs])
        return (odds / odds.sum(axis=1, keepdims=True)).mean(axis=0)

    def law(year, x):
        calm = scaled(model.calm_generator_, model.scale_, factors[0][year], factors[1][year])
        return regime_generator(calm, model.scale_, model.regimes_)

    law.mix, law.z = cache(mix), z
    return Hidden(model.scale_, law)


def regimes():
    return RegimeTDST(covariates=["x"])


def calibrated(make):
    return lambda: CalibratedEstimator(make(), default_probabilities={"B": 0.08})


def by_levers(oracle_of):
    """The original's oracle, with each rating's default rate or odds times its multiple."""

    def oracle(model, pairs):
        original = oracle_of(model.estimator_, pairs)
        assert set(model.margins_["lever"]) == {"defaults"}
        multiples = np.ones((len(model.scale_),) * 2)
        multiples[: len(model.margins_), -1] = model.margins_["amount"]
        return replace(original, law=lambda year, x: original.law(year, x) * multiples)

    return oracle


def by_clock(model, pairs):
    def law(year, x):
        return model.generator_

    law.terms = model.kappa, model.sigma_, model.x0_
    return Clock(model.scale_, law)


FACTORS = {"up": UP, "down": DOWN}
MODELS = {
    "cohort": (CohortEstimator, by_counting, None),
    "generator": (GeneratorEstimator, by_generator, None),
    "TDST": (TDSTEstimator, by_generator, None),
    "covariates": (covariate_model, by_covariates, None),
    "cycle": (TimeVaryingTDST, by_factors, FACTORS),
    "latent cycle": (lambda: TimeVaryingTDST(factor_method="latent", lags=0), by_factors, FACTORS),
    "cycle and covariates": (
        lambda: TimeVaryingTDST(estimator=covariate_model()),
        by_factors,
        FACTORS,
    ),
    "one factor": (OneFactorEstimator, by_z, {"z": Z}),
    "regression": (regression, by_logit, None),
    "regression on the economy": (lambda: regression(exog=ECONOMY), by_logit, STRESS),
    "regression with a transformer": (
        lambda: regression(exog=ECONOMY, transformer=FunctionTransformer()),
        by_logit,
        STRESS,
    ),
    "regimes": (regimes, by_regimes, None),
    "cycle and regimes": (
        lambda: TimeVaryingTDST(estimator=regimes()),
        lambda model, pairs: by_regimes(model.estimator_, pairs, (UP, DOWN)),
        FACTORS,
    ),
    "one factor and regimes": (
        lambda: OneFactorEstimator(regimes()),
        lambda model, pairs: by_regimes(model.estimator_, pairs, z=(Z, model.correlation_)),
        {"z": Z},
    ),
    "calibrated cohort": (calibrated(CohortEstimator), by_levers(by_counting), None),
    "calibrated covariates": (calibrated(covariate_model), by_levers(by_covariates), None),
    "calibrated cycle": (calibrated(TimeVaryingTDST), by_levers(by_factors), FACTORS),
    "calibrated regression": (calibrated(regression), by_levers(by_logit), None),
    "risk neutral": (lambda: RiskNeutralTDST(n_starts=1, fit_x0=True), by_clock, None),
    "the manual's": (lambda: of_the_manual("Powers"), by_counting, None),
    "the manual's chain": (lambda: of_the_manual("Smoothed"), by_steady_counting, None),
    "own chain": (Hurried, by_speed, None),
    "the docstring's": (of_the_docstring, by_generator, None),
    "forwarding": (lambda: Forwarding(estimator=covariate_model()), by_factors, FACTORS),
    "own predict_proba": (RowWise, by_speed, None),
    "pipeline": (lambda: make_pipeline(RatingEncoder(), covariate_model()), by_covariates, None),
    "search": (lambda: GridSearchCV(TimeVaryingTDST(), {"lags": [1]}, cv=2), by_factors, FACTORS),
}


class Case(NamedTuple):
    fitted: Any
    """What a function is given: perhaps a pipeline or a search."""
    model: Any
    oracle: Any
    scenario: Any
    pairs: pd.DataFrame
    loans: pd.DataFrame

    def each(self, value_of):
        return [value_of(loan) for loan in self.loans.itertuples()]

    def defaulted(self, loan, years):
        return self.oracle.first_defaults().at(loan.rating, years, loan.x)[-1]

    @property
    def scenarios(self):
        return {"only": self.scenario}


@cache
def case_of(name, kind):
    make, oracle_of, scenario = MODELS[name]
    fitted, pairs, scale = make(), pairs_on(kind), SCALES[kind]
    with thin_data():
        if isinstance(fitted, RiskNeutralTDST):
            quotes = pd.MultiIndex.from_product(
                [scale.ratings, [1, 3, 10]], names=["rating", "maturity"]
            ).to_frame()
            spreads = quotes["rating"].map(TRUTH["D"]) * quotes["maturity"] ** -0.1
            fitted.set_params(scale=scale).fit(quotes, spreads)
        else:
            fitted.fit(pairs)
    model = unwrap(fitted, quotes=True)[0]
    assert model.scale_ == scale
    loans = pd.DataFrame(
        {
            "rating": np.resize(scale.ratings, 4),
            "x": [0.7, -1.2, 0.1, 0.7],
            "maturity": [2.7, 0.4, 3, 1.2],
        }
    )
    return Case(
        fitted, model, oracle_of(model, pairs), scenario, pairs, loans.assign(exposure=100, lgd=0.4)
    )


def matrices(case):
    for X, x in [(None, None), ({"x": 0.7}, 0.7)]:
        found = case.model.transition_matrix(2.7, X=X, scenario=case.scenario)
        yield found, [case.oracle.at(state, 2.7, x) for state in found.index]


def curves(case):
    found = case.model.default_curve(TIMES, scenario=case.scenario)
    stopped = case.oracle.first_defaults()
    yield found, [[stopped.at(rating, t)[-1] for t in TIMES] for rating in found.index]


def curves_of_loans(case):
    stopped = case.oracle.first_defaults()
    chances = np.array(
        case.each(lambda loan: [stopped.at(loan.rating, t, loan.x) for t in [0, *TIMES]])
    )
    marginal = np.diff(chances[:, :, -1])
    running = chances[:, :-1, : len(case.model.scale_.ratings)].sum(axis=2)
    kinds = {
        "cumulative": chances[:, 1:, -1],
        "marginal": marginal,
        "conditional": marginal / running,
    }
    for kind, expected in kinds.items():
        yield case.model.default_curve(TIMES, kind, X=case.loans, scenario=case.scenario), expected


def predictions(case):
    rows = case.loans.assign(horizon=[2, 1, 3, 1 if isinstance(case.oracle, Powers) else 0.3])
    options = {} if case.scenario is None else {"scenario": case.scenario}
    found = case.model.predict_proba(rows, **options)
    yield found, [case.oracle.at(row.rating, row.horizon, row.x) for row in rows.itertuples()]


def forecast(case):
    found = case.model.forecast(4, case.scenario)
    stopped = case.oracle.first_defaults()
    yield found.default_curve.loc["B"], [stopped.at("B", years)[-1] for years in range(1, 5)]
    yield list(found.cumulative_matrices.values())[2].loc["B"], case.oracle.at("B", 3)


def saved(case):
    with TemporaryDirectory() as folder:
        save_model(case.model, path := Path(folder, "model.json"))
        loaded = load_model(path, classes=[type(case.model)])
    yield from matrices(case._replace(model=loaded))


def scores(case):
    pairs = case.pairs[:300]
    kl, l1 = kl_scorer(case.fitted, pairs), l1_scorer(case.fitted, pairs)
    chances = case.fitted.predict_proba(pairs)
    hits = [chances.at[row, outcome] for row, outcome in pairs["next_rating"].items()]
    rating = pairs["rating"].astype(str)
    outcomes = pd.get_dummies(pairs["next_rating"])[chances.columns]
    observed = outcomes.groupby(rating).transform("mean")
    yield case.fitted.score(pairs), np.log(hits).mean()
    by_date = chances.groupby([rating, pairs["date"]]).transform("mean")
    yield kl, np.log((by_date * outcomes).sum(axis=1) / (observed * outcomes).sum(axis=1)).mean()
    yield l1, -(observed - chances.groupby(rating).transform("mean")).abs().sum(axis=1).mean()


def first_passage(case):
    states = [state for state in ("C", "D") if state in case.model.scale_.states]
    stopped = case.oracle.stopped(states)
    reached = list(stopped.stops)
    found = case.model.first_passage(states, TIMES, X=case.loans, scenario=case.scenario)
    yield (
        found,
        case.each(lambda loan: [stopped.at(loan.rating, t, loan.x)[reached].sum() for t in TIMES]),
    )


def time_in_states(case):
    found = case.model.time_in_states(1.7, X={"x": 0.7}, scenario=case.scenario)
    yield found.loc["B"], case.oracle.time_in_states("B", 1.7, 0.7)


def sample(case):
    # Issuers share one random clock, so there the mean over many panels is the model's.
    n_panels, size, margin = (60, 100, 0.04) if isinstance(case.oracle, Clock) else (1, 6000, 0.02)
    ends = []
    for seed in range(n_panels):
        panel = case.model.sample({"B": size}, 2.7, seed, X={"x": 0.7}, scenario=case.scenario)
        assert np.ptp(panel["date"]) == pytest.approx(2.7)
        ends.extend(panel.groupby("id")["rating"].last())
    shares = [ends.count(state) / len(ends) for state in case.model.scale_.states]
    # The margin is over three standard errors.
    assert shares == pytest.approx(case.oracle.at("B", 2.7, 0.7), abs=margin)
    return ()


def expected_loss(case):
    def loss(loan):
        edges = [*np.arange(0, loan.maturity, 0.5), loan.maturity]
        marginal = np.diff([case.defaulted(loan, t) for t in edges])
        return (
            40
            * marginal
            @ ((1 - np.divide(edges[:-1], loan.maturity)) / 1.05 ** np.array(edges[1:]))
        )

    loans = case.loans.assign(rate=0.05, amortisation="linear")
    found = expected_credit_loss(case.fitted, loans, scenarios=case.scenarios, freq="6ME")
    yield found.loans["ecl"], case.each(loss)


def stages(case):
    loans = case.loans.assign(origination_rating="B", origination_x=-0.5, age=0.6)
    found = assign_stages(case.fitted, loans, scenarios=case.scenarios)
    yield found["pd_lifetime"], case.each(lambda loan: case.defaulted(loan, loan.maturity))
    then = case.oracle
    if case.scenario is STRESS:  # the economy stood at its mean
        then = by_logit(case.model, case.pairs, [ECONOMY["stress"].mean()] * 4)
    elif case.scenario is not None and isinstance(case.model, CalibratedEstimator):
        then = by_levers(lambda cycle, pairs: by_generator(cycle.estimator_, pairs))(
            case.model, None
        )
    elif case.scenario is not None:  # the place in the cycle was not known
        base = case.model.estimator_
        oracles = {CovariateTDST: by_covariates, RegimeTDST: by_regimes}
        then = oracles.get(type(base), by_generator)(base, case.pairs)
    today = then.first_defaults().at("B", 0.6, -0.5)
    at_maturity = case.each(
        lambda loan: then.first_defaults().at("B", 0.6 + loan.maturity, -0.5)[-1]
    )
    running = today[: len(case.model.scale_.ratings)].sum()
    yield found["pd_origination"], (at_maturity - today[-1]) / running


def reversion(case):
    def loss(model, **options):
        return expected_credit_loss(model, case.loans, freq="6ME", **options).loans["ecl"]

    own = {"scenarios": case.scenarios}
    yield loss(case.fitted, reversion=(3, 1), **own), loss(case.fitted, **own)
    yield loss(case.fitted, reversion=(0, 0), **own), loss(through_the_cycle(case.model))
    course = project(case.fitted, case.loans, years=3, scenario=case.scenario, reversion=(0.5, 1.5))
    yield course.losses.sum(), loss(case.fitted, reversion=(0.5, 1.5), **own).sum()


def projection(case):
    course = project(case.fitted, case.loans.assign(maturity=4), years=2.5, scenario=case.scenario)
    for years in (0.25, 1, 2.5):
        chances = case.each(lambda loan, t=years: case.oracle.at(loan.rating, t, loan.x))
        yield course.exposure.loc[years], 100 * np.sum(chances, axis=0)
        defaulted = case.each(lambda loan, t=years: case.defaulted(loan, t))
        yield course.defaults.loc[:years].sum(), 100 * sum(defaulted)

    loans = case.loans.assign(rate=0.05, amortisation="annuity", stage=[1, 2, 2, 1])
    today = expected_credit_loss(case.fitted, loans, scenarios=case.scenarios, freq="QE")
    for renew in (False, True):
        course = project(case.fitted, loans, years=1, scenario=case.scenario, renew=renew)
        yield course.provision[0], today.total
        yield course.exposure.sum(axis=1) + course.repaid.cumsum() * (not renew), 400


def change(case):
    def loss(loans):
        return expected_credit_loss(case.fitted, loans, scenarios=case.scenarios)

    later = case.loans.assign(rating=case.loans["rating"].to_numpy()[::-1])
    steps = explain_change(loss(case.loans), loss(later.assign(lgd=0.6)))
    moved = loss(later).total
    yield steps[["rating", "lgd", "model"]], [moved - steps["opening"], moved / 2, 0]


def portfolio_loss(case):
    options = {"correlation": 0.1, "n_draws": 10_000, "scenario": case.scenario}
    found = loss_distribution(case.fitted, case.loans, **options)
    yield found.mean, 40 * sum(case.each(lambda loan: case.defaulted(loan, min(loan.maturity, 1))))


def marked_to_market(case):
    ratings = case.model.scale_.ratings
    values = dict(zip(ratings, [1.0, 0.9, 0.7], strict=False))
    options = {"correlation": 0.1, "n_draws": 2000, "scenario": case.scenario, "horizon": 2}
    found = loss_distribution(case.fitted, case.loans, values=values, lgd_std=0.1, df=6, **options)

    def loss(loan):
        worth = pd.Series(values | {"D": 0.6}).reindex(case.model.scale_.states)
        chances = case.oracle.first_defaults().at(loan.rating, 2, loan.x)
        return 100 * (values[loan.rating] - worth).fillna(0) @ chances

    yield found.mean, sum(case.each(loss))


def rating_paths(case):
    loans = case.loans.drop(columns="maturity")
    options = {"correlation": 0.2, "n_draws": 8000, "scenario": case.scenario, "freq": "6ME"}
    paths = simulate_portfolio(case.fitted, loans, years=2.5, **options)
    for years in (1, 2.5):
        found = [paths.share(state)[years].mean() for state in case.model.scale_.states]
        expected = case.each(lambda loan, t=years: case.oracle.at(loan.rating, t, loan.x))
        assert found == pytest.approx(np.mean(expected, axis=0), abs=0.015)  # 4 standard errors
    return ()


def capital(case):
    with thin_data():
        found = irb_capital(case.loans, model=case.fitted)
    yield found["pd"], case.model.default_curve(1, X=case.loans)[1]


def cash_flows(case):
    oracle = type(case.oracle)(case.model.scale_, case.oracle.law, has_exits=False)
    ratings = list(case.model.scale_.ratings)
    flows = pd.DataFrame([range(1, len(ratings) + 1)] * 2, [1, 2.5], ratings)
    states = [state for state in ("C", "D") if state in case.model.scale_.states]
    options = {"X": {"x": 0.7}, "scenario": case.scenario, "trigger": (states, 10), "rate": 0.0}
    paid = [
        oracle.first_defaults().at("B", t, 0.7)[: len(ratings)] @ flows.loc[t] for t in flows.index
    ]
    stopped = oracle.stopped(states)
    triggered = stopped.at("B", 2.5, 0.7)[list(stopped.stops)].sum()
    yield present_value(case.fitted, flows, **options)["B"], sum(paid) + 10 * triggered


def report(case):
    pairs = case.pairs[:400]
    rated = pairs[pairs["rating"].isin(case.model.scale_.ratings)]
    found = validate(case.fitted, pairs, by="x")
    expected = case.fitted.predict_proba(rated)["D"]
    yield found.tables["Default rates"]["expected"].iloc[-1], expected.sum()
    auc = roc_auc_score(rated["next_rating"] == "D", expected.round(12))
    yield found.tables["Discrimination"].loc["AUC", "value"], auc


def prices(case):
    # A contract ends at the first default, and runs on whatever other loans are repaid.
    oracle = type(case.oracle)(case.model.scale_, case.oracle.law, has_exits=False).first_defaults()
    options = {"X": {"x": 0.7}, "scenario": case.scenario}
    found = spread_curve(case.fitted, TIMES, kind="zero", **options).loc["B"]
    yield found, [-0.6 * np.log1p(-oracle.at("B", t, 0.7)[-1]) / t for t in TIMES]

    def discounted_defaults(t):
        return np.exp(-0.03 * t) * oracle.at("B", t, 0.7)[-1]

    # The recovery's value, integrated by parts, and the face value of those that survive.
    recovered = discounted_defaults(1.5) + 0.03 * quad(discounted_defaults, 0, 1.5, points=[1])[0]
    price = 40 * recovered + 100 * (np.exp(-0.03 * 1.5) - discounted_defaults(1.5))
    yield bond_price(case.fitted, 1.5, 0.0, rate=0.03, **options).loc["B"], price


TOOLS = [
    *(matrices, curves, curves_of_loans, predictions, scores, first_passage, time_in_states),
    *(sample, forecast, saved, expected_loss, stages, portfolio_loss, prices),
    *(reversion, projection, change, marked_to_market, rating_paths, capital, cash_flows, report),
]
NO_PATHS = "RowWise.predict_proba says where these issuers end, but not what their paths look like"
WITHOUT_CYCLE = [name for name, (_, _, scenario) in MODELS.items() if scenario in (None, STRESS)]
# Each row has some models, some kinds of scale, some tools, and the words of their refusal.
REFUSED = [
    (["risk neutral"], ["exits", "cures", "one live state"], TOOLS, "exits or cures"),
    (["risk neutral"], ["plain"], [scores, predictions, report], "RiskNeutralTDST"),
    ([*WITHOUT_CYCLE, "calibrated cycle"], SCALES, [forecast], "no attribute 'forecast'"),
    (
        ["the manual's", "the manual's chain", "the docstring's"],
        SCALES,
        [saved],
        "does not write get_state",
    ),
    (["regression with a transformer"], SCALES, [saved], "is code, which a saved model cannot"),
    (["own predict_proba"], SCALES, [first_passage, time_in_states, sample], NO_PATHS),
    (["own predict_proba"], SCALES, [reversion, projection, rating_paths, cash_flows], NO_PATHS),
    (["risk neutral"], ["plain"], [reversion, projection], "no forecast of a book"),
    (["own predict_proba"], ["exits", "cures", "one live state"], [prices], NO_PATHS),
    (
        ["own predict_proba"],
        ["cures"],
        [curves_of_loans, expected_loss, stages, portfolio_loss, change, marked_to_market, capital],
        NO_PATHS,
    ),
]


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("kind", SCALES)
@pytest.mark.parametrize("name", MODELS)
def test_every_pair(name, kind, tool):
    for refused, kinds, tools, words in REFUSED:
        if name in refused and kind in kinds and tool in tools:
            with pytest.raises((ValueError, AttributeError), match=words):
                list(tool(case_of(name, kind)))
            return
    for found, expected in tool(case_of(name, kind)):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
