"""Which columns a regression reads, and how a user's transformer turns them into features."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import clone

from skctm._utils import Label, Model, listing
from skctm.preprocessing import RESERVED, as_values, select_covariates

# make_transitions adds these. A transformer gets them only if `covariates` names them.
_ADDED_COLUMNS = ("last_move", "years_in_rating")
_PROBED_ROWS = 200  # so many show whether a transformer reads a column
_MOST_LISTED = 20  # more names would swamp a message


def named_in(covariates: Any) -> list[Label]:
    """List the names in `covariates`, which is None, a name, a list or a dict of them."""
    if covariates is None:
        return []
    if isinstance(covariates, Mapping):
        return list(
            dict.fromkeys(name for names in covariates.values() for name in named_in(names))
        )
    return list(covariates) if pd.api.types.is_list_like(covariates) else [covariates]


def columns_to_count(covariates: Any, series: list[Label], has_transformer: bool) -> Any:
    """Return the names of the rows' columns that a fit needs, or a function that selects them."""
    if callable(covariates):
        return partial(_selected, covariates, series)
    names = [name for name in named_in(covariates) if name not in series]
    return partial(_offered, names, series) if has_transformer else names


def _selected(selector: Any, series: list[Label], frame: pd.DataFrame) -> list[Label]:
    return [name for name in selector(frame) if name not in series]


def _offered(names: list[Label], series: list[Label], frame: pd.DataFrame) -> list[Label]:
    """The columns for a transformer: those named or, if it must make some of them, all."""
    if names and all(name in frame.columns for name in names):
        return names
    left_out = {*RESERVED, *series, *_ADDED_COLUMNS}.difference(names)
    is_time = {name: dtype.kind in "mM" for name, dtype in frame.dtypes.items()}
    return [name for name in frame.columns if name not in left_out and not is_time[name]]


@dataclass(frozen=True)
class Features:
    """The way from a table of loans and their macro series to features."""

    is_numeric: dict[Label, bool]
    """For each of the loans' columns that is read, whether it holds numbers or text."""
    transformer: Model | None = None
    outputs: dict[Label, bool] | None = None
    """The same for each of the transformer's outputs that is a feature."""
    unread_series: tuple[Label, ...] = ()
    """The macro series that the transformer passes over."""

    @classmethod
    def fit(
        cls, inputs: pd.DataFrame, series: list[Label], covariates: Any, transformer: Model | None
    ) -> tuple["Features", pd.DataFrame]:
        """Fit any transformer on the `inputs`. Return the result, and the rows' features.

        If `covariates` names something that is no input, it chooses among the outputs.
        """
        kinds = _kinds_of(inputs.drop(columns=series))
        if transformer is None:
            return cls(kinds), inputs

        fitted = clone(transformer)
        try:
            made = _as_table(fitted.fit_transform(inputs), fitted, inputs.index)
        except (KeyError, AttributeError, ValueError) as error:
            raise ValueError(
                f"The transformer failed ({type(error).__name__}: {error}). It was given "
                f"{listing(map(repr, inputs.columns), _MOST_LISTED)}. If it reads another column, "
                "add that to covariates. It gets no id, rating or date: make a number of it first."
            ) from error
        names = [] if callable(covariates) else named_in(covariates)
        if not set(names) <= set(inputs.columns):
            require_among(names, made.columns, "covariates")
            made = made[[name for name in made if name in names or name in series]]
        features = pd.DataFrame({name: as_values(column, made) for name, column in made.items()})
        return cls(kinds, fitted, _kinds_of(features))._narrowed(inputs), features

    @property
    def columns(self) -> list[Label]:
        """The names of the loans' columns that are read."""
        return list(self.is_numeric)

    def read(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that are read from a table of loans, as floats and text."""
        return _converted(select_covariates(table, self.columns), self.is_numeric, table)

    def of(self, inputs: pd.DataFrame) -> pd.DataFrame:
        """Return the features of some `inputs`: what `read` gives, and then the macro series."""
        if self.transformer is None or self.outputs is None:
            return inputs
        made = _as_table(self.transformer.transform(inputs), self.transformer, inputs.index)
        return _converted(made, self.outputs, made)

    def _narrowed(self, inputs: pd.DataFrame) -> "Features":
        """Stop reading the columns without which the transformer gives the same features.

        A portfolio then need not have every column of the tape.
        """
        sample = inputs.iloc[:: len(inputs) // _PROBED_ROWS + 1]
        expected = self.of(sample.copy())
        for name in self.columns:
            if self._gives(expected, sample.drop(columns=name)):
                sample = sample.drop(columns=name)
        kinds = {name: kind for name, kind in self.is_numeric.items() if name in sample.columns}
        series = [name for name in sample.columns if name not in kinds]
        unread = [name for name in series if self._gives(expected, sample.drop(columns=name))]
        return Features(kinds, self.transformer, self.outputs, tuple(unread))

    def _gives(self, expected: pd.DataFrame, inputs: pd.DataFrame) -> bool:
        try:
            return bool(self.of(inputs).equals(expected))
        except Exception:  # however the transformer says that it needs a column
            return False


def require_among(names: Collection[Label], present: Collection[Label], argument: str) -> None:
    """Refuse an `argument` that names something that is not `present`."""
    for name in names:
        if name not in present:
            choices = listing(map(repr, present), _MOST_LISTED) or "none"
            raise ValueError(
                f"{argument} names {name!r}, but the model has only {choices}. Check the spelling, "
                "and that covariates, exog or the transformer supplies it."
            )


def _kinds_of(values: pd.DataFrame) -> dict[Label, bool]:
    return {name: bool(dtype.kind == "f") for name, dtype in values.dtypes.items()}


def _converted(
    table: pd.DataFrame, is_numeric: dict[Label, bool], rows: pd.DataFrame
) -> pd.DataFrame:
    """Return some columns of `table` as floats and text. An error cites one of the `rows`."""
    columns = {name: as_values(table[name], rows, numeric=is_numeric[name]) for name in is_numeric}
    return pd.DataFrame(columns, index=table.index, copy=False)


def _as_table(made: Any, transformer: Model, index: pd.Index) -> pd.DataFrame:
    """Return a transformer's output as a table with named columns."""
    if made.shape[0] != len(index):
        raise ValueError("The transformer changed the number of rows. It must keep them all.")
    if isinstance(made, pd.DataFrame | pd.Series):
        return pd.DataFrame(made).set_axis(index)
    table = pd.DataFrame(made.toarray() if issparse(made) else np.asarray(made), index)
    try:
        names = transformer.get_feature_names_out()
    except AttributeError:
        names = [f"x{position}" for position in table.columns]
    return table.set_axis(names, axis=1).infer_objects()
