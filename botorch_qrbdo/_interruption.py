"""Signals between a driver and its runs, which may be in other threads, processes or machines."""

import os
import signal
import threading
from contextvars import ContextVar
from typing import Any

# The file whose existence stops the run in this thread. A file reaches every worker that shares its folder.
stop_file: ContextVar[str | None] = ContextVar("stop_file", default=None)
_SET_UP = "botorch_qrbdo_set_up"


def stop_is_wanted() -> bool:
    """Whether the driver of the run in this thread wants it stopped."""
    return (path := stop_file.get()) is not None and os.path.exists(path)


def outlive_one_interrupt() -> None:
    """In a pool's worker, ignore the next Ctrl-C: a terminal sends it to all, and the driver waits for their runs."""

    def once(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    ):
        signal.signal(signal.SIGINT, once)


def mark_as_set_up(error: Exception) -> None:
    """Mark `error` as a fault of the set-up, which says nothing of a run's inputs."""
    setattr(error, _SET_UP, True)


def is_of_set_up(error: BaseException) -> bool:
    """Whether `error` has that mark."""
    return getattr(error, _SET_UP, False)
