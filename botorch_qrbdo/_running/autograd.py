"""The gradients of one run of a simulator that is written in torch."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node

from botorch_qrbdo._problem.reading.fields import one_run
from botorch_qrbdo._problem.reading.layout import Layout

_AT_ONCE = 16  # directions in one backward pass: each holds its own copy of a stiffness matrix's gradient
# The cost of a pass for one input, in passes for one output: it goes through both the graph and its derivative.
_COLUMN_COST = 2
# Two ways of computing one derivative should differ by rounding alone. These are the allowances for that.
_OF_TERMS = 1e-5  # as a share of the terms that are summed
_OF_OUTPUTS = 1e-9  # as a share of the outputs, for where the terms cancel
# The nodes of operations that work entry by entry, and whose derivative can be infinite or NaN.
_SINGULAR = (
    "Sqrt",
    "Rsqrt",
    "Pow",
    "Log",
    "Log10",
    "Log2",
    "Log1P",
    "Div",
    "Reciprocal",
    "Asin",
    "Acos",
    "Atan2",
    "Hypot",
)


def gradients_of(returned: Any, x: Tensor, layout: Layout) -> np.ndarray | None:
    """The gradients (`m x s`) of the outputs `returned` for `x` (`s`), or `None` if no output depends on `x`."""
    y = one_run(layout, returned, "the simulator's output")
    if not y.requires_grad:
        return None
    # An output that was computed outside torch has an unknown gradient, and not a gradient of zero.
    outside = one_run(layout, _without_traced(returned), "the simulator's output").isfinite()
    weights = _weights(y.detach(), layout)
    (weighted,) = torch.autograd.grad(y, x, weights, retain_graph=True, allow_unused=True)
    if weighted is None:
        return None
    jacobian = _jacobian(y, x, weights, weighted) if weighted.isfinite().all() else _around_singularities(y, x)
    return jacobian.masked_fill((outside & (jacobian == 0).all(-1))[:, None], math.nan).numpy()


def _jacobian(y: Tensor, x: Tensor, weights: Tensor, weighted: Tensor) -> Tensor:
    """The Jacobian (`m x s`) by rows or by columns, whichever is cheaper. `weighted` is `weights` times it."""
    if len(y) > _COLUMN_COST * len(x):
        with suppress(RuntimeError):  # Not every operation can be differentiated twice.
            jacobian = _by_columns(y, x)
            if _bears_out(jacobian, weights, weighted, x.detach()):
                return jacobian
    return _products(y, x)


def _around_singularities(y: Tensor, x: Tensor) -> Tensor:
    """The Jacobian (`m x s`) where some entry has no slope, as the square root has none at zero.

    A pass for another output gives that entry the weight zero, and zero times infinity would spoil its slopes too.
    """
    nodes = list(_nodes(y))
    # A pass for an input keeps each NaN in its own entry. But such a pass can silently omit a hand-written backward,
    # and here there is no finite weighted sum to check it against.
    if not any(isinstance(node, BackwardCFunction) for node in nodes):
        with suppress(RuntimeError):
            by_columns = _by_columns(y, x)
            if by_columns.isfinite().all(-1).any():
                return by_columns
    with ExitStack() as hooks:
        for node in nodes:
            if node.name().partition("Backward")[0] in _SINGULAR and not isinstance(node, BackwardCFunction):
                hooks.callback(node.register_hook(_without_unweighted).remove)
        return _products(y, x)


def _nodes(y: Tensor) -> Iterator[Node]:
    """Each node of the graph of `y`, once."""
    waiting, seen = [y.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            yield node


def _without_unweighted(results: tuple[Tensor | None, ...], given: tuple[Tensor | None, ...]) -> tuple[Any, ...]:
    """The `results` of an entrywise node's backward pass, with zero for the entries that were `given` no weight."""
    (weights,) = given
    return tuple(
        result
        if result is None or weights is None or result.shape != weights.shape
        else result.masked_fill(weights == 0, 0.0)
        for result in results
    )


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
            except (RuntimeError, TypeError, Warning):  # torch warns of a slow batch, and a warning may be an error.
                batched = False
        rows += [torch.autograd.grad(y, x, direction, retain_graph=True)[0] for direction in directions]
    return torch.stack(rows)


def _by_columns(y: Tensor, x: Tensor) -> Tensor:
    """The Jacobian (`m x s`) with one pass for each input.

    The existing graph is reused: a backward pass is linear in its weights, so its derivative by them is the Jacobian.
    """
    weights = torch.zeros_like(y, requires_grad=True)
    (weighted,) = torch.autograd.grad(y, x, weights, create_graph=True)
    return _products(weighted, weights).T


def _weights(y: Tensor, layout: Layout) -> Tensor:
    """Irregular weights (`m`) under which every output counts, whatever its unit."""
    parts = y.abs().nan_to_num(0.0, 0.0).split([slot.width for slot in layout])
    sizes = torch.cat([part.max().expand(len(part)) for part in parts])
    return (2 + torch.arange(len(y)).to(y).sin()) / sizes.where(sizes > 0, 1.0)


def _bears_out(jacobian: Tensor, weights: Tensor, weighted: Tensor, x: Tensor) -> bool:
    """Whether `jacobian` reproduces the `weighted` sum of rows from a plain backward pass.

    A Jacobian that was computed by columns can silently omit a hand-written backward.
    """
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
