"""What the intervals and tests return."""

from dataclasses import dataclass

import pandas as pd

from skctm._utils import as_html, counted

_N_CELLS_SHOWN = 5  # the largest contributions, which a test prints


@dataclass(frozen=True, repr=False, eq=False)
class Intervals:
    """Estimates between bounds, all labelled alike.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> from skctm.inference import confidence_intervals
    >>> confidence_intervals(CohortEstimator().fit_matrix([[45, 5, 0], [2, 40, 8]])).method
    'exact binomial'
    """

    estimate: pd.DataFrame | pd.Series
    lower: pd.DataFrame | pd.Series
    upper: pd.DataFrame | pd.Series
    level: float
    method: str

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each estimate, with the columns `estimate`, `lower` and `upper`."""
        parts = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        columns = {
            name: part.stack(future_stack=True) if part.ndim == 2 else part
            for name, part in parts.items()
        }
        return pd.DataFrame(columns)

    def _repr_html_(self) -> str:
        return as_html(f"{100 * self.level:g}% intervals", {}, {self.method: self.to_frame()})

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.4g}".format, max_rows=70, min_rows=30)
        return f"{100 * self.level:g}% intervals: {self.method}\n{table}"


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Intervals):
    """Intervals, with the `samples` behind them (resample × estimate) and the failed refits.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.inference import bootstrap
    >>> bootstrap(CohortEstimator(), make_panel(random_state=0), n_resamples=5).samples.shape
    (5, 64)
    """

    samples: pd.DataFrame
    failures: pd.Series

    @property
    def n_failed(self) -> int:
        """The number of resamples that were left out."""
        return len(self.failures)


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """A likelihood-ratio test. `cells` lists every cell, by its contribution to the statistic.

    Examples
    --------
    >>> from skctm.datasets import make_panel
    >>> from skctm.inference import markov_test
    >>> markov_test(make_panel(random_state=0), n_simulations=99).null
    'the last move does not matter'
    """

    null: str
    statistic: float
    degrees_of_freedom: int
    p_value: float
    method: str
    cells: pd.DataFrame
    remedy: str = ""
    """The model to use, if the test rejects at 5% and there is one."""

    def _repr_html_(self) -> str:
        facts = {
            "Statistic": f"{self.statistic:.2f}",
            "Degrees of freedom": self.degrees_of_freedom,
            "p-value": f"{self.p_value:.3g} ({self.method})",
        }
        if self.remedy:
            facts["Remedy"] = self.remedy
        cells = {"Largest contributions": self.cells.head(_N_CELLS_SHOWN)}
        return as_html(f"Null hypothesis: {self.null}", facts, cells)

    def __repr__(self) -> str:
        remedy = f"{self.remedy}\n" if self.remedy else ""
        return (
            f"Null hypothesis: {self.null}\n"
            f"Statistic {self.statistic:.2f} on {counted(self.degrees_of_freedom, 'degree')} of "
            f"freedom, p = {self.p_value:.3g} ({self.method})\n{remedy}"
            f"Largest contributions\n{self.cells.head(_N_CELLS_SHOWN).round(2).to_string()}"
        )
