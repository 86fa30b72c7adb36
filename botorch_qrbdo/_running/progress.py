"""The progress of a study, as the user sees it."""

import sys
import threading
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

from tqdm import tqdm

_TICK = 1.0  # seconds: the clock shows that a long run or a long fit is still alive
patient_bar = partial(tqdm, delay=10, leave=False)  # for what is usually done within that many seconds


class _SafeStderr:
    """Standard error, without its errors. A closed pipe or a full log must not keep a run from its record."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> None:
        with suppress(Exception):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(Exception):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Progress:
    """Counts calls, and says what the study is doing or waiting for."""

    def __init__(self, calls: int, coarse_calls: int, executor: Executor | None, shown: bool) -> None:
        self._stderr = _SafeStderr()
        self._bar = tqdm(
            initial=calls, unit=" calls", desc="botorch_qrbdo", disable=not shown, file=self._stderr, dynamic_ncols=True
        )
        self._executor, self._closed = executor, threading.Event()
        self.under_way, self.computing, self.findings = 0, False, ""
        self._coarse_calls = coarse_calls
        if shown:
            threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            idle = "; the executor has no workers" * bool(self.under_way and self._has_no_workers())
            self.refresh(idle)

    def _has_no_workers(self) -> bool:
        with suppress(Exception):  # Only Dask's executor can tell, through its client.
            return not vars(self._executor)["_client"].nthreads()
        return False

    def refresh(self, remark: str = "") -> None:
        """Show the present state."""
        parts = [self.findings, f"{self.under_way} under way" * bool(self.under_way), "computing" * self.computing]
        coarse = f"{self._coarse_calls} coarse calls" * bool(self._coarse_calls)
        self._bar.set_postfix_str(", ".join(filter(None, [coarse, *parts])) + remark)

    def count(self, coarse: bool) -> None:
        """One more call has ended. One of the coarse model shows with the next tick."""
        self._coarse_calls += coarse
        self._bar.update(int(not coarse))

    def say(self, message: str) -> None:
        """Write a line, also if the bar is hidden."""
        self._bar.write(message, self._stderr)

    def close(self) -> None:
        """End the bar."""
        self._closed.set()
        self.under_way, self.computing = 0, False
        self.refresh()
        self._bar.close()
