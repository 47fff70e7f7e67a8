"""Threads: one for BLAS, since on small matrices more only wait; and a few for long columns."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import pyarrow as pa
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
_Job: TypeAlias = Callable[[], Any]
_WORTH_THREADS = 100_000  # rows. With fewer, starting threads costs what it saves
_MOST_THREADS = 4  # each holds its own copies in memory


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # finding the libraries is the slow part


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread."""
    return cast(AbstractContextManager[Any], _controller().limit(limits=1))


@contextmanager
def in_background(n_rows: int) -> Iterator[Callable[[_Job], _Job]]:
    """Gives a function that starts a job on a table's column, and returns one that waits for it.

    Arrow and numpy let several threads work at once. A short table's jobs run when waited for.
    """
    if n_rows < _WORTH_THREADS or thread_count() == 1:
        yield lambda job: job
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        yield lambda job: pool.submit(job).result


def side_by_side(jobs: Sequence[Callable[[], _Result]], n_rows: int) -> list[_Result]:
    """The results of jobs on the columns of a table."""
    with in_background(n_rows) as start:
        waits = [start(job) for job in jobs]
        return [wait() for wait in waits]


def thread_count() -> int:
    """How many threads to work on long arrays with. OMP_NUM_THREADS sets a limit."""
    return min(int(pa.cpu_count()), _MOST_THREADS)


def read_ahead(parts: Iterator[_Result]) -> Generator[_Result, None, None]:
    """The same parts, with the next made in another thread while this one is in use."""
    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(next, parts, None)
        while (part := following.result()) is not None:
            following = pool.submit(next, parts, None)
            yield part
