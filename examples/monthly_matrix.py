"""
The monthly matrix behind an annual one
=======================================

A published matrix seldom has an exact twelfth root. This says why, and compares three near ones.

To run it on your own data::

    python monthly_matrix.py [annual matrix file]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from skctm import read_matrix
from skctm.datasets import load_matrix
from skctm.matrix import diagnose, root
from skctm.metrics import l1_distance
from skctm.plotting import plot_matrix
from skctm.preprocessing import adjust_withdrawn

annual = adjust_withdrawn(read_matrix(sys.argv[1]) if sys.argv[1:] else load_matrix("sp_1981_2018"))
print(diagnose(annual))

print("\nL1 distance from the annual matrix to twelve monthly steps")
monthly = {method: root(annual, 12, method) for method in ("linear", "generator", "optimal")}
for method, matrix in monthly.items():
    print(f"  {method:10}{l1_distance(annual, np.linalg.matrix_power(matrix, 12)):.6f}")

ax = plot_matrix(monthly["optimal"])
ax.set_title("One-month transition probabilities, %")
plt.show()
