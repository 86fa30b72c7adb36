"""Calling a simulator in the way that it expects."""

import math
import os
import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._interruption import (
    asked_by,
    end_with,
    is_of_set_up,
    outlive_one_interrupt,
    stop_file,
    stop_is_wanted,
)
from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Collapse
from botorch_qrbdo._signals import Signalled, raised_by_handler
from botorch_qrbdo._signatures import NamedCall, named_call, named_inputs
from botorch_qrbdo._warnings import warn

Simulator = Callable[..., Any]
# What torch says when the rows of a one-row tensor are taken for its inputs, or it is indexed by a name.
_ROWS_FOR_INPUTS = ("for dimension 0 with size 1", "values to unpack", "too many indices for tensor", "data type 'str'")


@dataclass(frozen=True)
class Outcome:
    """What a run `returned`, or the `error` that it raised and the `reason` in words; unless it was `skipped`."""

    returned: Any = math.nan
    error: Exception | None = None
    reason: str | None = None
    skipped: bool = False


def outcome_of(run: Callable[[], Any], *, portable: bool) -> Outcome:
    """That of calling `run`. A `portable` error can go to another process, and carries its traceback as a note."""
    try:
        return Outcome(run())
    except Exception as error:
        if is_of_set_up(error) or raised_by_handler(error):
            raise
        reason = f"{type(error).__name__}: {error}"
        if not portable:
            return Outcome(error=error, reason=reason)
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = Collapse(str(error)) if isinstance(error, Collapse) else RuntimeError(reason)
        copy.add_note("".join(traceback.format_tb(error.__traceback__)))
        return Outcome(error=copy, reason=reason)


@dataclass(frozen=True)
class Caller:
    """Runs a simulator at one point, in any process."""

    simulator: Simulator
    names: tuple[str, ...]
    named: NamedCall | None
    whole_numbers: tuple[str, ...]
    study: str | None = None  # for `asked_by`

    def attempt(self, x: list[float], stop: str | None = None, driver: int | None = None, token: str = "") -> Outcome:
        """One run, whose own errors come back as data. So whatever this raises is a fault of set-up or transport.

        Args:
            x: The inputs.
            stop: The file that says not to start it, or to end its program.
            driver: The id of the driver's process, if the run goes through an executor.
            token: Keeps Dask from reusing the outcome of an equal, earlier call.
        """
        if elsewhere := driver not in (None, os.getpid()):
            outlive_one_interrupt()
            end_with(driver)
        context, study = stop_file.set(stop), asked_by.set(self.study)
        try:
            return Outcome(skipped=True) if stop_is_wanted() else outcome_of(partial(self, x), portable=elsewhere)
        except (KeyboardInterrupt, SystemExit) as error:
            if not (elsewhere or stop_is_wanted() or isinstance(error, Signalled)):
                raise
            return Outcome(skipped=True)  # raised in a worker, it would take that down
        finally:
            stop_file.reset(context)
            asked_by.reset(study)

    def collect(self, x: list[float]) -> Outcome | None:
        """The outcome of a run at `x` that ended while no driver was there to record it, if the simulator has one."""
        finder = getattr(self.simulator, "finished_run", None)
        return None if finder is None or (read := finder(x, self.study)) is None else outcome_of(read, portable=False)

    def __call__(self, x: list[float]) -> Any:
        """What the simulator returns at `x`."""
        try:
            if self.named is None:
                outputs = self.simulator(torch.tensor([x], dtype=torch.float64))
            else:
                outputs = self.named(named_inputs(self.names, x, self.whole_numbers))
        except SystemExit as error:
            if raised_by_handler(error):
                raise
            raise RuntimeError(f"the simulator called exit({error.code!r})") from error
        except (IndexError, TypeError, ValueError) as error:
            if type(error).__module__ == "builtins" and (remedy := self._remedy(str(error))):
                error.args = (f"{error}. {remedy}",)
            raise
        return _plain(outputs)

    def _remedy(self, message: str) -> str | None:
        if self.named is not None:
            return "Its arguments are floats: use math or NumPy" if "must be Tensor" in message else None
        if not any(sign in message for sign in _ROWS_FOR_INPUTS):
            return None
        return (
            f"A simulator with one parameter gets a tensor with one row a run: write X[:, 0] for {self.names[0]!r}, "
            f"or name its parameters as the inputs, {brief(self.names)}"
        )

    def as_run(self, x: list[float]) -> list[float]:
        """The inputs that the simulator really uses when it is given `x`."""
        written = getattr(self.simulator, "as_written", None)
        return x if written is None else written(torch.tensor([x], dtype=torch.float64))[0].tolist()


def _plain(outputs: Any) -> Any:
    """A tensor would travel between processes as a handle, which dies with the worker."""
    if type(outputs) is dict:
        return {name: _plain(value) for name, value in outputs.items()}
    if type(outputs) in (list, tuple):
        return [_plain(value) for value in outputs]
    return outputs.tolist() if isinstance(outputs, Tensor) else outputs


def caller_for(spec: Specification, simulator: Simulator) -> Caller:
    """How to call `simulator`. It refuses one that cannot be called with the inputs of `spec`."""
    if not callable(simulator):
        raise TypeError(f"simulator must be callable, got {simulator!r}")
    named = named_call(simulator, spec.input_names, "the simulator")
    unused = [] if named is None else [n for n in spec.input_names if n not in (*named.positional, *named.keywords)]
    if unused and not (spec.random_cost and spec.cost):  # a random cost may have inputs of its own
        warn(f"the simulator has no parameters for the inputs {brief(unused)}")
    return Caller(simulator, spec.input_names, named, spec.law.whole_numbers)
