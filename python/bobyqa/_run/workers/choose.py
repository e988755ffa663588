"""Reads the argument `workers`."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from math import inf
from typing import TYPE_CHECKING, Any

from ..._input.checks import InputError, integer, number, shown, warn
from .pools import ExecutorPool, Pool

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ..._objective.python import PythonObjective
    from .pools import Task

#: More points than this at once gain nothing, and a larger count is surely a slip.
MOST_WORKERS = 4096


@contextmanager
def open_pool(
    workers: Any, task: Task, releases_gil: bool, timeout: Any = None, objective: PythonObjective | None = None
) -> Iterator[Pool]:
    """An executor or client of the user's stays open; one made here is shut down. `objective` is given if the task
    is its `evaluate`."""
    seconds = _seconds(timeout, workers)
    size = None
    if isinstance(workers, tuple) and len(workers) == 2 and not isinstance(workers[0], int):
        workers, size = workers[0], worker_count(workers[1])
    if isinstance(workers, type) and workers is not map:
        raise InputError(f"workers is the class {workers.__name__}; give an instance, such as {workers.__name__}(4)")
    workers = _behind_map(workers)
    if workers is None:
        yield Pool(task)
    elif hasattr(workers, "get_executor") or type(workers).__module__.startswith("distributed."):
        from .dask import DaskPool

        executor, threads = _dask_executor(workers)
        yield DaskPool(task, executor, size or _size(threads, workers), seconds, objective)
    elif hasattr(workers, "submit"):
        told = getattr(workers, "_max_workers", None) or getattr(workers, "num_workers", None)
        yield ExecutorPool(task, workers, size or _size(told, workers), seconds)
    elif callable(workers):
        from .mapped import MapPool

        if seconds is not None:
            raise InputError(
                f"timeout is {seconds}, but a map cannot be stopped; give workers as a count or an Executor"
            )
        yield MapPool(task, workers, size or _size_of_map(workers))
    elif (size := worker_count(workers)) == 1 and seconds is None:
        yield Pool(task)
    elif releases_gil and seconds is None:
        with ThreadPoolExecutor(size, "bobyqa") as pool:
            yield ExecutorPool(task, pool, size)
    else:
        from .processes import ProcessPool

        with closing(ProcessPool(task, size, seconds)) as processes:
            yield processes


def _behind_map(workers: Any) -> Any:
    """An executor or a Dask client serves better than its own `map`, since it can take one point at a time."""
    owner = getattr(workers, "__self__", None)
    if getattr(workers, "__name__", None) == "map" and hasattr(owner, "submit"):
        return owner
    return workers.map if hasattr(workers, "imap") else workers


def _size_of_map(mapper: Any) -> int:
    """A method of a `multiprocessing.Pool` knows its size, though not in public."""
    told = 1 if mapper is map else getattr(getattr(mapper, "__self__", None), "_processes", None)
    return min(told, MOST_WORKERS) if isinstance(told, int) else cpu_count()


def _seconds(timeout: Any, workers: Any) -> float | None:
    if timeout is None or (seconds := number("timeout", timeout)) == inf:
        return None
    if seconds <= 0:
        raise InputError(f"timeout is {seconds}; it must be a positive number of seconds")
    if workers is None:
        raise InputError(f"timeout is {seconds}, but an evaluation in this thread cannot be stopped; give workers=1")
    return min(seconds, 1e6)


def _dask_executor(workers: Any) -> tuple[Any, int | None]:
    """Of a client, or of its executor, which has no public way back to it."""
    client = workers if hasattr(workers, "nthreads") else getattr(workers, "_client", None)
    if client is None and not hasattr(workers, "submit"):
        raise InputError(f"workers is {shown(workers)}; give a Client for the cluster")
    if client is not None and client.status != "running":
        raise InputError(f"workers is a Dask client whose status is {client.status!r}; give a running one")
    executor = workers.get_executor(pure=False) if hasattr(workers, "nthreads") else workers
    return executor, None if client is None else sum(client.nthreads().values())


def _size(told: Any, workers: Any) -> int:
    if isinstance(told, int) and told > 0:
        return min(told, MOST_WORKERS)
    warn(
        f"workers is a {type(workers).__name__} that does not tell its size, so this machine's {cpu_count()} CPUs "
        "are assumed; give workers=(executor, count)"
    )
    return cpu_count()


def cpu_count() -> int:
    import loky

    return loky.cpu_count()  # type: ignore[no-any-return]


def worker_count(workers: Any) -> int:
    with suppress(InputError):
        size = integer("workers", workers)
        if size == -1 or 1 <= size <= MOST_WORKERS:
            return cpu_count() if size == -1 else size
    raise InputError(
        f"workers is {shown(workers)}; give a count from 1 to {MOST_WORKERS}, -1 for every CPU, "
        "a concurrent.futures.Executor, a Dask client or a function like map"
    )
