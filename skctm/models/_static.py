"""Models whose rates are the same at all times and for all issuers."""

from typing import Any, Self

from skctm.models._counted import CountedModel
from skctm.preprocessing import TransitionCounts, matrix_counts
from skctm.scale import ScaleLike


class StaticModel(CountedModel):
    """A model that fits from counts pooled over time."""

    scale: ScaleLike
    sampling: str
    end: Any

    def fit_matrix(self, P: Any, *, horizon: float = 1.0, n_obs: Any = None) -> Self:
        """Fit a published table.

        Parameters
        ----------
        P : DataFrame or array-like
            Probabilities, percentages or counts, from × to. The default row may be left out. A
            column NR is shared out pro rata.
        horizon : float, default=1.0
            The years that the table covers.
        n_obs : int, array-like or Series, optional
            The issuers in each row, withdrawn ones included. Without it, rows of probabilities
            weigh the same.

        Returns
        -------
        self
        """
        self._check_parameters()
        data = matrix_counts(P, self.count_options()["scale"], horizon, n_obs)
        return self.fit_counts(TransitionCounts(data))
