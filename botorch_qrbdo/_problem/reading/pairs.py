"""Telling `(outputs, gradients)` from outputs alone, which may be two items as well."""

import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qrbdo._base.arguments import n_values
from botorch_qrbdo._problem.reading.fields import ComplexOutput
from botorch_qrbdo._problem.reading.gradients import as_gradients
from botorch_qrbdo._problem.reading.layout import Layout
from botorch_qrbdo._problem.reading.rows import Rows

_UNREADABLE = (TypeError, ValueError, RuntimeError)


class UnusableGradients(ValueError):
    """The gradients do not fit, or do not come as announced. The runs were costly, so `outputs` keeps their values."""

    outputs: Any = None


@dataclass(frozen=True)
class Reading:
    """The outputs and gradients that were read from `k` runs.

    Attributes:
        outputs: `k x m`.
        gradients: `k x m x s`, with NaN where not known; `None` if there are none.
        fault: What is wrong with the gradients. The outputs are good all the same.
        warnings: Warnings about how the data were read. They are given only once the runs are recorded.
        complex_runs: By row, the error of each run whose outputs were complex. It is a failed run.
        rows: The row labels of runs that a user told. Other data about those runs are put in order by these labels.
    """

    outputs: Tensor
    gradients: np.ndarray | None = None
    fault: str | None = None
    warnings: tuple[str, ...] = ()
    complex_runs: Mapping[int, Exception] = field(default_factory=dict)
    rows: Rows | None = None

    def of_run(self, row: int) -> np.ndarray | None:
        """The `m x s` gradients of one run, if any of them is known."""
        return None if self.gradients is None or np.isnan(self.gradients[row]).all() else self.gradients[row]

    def raise_fault(self) -> None:
        """Raise `UnusableGradients` if there is a fault."""
        if self.fault is not None:
            error = UnusableGradients(self.fault)
            error.outputs = self.outputs.tolist()
            raise error


def with_gradients(outputs: Tensor, layout: Layout, inputs: Sequence[str], gradients: Any) -> Reading:
    """`outputs` (`k x m`) with their `gradients`. Unreadable gradients are no fault if no run has a value."""
    if gradients is None:
        return Reading(outputs)
    try:
        return Reading(outputs, as_gradients(layout, inputs, gradients, len(outputs)))
    except (TypeError, ValueError) as error:
        if outputs.isfinite().any():
            return Reading(outputs, fault=str(error))
        return with_gradients(outputs, layout, inputs, math.nan)


def read_pair(
    read: Callable[[Any], Tensor], layout: Layout, inputs: Sequence[str], returned: Any, *, expected: bool | None
) -> Reading:
    """What a simulator `returned`, with or without gradients. Only outputs that do not fit raise an error.

    Args:
        read: Gives the `k x m` outputs in some data, or raises.
        layout: The outputs.
        inputs: The inputs' names.
        returned: The outputs, or the pair.
        expected: Whether `returned` has to be a pair; `None` if it may be either.
    """
    is_two = isinstance(returned, list | tuple) and len(returned) == 2

    def as_pair() -> Reading:
        return with_gradients(read(returned[0]), layout, inputs, math.nan if returned[1] is None else returned[1])

    if expected and is_two:
        with suppress(*_UNREADABLE):
            pair = as_pair()
            if pair.of_run(0) is not None:
                return pair
    try:
        outputs = read(returned)
    except _UNREADABLE as error:
        if not is_two:
            raise
        unread = error
    else:
        if not (expected and outputs.isfinite().any()):
            return Reading(outputs)
        advice = "Return such a pair, with None for gradients that are not known, or leave gradients= out"
        problem = f"the simulator must return (outputs, gradients), but returned {reprlib.repr(returned)}"
        return Reading(outputs, fault=f"with gradients=True {problem}. {advice}")
    if expected:
        return as_pair()
    try:
        pair = as_pair()
    except _UNREADABLE as error:
        is_complex_pair = isinstance(error, ComplexOutput) and not isinstance(unread, ComplexOutput)
        raise (error if is_complex_pair else unread) from None
    if not _is_plausible(pair, returned[1], expected):
        raise unread
    advice = 'pass gradients=True to use them, or return only the outputs, as for gradients="autograd"'
    unasked = f"the simulator returns a pair (outputs, gradients): {advice}"
    return pair if expected is None else Reading(pair.outputs, pair.gradients, unasked)


def _is_plausible(pair: Reading, second: Any, expected: bool | None) -> bool:
    """Whether an unannounced `pair` really holds outputs and gradients, and not just one output too many."""
    if pair.gradients is None:
        return expected is None and (hasattr(second, "keys") or _is_several(second))
    return expected is None or (pair.gradients[0].size > 1 and pair.of_run(0) is not None)


def _is_several(data: Any) -> bool:
    return n_values(data) > 1 or (isinstance(data, list | tuple) and any(map(_is_several, data)))
