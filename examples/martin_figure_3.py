"""
The cycle from yearly totals
============================

A year's default rate and its ratio of downgrades to upgrades are enough to fix both factors. With
S&P's totals, this is Martin (2021), Figure 3.

To run it on your own data::

    python martin_figure_3.py [CSV with year, downgrade_upgrade_ratio, and default in %]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.frozen import FrozenEstimator

from skctm import TDSTEstimator, TimeVaryingTDST
from skctm.datasets import load_matrix, make_panel
from skctm.plotting import plot_factors
from skctm.preprocessing import adjust_withdrawn, make_transitions

if sys.argv[1:]:
    shares = pd.read_csv(sys.argv[1], index_col="year").loc[:2018]
    ratio, rate = shares["downgrade_upgrade_ratio"], shares["default"] / 100
else:
    print("No file was given, so the totals are simulated.")
    pairs = make_transitions(make_panel(6000, years=20, cycle=0.5, random_state=0))
    pairs = pairs[pairs["next_rating"] != "NR"]
    step = pairs["next_rating"].cat.codes - pairs["rating"].cat.codes
    default = pairs["next_rating"] == "D"
    moves = pd.DataFrame({"up": step < 0, "down": (step > 0) & ~default, "default": default})
    shares = moves.groupby(pairs["next_date"].dt.year).mean()
    ratio, rate = shares["down"] / shares["up"], shares["default"]

base = TDSTEstimator().fit_matrix(adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default"))
# The paper does not give its mix of ratings. This one is typical of corporates, AAA to CCC.
mix = [2.5, 9, 24, 26, 17, 19, 2.5]
totals = pd.DataFrame({"downgrade_ratio": ratio, "default_rate": rate})
model = TimeVaryingTDST(estimator=FrozenEstimator(base)).fit_aggregates(totals, mix)

print(model.factors_.agg(["mean", "std"]).round(3))
print(f"Correlation {model.factors_.corr().iloc[0, 1]:.3f}")
plot_factors(model)
plt.show()
