"""Warnings about how a run's outputs were read. A user may have made them errors, so they wait for its record."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from botorch_qrbdo._warnings import warn

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn_of_reading(message: str) -> None:
    """Warn, or leave the `message` to whoever is holding such warnings in this thread."""
    held = _held.get()
    if held is None:
        warn(message)
    elif message not in held:
        held.append(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn_of_reading`, for the caller to give once the runs are recorded."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
