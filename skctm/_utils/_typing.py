"""Type aliases shared by the whole package."""

import datetime
from collections.abc import Callable, Hashable, Mapping, Sequence
from os import PathLike
from typing import IO, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
IntArray: TypeAlias = NDArray[np.signedinteger[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
ArrowArray: TypeAlias = pa.Array | pa.ChunkedArray
Label: TypeAlias = Hashable
Matrix: TypeAlias = pd.DataFrame | FloatArray


class HasColumns(Protocol):
    """A table in Polars, PyArrow, DuckDB or Spark."""

    @property
    def columns(self) -> Any:
        """Its columns, or their names."""


# What users give.
TableLike: TypeAlias = pd.DataFrame | HasColumns
MatrixLike: TypeAlias = pd.DataFrame | ArrayLike
Numbers: TypeAlias = pd.Series | pd.Index | ArrayLike
ByLabel: TypeAlias = Mapping[Any, float] | Numbers  # by rating or date, in order, or one for all
DateLike: TypeAlias = str | float | datetime.date | np.datetime64 | pd.Period  # a number is years
Columns: TypeAlias = str | Sequence[str] | Callable[[pd.DataFrame], Sequence[str]]
ScenarioLike: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any]
FileLike: TypeAlias = str | PathLike[str] | IO[bytes] | IO[str]
Model: TypeAlias = BaseEstimator  # one of ours or the user's, alone or in a pipeline or a search
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
