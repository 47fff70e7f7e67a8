"""
A small portfolio with an agency's prior
========================================

With few defaults of its own, the portfolio leans on S&P's table. Its intervals show how little its
own data adds.

To run it on your own data::

    python small_portfolio.py [histories file [COLUMN=VALUE ...]]
"""

import sys

import matplotlib.pyplot as plt
from sklearn.frozen import FrozenEstimator

from skctm import GeneratorEstimator, TDSTEstimator, read_panel
from skctm.datasets import load_matrix
from skctm.inference import confidence_intervals
from skctm.plotting import plot_default_curves

agency = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))

if sys.argv[1:]:
    panel = read_panel(sys.argv[1], where=dict(term.split("=") for term in sys.argv[2:]))
else:
    print("No file was given, so the histories are simulated.")
    panel = agency.sample({"A": 20, "BBB": 30, "BB": 10}, years=4, random_state=1)

model = GeneratorEstimator(prior=FrozenEstimator(agency), prior_strength=100).fit(panel)
print(model.summary())
print(f"\nFive-year default probability\n{confidence_intervals(model, 'default_curve', 5)}")

ax = plot_default_curves({"portfolio, with the prior": model, "S&P": agency}, ratings=["BBB", "B"])
plt.show()
