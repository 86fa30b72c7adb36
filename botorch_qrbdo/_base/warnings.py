"""Warnings that point at the user's line, and that never come between a run and its record."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_CONTEXTLIB = inspect.getfile(contextmanager)  # Its frames lie between the package's when held warnings are given.
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the call is. From Python 3.12, `skip_file_prefixes` does this."""
    held = _held.get()
    if held is not None:
        if message not in held:
            held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, _CONTEXTLIB)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, to be given once the runs are recorded: a user may have made them errors."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def warning_afterwards() -> Iterator[None]:
    """Give the warnings of a block that records runs only when it has ended."""
    try:
        with holding_warnings() as messages:
            yield
    except BaseException:
        for message in messages:
            with suppress(Warning):  # The block's own error says why nothing was recorded, and must not be replaced.
                warn(message)
        raise
    for message in messages:
        warn(message)
