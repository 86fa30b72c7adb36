"""Copies of what a simulator returns. A solver may return its own arrays, and overwrite them in its next run."""

import dataclasses
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qrbdo._base.signals import raised_by_handler

_IMMUTABLE = (float, int, complex, str, bytes, type(None))
_SIGNS_OF_DATA = ("__len__", "__array__", "__array_interface__", "keys")


def copy_of(returned: Any) -> Any:
    """`returned` with its values and labels, sharing no memory with it.

    Tensors become lists, since a tensor would travel between processes as a handle, which dies with the worker.
    An object that holds no data, such as a solver that is returned beside the outputs, is left as it is.
    """
    copies: dict[int, tuple[Any, Any]] = {}  # Each original is kept, so that its id is not used again.

    def copied(data: Any) -> Any:
        if isinstance(data, _IMMUTABLE):
            return data
        if id(data) not in copies:
            copies[id(data)] = data, data  # The object may contain itself.
            try:
                copies[id(data)] = data, new_copy(data)
            except Exception as error:  # An extra output that cannot be copied must not cost the run.
                if raised_by_handler(error):
                    raise
        return copies[id(data)][1]

    def new_copy(data: Any) -> Any:
        if isinstance(data, Mapping):
            return {key: copied(value) for key, value in data.items()}
        if dataclasses.is_dataclass(data) and not isinstance(data, type):
            return {field.name: copied(getattr(data, field.name)) for field in dataclasses.fields(data)}
        if isinstance(data, list | tuple):
            items = [copied(item) for item in data]
            return data._make(items) if hasattr(data, "_make") else items
        return _copy_of_array(data)

    return copied(returned)


def _copy_of_array(data: Any) -> Any:
    """A copy of any library's array or frame. Anything else is returned as it is."""
    if isinstance(data, Tensor):
        return data.tolist()
    if isinstance(data, np.ndarray | np.generic) and not data.dtype.hasobject:
        return data.copy()
    if not any(hasattr(data, sign) for sign in _SIGNS_OF_DATA):
        return data
    try:
        # Even `deepcopy` shares memory with a Polars or Arrow array, and with the arrays in a pandas object's cells.
        return pickle.loads(pickle.dumps(data))
    except (TypeError, ValueError, AttributeError, pickle.PickleError):  # a view of a file, or of a compiled solver
        if hasattr(data, "keys"):
            return copy_of(dict(data))
        return np.array(data)
