"""
What outlooks add to a forecast
===============================

A pipeline with covariates faces plain TDST in a backtest.

To run it on your own data::

    python outlooks.py [histories file with outlooks [COLUMN=VALUE ...]]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skctm import CovariateTDST, TDSTEstimator, read_panel
from skctm.datasets import make_panel
from skctm.model_selection import backtest
from skctm.plotting import plot_backtest
from skctm.preprocessing import make_transitions

if sys.argv[1:]:
    panel = read_panel(sys.argv[1], where=dict(term.split("=") for term in sys.argv[2:]))
    pairs = make_transitions(panel)
else:
    print("No file was given, so the histories are simulated, with outlooks that hint at the move.")
    pairs = make_transitions(make_panel(500, years=14, random_state=0))
    move = np.sign(pairs["next_rating"].cat.codes - pairs["rating"].cat.codes)
    hint = move + np.random.default_rng(0).normal(0, 0.8, len(pairs))
    pairs["outlook"] = np.select([hint > 0.9, hint < -0.9], ["negative", "positive"], "stable")

scaler = ColumnTransformer(
    [("scaled", StandardScaler(), ["years_in_rating"])],
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
pipeline = make_pipeline(
    scaler, CovariateTDST(covariates=["outlook", "last_move", "years_in_rating"])
)
print(pipeline.fit(pairs)[-1].summary())

start = pairs["next_date"].dt.year.max() - 7
result = backtest({"TDST": TDSTEstimator(), "with covariates": pipeline}, pairs, start=start)
print(f"\n{result}\n{result.compare('with covariates', 'TDST')}")
plot_backtest(result)
plt.show()
