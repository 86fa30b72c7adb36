"""Putting together what a simulator returns constraint by constraint, where some are fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._labels import columns_of, match

# Each output's name, and its size if it is a field. It is plain data, so that it can go to other processes.
Layout = tuple[tuple[str, int | None], ...]


class WrongLength(ValueError):
    """A field has too few or too many entries. The run took its time, so its values are in `returned`."""

    returned: Any = None


def wrong_length(message: str, returned: Any) -> WrongLength:
    """The error, with the values as plain data."""
    error = WrongLength(message)
    error.returned = returned
    return error


def check_width(layout: Layout, outputs: Tensor) -> None:
    """Refuse side-by-side `outputs` (`... x m`) if their number is wrong, naming the fields."""
    fields = {name: size for name, size in layout if size is not None}
    expected, width = sum(size or 1 for _, size in layout), outputs.shape[-1] if outputs.ndim else 1
    if fields and width != expected:
        sizes = ", ".join(f"field {name!r} has size={size}" for name, size in fields.items())
        raise wrong_length(f"{sizes}, so a run needs {expected} values, but it has {width}", outputs.tolist())


def joined(layout: Layout, data: Any, subject: str) -> Tensor | None:
    """`... x m` from one item for each output, by name or in order; `None` if `data` is not of that kind."""
    names, fields = [name for name, _ in layout], [name for name, size in layout if size is not None]
    if not fields:
        return None
    if (columns := columns_of(data, names)) is not None:
        by_entry = match(columns.labels, [f"{name}[0]" for name in fields])[0]
        if by_entry or (len(columns.labels) != len(names) and not columns.names_any(names)):
            return None
        items = columns.pick(names, subject)
    elif isinstance(data, list | tuple) and len(data) == len(layout) > 1:
        items = list(data)
    else:
        return None
    parts = [_numbers(item) for item in items]
    if columns is None and all(part.shape == (sum(size or 1 for _, size in layout),) for part in parts):
        return None  # as many runs as outputs
    blocks = []
    for (name, size), part in zip(layout, parts, strict=True):
        if (block := _block(part, size)) is None:
            returned = {name: part.tolist() for name, part in zip(names, parts, strict=True)}
            stated = f"field {name!r} has size={size}" if size else f"{name!r} is one number a run"
            raise wrong_length(f"{stated}, but {subject} has shape {tuple(part.shape)} for it", returned)
        blocks.append(block)
    try:
        rows = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    except RuntimeError:
        raise ValueError(f"{subject} holds different numbers of runs for {names}") from None
    return torch.cat([block.expand(*rows, -1) for block in blocks], -1)


def _numbers(item: Any) -> Tensor:
    if not isinstance(item, Tensor | list | tuple) and np.asarray(item).dtype == object:  # a frame's column of arrays
        item = np.asarray(item).tolist()
    return as_double(item).detach().cpu()


def _block(part: Tensor, size: int | None) -> Tensor | None:
    """`part` as `... x size`. A field may have the shape of its mesh, and one NaN will do for all of it."""
    if size is None:
        return part if part.ndim > 1 and part.shape[-1] == 1 else part.unsqueeze(-1) if part.ndim < 2 else None
    if part.shape[-1:] == (size,):
        return part
    if part.numel() == size or (part.numel() == 1 and not part.isfinite().all()):
        return part.reshape(-1).expand(size)
    return part.reshape(len(part), size) if (part.ndim > 2 or size == 1) and part.numel() == len(part) * size else None
