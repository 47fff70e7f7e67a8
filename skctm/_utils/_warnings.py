"""Giving a warning, and collecting those of one thread without disturbing another."""

import contextlib
import inspect
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from skctm.exceptions import DataWarning

Categories = type[Warning] | tuple[type[Warning], ...]

# How the paths of our own frames start. contextlib stands between us and the caller when a context
# warns on its way out.
_OWN_PATHS = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__)


class Caught(NamedTuple):
    """A warning that was collected, and not shown."""

    category: type[Warning]
    message: str


class _Collection(NamedTuple):
    """One open `collect_warnings` context: the categories it takes, and the warnings so far."""

    categories: Categories
    caught: list[Caught]


# The collections that are open in this thread, the innermost first.
_COLLECTIONS: ContextVar[tuple[_Collection, ...]] = ContextVar("collections", default=())


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause lies."""
    caught = _collector_of(category)
    if caught is not None:
        caught.append(Caught(category, message))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_PATHS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collect_warnings(categories: Categories = Warning) -> Iterator[list[Caught]]:
    """Keep this thread's warnings of some kinds from being shown, and list them.

    Use it in place of `warnings.catch_warnings`, which swaps state that all threads share. If two
    threads leave that in another order than they entered it, all later warnings are lost.
    """
    collection = _Collection(categories, [])
    token = _COLLECTIONS.set((collection, *_COLLECTIONS.get()))
    try:
        with _LISTENER:
            yield collection.caught
    finally:
        _COLLECTIONS.reset(token)


def _collector_of(category: type[Warning]) -> list[Caught] | None:
    """The list of this thread's innermost collection that takes such warnings, if any does."""
    for collection in _COLLECTIONS.get():
        if issubclass(category, collection.categories):
            return collection.caught
    return None


class _IfCollected(type):
    """Makes `issubclass`, by which filters match, ask whether a category is being collected."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _collector_of(category) is not None


class _CollectedWarning(Warning, metaclass=_IfCollected):
    """In a filter, this matches just the warnings that their own thread is collecting."""


class _Listener:
    """A context that routes other libraries' warnings to the collections of their own thread.

    All threads share one. It installs its hook when the first collection opens, and removes it when
    the last closes.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_open = 0
        self._saved = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._n_open += 1
            if self._n_open == 1:
                self._saved.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", _CollectedWarning)
                warnings.showwarning = _diverted(warnings.showwarning)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_open -= 1
            if not self._n_open:
                self._saved.close()


def _diverted(show: Callable[..., None]) -> Callable[..., None]:
    """Wrap `show`, a `showwarning`, so that warnings being collected are listed and not shown."""

    def collect_or_show(message: Warning | str, category: type[Warning], *place: object) -> None:
        caught = _collector_of(category)
        if caught is None:
            show(message, category, *place)
        else:
            caught.append(Caught(category, str(message)))

    return collect_or_show


_LISTENER = _Listener()
