"""Giving a warning."""

import inspect
import warnings
from pathlib import Path

from skctm.exceptions import DataWarning


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause lies."""
    package = str(Path(__file__).parents[1] / "_")[:-1]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
