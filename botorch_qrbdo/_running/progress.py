"""The progress of a study, as the user sees it."""

import sys
import threading
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

from tqdm import tqdm

_TICK = 1.0  # seconds between refreshes: the clock shows that a long run or a long fit is still alive
patient_bar = partial(tqdm, delay=10, leave=False)  # for short tasks: the bar shows only after `delay` seconds


class _SafeStderr:
    """Standard error that ignores write errors. A closed pipe or a full log must not keep a run from its record."""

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
        self._executor = executor
        self._closed = threading.Event()
        self.under_way = 0
        self.computing = False
        self.findings = ""
        self._coarse_calls = coarse_calls
        if shown:
            threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            idle = "; the executor has no workers" if self.under_way and self._has_no_workers() else ""
            self.refresh(idle)

    def _has_no_workers(self) -> bool:
        with suppress(Exception):  # Only Dask's executor can tell, through its client.
            return not vars(self._executor)["_client"].nthreads()
        return False

    def refresh(self, remark: str = "") -> None:
        """Show the present state."""
        parts = [
            f"{self._coarse_calls} coarse calls" if self._coarse_calls else "",
            self.findings,
            f"{self.under_way} under way" if self.under_way else "",
            "computing" if self.computing else "",
        ]
        self._bar.set_postfix_str(", ".join(filter(None, parts)) + remark)

    def count(self, coarse: bool) -> None:
        """Count a call that has ended. A call of the coarse model shows only at the next refresh."""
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
