"""Type aliases shared by the whole package."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
IntArray: TypeAlias = NDArray[np.signedinteger[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Label: TypeAlias = Hashable
Matrix: TypeAlias = pd.DataFrame | FloatArray
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
