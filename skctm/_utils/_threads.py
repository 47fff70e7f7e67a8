"""Limiting BLAS to one thread, and working on long columns in a few threads.

On small matrices, further BLAS threads would only wait.
"""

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
    """Give a context whose value `start` runs jobs on a table of `n_rows` rows in other threads.

    `start(job)` returns a function that waits for the job and returns its result. Arrow and numpy
    let several threads work at once. With a short table or only one thread, a job runs in the
    calling thread when it is waited for.
    """
    if n_rows < _WORTH_THREADS or thread_count() == 1:
        yield lambda job: job
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        yield lambda job: pool.submit(job).result


def side_by_side(jobs: Sequence[Callable[[], _Result]], n_rows: int) -> list[_Result]:
    """Run `jobs`, in threads if their table's `n_rows` are many; return their results in order."""
    with in_background(n_rows) as start:
        waits = [start(job) for job in jobs]
        return [wait() for wait in waits]


def thread_count() -> int:
    """How many threads to work on long arrays with. OMP_NUM_THREADS sets a limit."""
    return min(int(pa.cpu_count()), _MOST_THREADS)


def read_ahead(parts: Iterator[_Result]) -> Generator[_Result, None, None]:
    """Yield `parts`, making the next in another thread while the current one is in use.

    No part may be None, which marks the end.
    """
    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(next, parts, None)
        while (part := following.result()) is not None:
            following = pool.submit(next, parts, None)
            yield part
