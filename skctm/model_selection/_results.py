"""What a backtest returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.fft import dct
from scipy.special import stdtr

from skctm._utils import TINY, FloatArray, as_html, check_choice, counted, listing

_LOSSES = ["log_loss", "kl", "l1", "brier"]
_FEWEST_PERIODS = 3  # fewer say too little of how the gaps in loss vary


@dataclass(frozen=True)
class Comparison:
    """A Diebold-Mariano test. A negative `difference` means that the first model lost less.

    Examples
    --------
    >>> from skctm import CohortEstimator, TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.model_selection import backtest
    >>> models = {"cohort": CohortEstimator(), "tdst": TDSTEstimator()}
    >>> result = backtest(models, make_panel(years=8, random_state=0))
    >>> result.compare("tdst", "cohort").n_periods
    4
    """

    difference: float
    standard_error: float
    statistic: float
    p_value: float
    n_periods: int


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Out-of-sample results.

    Attributes
    ----------
    scores : DataFrame
        By period and model: the mean `log_loss` and `brier` score per pair; `kl` and `l1` as the
        scorers give them, but not negated; `n_pairs`; and `n_floored`, the outcomes that were given
        a probability below 1e-6.
    defaults : DataFrame
        By period, model and rating: the `issuers`, and their `predicted` and `realised` defaults.
    failures, warnings : DataFrame
        What went wrong in each refit, and what it warned of.
    conditional : bool
        Whether the forecasts were given the macro values that came true.
    steps : int
        The periods that each forecast covers. The scores are indexed by the first of them.

    Examples
    --------
    >>> from skctm import CohortEstimator, TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> from skctm.model_selection import backtest
    >>> models = {"cohort": CohortEstimator(), "tdst": TDSTEstimator()}
    >>> result = backtest(models, make_panel(years=8, random_state=0))
    >>> len(result.scores), len(result.failures)
    (8, 0)
    """

    scores: pd.DataFrame
    defaults: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    conditional: bool
    steps: int = 1

    def summary(self) -> pd.DataFrame:
        """Pool each model's scores over the periods, so that every pair weighs the same."""
        totals = self.scores.copy()
        totals[_LOSSES] = totals[_LOSSES].mul(totals["n_pairs"], axis=0)
        pooled = totals.groupby("model", sort=False).sum()
        pooled[_LOSSES] = pooled[_LOSSES].div(pooled["n_pairs"], axis=0)
        return pooled.rename_axis(columns="conditional" if self.conditional else None)

    def compare(self, a: str, b: str, loss: str = "log_loss") -> Comparison:
        """Test whether two models forecast equally well (Diebold-Mariano, two-sided).

        Each period's difference in loss is weighted by its number of pairs. The long-run variance
        comes from the lowest frequencies of the differences' cosine transform. The statistic is
        read against Student's t, with a degree of freedom for each frequency used (Lazarus, Lewis,
        Stock and Watson 2018), which suits few periods.

        Parameters
        ----------
        a, b : str
            The models' names.
        loss : {"log_loss", "kl", "l1", "brier"}, default="log_loss"
            The score to compare.

        Returns
        -------
        Comparison
            The pooled `difference` of a less b, its `standard_error`, `statistic` and `p_value`.
        """
        check_choice("loss", loss, _LOSSES)
        names = self.scores.index.unique("model")
        if a not in names or b not in names:
            raise ValueError(f"Compare two of {listing(map(repr, names))}, not {a!r} and {b!r}.")
        scores_a = self.scores.xs(a, level="model")
        scores_b = self.scores.xs(b, level="model")
        gaps = (scores_a[loss] - scores_b[loss]).dropna()
        if len(gaps) < _FEWEST_PERIODS:
            raise ValueError(
                f"A comparison needs 3 periods that both models scored, not {len(gaps)}."
            )
        n_pairs = scores_a["n_pairs"][gaps.index]
        return _diebold_mariano(gaps.to_numpy(), n_pairs.to_numpy(), self.steps)

    def _title(self) -> str:
        periods = self.scores.index.unique("period")
        title = f"Backtest of {periods[0]} to {periods[-1]}"
        if self.steps > 1:
            title += f", {self.steps} periods ahead"
        if self.conditional:
            title += ", conditional on the realised macro values"
        return title

    def _facts(self) -> dict[str, str]:
        """A sentence on the refits, if any failed or warned."""
        if not len(self.failures) and not len(self.warnings):
            return {}
        failures = counted(len(self.failures), "failure")
        warnings = counted(len(self.warnings), "warning")
        return {"Refits": f"The refits gave {failures} and {warnings}."}

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._facts(), {"Pooled scores": self.summary()})

    def __repr__(self) -> str:
        table = self.summary().round(4).to_string()
        return "\n".join([self._title(), table, *self._facts().values()])


def _diebold_mariano(gaps: FloatArray, n_pairs: FloatArray, steps: int) -> Comparison:
    """Test whether the periods' `gaps` in loss have a mean of 0, when weighted by `n_pairs`.

    The long-run variance is the mean square of the lowest-frequency terms ("waves") in the cosine
    transform of the deviations from that mean. Each term gives a degree of freedom (Lazarus, Lewis,
    Stock and Watson 2018). `steps` is the number of periods that each forecast covers.
    """
    n_periods = len(gaps)
    if not gaps.any():
        return Comparison(
            difference=0.0, standard_error=0.0, statistic=0.0, p_value=1.0, n_periods=n_periods
        )
    difference = float(np.average(gaps, weights=n_pairs))
    deviations = (gaps - difference) * n_pairs / n_pairs.mean()

    # Forecasts of several periods overlap, which correlates neighbouring gaps. So use only the
    # waves whose half-cycle lasts at least twice as long as a forecast.
    free_of_overlap = n_periods / (2 * steps)
    n_waves = max(int(min(n_periods / 2, n_periods ** (2 / 3), free_of_overlap)), 1)
    waves = dct(deviations, norm="ortho")[1 : n_waves + 1]  # wave 0 is the mean
    long_run_variance = np.mean(waves**2)

    standard_error = float(np.sqrt(long_run_variance / n_periods))
    statistic = difference / max(standard_error, TINY)
    p_value = float(2 * stdtr(n_waves, -abs(statistic)))
    return Comparison(difference, standard_error, statistic, p_value, n_periods)
