"""The constrained (1+1)-CMA-ES of Arnold and Hansen (2012)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._base.arguments import as_double, positive

_TARGET_SUCCESS = 2 / 11
_ANCESTORS = 5
_ARRAYS = ("_parent", "_factor", "_path", "_normals", "_draw")
_PLAIN = ("sigma", "cost", "violation", "_success", "_ancestors")


class OnePlusOneCMAES:
    """Minimize a cost under constraints `<= 0`, with one offspring at a time.

    The search distribution shrinks across the directions in which constraints were violated. While the parent
    is infeasible, the sum of violations is minimized instead of the cost.

    Args:
        start: The first point, `d`. It may be infeasible.
        bounds: `2 x d`. No proposal leaves them.
        sigma: The first step size, as a share of the bounds' width.
        seed: A seed, or a NumPy generator to draw from.

    Attributes:
        sigma: The current step size.
        cost: The parent's cost.
        violation: The parent's summed violations; zero when it is feasible.
    """

    def __init__(
        self, start: Any, bounds: Any, *, sigma: float = 0.2, seed: int | np.random.Generator | None = None
    ) -> None:
        start = as_double(start).detach()
        self._bounds = as_double(bounds).detach().to(start)
        if start.ndim != 1 or self._bounds.shape != (2, len(start)) or not (self._bounds.diff(dim=0) > 0).all():
            raise ValueError("start must be d and bounds 2 x d, with lower below upper")
        unit = (start - self._bounds[0]) / (self._bounds[1] - self._bounds[0])
        if not ((unit >= 0) & (unit <= 1)).all():
            raise ValueError(f"start {start.tolist()} is outside the bounds")
        d = len(start)
        self.sigma = positive("sigma", sigma)
        self.cost = self.violation = math.inf
        self._rng = np.random.default_rng(seed)
        self._parent = unit.cpu().numpy()
        self._factor = np.eye(d)
        self._path = np.zeros(d)
        self._normals = np.zeros((2 * d, d))  # one row for each bound, then for each constraint
        self._success = _TARGET_SUCCESS
        self._ancestors: list[float] = []
        self._draw = np.zeros(d)  # the first proposal is the start itself

    def _to_point(self, unit: np.ndarray) -> Tensor:
        return torch.lerp(self._bounds[0], self._bounds[1], self._bounds.new_tensor(unit))

    @property
    def best(self) -> Tensor:
        """The parent, `d`: the best point so far."""
        return self._to_point(self._parent)

    @property
    def step_size(self) -> float:
        """The search distribution's largest standard deviation, as a share of the bounds' width."""
        return self.sigma * float(np.linalg.norm(self._factor, 2))

    def _offspring(self) -> np.ndarray:
        return self._parent + self.sigma * self._factor @ self._draw

    def ask(self) -> Tensor:
        """The point to evaluate, `d`. It stays the same until `tell`."""
        return self._to_point(self._offspring())

    def tell(self, cost: float, constraints: Any = ()) -> bool:
        """Report the cost and constraint values at the asked point; returns whether it became the parent."""
        cost, excess = _evaluation(cost, constraints)
        violation = float(excess.sum())
        if not self._draw.any():
            self.reassess(cost, excess)
            accepted = True
        elif self.violation == 0 and violation > 0:
            self._learn_constraints(2 * len(self._parent) + np.flatnonzero(excess))
            accepted = False
        else:
            fitness, parent = (violation, self.violation) if self.violation > 0 else (cost, self.cost)
            accepted = fitness <= parent
            offspring = self._offspring()
            self._adapt(fitness, accepted)
            if accepted:
                if self.violation > 0 and violation == 0:
                    self._ancestors = []
                self._parent, self.cost, self.violation = offspring, cost, violation
        self._draw_within_bounds()
        return accepted

    def reassess(self, cost: float, constraints: Any = ()) -> None:
        """Give the parent new values, after the functions have changed. It may become infeasible."""
        self.cost, excess = _evaluation(cost, constraints)
        self.violation = float(excess.sum())
        self._ancestors = []

    def run(self, evaluate: Callable[[Tensor], tuple[float, Any]], max_evaluations: int = 10_000) -> Tensor:
        """Ask and tell until the steps vanish, and return `best`. `evaluate` gives `(cost, constraints)`."""
        for _ in range(max_evaluations):
            self.tell(*evaluate(self.ask()))
            if self.step_size < 1e-11:
                break
        return self.best

    def _draw_within_bounds(self) -> None:
        for attempt in range(1, 10_000):
            self._draw = self._rng.standard_normal(len(self._parent))
            offspring = self._offspring()
            outside = np.flatnonzero(np.concatenate([offspring < 0, offspring > 1]))
            if not len(outside):
                return
            self._learn_constraints(outside)
            if attempt % 50 == 0:  # in a corner of many bounds, nearly every draw falls outside
                self._parent = self._parent + 1e-3 * (0.5 - self._parent)
                self.sigma /= 2

    def _learn_constraints(self, violated: np.ndarray) -> None:
        """Track each violated constraint's normal, and shrink the distribution along it."""
        d = len(self._parent)
        missing = violated.max() + 1 - len(self._normals)
        self._normals = np.vstack([self._normals, np.zeros((max(missing, 0), d))])
        self._normals[violated] += (self._factor @ self._draw - self._normals[violated]) / (d + 2)
        normals = self._normals[violated].T
        whitened = np.linalg.solve(self._factor, normals)
        self._factor = self._factor - 0.1 / (d + 2) / len(violated) * normals @ (whitened / (whitened**2).sum(0)).T

    def _adapt(self, fitness: float, success: bool) -> None:
        """The success rule for the step size, and the covariance's rank-one updates."""
        d = len(self._parent)
        self._success += (success - self._success) / 12
        self.sigma *= math.exp((self._success - _TARGET_SUCCESS) / ((1 + d / 2) * (1 - _TARGET_SUCCESS)))
        if success:
            rate = 2 / (d + 2)
            self._path = (1 - rate) * self._path + math.sqrt(rate * (2 - rate)) * self._factor @ self._draw
            self._stretch(np.linalg.solve(self._factor, self._path), 2 / (d**2 + 6))
            self._ancestors = [*self._ancestors, fitness][-_ANCESTORS:]
        elif len(self._ancestors) == _ANCESTORS and fitness > self._ancestors[0]:
            excess = 2 * float(self._draw @ self._draw) - 1
            self._stretch(self._draw, -min(0.4 / (d**1.6 + 1), 1 / excess if excess > 0 else math.inf))

    def _stretch(self, direction: np.ndarray, weight: float) -> None:
        """Update the factor so that C becomes (1 - weight) C + weight (A direction)(A direction)^T."""
        length = direction @ direction
        gain = (math.sqrt(1 + weight * length / (1 - weight)) - 1) / length
        self._factor = math.sqrt(1 - weight) * (self._factor + gain * np.outer(self._factor @ direction, direction))

    def state_dict(self) -> dict[str, Any]:
        """The search's state as plain data, the generator's included."""
        arrays = {name.lstrip("_"): getattr(self, name).tolist() for name in _ARRAYS}
        plain = {name.lstrip("_"): getattr(self, name) for name in _PLAIN}
        return arrays | plain | {"generator": self._rng.bit_generator.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`."""
        for name in _ARRAYS:
            setattr(self, name, np.array(state[name.lstrip("_")]))
        for name in _PLAIN:
            setattr(self, name, state[name.lstrip("_")])
        self._rng.bit_generator.state = state["generator"]


def _evaluation(cost: float, constraints: Any) -> tuple[float, np.ndarray]:
    """The cost, and by how much each constraint is violated."""
    excess = as_double(constraints).detach().cpu().reshape(-1).clamp_min(0).numpy()
    if math.isnan(cost) or np.isnan(excess).any():
        raise ValueError("the cost and the constraints must not be NaN")
    return float(cost), excess
