"""A scope in which numerical libraries use one thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_restore = ExitStack()
_users = 0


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
