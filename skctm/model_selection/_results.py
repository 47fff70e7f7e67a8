"""What a backtest returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.fft import dct
from scipy.special import stdtr

from skctm._utils import as_html, check_choice, counted, listing

LOSSES = ["log_loss", "kl", "l1", "brier"]
SCORES = [*LOSSES, "n_pairs", "n_floored"]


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
        The periods that each forecast covers. The scores are indexed by the first.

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
        totals[LOSSES] = totals[LOSSES].mul(totals["n_pairs"], axis=0)
        totals = totals.groupby("model", sort=False).sum()
        totals[LOSSES] = totals[LOSSES].div(totals["n_pairs"], axis=0)
        return totals.rename_axis(columns="conditional" if self.conditional else None)

    def compare(self, a: str, b: str, loss: str = "log_loss") -> Comparison:
        """Test whether two models forecast equally well (Diebold-Mariano, two-sided).

        The periods' differences in loss are weighed by their pairs. Their long-run variance comes
        from their slowest cosine waves, and the statistic is read against Student's t with that
        many degrees of freedom (Lazarus, Lewis, Stock and Watson 2018), which suits few periods.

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
        check_choice("loss", loss, LOSSES)
        names = self.scores.index.unique("model")
        if a not in names or b not in names:
            raise ValueError(f"Compare two of {listing(map(repr, names))}, not {a!r} and {b!r}.")
        first, second = (self.scores.xs(name, level="model") for name in (a, b))
        gaps = (first[loss] - second[loss]).dropna()
        if len(gaps) < 3:
            raise ValueError(
                f"A comparison needs 3 periods that both models scored, not {len(gaps)}."
            )
        if not gaps.any():
            return Comparison(0.0, 0.0, 0.0, 1.0, len(gaps))
        n, sizes = len(gaps), first["n_pairs"][gaps.index].to_numpy()
        difference = float(np.average(gaps, weights=sizes))
        waves = dct((gaps.to_numpy() - difference) * sizes / sizes.mean(), norm="ortho")
        # Forecasts of several periods overlap, which leaves fewer waves that are free of it.
        freedom = max(int(min(n / 2, n ** (2 / 3), n / (2 * self.steps))), 1)
        error = float(np.sqrt(np.mean(waves[1 : freedom + 1] ** 2) / n))
        statistic = difference / max(error, 1e-300)
        return Comparison(
            difference, error, statistic, float(2 * stdtr(freedom, -abs(statistic))), n
        )

    def _repr_html_(self) -> str:
        title, *lines = repr(self).split("\n")
        facts = {"Refits": lines[-1]} if len(self.failures) or len(self.warnings) else {}
        return as_html(title, facts, {"Pooled scores": self.summary()})

    def __repr__(self) -> str:
        periods = self.scores.index.unique("period")
        title = f"Backtest of {periods[0]} to {periods[-1]}"
        title += f", {self.steps} periods ahead" * (self.steps > 1)
        lines = [title + ", conditional on the realised macro values" * self.conditional]
        lines.append(self.summary().round(4).to_string())
        if len(self.failures) or len(self.warnings):
            lines.append(
                f"The refits gave {counted(len(self.failures), 'failure')} and "
                f"{counted(len(self.warnings), 'warning')}."
            )
        return "\n".join(lines)
