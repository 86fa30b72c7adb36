"""The gradients of one run of a simulator that is written in torch."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._problem.fields import one_run
from botorch_qrbdo._problem.layout import Layout

_AT_ONCE = 16  # directions in one pass: each holds its own copy of a stiffness matrix's gradient
_COLUMN_COST = 2  # a pass for one input goes through the graph and its derivative, and one for an output only once
# Two ways to one derivative differ by rounding alone: this share of its terms, or of the outputs where they cancel.
_OF_TERMS, _OF_OUTPUTS = 1e-5, 1e-9


def gradients_of(returned: Any, x: Tensor, layout: Layout) -> np.ndarray | None:
    """Those (`m x s`) of the outputs that were `returned` for `x` (`s`), or `None` if no output depends on it."""
    y = one_run(layout, returned, "the simulator's output")
    if not y.requires_grad:
        return None
    weights = _weights(y.detach(), layout)
    (weighted,) = torch.autograd.grad(y, x, weights, retain_graph=True, allow_unused=True)
    if weighted is None:
        return None
    jacobian = None
    if len(y) > _COLUMN_COST * len(x):
        with suppress(RuntimeError):  # Not every operation can be differentiated twice.
            jacobian = _by_columns(y, x)
    if jacobian is None or not _bears_out(jacobian, weights, weighted, x.detach()):
        jacobian = _products(y, x)
    # An output that was computed outside torch has no gradient, which is not one of zero.
    outside = one_run(layout, _without_traced(returned), "the simulator's output").isfinite()
    return jacobian.masked_fill((outside & (jacobian == 0).all(-1))[:, None], math.nan).numpy()


def _products(y: Tensor, x: Tensor) -> Tensor:
    """The Jacobian (`len(y) x len(x)`) in reverse mode, some rows at a time if the operations allow that."""
    rows: list[Tensor] = []
    batched = len(y) > 1
    for places in torch.arange(len(y)).split(_AT_ONCE):
        directions = torch.nn.functional.one_hot(places, len(y)).to(y.dtype)
        if batched:
            try:
                rows += torch.autograd.grad(y, x, directions, retain_graph=True, is_grads_batched=True)[0]
                continue
            except (RuntimeError, TypeError):
                batched = False
        rows += [torch.autograd.grad(y, x, direction, retain_graph=True)[0] for direction in directions]
    return torch.stack(rows)


def _by_columns(y: Tensor, x: Tensor) -> Tensor:
    """The same with a pass for each input, on the graph that is there: a backward pass is linear in its weights."""
    weights = torch.zeros_like(y, requires_grad=True)
    (weighted,) = torch.autograd.grad(y, x, weights, create_graph=True)
    return _products(weighted, weights).T


def _weights(y: Tensor, layout: Layout) -> Tensor:
    """Irregular weights (`m`) under which every output counts, whatever its unit."""
    parts = y.abs().nan_to_num(0.0, 0.0).split([slot.width for slot in layout])
    sizes = torch.cat([part.max().expand(len(part)) for part in parts])
    return (2 + torch.arange(len(y)).to(y).sin()) / sizes.where(sizes > 0, 1.0)


def _bears_out(jacobian: Tensor, weights: Tensor, weighted: Tensor, x: Tensor) -> bool:
    """Whether `jacobian` gives the `weighted` sum of a plain pass. A hand-written backward can drop out of it."""
    known = jacobian.nan_to_num(0.0, 0.0, 0.0)
    slack = _OF_TERMS * (weights @ known.abs()) + _OF_OUTPUTS * len(weights) / x.abs().where(x != 0, 1.0)
    return not ((weights @ known - weighted).abs() > slack).any()


def _without_traced(data: Any) -> Any:
    """`data` with NaN for each tensor that is part of a graph."""
    if isinstance(data, Mapping):
        return {key: _without_traced(value) for key, value in data.items()}
    if type(data) in (list, tuple):
        return [_without_traced(item) for item in data]
    return torch.full(data.shape, math.nan) if isinstance(data, Tensor) and data.requires_grad else data
