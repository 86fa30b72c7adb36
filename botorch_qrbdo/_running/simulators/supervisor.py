"""A script that runs one program and ends everything that the program started.

It is a process of its own so that it can clean up after a caller that was killed, and so that it can adopt
the program's orphans without changing the caller. It leaves the caller's process group, so as to outlive a SIGKILL
to that. It imports only the standard library, to start quickly.

The job comes as a line of JSON on standard input; one more byte, or the end of input, stops it. The outcome
goes to standard output as JSON: `[kind, detail]`.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

# Seconds between SIGTERM and SIGKILL, for a solver to return its licence or mpirun to end remote ranks.
_GRACE = 2.0
_LAST_MOMENT = 0.1  # seconds for the exit of a program that is already ending to be seen
_SIGNALS_APART = 1.0  # seconds: a scheduler signals a job's processes one by one, and may reach the program first
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_SHELL_SIGNALS = 128  # a shell exits with this plus the signal that ended its command


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(ImportError, OSError):
            import ctypes

            ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _parents() -> dict[int, int]:
    """The parent of each process."""
    parents = {}
    if sys.platform == "linux":
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as file:
                parents[int(pid)] = int(file.read().rpartition(b")")[2].split()[1])
    else:
        with suppress(OSError), subprocess.Popen(["ps", "-Ao", "pid,ppid"], stdout=subprocess.PIPE) as ps:
            rows = map(bytes.split, ps.communicate()[0].splitlines()[1:])
            parents = {int(pid): int(parent) for pid, parent in rows if int(pid) != ps.pid}
    return parents


def _descendants() -> list[int]:
    parents = _parents()
    found = [os.getpid()]
    for ancestor in found:
        found += [pid for pid, parent in parents.items() if parent == ancestor and pid not in found]
    return found[1:]


def _end(program: subprocess.Popen[bytes], reaper: threading.Thread) -> None:
    """End the program's process group and, outside it, all descendants."""
    if sys.platform == "win32":
        if program.poll() is None:
            with suppress(OSError):
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(program.pid)], capture_output=True)
            program.kill()
        return

    def send(*numbers: int) -> None:
        for target in (-program.pid, *_descendants()):
            with suppress(ProcessLookupError, PermissionError):
                for number in numbers:
                    os.kill(target, number)

    send(signal.SIGTERM, signal.SIGCONT)  # a paused program must run to answer
    reaper.join(_GRACE)
    # Repeat for children born meanwhile, but do not wait for ever on one that is stuck in the kernel.
    deadline = time.monotonic() + _GRACE
    while True:
        send(signal.SIGKILL)
        reaper.join(0.05)
        if not reaper.is_alive() or time.monotonic() > deadline:
            return


def _leave_group() -> int | None:
    """Leave the caller's process group. Returns the id of a child that stays, and dies of any signal to the group."""
    if sys.platform == "win32":
        return None
    lifeline, held = os.pipe()
    stand_in = os.fork()
    if not stand_in:
        try:
            for descriptor in (0, 1, 2, held):
                os.close(descriptor)
            if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
                signal.signal(signal.SIGINT, signal.SIG_DFL)
            os.read(lifeline, 1)
        finally:
            os._exit(0)
    os.setsid()
    return stand_in


def _reap(program: subprocess.Popen[bytes], stand_in: int | None, events: queue.SimpleQueue[tuple[str, Any]]) -> None:
    """Report the exit of the program, and of the stand-in. Return when no child, own or adopted, is left."""
    if sys.platform == "win32":
        events.put(("exit", program.wait()))
        return
    with suppress(ChildProcessError):
        while True:
            pid, status = os.wait()
            if pid == program.pid:
                program.returncode = os.waitstatus_to_exitcode(status)
                events.put(("exit", program.returncode))
            elif pid == stand_in:
                events.put(("stopped", os.WTERMSIG(status) or None))


def _just_succeeded(program: subprocess.Popen[bytes], reaper: threading.Thread) -> bool:
    """Whether a program that is to be stopped has come to its own good end meanwhile. If not, it is left paused.

    Its code after SIGTERM would not show that, since a solver may answer with 0 and half its results.
    """
    if sys.platform != "win32" and program.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(program.pid, signal.SIGSTOP)
        reaper.join(_LAST_MOMENT)  # also if it is gone: it may have been reaped before its code is noted
    return program.returncode == 0


def _supervise(job: dict[str, Any]) -> tuple[str, Any]:
    events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
    stand_in = _leave_group()
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()

    def on_signal(number: int, frame: object) -> None:
        signals.put(number)
        events.put(("stopped", number))

    def watch_caller() -> None:
        os.read(0, 1)
        events.put(("stopped", None))

    for number in job["ending"]:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, on_signal)
    if sys.platform == "linux":  # A process that the caller forked may hold the input open after the caller's end.
        signal.signal(signal.SIGALRM, lambda *_: events.put(("stopped", None)))
        _prctl(_PR_SET_PDEATHSIG, signal.SIGALRM)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        with open(job["stdout"], "wb") as stdout, open(job["stderr"], "wb") as stderr:
            program = subprocess.Popen(
                job["command"],
                cwd=job["folder"],
                env=job["env"],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
                preexec_fn=(lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if sys.platform == "linux" else None,
            )
    except (OSError, ValueError) as error:
        return "error", str(error)
    reaper = threading.Thread(target=_reap, args=(program, stand_in, events), daemon=True)
    try:
        reaper.start()
        threading.Thread(target=watch_caller, daemon=True).start()
        kind, detail = events.get(timeout=job["timeout"] and min(job["timeout"], threading.TIMEOUT_MAX))
        if kind == "stopped" and _just_succeeded(program, reaper):
            kind, detail = "exit", 0
        if kind == "exit":
            # Whoever signals this process by its id signals the program too, whose code then says nothing.
            by_signal = -detail in job["ending"] or detail - _SHELL_SIGNALS in job["ending"]
            with suppress(queue.Empty):
                return "stopped", signals.get(timeout=_SIGNALS_APART if by_signal else _LAST_MOMENT * bool(detail))
            with suppress(OSError), open(job["exit"], "w") as file:  # for a later caller, if this one is gone
                json.dump({**job["identity"], "code": detail}, file)
        return kind, detail
    except queue.Empty:
        return "timeout", None
    finally:
        _end(program, reaper)


if __name__ == "__main__":
    # Unbuffered, so that the byte that means "stop" is not swallowed with the job.
    with open(0, "rb", buffering=0, closefd=False) as caller, suppress(BrokenPipeError):
        os.write(1, json.dumps(_supervise(json.loads(caller.readline()))).encode())
