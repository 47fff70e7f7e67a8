"""A scikit-learn transformer that brings any table of ratings to the standard form."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skctm._choices import TIES
from skctm._utils import IntArray, TableLike, TakesTables, check_choice, warn
from skctm.preprocessing._histories import in_sequence, is_pairs, standing_rows
from skctm.preprocessing._table import (
    as_frame,
    as_polars,
    as_ratings,
    carry_scale,
    column_names,
    rating_codes,
    rating_columns,
    without_step_names,
)
from skctm.scale import ScaleLike, states_of


class RatingEncoder(TakesTables, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[misc,call-arg]
    """Rename a table's columns to `id`, `date` and `rating`, and put its ratings on a scale.

    Every row is kept, in order, so weights and groups still line up. Rows that give one issuer
    different ratings on one date all take the rating that wins.

    Parameters
    ----------
    id, date, rating : str, default="id", "date", "rating"
        The names of the columns. Only the rating is needed to predict.
    scale : str, list or RatingScale, default="auto"
        The rating scale, which the output carries to the estimators later in a pipeline.
    ties : {"worst", "best", "last", "raise", "sequence"}, default="worst"
        Which of several ratings on one date wins. Default is worse than withdrawal, and withdrawal
        worse than any rating. "last" goes by the time of day, then by row order. "sequence" keeps
        a default and a rating of one date, as after a distressed exchange, by dating the rating a
        day later; in other ties the worst wins.

    Attributes
    ----------
    scale_ : RatingScale
        The scale in use.

    Examples
    --------
    >>> table = pd.DataFrame({"name": "x", "year": [2020, 2021], "grade": ["Baa1", "ba2 "]})
    >>> encoder = RatingEncoder(id="name", date="year", rating="grade", scale="letter")
    >>> encoder.fit_transform(table)
      id  date rating
    0  x  2020    Baa
    1  x  2021     Ba
    """

    def __init__(
        self,
        *,
        id: str = "id",
        date: str = "date",
        rating: str = "rating",
        scale: ScaleLike = "auto",
        ties: str = "worst",
    ) -> None:
        self.id = id
        self.date = date
        self.rating = rating
        self.scale = scale
        self.ties = ties

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Settle the scale from the symbols in `X`. `y` is ignored."""
        check_choice("ties", self.ties, TIES)
        # A column that was named must exist; the usual names may be absent from a portfolio.
        named = [given for given, usual in self._renames().items() if given != usual]
        table = as_frame(X, named)
        frame = self._renamed(table)
        _, self.scale_ = rating_codes(frame, rating_columns(frame), self.scale)
        self.feature_names_in_ = np.asarray(table.columns, dtype=object)
        self.n_features_in_ = len(table.columns)
        return self

    def transform(self, X: TableLike) -> Any:
        """Return a copy of `X` with standard names, and ratings as an ordered categorical."""
        check_is_fitted(self)
        frame = self._renamed(X)
        names = rating_columns(frame)
        codes, _ = rating_codes(frame, names, self.scale_)
        is_panel = not is_pairs(frame) and {"id", "date"} <= set(frame.columns)
        if is_panel:
            frame, codes[0] = self._with_ties_settled(frame, codes[0])
        ratings = {
            name: as_ratings(column_codes, self.scale_)
            for name, column_codes in zip(names, codes, strict=True)
        }
        frame = frame.assign(**ratings)
        if self._output_format() == "polars":
            return as_polars(frame, self.scale_)
        return carry_scale(frame, self.scale_)

    # scikit-learn's own wrapper would name the columns by position, and drop their types.
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns: "polars", or pandas for "pandas" and "default"."""
        check_choice("transform", transform, (None, "default", "pandas", "polars"))
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}
        return self

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Any:
        """Give the column names that `transform` returns."""
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        renamed = [self._renames().get(name, name) for name in names]
        return np.array(renamed, dtype=object)

    def get_state(self) -> dict[str, Any]:
        """Give what `save_model` stores of the fit."""
        return {"scale": self.scale_, "columns": self.feature_names_in_}

    def set_state(self, state: dict[str, Any]) -> Self:
        """Restore the fit from what `get_state` gave."""
        self.scale_ = state["scale"]
        self.feature_names_in_ = state["columns"]
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _with_ties_settled(
        self, frame: pd.DataFrame, codes: IntArray
    ) -> tuple[pd.DataFrame, IntArray]:
        """Settle different ratings for one issuer on one date, with a warning if there are any.

        Return the panel, in which ties="sequence" may have moved some dates, and for each row the
        code of the rating that wins on its date.
        """
        states = states_of(self.scale_)
        if self.ties == "sequence":
            frame = in_sequence(frame, codes, states)
        settled = standing_rows(frame, codes, states, self.ties)
        if settled is None:
            return frame, codes
        standing, conflicts = settled
        warn(str(conflicts))
        return frame, codes[standing]

    def _output_format(self) -> str:
        """What `set_output` chose, or else scikit-learn's global setting."""
        settings = getattr(self, "_sklearn_output_config", {})
        return str(settings.get("transform") or get_config()["transform_output"])

    def _renames(self) -> dict[str, str]:
        """Map the user's names for the three columns to "id", "date" and "rating"."""
        renames = {self.id: "id", self.date: "date", self.rating: "rating"}
        if len(renames) < 3:
            raise ValueError("id, date and rating must name three different columns.")
        return renames

    def _renamed(self, X: TableLike) -> pd.DataFrame:
        """The table in pandas, with the standard names."""
        if self.rating not in column_names(X):
            X = without_step_names(X)
        frame = as_frame(X, [self.rating])
        renames = self._renames()
        for given, usual in renames.items():
            name_is_taken = usual in frame.columns and usual not in renames
            if given in frame.columns and name_is_taken:
                raise ValueError(
                    f"The column {given!r} would become {usual!r}, which X has already. "
                    f"Drop or rename {usual!r}."
                )
        return frame.rename(columns=renames)
