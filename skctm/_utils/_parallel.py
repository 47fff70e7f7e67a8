"""Running many refits: in parallel, with progress, and without one failure losing the rest."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sklearn.utils.parallel import Parallel, delayed

from skctm._utils._progress import with_bar
from skctm._utils._threads import one_thread
from skctm._utils._warnings import Caught, collect_warnings


class Attempt(NamedTuple):
    """A job's result, or the error that stopped it, and the warnings that it gave."""

    result: Any
    error: str | None
    warnings: list[Caught]


def attempt_all(
    job: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    total: int,
    n_jobs: int | None,
    title: str,
) -> list[Attempt]:
    """Run `job` on each tuple of arguments in `tasks`, and return an `Attempt` for each, in order.

    Errors and warnings are recorded, not raised. A long run shows a progress bar on a terminal,
    with the heading `title` and the number of tasks `total`.
    """
    run = Parallel(n_jobs=n_jobs, return_as="generator")
    attempts = run(delayed(_attempt)(job, task) for task in tasks)
    return list(with_bar(attempts, title, total))


def _attempt(job: Callable[..., Any], task: tuple[Any, ...]) -> Attempt:
    result = None
    error = None
    with collect_warnings() as caught, one_thread():
        try:
            result = job(*task)
        except Exception as failure:  # the caller reports it
            error = f"{type(failure).__name__}: {failure}"
    return Attempt(result, error, caught)
