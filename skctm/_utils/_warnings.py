"""Giving a warning."""

import contextlib
import inspect
import warnings
from pathlib import Path

from skctm.exceptions import DataWarning


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause lies."""
    # contextlib stands between us and the caller when a context warns on its way out.
    ours = str(Path(__file__).parents[1] / "_")[:-1], contextlib.__file__
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
