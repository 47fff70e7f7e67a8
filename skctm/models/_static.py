"""Models whose rates are the same at all times and for all issuers."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from skctm._utils import ByLabel, DateLike, Label, MatrixLike, Numbers
from skctm.models._counted import CountedModel
from skctm.preprocessing import Observations, ObservationScheme, TransitionCounts, matrix_counts
from skctm.scale import RatingScale, ScaleLike

_ONE_HORIZON_EACH = "Give a list of tables as P, and as horizon a list of the years of each."


class StaticModel(CountedModel):
    """A model that fits from counts pooled over time."""

    scale: ScaleLike
    sampling: str | ObservationScheme
    end: DateLike | None

    def fit_matrix(
        self,
        P: MatrixLike | Sequence[MatrixLike],
        *,
        horizon: Numbers = 1.0,
        n_obs: ByLabel | Sequence[ByLabel] | None = None,
    ) -> Self:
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
        return self.fit_counts(counts_of_matrices(P, self.count_options()["scale"], horizon, n_obs))

    @property
    def _exits_in_curves(self) -> tuple[Label, ...]:
        """The exits that get a row of zeros in a default curve.

        With a plain list of states or a published table, the caller never declared which labels are
        exits, and so may look up any of them.
        """
        if not self.scale_.exits or isinstance(self.scale, RatingScale):
            return ()
        is_from_table = hasattr(self, "counts_") and self._observations.is_matrix
        is_from_list = not isinstance(self.scale, str)
        if is_from_table or is_from_list:
            return self.scale_.exits
        return ()


def counts_of_matrices(
    P: MatrixLike | Sequence[MatrixLike],
    scale: ScaleLike,
    horizon: Numbers,
    n_obs: ByLabel | Sequence[ByLabel] | None,
) -> TransitionCounts:
    """Turn the arguments of `fit_matrix` into counts."""
    if isinstance(P, list | tuple) and len(P) > 0 and np.ndim(P[0]) == 2:
        return TransitionCounts(_counts_of_tables(P, scale, horizon, n_obs))
    if np.ndim(horizon) > 0:
        raise ValueError(_ONE_HORIZON_EACH)
    years = cast(float, horizon)
    return TransitionCounts(matrix_counts(P, scale, years, cast("ByLabel | None", n_obs)))


def _counts_of_tables(
    tables: Sequence[MatrixLike], scale: ScaleLike, horizons: Any, n_obs: Any
) -> Observations:
    """Merge the counts of one table for each horizon, reading all on the first table's scale."""
    if np.shape(horizons) != (len(tables),):
        raise ValueError(_ONE_HORIZON_EACH)
    sizes_by_table = [n_obs] * len(tables)
    if isinstance(n_obs, list | tuple) and all(map(pd.api.types.is_list_like, n_obs)):
        if len(n_obs) != len(tables):
            raise ValueError(
                f"n_obs has {len(n_obs)} lists for {len(tables)} tables. Give one for each."
            )
        sizes_by_table = list(n_obs)

    counts = []
    for table, years, sizes in zip(tables, horizons, sizes_by_table, strict=True):
        try:
            counts.append(matrix_counts(table, scale, years, sizes))
        except ValueError as error:
            raise ValueError(f"The table for horizon {years}: {error}") from None
        scale = counts[0].scale
    return reduce(Observations.plus, counts)
