"""What differs among executors: how they start a run, lose a worker or cancel, and what can be done then."""

import copy
import pickle
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from typing import Any, TypeVar

from botorch_qrbdo._base.threads import serial_if_forked

_POOL_SETTINGS = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")
_STARTS = "botorch_qrbdo_starts"  # the key of our entry in a Dask task's metadata
_DEATHS_TO_BLAME = 2  # workers that must die under a run before it is blamed: one death may have another cause
_SCHEDULER_PATIENCE = 30.0  # seconds for Dask's scheduler to answer, which is Dask's own default for a connection
T = TypeVar("T")


class WorkerDied(Exception):
    """A Dask worker died under this run, and the run declined Dask's offer to start again."""


class WorkerDiedAgain(WorkerDied):
    """Dask workers kept dying under this run, although it had each to itself."""


class Submission(Future[T]):
    """The future of `function(*arguments)` on any executor. A cancellation is its exception, like any other.

    An executor's own future will not do: `wait` never sees one that `shutdown(cancel_futures=True)` has cancelled.
    """

    def __init__(self, executor: Executor, function: Callable[..., T], *arguments: Any) -> None:
        super().__init__()
        try:
            given = executor.submit(partial(_in_worker, function, _is_dask(executor)), *arguments)
        except BrokenExecutor as error:
            given = Future()
            given.set_exception(error)
        # Dask's futures can be cancelled while they run, which would lose their outputs. Nor may one be held: while it
        # lives, Dask runs a finished task again whenever the worker that has its result dies.
        self._cancellable = given if isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor) else None
        given.add_done_callback(self._end)

    def _end(self, given: Future[T]) -> None:
        error = CancelledError() if given.cancelled() else given.exception()
        if error is None:
            self.set_result(given.result())
        else:
            self.set_exception(error)

    def withdraw(self) -> bool:
        """Cancel the call, if it is sure not to have started. Returns whether it was cancelled."""
        return self._cancellable is not None and self._cancellable.cancel()


def _in_worker(function: Callable[..., T], on_dask: bool, *arguments: Any) -> T:
    serial_if_forked()
    if on_dask:
        _decline_dasks_repeats()
    return function(*arguments)


def _decline_dasks_repeats() -> None:
    """Raise if workers have died under this Dask task. Dask would start it `allowed-failures` more times, unseen.

    A task that has its worker to itself gets its second try here, so the other workers need not wait for it.
    """
    try:
        from distributed import get_worker
        from distributed.utils import sync

        worker = get_worker()
        alone = worker.state.nthreads == 1
        # This is `Client.run_on_scheduler` over the worker's connection. `get_client` hangs in a forked worker.
        call = {"function": pickle.dumps(_count_deaths), "args": pickle.dumps([worker.get_current_task()])}
        ask = worker.scheduler.run_function
        deaths = sync(worker.loop, ask, callback_timeout=_SCHEDULER_PATIENCE, **call)["result"]
    except Exception:  # The run matters more. If Dask then repeats it, `advice_on_repeats` tells the user.
        return
    if alone and deaths >= _DEATHS_TO_BLAME:
        raise WorkerDiedAgain(f"{deaths} Dask workers died under this run")
    if deaths and not alone:
        raise WorkerDied("a Dask worker died under this run")


def _count_deaths(key: Any, dask_scheduler: Any) -> int:
    """On Dask's scheduler, note that the task `key` starts. Returns how many workers have died under it before.

    Dask's own count, `suspicious`, leaves out a worker that retired, but includes one on which the task only waited.
    """
    task = dask_scheduler.tasks[key]
    task.metadata = task.metadata or {}
    counts_at_starts = task.metadata.setdefault(_STARTS, [])
    counts_at_starts.append(task.suspicious)
    return len(set(counts_at_starts)) - 1


def advice_on_repeats(error: BaseException) -> str:
    """A sentence to append, if `error` shows that Dask itself has tried a lost run several times; else nothing."""
    repeats = getattr(error, "allowed_failures", 0)
    if not repeats:
        return ""
    return (
        f" Dask gave it to {repeats + 1} workers at each try, which n_calls does not count. To stop that, set "
        "distributed.scheduler.allowed-failures to 0 in Dask's configuration before the cluster starts."
    )


def check_executor(executor: Executor | None) -> None:
    """Refuse an executor of the wrong kind."""
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), got {executor!r}"
        )


def _is_dask(executor: Executor | None) -> bool:
    return type(executor).__name__ == "ClientExecutor"


def lost_its_worker(error: BaseException | None) -> bool:
    """Whether a run that gave `error` went down with a worker, by its own doing or another run's."""
    return isinstance(error, BrokenExecutor | WorkerDied) or type(error).__name__ == "KilledWorker"


def most_at_once(executor: Executor) -> int | None:
    """The number of runs that a pool does at a time, if known. Any further runs wait in its queue."""
    return vars(executor).get("_max_workers")


def may_use_threads(executor: Executor | None) -> bool:
    """Whether several runs may be under way in one process, as in a pool of threads or on a worker of Dask."""
    if isinstance(executor, ThreadPoolExecutor):
        return most_at_once(executor) != 1
    return _is_dask(executor)


def renewed(pool: Executor, cargo: Any) -> ProcessPoolExecutor | None:
    """A pool like the broken `pool`, unless it is of another kind, or breaks just by starting or receiving `cargo`."""
    if not isinstance(pool, ProcessPoolExecutor):
        return None
    # A pool has no public way to tell its settings. The copy keeps what a subclass adds.
    fresh = copy.copy(pool)
    settings = {name: vars(pool)[f"_{name}"] for name in _POOL_SETTINGS}
    settings["initializer"] = partial(_initialize, settings["initializer"])
    ProcessPoolExecutor.__init__(fresh, **settings)
    works = False
    try:
        works = fresh.submit(bool, cargo).exception() is None
    finally:
        if not works:
            fresh.shutdown(wait=False)
    return fresh if works else None


def _initialize(initializer: Callable[..., Any] | None, *arguments: Any) -> None:
    """Start a worker of a renewed pool. The study's fits have used threads by now, and `initializer` may use torch."""
    serial_if_forked()
    if initializer is not None:
        initializer(*arguments)
