"""Telling what a signal did to a run from what its inputs did."""

import inspect
import itertools
import os
import signal
import subprocess
import threading
import traceback
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any

# What terminals and schedulers send to end a job. SIGALRM is not among them: it is how a function times itself out.
ENDING = tuple(
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
)


class Signalled(KeyboardInterrupt):
    """A signal ended a run, and the driver's own handler raised nothing."""


def raised_by_handler(error: BaseException) -> bool:
    """Whether `error` comes from the handler of an ending signal, and only passed through the code under way."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    installed = [_code_of(signal.getsignal(number)) for number in ENDING]
    # A handler may have removed itself, so it is also known by its arguments.
    return any(inner.f_code in installed or _handles(inner, outer) for outer, inner in itertools.pairwise(frames))


def _code_of(handler: Any) -> CodeType | None:
    return getattr(getattr(handler, "func", handler), "__code__", None)


def _handles(frame: FrameType, interrupted: FrameType) -> bool:
    """Whether `frame` was called with an ending signal and the `interrupted` frame."""
    names, rest, _, values = inspect.getargvalues(frame)
    arguments = [values.get(name) for name in names]
    more = values.get(rest or "")
    arguments += more if isinstance(more, tuple) else ()
    return any(b is interrupted and isinstance(a, int) and a in ENDING for a, b in itertools.pairwise(arguments))


class Witness:
    """Counts the deadly signals to this process's group, which also reach the programs that a function starts.

    A `cat` process is kept in the group, and such a signal ends it. So no handler is touched, and any thread can ask
    at any time.
    """

    def __init__(self) -> None:
        self._lock, self._calls, self._count = threading.Lock(), itertools.count(), 0
        # With both ends open here, writing to a dead process raises no SIGPIPE.
        self._pipe = list(os.pipe())
        self._process = self._start()

    def _start(self) -> subprocess.Popen[bytes] | None:
        if os.name == "posix":
            with suppress(OSError):
                return subprocess.Popen(["cat", "-u"], stdin=self._pipe[0], stdout=subprocess.PIPE)
        return None

    def count(self) -> int:
        """The number of signals so far. A process that has been sent one can no longer answer, so none is missed."""
        with self._lock:
            if (process := self._process) is not None:
                assert process.stdout is not None
                process.send_signal(signal.SIGCONT)  # it may have been paused with the group
                call = b"%d\n" % next(self._calls)
                os.write(self._pipe[1], call)
                if call not in iter(process.stdout.readline, b""):
                    process.stdout.close()
                    signalled = process.wait() < 0
                    self._count += signalled
                    self._process = self._start() if signalled else None
            return self._count

    def close(self) -> None:
        """Stop counting."""
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                with process:
                    process.kill()
            while self._pipe:
                os.close(self._pipe.pop())
