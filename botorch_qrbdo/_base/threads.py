"""Where numerical libraries have to use one thread."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_restore = ExitStack()
_users = 0
_IMPORTED_IN = os.getpid()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run NumPy and SciPy on one thread, then restore their settings.

    Their matrices here are small, and their idle threads would spin against torch's. The setting is
    process-wide, so overlapping scopes share one limit, which the last to leave lifts.
    """
    global _users
    with _lock:
        if _users == 0:
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()


def serial_if_forked() -> None:
    """In a forked worker, keep torch and GNU OpenMP on one thread from now on.

    A fork copies OpenMP's record of its threads, but not the threads, so a parallel loop would wait for them for ever.
    Nothing tells whether the parent had started any.
    """
    # A pool may have forked its workers before this module was imported.
    in_forked_pool = multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) == "fork"
    if in_forked_pool or os.getpid() != _IMPORTED_IN:
        _make_serial(os.getpid())


@cache
def _make_serial(process: int) -> None:
    """Limit torch and GNU OpenMP to one thread, once in each `process`: finding the libraries takes milliseconds."""
    torch.set_num_threads(1)
    ThreadpoolController().select(prefix="libgomp").limit(limits=1)
