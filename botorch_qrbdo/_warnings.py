"""Warnings that point at the user's line, and that never come between a run and its record."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_CONTEXTLIB = inspect.getfile(contextmanager)  # Its frames lie between the package's when held warnings are given.
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the call is. From Python 3.12, `skip_file_prefixes` does this."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, _CONTEXTLIB)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def warning_afterwards() -> Iterator[None]:
    """Keep back this thread's warnings until the block has recorded its runs: a user may have made them errors."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield
    except BaseException:
        _held.reset(token)
        for message, category in held:
            with suppress(Warning):  # The block's own error says why nothing was recorded, and must not be replaced.
                warn(message, category)
        raise
    _held.reset(token)
    for message, category in held:
        warn(message, category)
