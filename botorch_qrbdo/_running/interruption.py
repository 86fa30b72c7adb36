"""Signals between a driver and its runs, which may be in other threads, processes or machines."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

# The file whose existence stops the run in this thread. A file reaches every worker that shares its folder.
stop_file: ContextVar[str | None] = ContextVar("stop_file", default=None)
# The study that asked for the run in this thread: its file, or "" if it has none.
asked_by: ContextVar[str | None] = ContextVar("asked_by", default=None)
# Whether the run in this thread is one of the coarse model.
as_coarse: ContextVar[bool] = ContextVar("as_coarse", default=False)
# How often a run that was ended from outside starts again. If that keeps happening, the user has to know.
MOST_RESTARTS = 3
_SET_UP = "botorch_qrbdo_set_up"
_LOOK_EVERY = 0.25  # seconds between checks for the driver, so a worker ends about as soon as a stopped program does


def stop_is_wanted() -> bool:
    """Whether the driver of the run in this thread wants it stopped."""
    path = stop_file.get()
    return path is not None and os.path.exists(path)


def outlive_one_interrupt() -> None:
    """In a pool's worker, ignore the next Ctrl-C.

    A terminal sends Ctrl-C to all the processes, and the driver then waits for the workers' runs.
    """

    def once(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    ):
        signal.signal(signal.SIGINT, once)


@cache
def end_with(driver: int | None) -> None:
    """Make a worker that the process `driver` started exit once the driver is gone. A pool's worker would run on."""
    parent = multiprocessing.parent_process()
    if driver is None or parent is None or parent.pid != driver:
        return

    def watch() -> None:
        # Forked workers hold each other's pipes to the parent open, so the pipe alone would not show its end.
        first = os.getppid()
        with suppress(ProcessLookupError, PermissionError):  # The driver's id is free, or has gone to another user.
            # A worker of loky has no such pipe, except on Windows.
            while (parent.sentinel is None or parent.is_alive()) and os.getppid() == first:
                if os.name == "posix":
                    os.kill(driver, 0)
                time.sleep(_LOOK_EVERY)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def mark_as_set_up(error: Exception) -> None:
    """Mark `error` as a fault of the set-up, which says nothing of a run's inputs."""
    setattr(error, _SET_UP, True)


def is_of_set_up(error: BaseException) -> bool:
    """Whether `mark_as_set_up` has marked `error` as a fault of the set-up."""
    return getattr(error, _SET_UP, False)
