"""The simulator's columns, grouped into constraints with their limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double, count, finite, naming
from botorch_qrbdo._problem.definitions import Constraint
from botorch_qrbdo._problem.layout import Slot

MAX_COLUMNS = 100_000  # each run then takes 2 MB in the study file, and a few hundred runs a gigabyte of memory


@dataclass(frozen=True, kw_only=True, eq=False)
class Output:
    """A constraint with `E` entries, or the simulated cost.

    Attributes:
        columns: `E` places in the simulator's output.
        lower: `E` limits, `-inf` where there is none.
        upper: The same, with `inf`.
        is_field: Whether its entries are numbered.
        is_cost: Whether it is the cost, which has an upper limit of zero only to give it a direction.
        hides: If it is the margin of a collapse or the like, the outputs that have no values beyond it. Its column
            is then one after the simulator's.
        has_values: False if its runs have only passed or failed.
        missing: What a NaN in it means, `"fails"` or `"unknown"`; `None` if it spoils the run.
    """

    name: str
    columns: Tensor
    lower: Tensor
    upper: Tensor
    is_field: bool = False
    is_cost: bool = False
    hides: tuple[int, ...] = ()
    has_values: bool = True
    missing: str | None = None

    @cached_property
    def sides(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each of its `L` limits: the entry, the sign (1 if it fails above), and the value."""
        limits = torch.cat([self.upper, self.lower])
        (places,) = limits.isfinite().nonzero().T
        return places % len(self.columns), 1.0 - 2.0 * (places >= len(self.columns)).double(), limits[places]

    @property
    def is_plain(self) -> bool:
        """Whether it is one number with one limit."""
        return not self.is_field and len(self.sides[0]) == 1

    @cached_property
    def slot(self) -> Slot:
        """What a simulator has to return for it."""
        return Slot(self.name, len(self.columns) if self.is_field else None, optional=self.missing is not None)

    def margins(self, y: Tensor) -> Tensor:
        """How far its entries `y` (`... x E`) are past their limits."""
        return (y - self.upper.to(y)).maximum(self.lower.to(y) - y)

    def excess(self, y: Tensor, limit: float, entries: Tensor | slice = slice(None)) -> Tensor:
        """The same for some `entries`. Where limits differ, as the same share of `limit`, so that they compare."""
        excess = []
        for sign, limits in ((1, self.upper), (-1, self.lower)):
            stated, own = limits[limits.isfinite()], limits[entries]
            relative = limit and stated.all() and len(stated.unique()) > 1
            excess.append(sign * (y - own) * ((limit / own).abs().where(own.isfinite(), 1.0) if relative else 1.0))
        return excess[0].maximum(excess[1])

    def sign_of(self, limit: float) -> float:
        """1 if `limit` is one of its upper limits, and -1 if not."""
        return 1.0 if (self.upper == limit).any() else -1.0


def outputs_of_constraints(constraints: Mapping[str, Constraint], with_cost: bool) -> tuple[Output, ...]:
    """The outputs in declared order, checked."""
    outputs: list[Output] = []
    first = 0
    for name, constraint in (*constraints.items(), *[("cost", Constraint(upper=0))] * with_cost):
        with naming(f"constraint {name!r}"):
            if not isinstance(constraint.missing, str | None) or constraint.missing not in (None, "fails", "unknown"):
                raise ValueError(f"missing must be 'fails', 'unknown' or None, got {constraint.missing!r}")
            size = 1 if constraint.size is None else count("size", constraint.size)
            if first + size > MAX_COLUMNS:
                raise ValueError(
                    f"{first + size:,} outputs are over the limit of {MAX_COLUMNS:,} in a problem; "
                    "return only the entries that can come near their limit"
                )
            lower, upper = (
                _limits("lower", constraint.lower, size, -math.inf),
                _limits("upper", constraint.upper, size, math.inf),
            )
            if not (lower.isfinite() | upper.isfinite()).any():
                raise ValueError("give upper=, lower= or both")
            for entry in (lower >= upper).nonzero()[:1, 0].tolist():
                where = f" at entry {entry}" * (size > 1)
                raise ValueError(f"lower={lower[entry]:g} must be below upper={upper[entry]:g}{where}")
        is_field, is_cost = constraint.size is not None, len(outputs) == len(constraints)
        columns = torch.arange(first, first := first + size)
        outputs.append(
            Output(
                name=name,
                columns=columns,
                lower=lower,
                upper=upper,
                is_field=is_field,
                is_cost=is_cost,
                missing=constraint.missing,
            )
        )
    return tuple(outputs)


def _limits(side: str, given: Any, size: int, unlimited: float) -> Tensor:
    if given is None or isinstance(given, str) or not getattr(given, "ndim", hasattr(given, "__len__")):
        return torch.full((size,), unlimited if given is None else finite(side, given), dtype=torch.float64)
    limits = as_double(given).detach().cpu().reshape(-1).clone()
    if len(limits) not in (1, size):
        raise ValueError(
            f"{side} has {len(limits):,} values for {size:,} entries; give one for each, and size={len(limits)}"
        )
    for entry in (~limits.isfinite() & (limits != unlimited)).nonzero()[:1, 0].tolist():
        raise ValueError(f"{side} is {limits[entry]} at entry {entry}; for no limit there, write {unlimited}")
    return limits.expand(size)
