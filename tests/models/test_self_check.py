"""A fit compares itself with its data, and each remedy that it names works."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skctm import CohortEstimator, GeneratorEstimator, RatingScale, TDSTEstimator, read_matrix
from skctm.datasets import load_matrix
from skctm.exceptions import ModelWarning
from skctm.inference import confidence_intervals
from tests.layouts import NAMES, G
from tests.support import data_file, histories

BUCKETS = ["Current", "30", "60", "90", "D"]
ROLLS = [[97, 3, 0, 0, 0], [45, 25, 30, 0, 0], [12, 10, 15, 63, 0], [5, 2, 3, 15, 75]]


def counts_of(rates, labels, n=20_000):
    rates = rates - np.diag(rates.sum(axis=1))
    return pd.DataFrame(np.round(n * expm(rates)[:-1]), labels[:-1], labels)


def test_the_summary_counts_each_outcome():
    panel = histories("A@0 B@1 D@2", "B@0 A@1", "B@0 B@2")
    model = GeneratorEstimator(scale=["A", "B", "D"], sampling="events").fit(panel)
    table = model.summary().tables["Observed and fitted"]
    for side in ("observed", "fitted"):
        assert table.xs(side, axis=1, level=1).to_numpy().tolist() == [[0, 1, 0], [1, 0, 1]]


def test_a_masterscale_needs_direct_default_rates():
    n = 12
    gaps = np.abs(np.subtract.outer(range(n + 1), range(n + 1)))
    rates = 0.5 * 0.4**gaps * (gaps > 0)
    rates[:, n], rates[n] = 0.0004 * 1.75 ** np.arange(n + 1), 0
    counts = counts_of(rates, [*range(1, n + 1), "D"])
    with pytest.warns(ModelWarning, match=r"defaults were observed.*jump_to_default=True"):
        TDSTEstimator().fit_matrix(counts)
    found = TDSTEstimator(jump_to_default=True).fit_matrix(counts).default_curve(1)[1]
    np.testing.assert_allclose(found, counts["D"] / 20_000, rtol=0.25)


@pytest.mark.parametrize("kind", [TDSTEstimator, GeneratorEstimator])
def test_buckets_need_the_cohort_method(kind):
    counts = pd.DataFrame(100 * np.array(ROLLS), BUCKETS[:-1], BUCKETS)
    with pytest.warns(ModelWarning, match="Use CohortEstimator"):
        kind().fit_matrix(counts)
    assert CohortEstimator().fit_matrix(counts).transition_matrix().loc["60", "90"] == 0.63


def test_labels_in_alphabetical_order_are_pointed_out():
    names = ["strong", "good", "satisfactory", "fair", "weak", "poor", "impaired", "D"]
    counts = counts_of(G * (G > 0), names)
    with pytest.warns(ModelWarning, match="alphabetical order.*scale="):
        TDSTEstimator().fit_matrix(counts.sort_index())
    TDSTEstimator(scale=names).fit_matrix(counts.sort_index())


def test_a_shape_that_tdst_lacks_needs_free_rates():
    rates = G * (G > 0)
    rates[5, 0] = 0.2  # from B straight to AAA
    counts = counts_of(rates, NAMES[:8].tolist())
    with pytest.warns(ModelWarning, match=r"GeneratorEstimator\(prior=TDSTEstimator\(\)\)"):
        TDSTEstimator().fit_matrix(counts)
    GeneratorEstimator(prior=TDSTEstimator()).fit_matrix(counts)


def test_true_models_stay_quiet_at_any_size():
    rng = np.random.default_rng(0)
    for n in np.repeat([150, 3000, 1_000_000], 10):
        counts = pd.DataFrame(rng.multinomial(n, expm(G)[:7]), NAMES[:7], NAMES[:8])
        assert TDSTEstimator().fit_matrix(counts).converged_


def test_no_bound_claims_more_than_a_grade_without_defaults_can():
    counts = pd.DataFrame(np.round(120 * expm(G)[:7]), NAMES[:7], NAMES[:8])
    upper = confidence_intervals(TDSTEstimator().fit_matrix(counts), "default_curve").upper[1]
    exact = 1 - 0.025 ** (1 / 120)  # Clopper and Pearson's, for none in 120
    assert upper[counts["D"] == 0].between(0.7 * exact, 1.5 * exact).all()


def test_an_exit_among_a_tables_labels_keeps_its_row_in_the_curve():
    names = ["Current", "Late", "Default", "Prepaid"]
    rates = np.array([[0, 0.1, 0.01, 0.05], [0.4, 0, 0.3, 0.02], [0] * 4, [0] * 4])
    P = pd.DataFrame(expm(rates - np.diag(rates.sum(axis=1))), names, names)
    model = GeneratorEstimator().fit_matrix(P, n_obs=1000)
    found = confidence_intervals(model, "default_curve", 5)
    truth = np.linalg.matrix_power(P, 5)[[0, 1, 3], 2]
    np.testing.assert_allclose(found.estimate.loc[["Current", "Late", "Prepaid"], 5], truth, 1e-5)
    assert found.upper.loc["Prepaid", 5] == 0


def test_several_horizons_are_one_likelihood():
    tables = [pd.DataFrame(expm(G * t), NAMES[:8], NAMES[:8]) for t in (1, 3)]
    model = GeneratorEstimator().fit_matrix(tables, horizon=[1, 3])
    np.testing.assert_allclose(model.generator_, G, atol=1e-5)
    with pytest.raises(ValueError, match="as horizon a list"):
        TDSTEstimator().fit_matrix([load_matrix("sp_1981_2018")] * 2)


@pytest.mark.filterwarnings("ignore:.* does not fit its own data")
@pytest.mark.parametrize(("years", "error"), [([1], 0.373), ([1, 2, 3, 5], 0.214)])
def test_longer_tables_improve_lifetime_default_rates(years, error):
    # The errors were recomputed apart from skctm, with plain numpy and scipy.
    file, horizons = data_file("sp_letter_horizons_1981_2016.csv"), [1, 2, 3, 5, 7, 10]
    tables = {t: read_matrix(file, scale="letter", table=i) for i, t in enumerate(horizons)}
    model = TDSTEstimator(scale=RatingScale("letter", exits=["NR"]))
    found = model.fit_matrix([tables[t] for t in years], horizon=years).default_curve([7, 10])
    logs = [np.log(found.loc["A":, t] / tables[t].loc["A":"CCC", "D"]) for t in (7, 10)]
    assert np.sqrt(np.mean(np.square(logs))) == pytest.approx(error, abs=0.001)
