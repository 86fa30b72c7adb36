"""Tangent planes of the constraints, against the design in the unit cube and independent normal scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._problem.inputs import BaseSample
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo.analysis._form.runs import NoValues, Runs

_CHAIN_STEP = 1e-6  # for the derivatives of the inputs, which are exact to rounding and cost no run
_DESIGN_SCALE = 0.1  # of its range: a design variable's counterpart of a standard deviation, for a difference
_RETREATS = 3  # after a run with no values, each halfway back: by then an eighth of the move is left
_LEAST_SCATTER = 1e-4  # of a margin's change over the design range: the unit of one that nothing random moves


@dataclass(frozen=True)
class Plane:
    """A constraint's margin, which fails above zero, to first order about a `design` (`n_d`) and `scores` (`r`)."""

    design: np.ndarray
    scores: np.ndarray
    value: float
    by_design: np.ndarray
    by_scores: np.ndarray

    @cached_property
    def slope(self) -> float:
        """The margin's change for one unit of index."""
        return float(np.linalg.norm(self.by_scores))

    @cached_property
    def normal(self) -> np.ndarray:
        """The direction (`r`) in which the margin grows fastest; zero if it is flat."""
        return self.by_scores / (self.slope or 1.0)

    @cached_property
    def unit(self) -> float:
        """The slope, with a floor so that it can divide."""
        return max(self.slope, _LEAST_SCATTER * float(np.linalg.norm(self.by_design)), 1e-12 * abs(self.value)) or 1.0

    def margin(self, designs: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Its values (`...`) at `designs` (`... x n_d`) and `scores` (`r`)."""
        return self.value + (designs - self.design) @ self.by_design + (scores - self.scores) @ self.by_scores

    def index(self, design: np.ndarray) -> float:
        """The signed distance from the median inputs to where it is zero."""
        margin = float(self.margin(design, 0 * self.scores))
        return -margin / self.slope if self.slope else -np.inf if margin > 0 else np.inf


def design_at(spec: Specification, unit: np.ndarray) -> Tensor:
    """The designs (`... x n_d`) at places in the `unit` cube. One that is only assessed is the same everywhere."""
    places = torch.from_numpy(unit)
    return spec.space.from_unit(places) if spec.design is None else spec.design.expand_as(places)


def inputs_at(spec: Specification, designs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The inputs (`... x N x s`) at `designs` in the unit cube (`... x n_d`) and `scores` (`N x r`)."""
    return BaseSample(spec.law, torch.from_numpy(scores)).at(design_at(spec, designs)).numpy()


class LimitStates:
    """Gives the planes of all constraints at a point, with differences of `step` standard deviations."""

    def __init__(self, spec: Specification, runs: Runs, step: float) -> None:
        self._spec, self._runs, self._step = spec, runs, step
        self._signs, self._limits = (part.numpy() for part in spec.plain_limits())
        self._last_good: tuple[np.ndarray, np.ndarray] | None = None

    def planes(self, design: np.ndarray, scores: np.ndarray, *, by_design: bool, by_scores: bool) -> list[Plane]:
        """Those at a point, or nearer to the last one if runs give no values there.

        Derivatives that are not asked for cost no run, and are not to be relied on.
        """
        for _ in range(_RETREATS + 1):
            try:
                planes = self._planes(design, scores, by_design, by_scores)
            except NoValues:
                if self._last_good is None:
                    raise
                design, scores = (design + self._last_good[0]) / 2, (scores + self._last_good[1]) / 2
            else:
                self._last_good = design, scores
                return planes
        raise NoValues

    def _planes(self, design: np.ndarray, scores: np.ndarray, by_design: bool, by_scores: bool) -> list[Plane]:
        inward = np.where(design > 0.5, -_CHAIN_STEP, _CHAIN_STEP)
        designs = np.vstack([design, design + np.diag(inward)])
        X = inputs_at(self._spec, designs, np.vstack([scores, scores + _CHAIN_STEP * np.eye(len(scores))]))
        x = X[0, 0]
        along_design, along_scores = (X[1:, 0] - x).T / inward, (X[0, 1:] - x).T / _CHAIN_STEP
        reach, deviation = _DESIGN_SCALE * np.linalg.norm(along_design, axis=1), np.linalg.norm(along_scores, axis=1)
        wanted = (by_design & (reach > 0)) | (by_scores & (deviation > 0))
        y, slopes = self._runs.linearize(x, self._step * np.maximum(reach, deviation) * wanted)
        return [
            Plane(design, scores, float(value), row @ along_design, row @ along_scores)
            for value, row in zip(self._signs * (y - self._limits), self._signs[:, None] * slopes, strict=True)
        ]
