"""Designs, inputs and outputs as users give them, checked and in declared order."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.specification import Specification


def as_design(spec: Specification, argument: str, values: Any) -> Tensor:
    """One design (`n_d`) within the bounds, from a sequence or a mapping by name."""
    names = list(spec.stated.design)
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise ValueError(f"{argument} must name exactly {names}, got {list(values)}")
        values = [values[name] for name in names]
    design = as_double(values).detach().cpu()
    if design.shape != (len(names),):
        raise ValueError(f"{argument} needs one value for each of {names}, got shape {tuple(design.shape)}")
    for name, value, (lower, upper) in zip(names, design.tolist(), spec.law.ranges, strict=True):
        if not lower <= value <= upper:
            raise ValueError(f"{argument}: {name!r} = {value:g} is outside [{lower:g}, {upper:g}]")
    return design.clone()


def as_inputs(spec: Specification, X: Any) -> Tensor:
    """Finite inputs `k x s`, from those or from one row."""
    inputs = torch.atleast_2d(as_double(X).detach().cpu())
    if inputs.ndim != 2 or inputs.shape[1] != len(spec.input_names):
        raise ValueError(f"X needs the columns {list(spec.input_names)}, got shape {tuple(inputs.shape)}")
    for row, column in (~inputs.isfinite()).nonzero()[:1].tolist():
        raise ValueError(f"input {spec.input_names[column]!r} is not finite in row {row}")
    return inputs


def as_outputs(spec: Specification, Y: Any, rows: int) -> Tensor:
    """What the simulator returned for `rows` runs, checked to be `rows x m`."""
    expected = f"{rows} x {len(spec.output_names)} values, with columns {list(spec.output_names)}"
    try:
        outputs = as_double(Y).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        outputs = None
    if outputs is None or Y is None:
        raise TypeError(f"the simulator must return {expected}, but returned {Y!r}")
    m = len(spec.output_names)
    if rows == 1 and outputs.numel() == 1 and not outputs.isfinite().all():
        outputs = outputs.reshape(1, 1).expand(1, m)  # one NaN will do for a failed run
    if outputs.ndim < 2 and outputs.numel() == rows * m and min(rows, m) <= 1:
        outputs = outputs.reshape(rows, m)
    if outputs.shape != (rows, m):
        shown = f": {outputs.tolist()}" if outputs.numel() <= 50 else ""
        raise ValueError(f"the simulator must return {expected}, but returned shape {tuple(outputs.shape)}{shown}")
    return outputs.clone()
