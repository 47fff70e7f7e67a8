"""
A recession and lifetime default rates
======================================

Two bad years are forced on the cycle, which then recovers by its own dynamics.

To run it on your own data::

    python recession.py [histories file [COLUMN=VALUE ...]]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from skctm import TimeVaryingTDST, read_panel
from skctm.datasets import make_panel
from skctm.plotting import plot_factors

if sys.argv[1:]:
    panel = read_panel(sys.argv[1], where=dict(term.split("=") for term in sys.argv[2:]))
else:
    print("No file was given, so the histories are simulated.")
    panel = make_panel(3000, years=25, cycle=0.5, random_state=0)

model = TimeVaryingTDST().fit(panel)
# Two years as bad as the worst on record. After them the factors follow their own dynamics.
worst = model.factors_.loc[model.factors_["down"].idxmax()]
recession = model.forecast(10, scenario={"up": [worst["up"]] * 2, "down": [worst["down"]] * 2})
forecasts = {"baseline": model.forecast(10), "recession": recession}
lifetime = pd.DataFrame({name: 100 * own.default_curve[10] for name, own in forecasts.items()})
print(f"Ten-year default probability, %\n{lifetime.round(2)}")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 7), layout="constrained")
plot_factors(model, recession, ax=top).set_title("The cycle, then a recession")
lifetime.plot.bar(ax=bottom, rot=0, ylabel="Ten-year default probability, %")
plt.show()
