"""Keeping BLAS to one thread, since on matrices this small more threads only wait on each other."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # finding the libraries is the slow part


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread."""
    return cast(AbstractContextManager[Any], _controller().limit(limits=1))
