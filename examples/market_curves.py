"""
Market-implied and historical default rates
===========================================

One model is fitted to spreads, and another to S&P's history. The gap between their curves is what
the market charges for risk.

To run it on your own data::

    python market_curves.py [CSV of basis points: a row per rating, a column per tenor]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skctm import TDSTEstimator
from skctm.datasets import load_matrix
from skctm.market import RiskNeutralTDST, spread_curve
from skctm.plotting import plot_default_curves, plot_spread_curves

history = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
if sys.argv[1:]:
    spreads = pd.read_csv(sys.argv[1], index_col=0) / 1e4
    spreads.columns = [float(name.split()[0]) for name in spreads.columns]  # "5 yr" is 5
else:
    print("No file was given, so the quotes are simulated: history at twice the speed, with noise.")
    spreads = spread_curve(2 * history.generator_, [1, 2, 3, 5, 7, 10, 20], sigma=0.3)
    spreads *= np.exp(np.random.default_rng(0).normal(0, 0.15, spreads.shape))

quotes = spreads.rename_axis(index="rating", columns="maturity").stack().dropna()
market = RiskNeutralTDST(recovery=0.4, rate=0.045).fit(quotes.index.to_frame(index=False), quotes)
print(market.summary())

figure, (top, bottom) = plt.subplots(2, figsize=(8, 9), layout="constrained")
plot_spread_curves(market, ax=top)
plot_default_curves(
    {"market-implied": market, "S&P, 1981-2018": history}, ratings=["A", "BB"], ax=bottom
)
plt.show()
