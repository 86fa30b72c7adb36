"""Steps of the design: the true cost is minimized on tangent planes, within move limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from botorch_qrbdo._analysis.form.planes import Plane
from botorch_qrbdo._problem.design_space import typical_spread
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._reliability.assessor import soft_excess
from botorch_qrbdo._search.refinement import refine

_WIDEST = 0.3  # the first and largest move limit, as a share of a variable's range
_SHRINK = 0.5  # factor on a variable's move limit after it turns back
_GROW = 1.5  # factor on the limit after the variable runs into it in the same direction
_SHRINK_WIDEST = 0.7  # factor on the largest limit at each turn, so that shrinking and growing cannot cycle
_NOTABLE = 0.1  # of a move limit: a smaller step back is a correction, and no oscillation
_MET = 0.005  # in index: a shortfall that is far below FORM's own error
# Over a short step a plane's error is negligible, so no run need confirm it.
_SHORT = 0.05  # in index: the most that a short step changes a constraint
_SHORT_SHARE = 0.01  # the most that it moves a variable, as a share of its range
_NO_SAVING = 1e-4  # share of the cost's scale: a smaller saving counts as none
_NEARBY = 0.01  # of a range: the move that shows how fast the cost changes at a design
_REACH = 0.1  # of the ranges: what the cost changes over so much of them, at that rate, is its local scale
_NEAR = 1.0  # in index: a constraint with more to spare has no say in whether the design has settled


@dataclass(frozen=True)
class Move:
    """The next `design` (`n_d`), whether the planes find it `feasible`, and whether it is the `last` that is needed."""

    design: np.ndarray
    feasible: bool
    last: bool


class Stepper:
    """Takes steps in the unit cube, and narrows the move limit of a variable that turns back.

    It is content with a design that is `coarseness` times less exact than usual.
    """

    def __init__(self, spec: Specification, coarseness: float = 1.0) -> None:
        self._spec, self._coarseness = spec, coarseness
        lower, upper = spec.space.bounds.numpy()
        self._limits = self._widest = _WIDEST * (upper > lower)
        self._previous = np.zeros(len(lower))
        self._spread = float(typical_spread(spec.exact_cost(spec.space.trial_designs, strict=False)[:, None]))

    def _values(self, designs: np.ndarray, planes: Sequence[Plane], points: Sequence[np.ndarray]) -> np.ndarray:
        """For each of `designs` (`D x n_d`): the cost, the margins in units of index, and the soft constraints."""
        spec, physical = self._spec, self._spec.space.from_unit(torch.from_numpy(designs))
        margins = [plane.margin(designs, point) / plane.unit for plane, point in zip(planes, points, strict=True)]
        cost, soft = spec.exact_cost(physical, strict=False), soft_excess(spec.space, physical)
        return np.column_stack([cost.numpy(), *margins, soft.numpy()])

    def _cost_scale(self, design: np.ndarray) -> float:
        """The cost's spread over the designs. One that spans decades counts by its slope at `design`, if that is less.

        The cost itself is no scale, since adding a constant to it must change nothing.
        """
        moves = _NEARBY * np.eye(len(design))
        designs = self._spec.space.from_unit(torch.from_numpy(np.vstack([design, design + moves, design - moves])))
        costs = self._spec.exact_cost(designs, strict=False).numpy()
        changes = np.nan_to_num(np.abs(costs[1:] - costs[0]), posinf=0.0)
        return min(float(changes.sum()) * _REACH / (2 * _NEARBY), self._spread) or self._spread

    def step(self, design: np.ndarray, planes: Sequence[Plane], points: Sequence[np.ndarray]) -> Move:
        """The cheapest design near `design` at which each of `planes` is safe at its own point in `points` (`r`)."""
        lower, upper = (design - self._limits).clip(0, 1), (design + self._limits).clip(0, 1)
        before = self._values(design[None], planes, points)[0]
        scale = self._cost_scale(design)

        def functions(shares: np.ndarray) -> np.ndarray:
            values = self._values(lower + shares * (upper - lower), planes, points)
            values[:, 0] = (values[:, 0] - before[0]) / (scale * self._limits.max(initial=1e-9))
            return values

        found = refine(functions, (design - lower) / np.maximum(upper - lower, 1e-300), {}, coarseness=0.01)
        following = (lower + found.x * (upper - lower)).clip(0, 1)
        after, change = self._values(following[None], planes, points)[0], following - design
        if max(before[1:].max() / _MET, (before[0] - after[0]) / (_NO_SAVING * scale)) < self._coarseness:
            return Move(design, feasible=True, last=True)
        travelling = self._adapt_limits(change)
        near = [plane for k, plane in enumerate(planes, 1) if max(before[k], after[k]) > -_NEAR]
        short = all(np.abs(plane.by_design) @ np.abs(change) < _SHORT * plane.unit for plane in near)
        last = short and np.abs(change).max() < _SHORT_SHARE and not travelling
        return Move(following, feasible=found.violation < _MET, last=last)

    def _adapt_limits(self, change: np.ndarray) -> bool:
        """Take a step's `change` (`n_d`) into account. Returns whether a limit holds back a variable on its way."""
        turned = change * self._previous < -((_NOTABLE * self._limits) ** 2)
        travelling = (change * self._previous > 0) & (np.abs(change) > (1 - _NOTABLE) * self._limits)
        self._widest = np.where(turned, _SHRINK_WIDEST * self._widest, self._widest)
        self._limits = np.minimum(np.select([turned, travelling], [_SHRINK, _GROW], 1.0) * self._limits, self._widest)
        self._previous = change
        return bool(travelling.any())
