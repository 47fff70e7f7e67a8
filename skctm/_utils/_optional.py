"""Importing what only an extra installs."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError:
        package, _, _ = module.partition(".")
        raise ImportError(
            f'This needs {package}, which the "{extra}" extra installs: '
            f'pip install "skctm[{extra}]", or pip install ".[{extra}]" in a checkout.'
        ) from None
