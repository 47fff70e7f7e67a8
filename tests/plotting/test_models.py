import sys

import numpy as np
import pytest

from skctm import CohortEstimator, TDSTEstimator, TimeVaryingTDST
from skctm.plotting import plot_default_curves, plot_matrix


def test_the_labels_of_22_states_do_not_overlap():
    model = TDSTEstimator.from_params([0.1] * 20, [0.2] * 21, 0.05, 0.5)
    ax = plot_matrix(model)
    ax.figure.canvas.draw()
    for labels in (ax.texts[:22], ax.get_xticklabels()):
        edges = np.ravel([label.get_window_extent().intervalx for label in labels])
        assert (np.diff(edges) > 0).all()
    assert ax.texts[0].get_text() == f"{100 * model.transition_matrix().iloc[0, 0]:.1f}"


def test_curves_have_bands_where_the_model_can_give_them(panel, martin_matrix):
    models = [
        CohortEstimator().fit(panel),
        TimeVaryingTDST().fit(panel),
        TDSTEstimator().fit_matrix(martin_matrix),
    ]
    ax = plot_default_curves(models, [1, 2, 3], ratings=["BB"])
    assert (len(ax.lines), len(ax.collections)) == (3, 2)
    np.testing.assert_allclose(
        ax.lines[2].get_ydata(), 100 * models[2].default_curve([1, 2, 3]).loc["BB"]
    )


def test_without_matplotlib_the_error_names_the_extra(monkeypatch, martin_matrix):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        plot_matrix(martin_matrix)


@pytest.mark.parametrize(("t", "said"), [(1 / 12, "1-month"), (0.3, "0.3-year"), (2, "2-year")])
def test_the_title_gives_the_horizon(t, said):
    model = TDSTEstimator.from_params([0.1], [0.2, 0.2], 0.05, 0.5, ["A", "B"])
    assert plot_matrix(model, t).get_title().startswith(said + " ")


@pytest.mark.parametrize("plot", [plot_default_curves, plot_matrix])
def test_dollar_signs_in_a_grade_are_not_mathematics(plot):
    model = CohortEstimator(scale=["US$_A_$", "US$_B_$", "D"])
    ax = plot(model.fit_matrix([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]]))
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels()
    assert "US$_A_$" in [text.get_text() for text in texts]
