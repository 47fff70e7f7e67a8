"""
Choosing a model by grid search
===============================

Each model is fitted on the years before, and scored on the next. The lowest log loss wins.

To run it on your own data::

    python grid_search.py [histories file [COLUMN=VALUE ...]]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skctm import CohortEstimator, GeneratorEstimator, TDSTEstimator, read_panel
from skctm.datasets import make_panel
from skctm.model_selection import WalkForward
from skctm.preprocessing import make_transitions

if sys.argv[1:]:
    panel = read_panel(sys.argv[1], where=dict(term.split("=") for term in sys.argv[2:]))
else:
    print("No file was given, so the histories are simulated.")
    panel = make_panel(400, random_state=0)

models = {
    "cohort": CohortEstimator(),
    "generator": GeneratorEstimator(),
    "generator, shrunk to TDST": GeneratorEstimator(prior=TDSTEstimator()),
    **{f"TDST, clock {clock}": TDSTEstimator(time_change=clock) for clock in ("gamma", "cmy")},
}
search = GridSearchCV(
    Pipeline([("model", CohortEstimator())]), {"model": list(models.values())}, cv=WalkForward(10)
)
search.fit(make_transitions(panel))
losses = -pd.Series(search.cv_results_["mean_test_score"], models).sort_values()
print(losses.round(4).to_string())

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(losses, losses.index, "o")
ax.set(xlabel="Log loss over the last ten years, out of sample (lower is better)")
ax.grid(alpha=0.25)
plt.show()
