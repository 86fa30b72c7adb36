"""The user's cheap functions: the cost and the soft constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._checks import NotReal, as_double
from botorch_qrbdo._signatures import named_call

_HUGE = 1e100  # in place of NaN and infinity: its square is still finite
# What torch and NumPy say when a column is used as one number.
_NOT_ELEMENTWISE = ("is ambiguous", "converted to Python scalars", "converted to Scalar")


class Cheap:
    """A function of the variables `names`, by name or as one tensor. It is tried at once on `trial` (`N x d`).

    Attributes:
        label: What to call it in messages.
        boolean: Whether it returns True and False.
    """

    def __init__(self, label: str, function: Callable[..., Any], names: Sequence[str], trial: Tensor) -> None:
        self.label, self._function, self._names = label, function, tuple(names)
        self._named = named_call(function, names, label)
        try:
            self._try(trial)
        except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
            # One parameter is the tensor, unless that fails and it has a variable's name.
            if self._named or not self._works_by_name(trial):
                raise self._with_remedy(error) from error

    def _try(self, trial: Tensor) -> None:
        returned = self._call(trial.clone())
        self._checked(returned, trial, strict=True)
        if isinstance(returned, int | float) and returned != self._call(trial[:1].clone()):
            raise ValueError(f"{self.label} must return one value for each row, but returned one for all")
        self.boolean = (
            returned.dtype == torch.bool if isinstance(returned, Tensor) else np.asarray(returned).dtype == bool
        )

    def _works_by_name(self, trial: Tensor) -> bool:
        try:
            self._named = named_call(self._function, self._names, self.label, fewest=1)
            self._try(trial)
        except Exception:
            self._named = None
        return self._named is not None

    def _with_remedy(self, error: Exception) -> Exception:
        if str(error).startswith(self.label):
            return type(error)(*error.args)
        first = self._names[0]
        if any(sign in str(error) for sign in _NOT_ELEMENTWISE):
            remedy = (
                "It gets many designs at once, so use torch.maximum, torch.minimum, torch.where and torch.sqrt "
                "in place of Python's max, min, if and math"
            )
        elif self._named is None:
            remedy = (
                f"It gets one tensor with the variables on its last axis, so write d[..., 0] for {first!r}; "
                f"or name its parameters as the variables, as in lambda {', '.join(self._names[:4])}: ..."
            )
        else:
            remedy = "Each of its arguments is a tensor of many values"
        kind = type(error) if type(error).__module__ == "builtins" and type(error) is not KeyError else ValueError
        return kind(f"{self.label} raised {type(error).__name__}: {error}. {remedy}")

    def _call(self, rows: Tensor) -> Any:
        if self._named is None:
            return self._function(rows)
        return self._named(dict(zip(self._names, rows.unbind(-1), strict=True)))

    def _checked(self, returned: Any, rows: Tensor, strict: bool) -> Tensor:
        try:
            values = as_double(returned).detach().to(rows.device)
        except NotReal as error:
            raise TypeError(f"{self.label}: {error}") from None
        except (TypeError, ValueError):
            raise TypeError(f"{self.label} must return numbers, got {type(returned).__name__}") from None
        if isinstance(returned, int | float):  # a constant
            values = values.expand(len(rows))
        if values.shape != rows.shape[:1]:
            raise ValueError(
                f"{self.label} must return one value for each row, shape ({len(rows)},), but returned shape "
                f"{tuple(values.shape)}; index its argument as d[..., 0], or name its parameters as the variables"
            )
        if not strict:
            values = values.nan_to_num(_HUGE, _HUGE, -_HUGE)
        if values.isnan().any():
            raise ValueError(f"{self.label} is NaN at {rows[values.isnan()][0].tolist()}")
        return values

    def __call__(self, points: Tensor, *, strict: bool = True) -> Tensor:
        """One number (`...`) for each of `points` (`... x d`).

        Unless `strict`, NaN and infinity become huge, so that a search turns away from a pole on a bound.
        """
        rows = points.detach().reshape(points.shape[:-1].numel(), points.shape[-1])
        return self._checked(self._call(rows.clone()), rows, strict).reshape(points.shape[:-1])
