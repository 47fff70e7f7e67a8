"""Every function that takes a labelled table or series gives one answer in any order of labels."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skctm import CohortEstimator, market, matrix, validation
from skctm.exceptions import DataWarning
from skctm.risk import assign_stages, expected_credit_loss, loss_distribution

STATES = ["AA", "A", "BBB", "NR", "D"]
RATES = [[0, 0.1, 0.01, 0.04, 0.001], [0.03, 0, 0.1, 0.05, 0.004], [0.005, 0.08, 0, 0.07, 0.03]]
G = pd.DataFrame(np.pad(RATES, [(0, 2), (0, 0)]), STATES, STATES)
G -= np.diag(G.sum(axis=1))
P = pd.DataFrame(expm(G.to_numpy()), STATES, STATES)
COUNTS = (1000 * P[:3]).round()
SIZES = pd.Series([400, 300, 100], STATES[:3])
DEFAULTS = pd.Series([0, 1, 4], STATES[:3])
TARGETS = pd.Series([0.002, 0.01, 0.05], STATES[:3])
VALUES = pd.Series([1.02, 1.0, 0.9, 0.5], ["AA", "A", "BBB", "D"])
LOAN = pd.DataFrame({"rating": ["A"], "exposure": 100, "lgd": 0.5, "maturity": 4})
MODEL = CohortEstimator().fit_matrix(P)

# Each call passes its labelled arguments through `mix`.
CALLS = {
    "calibrate": lambda mix: matrix.calibrate(mix(P), mix(TARGETS), "default_rates"),
    "cir_transition_matrix": lambda mix: matrix.cir_transition_matrix(
        mix(G), 2, kappa=0.2, sigma=0.4
    ),
    "diagnose": lambda mix: [matrix.diagnose(mix(P)).monotone],
    "diffusion_transition_matrix": lambda mix: matrix.diffusion_transition_matrix(
        lambda x: mix(G) * x,
        1.0,
        drift=lambda x: 1 - x,
        volatility=lambda x: 0.1 * x,
        x0=1.0,
        bounds=(0.2, 3),
    ),
    "find_generators": lambda mix: matrix.find_generators(mix(P))[0],
    "from_thresholds": lambda mix: matrix.from_thresholds(mix(matrix.to_thresholds(P))),
    "is_monotone": lambda mix: [
        matrix.is_monotone(
            mix(P.drop(index="NR", columns="NR").apply(lambda row: row / row.sum(), axis=1))
        )
    ],
    "log_series": lambda mix: matrix.log_series(mix(P)),
    "make_monotone": lambda mix: matrix.make_monotone(mix(P)),
    "ordered_exponential": lambda mix: matrix.ordered_exponential([mix(G), mix(2 * G)], 1),
    "power": lambda mix: matrix.power(mix(P), 0.3),
    "root": lambda mix: matrix.root(mix(P), 4),
    "shift": lambda mix: matrix.shift(mix(P), -2, 0.2),
    "split_generator": lambda mix: matrix.split_generator(mix(G))[0],
    "to_generator": lambda mix: matrix.to_generator(mix(P)),
    "to_thresholds": lambda mix: matrix.to_thresholds(mix(P)),
    "to_transition_matrix": lambda mix: matrix.to_transition_matrix(mix(G)),
    "bandwidth": lambda mix: validation.bandwidth(mix(COUNTS)),
    "binomial_test": lambda mix: validation.binomial_test(mix(SIZES), mix(DEFAULTS), mix(TARGETS)),
    "concentration": lambda mix: [validation.concentration(mix(COUNTS))],
    "discrimination": lambda mix: validation.discrimination(mix(SIZES), mix(DEFAULTS)),
    "jeffreys_test": lambda mix: validation.jeffreys_test(mix(SIZES), mix(DEFAULTS), mix(TARGETS)),
    "mobility": lambda mix: [validation.mobility(mix(P))],
    "population_stability": lambda mix: [
        validation.population_stability(mix(SIZES), mix(COUNTS[STATES[:3]].sum()))
    ],
    "prudent_default_rates": lambda mix: validation.prudent_default_rates(
        mix(SIZES), mix(DEFAULTS)
    ),
    "stability_test": lambda mix: validation.stability_test(mix(COUNTS)).p_value,
    "bond_price": lambda mix: market.bond_price(
        mix(G), [1.0, 5.0], mix(pd.Series({1.0: 0.02, 5.0: 0.06}))
    ),
    "jacobian_spectrum": lambda mix: market.jacobian_spectrum(mix(G), [1, 5]),
    "present_value": lambda mix: market.present_value(
        mix(G), mix(pd.DataFrame([VALUES, 2 * VALUES], [1.0, 3.0])), trigger=("BBB", 1)
    ),
    "spread_curve": lambda mix: market.spread_curve(
        mix(G), 5, rate=mix(pd.Series({1: 0.01, 9: 0.04}))
    ),
    "spread_volatility": lambda mix: market.spread_volatility(mix(G), 5),
    "loss_distribution": lambda mix: [
        loss_distribution(MODEL, LOAN, values=mix(VALUES), correlation=0.1).mean
    ],
    "expected_credit_loss": lambda mix: [
        expected_credit_loss(CohortEstimator().fit_matrix(mix(P)), LOAN).total
    ],
}


def test_every_public_function_is_tried():
    names = {name for package in (matrix, market, validation) for name in package.__all__}
    assert {name for name in names if name.islower()} - set(CALLS) == {
        "validate",
        "actual_and_predicted",
    }


@pytest.mark.parametrize("name", CALLS)
def test_shuffled_labels_change_nothing(name):
    rng = np.random.default_rng(0)

    def shuffled(table):
        return table.iloc[tuple(rng.permutation(size) for size in table.shape)]

    expected = CALLS[name](lambda table: table)
    for _ in range(3):
        found = CALLS[name](shuffled)
        if isinstance(found, pd.DataFrame | pd.Series):
            found = found.reindex_like(expected)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_targets_go_to_default_when_withdrawal_comes_last():
    order = ["BBB", "AA", "A", "D", "NR"]
    for targets in (TARGETS, TARGETS[order[:3]].tolist()):
        found = matrix.calibrate(P.loc[order, order], targets)
        assert list(found.index) == list(found.columns) == order
        np.testing.assert_allclose(found.loc[TARGETS.index, "D"], TARGETS)


def test_a_numbered_grade_in_which_nobody_started_is_a_grade():
    rows = [[80, 15, 3, 2, 0], [10, 70, 10, 9, 1], [1, 9, 60, 25, 5]]
    crosstab = pd.DataFrame(rows, [1, 2, 3], [1, 2, 3, 4, "D"])
    whole = crosstab.reindex([1, 2, 3, 4], fill_value=0)
    assert validation.bandwidth(crosstab) == validation.bandwidth(whole)
    assert validation.concentration(crosstab) == validation.concentration(whole)


@pytest.mark.parametrize("name", ["DPD", "DaysPastDue", "days overdue"])
def test_a_synonym_of_a_portfolios_column_is_read(name):
    loans = pd.DataFrame({name: [0, 45, 120], "rating": "A", "origination_pd": 0.5, "maturity": 4})
    assert assign_stages(MODEL, loans)["stage"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "name", ["InterestRate", "ifrs9_stage", "amortisaton", "Amortization type"]
)
def test_a_column_that_nearly_has_our_name_warns(name):
    with pytest.warns(DataWarning, match=f"{name!r} was not read"):
        expected_credit_loss(MODEL, LOAN.assign(**{name: 1}))


def test_coupons_go_by_maturity_or_by_their_tables_rows():
    G = [[-0.1, 0.1], [0, 0]]
    expected = market.bond_price(G, [1, 2, 2], [0.01, 0.05, 0.09]).to_numpy()
    bonds = pd.DataFrame({"years": [1, 2, 2], "coupon": [0.01, 0.05, 0.09]})
    for table in (bonds, bonds.set_axis([2, 1, 7])):
        np.testing.assert_array_equal(
            market.bond_price(G, table["years"], table["coupon"]), expected
        )
    with pytest.raises(ValueError, match="Label it by the maturities"):
        market.bond_price(G, [1, 7], {5: 0.01, 1: 0.09})
