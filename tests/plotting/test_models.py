import sys

import numpy as np
import pytest

from skctm import CohortEstimator, TDSTEstimator, TimeVaryingTDST, TransitionRegression
from skctm.plotting import plot_actual_and_predicted, plot_default_curves, plot_effect, plot_matrix
from skctm.validation import actual_and_predicted
from tests import mortgages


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


def test_effects_and_actual_against_predicted():
    tape = mortgages.tape(800, mortgages.MACRO)
    tape["kind"] = np.where(tape["id"] % 2, "house", "flat")
    model = TransitionRegression(["ltv", "kind"], scale=mortgages.SCALE).fit(tape)
    lines = {line.get_label(): line for line in plot_effect(model, tape, "ltv").lines}
    assert len(lines) == len(model.coef_)
    ltv, percent = (values[-1] for values in lines["60 to Default"].get_data())
    kinds = [model.transition_matrix(1 / 12, X={"ltv": ltv, "kind": k}) for k in ("house", "flat")]
    low, high = sorted(100 * matrix.loc["60", "Default"] for matrix in kinds)
    assert low < percent < high
    assert list(plot_effect(model, tape, "kind", ratings=["30"]).lines[0].get_xdata()) == [
        "flat",
        "house",
    ]

    for by in ("date", "ltv", "kind"):
        table = actual_and_predicted(model, tape, by)
        predicted, actual = plot_actual_and_predicted(table, moves=["Default"]).lines
        np.testing.assert_allclose(predicted.get_ydata(), 100 * table["Default", "predicted"])
        np.testing.assert_allclose(actual.get_ydata(), 100 * table["Default", "actual"])
    with pytest.raises(ValueError, match="moves names Paid"):
        plot_actual_and_predicted(table, moves=["Paid"])
