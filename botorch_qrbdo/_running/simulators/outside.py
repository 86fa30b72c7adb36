"""Telling a program that was ended from outside from one that crashed or ran out of time by itself."""

import re
import signal

from botorch_qrbdo._base.signals import ENDING

# These are the words of Slurm's step daemon and of srun. Its exit code is 128 plus a signal, whatever the cause.
_TAKEN_AWAY = re.compile(
    r"CANCELLED AT .* DUE TO (PREEMPTION|NODE FAILURE|JOB REQUEUE)|srun: error: (Node failure) on "
)
_OWN_DOING = re.compile(r"CANCELLED AT .* DUE TO |Detected \d+ oom.kill event")
_CANCELLED = re.compile(r"\*\*\* (JOB|STEP) .* CANCELLED AT |srun: Job allocation \d+ has been revoked")
# SIGXCPU is the program's own time limit.
_SENT_BY_OTHERS = {*ENDING, getattr(signal, "SIGKILL", signal.SIGTERM)} - {getattr(signal, "SIGXCPU", None)}
_SHELL_SIGNALS = 128  # a shell, or srun, exits with this plus the signal that ended its command


def outside_cause(logs: str) -> str | None:
    """The cause, such as "preemption", if a program's `logs` say that Slurm took its node away."""
    found = _TAKEN_AWAY.search(logs)
    return None if found is None else (found[1] or found[2]).lower()


def was_killed(code: int, logs: str) -> bool:
    """Whether a program with this exit `code` was killed or cancelled for no stated cause.

    That may be a person's doing, or a preemption with a grace time. It may also be the program's own, as when it
    exhausts the memory or one of its MPI ranks aborts. Only another try can tell.
    """
    if code == 0 or _OWN_DOING.search(logs):
        return False
    by_signal = -code in _SENT_BY_OTHERS or code - _SHELL_SIGNALS in _SENT_BY_OTHERS
    return by_signal or _CANCELLED.search(logs) is not None
