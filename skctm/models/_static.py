"""Models whose rates are the same at all times and for all issuers."""

from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from skctm._utils import Label
from skctm.models._counted import CountedModel
from skctm.preprocessing import Observations, ObservationScheme, TransitionCounts, matrix_counts
from skctm.scale import RatingScale, ScaleLike


class StaticModel(CountedModel):
    """A model that fits from counts pooled over time."""

    scale: ScaleLike
    sampling: str | ObservationScheme
    end: Any

    def fit_matrix(self, P: Any, *, horizon: Any = 1.0, n_obs: Any = None) -> Self:
        """Fit a published table, or the tables for several horizons at once.

        Parameters
        ----------
        P : DataFrame, array-like or list of them
            Probabilities, percentages or counts, from × to. Only ratings need a row. A column NR
            is shared out pro rata, unless the scale names it as an exit.
        horizon : float or list, default=1.0
            The years that each table covers.
        n_obs : int, array-like or Series, optional
            The issuers in each row, withdrawn ones included; for several tables, the same for all
            or a list with the rows of each. Without it, rows of probabilities weigh the same.

        Returns
        -------
        self
        """
        self._check_parameters()
        scale = self.count_options()["scale"]
        several = isinstance(P, list | tuple) and len(P) > 0 and np.ndim(P[0]) == 2
        if not several and np.ndim(horizon) == 0:
            return self.fit_counts(TransitionCounts(matrix_counts(P, scale, horizon, n_obs)))
        if not several or np.shape(horizon) != (len(P),):
            raise ValueError(
                "Give a list of tables as P, and as horizon a list of the years of each."
            )
        for_each = isinstance(n_obs, list | tuple) and all(map(pd.api.types.is_list_like, n_obs))
        if for_each and len(n_obs) != len(P):
            raise ValueError(
                f"n_obs has {len(n_obs)} lists for {len(P)} tables. Give one for each."
            )
        parts = []
        for i, (table, years) in enumerate(zip(P, horizon, strict=True)):
            try:
                parts.append(matrix_counts(table, scale, years, n_obs[i] if for_each else n_obs))
            except ValueError as error:
                raise ValueError(f"The table for horizon {years}: {error}") from None
            scale = parts[0].scale
        return self.fit_counts(TransitionCounts(reduce(Observations.plus, parts)))

    @property
    def _exits_in_curves(self) -> tuple[Label, ...]:
        """A caller who named no exits may look up any of the labels that were given."""
        if not self.scale_.exits or isinstance(self.scale, RatingScale):
            return ()
        from_table = hasattr(self, "counts_") and self._observations.is_matrix
        return self.scale_.exits if from_table or not isinstance(self.scale, str) else ()
