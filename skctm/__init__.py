"""Credit rating transition matrices, generators and default curves, scikit-learn style."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from skctm.io import read_matrix, read_panel
    from skctm.models import (
        CalibratedEstimator,
        CohortEstimator,
        CovariateTDST,
        Forecast,
        GeneratorEstimator,
        OneFactorEstimator,
        RegimeTDST,
        TDSTEstimator,
        TimeVaryingTDST,
        TransitionRegression,
    )
    from skctm.scale import RatingScale

__version__ = "0.3.0"

__all__ = [
    "CalibratedEstimator",
    "CohortEstimator",
    "CovariateTDST",
    "Forecast",
    "GeneratorEstimator",
    "OneFactorEstimator",
    "RatingScale",
    "RegimeTDST",
    "TDSTEstimator",
    "TimeVaryingTDST",
    "TransitionRegression",
    "read_matrix",
    "read_panel",
]
_HOMES = {"RatingScale": "scale", "read_matrix": "io", "read_panel": "io"}


# Names are loaded when first used, so that `skctm --help` need not wait for scikit-learn.
def __getattr__(name: str) -> Any:
    if name in __all__:
        globals()[name] = getattr(import_module(f"skctm.{_HOMES.get(name, 'models')}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"skctm.{name}"):
        return import_module(f"skctm.{name}")
    raise AttributeError(f"module 'skctm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
