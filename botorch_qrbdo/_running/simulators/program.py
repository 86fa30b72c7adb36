"""Finding an external program and running it under the supervisor."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from botorch_qrbdo._base.arguments import positive
from botorch_qrbdo._base.signals import ENDING, Signalled
from botorch_qrbdo._running.interruption import mark_as_set_up, stop_is_wanted

LOGS = ("stdout.log", "stderr.log")
EXIT = ".exit.json"
_FIRST_PAUSE = 0.005  # seconds before the first check on a running program
_LONGEST_PAUSE = 0.25  # the most seconds between checks on the program, and on a folder that may be remote
_PAUSE_GROWTH = 1.1  # factor from one pause to the next, so the last pause adds about a tenth to a short run
_SUPERVISOR = Path(__file__).with_name("supervisor.py")
# A failed run's reason, which the study file keeps, quotes the end of each log.
_TAIL_BYTES = 1000  # the most bytes quoted
_TAIL_LINES = 10  # the most lines quoted
_SEARCHED_BYTES = 2**20  # of a log's end, searched for a scheduler's message: many ranks' tracebacks may follow it


class Program:
    """A checked command, with its time-out and its additions to the environment."""

    def __init__(
        self, command: Sequence[str | os.PathLike[str]], timeout: float | None, env: Mapping[str, str] | None
    ) -> None:
        self._timeout = None if timeout is None else positive("timeout", timeout)
        self.env = dict(env or {})
        for name, value in self.env.items():
            if not isinstance(name, str) or not isinstance(value, str):
                raise TypeError(f"env must map strings to strings, got {name!r}: {value!r}")
        if isinstance(command, str | bytes) or not isinstance(command, Sequence) or not command:
            raise TypeError(
                f"command must be a list of arguments such as ['ccx', '-i', 'job'], since no shell is used; "
                f"got {command!r}"
            )
        for argument in command:
            if not isinstance(argument, str | os.PathLike):
                raise TypeError(f"command: each argument must be a str or a Path, got {argument!r}")
        self.command = [item if isinstance(item, str) else os.path.abspath(item) for item in command]
        program = shutil.which(self.command[0], path=self.env.get("PATH"))
        if program is None:
            raise FileNotFoundError(f"command: the program {self.command[0]!r} is missing or not executable")
        # Links are not followed: a virtual environment's Python is one.
        self.command[0] = os.path.abspath(program)

    def check(self, folder: Path, kind: str, detail: Any) -> None:
        """Raise unless the supervisor's report is of a success."""
        name = Path(self.command[0]).name
        if kind == "stopped":
            # This is not an `Exception`: an interrupted run says nothing of its inputs, and has not failed.
            interrupt = KeyboardInterrupt if detail in (None, signal.SIGINT) else Signalled
            raise interrupt(f"{name} was interrupted in {folder}")
        if kind == "timeout":
            raise TimeoutError(f"{name} timed out after {self._timeout:g} s in {folder}{tails(folder)}")
        if kind == "error":
            error = RuntimeError(f"{name} could not be run in {folder}: {detail}")
            mark_as_set_up(error)
            raise error
        if detail < 0:
            cause = f"signal {-detail} ({signal.strsignal(-detail)})"
            raise RuntimeError(f"{name} was ended by {cause} in {folder}{tails(folder)}")
        if detail > 0:
            raise RuntimeError(f"{name} exited with code {detail} in {folder}{tails(folder)}")

    def run(self, folder: Path, identity: Mapping[str, Any]) -> tuple[str, Any]:
        """Run in `folder`, and return the supervisor's report for `check`. The program is ended if the driver wants.

        If it comes to its own end, the folder's `EXIT` file gets its code and the `identity`.
        """
        job = {
            "command": self.command,
            "folder": str(folder),
            "env": {**os.environ, "PWD": str(folder), **self.env},
            "timeout": self._timeout,
            "ending": ENDING,
            "identity": identity,
            "exit": str(folder / EXIT),
            "stdout": str(folder / LOGS[0]),
            "stderr": str(folder / LOGS[1]),
        }
        supervisor = subprocess.Popen(
            [sys.executable, "-I", "-S", _SUPERVISOR],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        assert supervisor.stdin is not None
        try:
            with suppress(BrokenPipeError):
                supervisor.stdin.write(json.dumps(job).encode() + b"\n")
                supervisor.stdin.flush()
            pause = _FIRST_PAUSE
            while supervisor.poll() is None and not stop_is_wanted():
                pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)
                time.sleep(pause)
        finally:
            # Closing the pipe would not do: a process forked meanwhile holds it open.
            report, errors = supervisor.communicate(b"\n" if supervisor.poll() is None else None)
        if report:
            kind, detail = json.loads(report)
            return kind, detail
        if -supervisor.returncode in ENDING:  # while it was starting
            return "stopped", -supervisor.returncode
        if b"KeyboardInterrupt" in errors:
            return "stopped", None
        return "error", f"its supervisor ended with code {supervisor.returncode} {errors.decode('latin-1')}"


def tails(folder: Path) -> str:
    """The last lines of both logs, since solvers report errors in either."""
    text = ""
    for name in LOGS:
        if lines := _end_of(folder / name, _TAIL_BYTES).strip().splitlines():
            text += f"\nEnd of {name}:\n" + "\n".join(lines[-_TAIL_LINES:])
    return text


def logs_of(folder: Path) -> str:
    """As much of both logs as may hold a scheduler's message."""
    return "\n".join(_end_of(folder / name, _SEARCHED_BYTES) for name in LOGS)


def _end_of(path: Path, size: int) -> str:
    with suppress(OSError), path.open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - size))
        return log.read().decode(errors="replace")
    return ""
