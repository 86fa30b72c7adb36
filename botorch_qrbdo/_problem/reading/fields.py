"""Putting together what a simulator returns constraint by constraint, where some are fields or may be missing."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._base.arguments import NotReal, as_double, is_gap
from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.entries import best_labelling, by_number, has_labels, labellings, sorted_mesh
from botorch_qrbdo._problem.reading.labels import Columns, brief, by_name, columns_of, match, stacked
from botorch_qrbdo._problem.reading.layout import Layout, Slot, doubt_further_entries, optional_columns
from botorch_qrbdo._problem.reading.strays import misspelling

_IF_SHORT = "; if it can end early, give its Constraint missing='fails' or missing='unknown'"


class WrongLength(ValueError):
    """Outputs do not fit in number, shape, labels or kind. The run was costly, so `returned` keeps its values."""

    returned: Any = None


class ComplexOutput(WrongLength):
    """An output is complex. Unlike a wrong shape, that may be so at some inputs only."""


def wrong_length(message: str, returned: Any, kind: type[WrongLength] = WrongLength) -> WrongLength:
    """An error of this `kind`, which holds the `returned` values as plain data."""
    error = kind(message)
    error.returned = _plain(returned)
    return error


def _plain(data: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    if hasattr(data, "keys"):
        return {str(key): _plain(data[key]) for key in data.keys()}  # noqa: SIM118
    if hasattr(data, "tolist"):
        return _plain(data.tolist())
    return data if isinstance(data, int | float | str | None) else repr(data)


def check_width(layout: Layout, outputs: Tensor) -> None:
    """Refuse side-by-side `outputs` (`... x m`) if their number is wrong, naming the fields."""
    fields = [slot for slot in layout if slot.size is not None]
    expected, width = sum(slot.width for slot in layout), outputs.shape[-1] if outputs.ndim else 1
    if fields and width != expected:
        sizes = ", ".join(f"field {slot.name!r} has size={slot.size}" for slot in fields)
        remedy = "; return the outputs by name" if any(slot.optional for slot in layout) else _IF_SHORT
        message = f"{sizes}, so a run needs {expected} values, but it has {width}"
        raise wrong_length(message + remedy if width < expected else message, outputs)


def side_by_side(layout: Layout, data: Any, subject: str, rows: int | None) -> Tensor:
    """The outputs in `data` as a tensor, with NaN for what is missing. Its shape is still to be checked.

    Args:
        layout: The outputs to look for.
        data: What a simulator returned, or a user told.
        subject: What to call `data` in messages.
        rows: The number of runs that `data` holds, if that is known.

    Returns:
        `... x m`, if `data` has labels or comes output by output. Bare numbers keep their shape.
    """
    try:
        return _side_by_side(layout, data, subject, rows)
    except NotReal as error:
        raise wrong_length(f"{subject}{_which_is_complex(layout, data)}: {error}", data, ComplexOutput) from None


def _which_is_complex(layout: Layout, data: Any) -> str:
    """The name of the complex output in `data`, to append to a message's subject; empty if it cannot be told."""
    names = [slot.name for slot in layout]
    columns = columns_of(data, names)
    if len(layout) == 1:
        return f" {names[0]!r}"
    if columns is not None:
        parts = {name: columns.values[place] for name, place in match(columns.labels, names)[0].items()}
    elif isinstance(data, list | tuple) and len(data) == len(names) and not any(map(_shape, data)):
        parts = dict(zip(names, data, strict=True))
    else:
        return ""
    for name, part in parts.items():
        try:
            as_double(list(part.values()) if isinstance(part, Mapping) else part)
        except NotReal:
            return f" {name!r}"
        except (TypeError, ValueError, RuntimeError):
            continue
    return ""


def check_names(layout: Layout, columns: Columns, names: Sequence[str], subject: str) -> None:
    """Refuse `columns` if one of them is an optional output among `names`, misspelt."""
    message = misspelling(layout, columns, names, subject) if columns.names_any(names) else None
    if message:
        raise wrong_length(message, dict(zip(columns.labels, columns.values, strict=True)))


def _side_by_side(layout: Layout, data: Any, subject: str, rows: int | None) -> Tensor:
    names = [name for slot in layout for name in slot.column_names]
    if not any(slot.size for slot in layout) and _has_empty_runs(data, rows):
        return torch.stack([one_run(layout, run, subject) for run in data])
    if not any(slot.size or slot.optional for slot in layout):
        return by_name(data, names, subject)
    if _is_run_by_run(layout, names, data, rows):
        return torch.stack([one_run(layout, run, subject) for run in data])
    if (items := _items(layout, data, subject, rows)) is not None:
        return _joined(layout, items, subject, rows)
    if (columns := columns_of(data, names)) is not None:
        check_names(layout, columns, names, subject)
    return by_name(data, names, subject, optional_columns(layout))


def one_run(layout: Layout, data: Any, subject: str) -> Tensor:
    """The `m` outputs of one run. One NaN will do for all of them."""
    outputs, m = side_by_side(layout, data, subject, 1).reshape(-1), sum(slot.width for slot in layout)
    if len(outputs) == 1 and not outputs.isfinite().all():
        return outputs.expand(m)
    check_width(layout, outputs)
    return outputs


def _has_empty_runs(data: Any, rows: int | None) -> bool:
    """Whether `data` is a list of runs, of which some are only `None` or NaN in place of a row."""
    if type(data) not in (list, tuple) or len(data) != rows:
        return False
    empty = [is_gap(run) for run in data]
    return any(empty) and any(isinstance(run, Mapping) or _shape(run) for run in data)


def _is_run_by_run(layout: Layout, names: list[str], data: Any, rows: int | None) -> bool:
    """Whether `data` is a list of runs that each need reading, as they may differ in what they hold."""
    if type(data) not in (list, tuple) or not data or rows not in (None, len(data)):
        return False
    labelled = [columns for run in data if (columns := columns_of(run)) is not None]
    if any(match(columns.labels, [*names, *(slot.name for slot in layout)])[0] for columns in labelled):
        return True
    if len(data) == len(layout) > 1:  # one item for each output, unless they are empty mappings
        return len(labelled) == len(data) and not any(columns.labels for columns in labelled)
    return rows is not None and len(layout) > 1


def _items(layout: Layout, data: Any, subject: str, rows: int | None) -> list[Any] | None:
    """One item for each output, if `data` is grouped by output, either by name or in order."""
    names, fields = [slot.name for slot in layout], [slot for slot in layout if slot.size is not None]
    if not fields:
        return None
    if (columns := columns_of(data, names)) is not None:
        if any(slot.is_among(columns.labels) for slot in fields):
            doubt_further_entries(layout, columns.labels, subject)
            return None
        is_unnamed = len(layout) == 1 and not match(columns.labels, names)[0]
        if is_unnamed and _has_labels_of_entries(layout[0], data, columns, rows):
            return [data]
        if len(columns.labels) != len(names) and not columns.names_any(names):
            return None
        check_names(layout, columns, names, subject)
        return columns.pick(names, subject, {slot.name for slot in layout if slot.optional})
    if len(layout) == 1:
        return [data]
    if not isinstance(data, list | tuple) or len(data) != len(layout):
        return None
    as_many_runs = all(_shape(item) == (sum(slot.width for slot in layout),) for item in data)
    return None if as_many_runs else list(data)


def _has_labels_of_entries(slot: Slot, data: Any, columns: Columns, rows: int | None) -> bool:
    """Whether the `columns` of `data` are parts of the only field, and not that field under some other name."""
    if (columns.ordered and len(columns.labels) != 1) or match(columns.labels, slot.entries)[0]:
        return True
    if columns.labels and all(map(str.isdecimal, columns.labels)) and (not columns.ordered or np.ndim(data) == 1):
        return True
    best = best_labelling(data, slot.entries, rows) if slot.entries else None
    return bool(best and best[1])


def _joined(layout: Layout, items: list[Any], subject: str, rows: int | None) -> Tensor:
    try:
        blocks = [block_of(slot, item, subject, rows) for slot, item in zip(layout, items, strict=True)]
    except WrongLength as error:
        error.returned = _plain({slot.name: item for slot, item in zip(layout, items, strict=True)})
        raise
    try:
        runs = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    except ValueError:
        raise ValueError(f"{subject} holds different numbers of runs for {[slot.name for slot in layout]}") from None
    return torch.cat([block.expand(*runs, -1) for block in blocks], -1)


def block_of(slot: Slot, item: Any, subject: str, rows: int | None) -> Tensor:
    """One output of `rows` runs, as `... x width`."""
    if slot.size:
        item = _by_entry(slot, item, subject, rows)
    if not isinstance(item, Tensor | list | tuple) and np.asarray(item).dtype == object:  # a frame's column of arrays
        item = np.asarray(item).tolist()
    if slot.size and isinstance(item, list | tuple) and _are_unlike_runs(slot, item, rows):
        return torch.stack([block_of(slot, run, subject, 1).reshape(-1) for run in item])
    part = as_double(item).cpu()  # with its graph, for autograd
    if (block := _scalars(part) if slot.size is None else _field(slot, part, rows)) is not None:
        _check_mesh(slot, part, block, subject)
        return block
    stated = f"field {slot.name!r} has size={slot.size}" if slot.size else f"{slot.name!r} is one number a run"
    short = not slot.optional and part.numel() < slot.width * (rows or 1)
    remedy = _IF_SHORT if short else ""
    raise wrong_length(f"{stated}, but {subject} has shape {tuple(part.shape)} for it{remedy}", part)


def _by_entry(slot: Slot, item: Any, subject: str, rows: int | None) -> Any:
    """A field's values with the entries on the last axis if their labels say how, or else as they are."""
    if not slot.entries:
        if (numbered := by_number(slot, item, rows)) is not None:
            return _at_entries(slot, *numbered, subject)
        if isinstance(item, Mapping):
            remedy = f"give its Constraint entries={brief(list(item))} in place of size="
            raise wrong_length(f"{subject} names the entries of field {slot.name!r}; {remedy}", item)
        return sorted_mesh(slot, item) if rows == 1 else item
    try:
        best = best_labelling(item, slot.entries, rows)
    except ValueError as error:
        raise wrong_length(f"field {slot.name!r} in {subject}: {error}", item) from None
    if best is None:
        return item
    columns, found = best
    # Values that had only positions keep some of them when their gaps are dropped.
    if not found and _has_dropped_gaps(slot, columns):
        return _at_entries(slot, columns, [*map(int, columns.labels)], subject)
    if not found and hasattr(item, "iloc") and len(item) == rows:  # the labels are those of the runs
        return item
    has = f"field {slot.name!r} has the entries {brief(slot.entries)}, but {subject} has {brief(columns.labels)}"
    # Only the limits name the entries of a numbered field, so other labels may be meant, if none is out of place.
    in_place = all(slot.entries[place : place + 1] == (name,) for name, place in found.items())
    if slot.numbered and columns.ordered and in_place and len(found) < min(len(slot.entries), len(columns.labels)):
        if len(columns.labels) == len(slot.entries) or (slot.optional and len(columns.labels) > 1):
            warn(f"The values are read by position: {has}.")
        return item
    if len(found) < len(slot.entries) and not (slot.optional and len(found) == len(columns.labels)):
        raise wrong_length(has + _IF_SHORT if len(found) == len(columns.labels) else has, item)
    values = [columns.values[found[name]] if name in found else math.nan for name in slot.entries]
    return stacked(values, f"field {slot.name!r} in {subject}")


def _has_dropped_gaps(slot: Slot, columns: Columns) -> bool:
    """Whether `columns` have some of the positions of a field whose entries have names, and not numbers."""
    if not (slot.optional and columns.ordered and 0 < len(columns.labels) < slot.width):
        return False
    if any(map(str.isdecimal, slot.entries)) or not all(map(str.isdecimal, columns.labels)):
        return False
    numbers = [*map(int, columns.labels)]
    return numbers == sorted(set(numbers)) and numbers[-1] < slot.width


def _at_entries(slot: Slot, columns: Columns, entries: Sequence[int], subject: str) -> Tensor:
    """A field's values (`... x size`), from `columns` that hold those of the numbered `entries`."""
    values = dict(zip(entries, columns.values, strict=True))
    if len(values) < slot.width and not slot.optional:
        message = f"field {slot.name!r} has size={slot.size}, but {subject} has only the entries {brief(entries)}"
        raise wrong_length(message + _IF_SHORT, values)
    in_order = [values.get(entry, math.nan) for entry in range(slot.width)]
    if all(isinstance(value, float) for value in in_order):  # spares a large field a tensor for each entry
        return as_double(in_order)
    return stacked(in_order, f"field {slot.name!r} in {subject}")


def _are_unlike_runs(slot: Slot, items: Sequence[Any], rows: int | None) -> bool:
    """Whether `items` make no array, since they differ in shape or have labels of their own."""
    if set(map(type, items)) <= {float, int}:
        return False
    if slot.entries and rows in (None, len(items)) and any(map(has_labels, items)):  # Positions may be node numbers.
        return True
    return len(set(map(_shape, items))) > 1 or any(map(labellings, items))


def _check_mesh(slot: Slot, part: Tensor, block: Tensor, subject: str) -> None:
    """Refuse values that are the limits transposed. Another shape may be the same order, grouped otherwise."""
    shape = tuple(n for n in part.shape[block.ndim - 1 :] if n > 1)
    if slot.mesh and len(shape) > 1 and shape != slot.mesh:
        shapes = f"field {slot.name!r} has limits of shape {slot.mesh}, but {subject} has shape {shape} for it"
        if sorted(shape) == sorted(slot.mesh):
            raise wrong_length(f"{shapes}; transpose one of them", part)
        warn(f"The entries are paired row by row: {shapes}.")


def _shape(item: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists as judged by their first items."""
    if isinstance(item, list | tuple):
        return (len(item), *(_shape(item[0]) if item else ()))
    return tuple(getattr(item, "shape", ()))


def _scalars(part: Tensor) -> Tensor | None:
    return part if part.ndim > 1 and part.shape[-1] == 1 else part.unsqueeze(-1) if part.ndim < 2 else None


def _field(slot: Slot, part: Tensor, rows: int | None) -> Tensor | None:
    """`part` as `... x size`. A field may have the shape of its mesh, and one NaN will do for all of it."""
    size, single = slot.width, rows in (None, 1)
    if part.ndim == 1 and len(part) == rows != 1 and (size == 1 or not part.isfinite().any()):
        return part[:, None].expand(-1, size)
    if part.shape[-1:] == (size,):
        return part
    if (single and part.numel() == size) or (part.numel() == 1 and not part.isfinite().all()):
        return part.reshape(-1).expand(size)
    if part.ndim and (part.ndim > 2 or size == 1) and part.numel() == len(part) * size:
        return part.reshape(len(part), size)
    if not slot.optional:
        return None
    if not part.numel() and part.ndim < 2:
        return part.new_full((size,), math.nan)
    if single and part.squeeze().ndim < 2:
        part = part.reshape(-1)
    elif part.ndim != 2 or rows not in (None, len(part)):
        return None
    return torch.nn.functional.pad(part, (0, size - part.shape[-1]), value=math.nan) if part.shape[-1] < size else None
