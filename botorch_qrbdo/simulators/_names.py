"""Translation between a simulator's tensors and one run's named numbers."""

import reprlib
from collections.abc import Callable, Set
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.problem import Problem, spec_of


class Names:
    """A problem's input and output names. Unlike the problem, they always pickle."""

    def __init__(self, problem: Problem) -> None:
        spec = spec_of(problem)
        self.inputs = spec.input_names
        self.outputs = spec.output_names

    def map_rows(self, run: Callable[[dict[str, float]], list[float]], X: Any) -> Tensor:
        """`k x m` outputs, from calling `run` on the named inputs of each row of `X` (`k x s`)."""
        X = as_double(X)
        if X.ndim != 2 or X.shape[1] != len(self.inputs):
            raise ValueError(
                f"X must be k x {len(self.inputs)} with columns {list(self.inputs)}, got shape {tuple(X.shape)}"
            )
        rows = [run(dict(zip(self.inputs, row, strict=True))) for row in X.tolist()]
        return torch.tensor(rows, dtype=torch.float64, device=X.device).reshape(len(X), len(self.outputs))

    def ordered(self, returned: Any, source: str) -> list[float]:
        """One run's outputs in declared order, from the mapping, sequence or number `source` returned."""
        if hasattr(returned, "keys"):  # Also a pandas Series, which is no Mapping.
            if missing := [name for name in self.outputs if name not in returned]:
                raise ValueError(f"{source} returned no {missing}, only {list(returned.keys())}")
            values = [returned[name] for name in self.outputs]
        elif hasattr(returned, "reshape"):
            values = returned.reshape(-1).tolist()
        elif hasattr(returned, "__iter__") and not isinstance(returned, str | bytes | Set):
            values = list(returned)
        else:
            values = [returned]
        if len(values) != len(self.outputs):
            raise ValueError(
                f"{source} must return one number for each of {list(self.outputs)}, "
                f"but returned {reprlib.repr(returned)}"
            )
        return [_number(value, name, source) for name, value in zip(self.outputs, values, strict=True)]


def _number(value: Any, name: str, source: str) -> float:
    # `item` would turn a masked value into 0.
    if hasattr(value, "reshape") and len(items := value.reshape(-1).tolist()) == 1:
        value = items[0]
    if isinstance(value, bool) or hasattr(value, "__len__") or not hasattr(value, "__float__"):
        raise TypeError(f"{source} must return a number for {name!r}, but returned {reprlib.repr(value)}")
    return float(value)
