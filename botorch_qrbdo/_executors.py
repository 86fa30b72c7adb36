"""What differs among executors: how they lose a worker, and what can be done then."""

import copy
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

_POOL_SETTINGS = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")


def check_executor(executor: Executor | None) -> None:
    """Refuse an executor of the wrong kind."""
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), got {executor!r}"
        )


def lost_its_worker(error: BaseException | None) -> bool:
    """Whether a run that gave `error` went down with a worker, by its own doing or another run's."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def most_at_once(executor: Executor) -> int | None:
    """How many runs a pool does at a time. Those that it was given later have not started."""
    return vars(executor).get("_max_workers")


def may_use_threads(executor: Executor | None) -> bool:
    """Whether several runs may be under way in one process, as in a pool of threads or on a worker of Dask."""
    if isinstance(executor, ThreadPoolExecutor):
        return most_at_once(executor) != 1
    return type(executor).__name__ == "ClientExecutor"


def renewed(pool: Executor, cargo: Any) -> ProcessPoolExecutor | None:
    """A pool like the broken `pool`, unless it is of another kind, or breaks just by starting or receiving `cargo`."""
    if not isinstance(pool, ProcessPoolExecutor):
        return None
    # A pool has no public way to tell its settings. The copy keeps what a subclass adds.
    fresh = copy.copy(pool)
    ProcessPoolExecutor.__init__(fresh, **{name: vars(pool)[f"_{name}"] for name in _POOL_SETTINGS})
    works = False
    try:
        works = fresh.submit(bool, cargo).exception() is None
    finally:
        if not works:
            fresh.shutdown(wait=False)
    return fresh if works else None
