"""
S&P's table from 15 parameters
==============================

TDST keeps the table's shape, and gives a chance to the moves that it shows as 0. This reproduces
Martin (2021), Figure 1.
"""

import matplotlib.pyplot as plt

from skctm import TDSTEstimator
from skctm.datasets import load_matrix
from skctm.metrics import kl_divergence
from skctm.plotting import plot_matrix
from skctm.preprocessing import adjust_withdrawn

published = adjust_withdrawn(load_matrix("sp_1981_2018"), "keep_default")
model = TDSTEstimator().fit_matrix(published)
print(model.summary())
print(f"\nKL divergence: {kl_divergence(published, model.transition_matrix()):.8f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
plot_matrix(published, ax=left).set_title("S&P's table for 1981-2018, %")
plot_matrix(model, ax=right).set_title("TDST: 15 parameters, and no impossible move")
plt.show()
