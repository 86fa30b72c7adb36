"""The simulator's outputs and their derivatives at a point, from runs that a study keeps."""

from collections.abc import Sequence
from itertools import dropwhile

import numpy as np

from botorch_qrbdo._base.runs import Run
from botorch_qrbdo._running.calling import Caller
from botorch_qrbdo._running.runner import Runner
from botorch_qrbdo._study.engine import Engine

_PURPOSE = "form"


class BudgetSpent(Exception):
    """The next runs would exceed `max_calls`."""


class NoValues(Exception):
    """A run that is needed failed or collapsed."""


class Runs:
    """Runs each point once. The loops are deterministic, so one that is resumed finds its points in the file.

    Attributes:
        wrong: The slopes (`m x s`) that the values have contradicted. They count as not given.
    """

    def __init__(self, engine: Engine, caller: Caller, runner: Runner) -> None:
        self._engine, self._caller, self._runner = engine, caller, runner
        self._lower, self._upper = engine.spec.box.bounds.numpy()
        self.wrong = np.zeros((len(engine.spec.output_names), len(self._lower)), dtype=bool)
        stored = engine.evidence().runs
        if any(run.purpose is None or run.purpose.kind != _PURPOSE for run in stored):
            raise ValueError("path holds other runs than those of form; give it a file of its own")
        runner.collect()
        # The failures at the end of a file may be an outage, so those points are tried again.
        kept = list(dropwhile(lambda run: run.failure is not None, reversed(stored)))
        self._known = {tuple(run.asked or run.x): run for run in reversed(kept)}

    def _run(self, points: Sequence[np.ndarray]) -> list[Run]:
        ledger, keys = self._engine.ledger, [tuple(point.tolist()) for point in points]
        if new := dict(enumerate((key for key in keys if key not in self._known), ledger.next_id)):
            if len(new) > self._engine.budget():
                raise BudgetSpent
            entries = [{"id": run_id, "x": list(x), "purpose": {"kind": _PURPOSE}} for run_id, x in new.items()]
            ledger.commit({"type": "ask", "runs": entries, "memory": {}, "steps": []})
            self._known |= {x: ledger.runs[run_id] for run_id, x in new.items()}
        if any(self._known[key].pending for key in keys):
            self._runner.run_pending()
        return [self._known[key] for key in keys]

    def _beside(self, x: np.ndarray, column: int, step: float) -> np.ndarray | None:
        """`x` moved by `step` in one input, or further if a template rounds that away; `None` outside the box."""
        moved, written = x.copy(), self._caller.as_run(x.tolist())[column]
        while step and self._lower[column] <= x[column] + step <= self._upper[column]:
            moved[column] = x[column] + step
            if self._caller.as_run(moved.tolist())[column] != written:
                return moved
            step *= 2
        return None

    def _nearest_run(self, x: np.ndarray) -> Run:
        """The run at `x` (`s`), or at the edge of the augmented space if `x` lies beyond."""
        (run,) = self._run([x.clip(self._lower, self._upper)])
        if not run.succeeded or run.collapsed:
            raise NoValues
        return run

    def _given(self, run: Run) -> np.ndarray:
        """The slopes (`m x s`) that came with `run`, with NaN for those that are not known or wrong."""
        return np.where(self.wrong, np.nan, np.nan if run.gradients is None else run.gradients)

    def is_given(self, x: np.ndarray) -> np.ndarray:
        """Which slopes (`m x s`) at `x` (`s`) come from the simulator."""
        return ~np.isnan(self._given(self._nearest_run(x)))

    def is_inside(self, x: np.ndarray) -> np.ndarray:
        """Which of the inputs `x` (`s`) lie in the augmented space."""
        return (self._lower <= x) & (x <= self._upper)

    def both_inside(self, x: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two points (`s`) in the augmented space. Where either lies beyond it, the second is moved inward."""
        start, distance = x.clip(self._lower, self._upper), np.abs(other - x)
        inward = np.where(start - self._lower > self._upper - start, start - distance, start + distance)
        return start, np.where(self.is_inside(x) & self.is_inside(other), other, inward.clip(self._lower, self._upper))

    def differences(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Forward differences (`m x s`) at `x` (`s`), and the slopes given at their far ends (`m x s`).

        A difference goes backward if it cannot be run. It is NaN if neither can, or if its step in `steps` (`s`) is 0.
        """
        base, inside = self._nearest_run(x), x.clip(self._lower, self._upper)
        differences, ends = np.full((2, *self.wrong.shape), np.nan)
        for side in (1, -1):
            unknown = np.flatnonzero(np.isnan(differences).any(0)).tolist()
            beside = {k: self._beside(inside, k, side * steps[k]) for k in unknown}
            points = {k: point for k, point in beside.items() if point is not None}
            for k, run in zip(points, self._run(list(points.values())), strict=True):
                if run.succeeded:
                    differences[:, k] = (np.array(run.y) - np.array(base.y)) / (run.x[k] - base.x[k])
                    ends[:, k] = self._given(run)[:, k]
        return differences, ends

    def linearize(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs (`m`) at `x` (`s`), and their derivatives (`m x s`), which are zero where `steps` (`s`) are.

        What the simulator does not give comes from differences.
        """
        base, inside = self._nearest_run(x), x.clip(self._lower, self._upper)
        slopes = self._given(base)
        slopes[:, steps == 0] = 0.0
        differences, _ = self.differences(x, steps * np.isnan(slopes).any(0))
        slopes = np.where(np.isnan(slopes), differences, slopes)
        lacking = np.isnan(slopes).any(0).nonzero()[0].tolist()
        if lacking:
            k = lacking[0]
            if any(self._beside(inside, k, side * steps[k]) is not None for side in (1, -1)):
                raise NoValues
            raise ValueError(
                f"no difference in {self._engine.spec.input_names[k]!r} fits into the augmented space; "
                "lower step=, or let the template write more digits"
            )
        # The run may lie a little off, since templates round and no run leaves the augmented space.
        return np.array(base.y) + slopes @ (x - base.x), slopes
