"""The four loops. They share the steps of the design, and differ in how they seek each constraint's point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botorch_qrbdo._problem.specification import Specification, box_radius
from botorch_qrbdo.analysis._form.planes import LimitStates, Plane
from botorch_qrbdo.analysis._form.runs import NoValues
from botorch_qrbdo.analysis._form.steps import Move, Stepper

_STILL = 0.1  # in normal score: a point that is this far off changes the index by a few thousandths
_STILL_AT_ONE_DESIGN = 0.01  # the same where the point itself is the answer
_LOOSE = 0.5  # of its index's distance from the target: a point need be no more exact while the design is far off
_SLACK = 2.0  # in index: a constraint with more to spare gets no run of its own
_FIRST_CYCLE = 100  # how much less exact SORA's design at the medians may be: the next cycle moves far from it
# A point's moves are halved when it swings back, but never stop, and recover more slowly than they shrink.
_LEAST_DAMPING, _RECOVERY = 1 / 16, 1.5
# Iterations of a search for a point, steps of a design, and cycles of SORA: several times what smooth problems need.
_MOST_ITERATIONS, _MOST_STEPS, _MOST_CYCLES = 30, 60, 15
SETTLED, INFEASIBLE, STALLED, FAILED = "unverified", "infeasible", "stalled", "failed_runs"
Aim = Callable[[int], np.ndarray]  # from a constraint's place to the scores at which its plane wants the next run


class Loop:
    """The state of a search, which stays readable if it is cut short. Each method returns a stop reason.

    Attributes:
        design: The present design in the unit cube, `n_d`.
        planes: The latest of each constraint; none before the first runs.
    """

    def __init__(self, spec: Specification, states: LimitStates, design: np.ndarray) -> None:
        self._spec, self._states, self.design = spec, states, design
        self.planes: list[Plane] = []
        self._targets, self._radius = [target.beta for target in spec.targets], box_radius(spec.targets)
        self._points = [np.zeros(len(spec.law.laws)) for _ in spec.targets]
        self._moves, self._damping = list(self._points), [1.0] * len(spec.targets)

    def _worst_point(self, k: int) -> np.ndarray:
        """Where the plane of constraint `k` is worst at the target's distance: the advanced mean value rule."""
        return self._targets[k] * self.planes[k].normal

    def _nearest_failure(self, k: int) -> np.ndarray:
        """That plane's nearest failure, by the HL-RF rule, but no farther out than the augmented space."""
        return np.clip(self.planes[k].index(self.design), -self._radius, self._radius) * self.planes[k].normal

    def _spare(self, k: int, plane: Plane) -> float:
        return plane.index(self.design) - self._targets[k]

    def _begin(self) -> None:
        self.planes = self._states.planes(self.design, self._points[0], by_design=True, by_scores=True)

    def _toward(self, k: int, aim: np.ndarray) -> np.ndarray:
        """The next point of constraint `k`, on the way to `aim`. Undamped, points oscillate on a concave output."""
        point, previous, damping = self._points[k], self._moves[k], self._damping[k]
        turned = (aim - point) @ previous < -previous @ previous / 2
        self._damping[k] = max(damping / 2, _LEAST_DAMPING) if turned else min(_RECOVERY * damping, 1.0)
        self._moves[k] = (aim - point) * point.any()  # A first move from the medians is no swing.
        return point + self._damping[k] * (aim - point)

    def _rests(self, k: int, aim: np.ndarray) -> bool:
        """Whether the plane of constraint `k` was taken at this design, and near enough to its `aim`."""
        plane = self.planes[k]
        still = max(_STILL, _LOOSE * abs(self._spare(k, plane))) if self._spec.design is None else _STILL_AT_ONE_DESIGN
        return bool(np.linalg.norm(aim - plane.scores) < still and (plane.design == self.design).all())

    def _search(self, k: int, aim: Aim, iterations: int) -> tuple[list[Plane], bool]:
        """Iterate the point of constraint `k`. Returns all planes at the last one, and whether it has come to rest."""
        if iterations > 1:
            self._moves[k], self._damping[k] = 0 * self._moves[k], 1.0
        for _ in range(iterations):
            plane = self._states.planes(self.design, self._toward(k, aim(k)), by_design=False, by_scores=True)[k]
            self.planes[k], self._points[k] = plane, plane.scores
            if resting := self._rests(k, aim(k)):
                break
        planes = self._states.planes(plane.design, plane.scores, by_design=True, by_scores=True)
        self.planes[k] = planes[k]
        return planes, resting

    def _is_slack(self, k: int, elsewhere: Plane) -> bool:
        """Whether constraint `k` can do with a plane from another's point."""
        return min(self._spare(k, self.planes[k]), self._spare(k, elsewhere)) > _SLACK

    def _by_urgency(self) -> list[int]:
        return sorted(range(len(self.planes)), key=lambda k: self._spare(k, self.planes[k]))

    def _sweep(self, aim: Aim, iterations: int) -> bool:
        """Renew every plane at the present design. Returns whether the points that matter have come to rest."""
        first, *others = self._by_urgency()
        shared, resting = self._search(first, aim, iterations)
        for k in others:
            if self._is_slack(k, shared[k]):
                self.planes[k] = shared[k]
            else:
                resting &= self._search(k, aim, iterations)[1]
        return resting

    def _step(self, stepper: Stepper, points: list[np.ndarray] | None = None) -> Move:
        points = points or [self._worst_point(k) for k in range(len(self.planes))]
        move = stepper.step(self.design, self.planes, points)
        self.design = move.design
        return move

    def _nested(self, aim: Aim, iterations: int) -> str:
        stepper = Stepper(self._spec)
        self._begin()
        if iterations == 1:
            self._step(stepper)
        for _ in range(_MOST_STEPS):
            resting = self._sweep(aim, iterations)
            if (move := self._step(stepper)).last and resting:
                return SETTLED if move.feasible else INFEASIBLE
        return STALLED

    def ria(self) -> str:
        """At each design, find each constraint's nearest failure."""
        return self._nested(self._nearest_failure, _MOST_ITERATIONS)

    def pma(self) -> str:
        """At each design, find each constraint's worst point at the target's distance."""
        return self._nested(self._worst_point, _MOST_ITERATIONS)

    def single_loop(self) -> str:
        """At each design, move each point only once."""
        return self._nested(self._worst_point, 1)

    def sora(self) -> str:
        """Solve for the design with the points frozen, at first at the medians; then find the worst points again."""
        stepper, fine, frozen = Stepper(self._spec, _FIRST_CYCLE), Stepper(self._spec), list(self._points)
        self._begin()
        move = self._step(stepper, frozen)
        for _ in range(_MOST_CYCLES):
            for _ in range(_MOST_STEPS):
                if move.last:
                    break
                self._follow(frozen)
                move = self._step(stepper, frozen)
            resting = self._sweep(self._worst_point, _MOST_ITERATIONS)
            stepper, frozen = fine, [self._worst_point(k) for k in range(len(frozen))]
            if (move := self._step(stepper, frozen)).last and resting:
                return SETTLED if move.feasible else INFEASIBLE
        return STALLED

    def _follow(self, frozen: list[np.ndarray]) -> None:
        """Renew the planes along the design only, at the `frozen` points."""

        def at(scores: np.ndarray) -> list[Plane]:
            planes = self._states.planes(self.design, scores, by_design=True, by_scores=False)
            return [replace(new, by_scores=old.by_scores) for new, old in zip(planes, self.planes, strict=True)]

        first, *others = self._by_urgency()
        self.planes[first] = (shared := at(frozen[first]))[first]
        for k in others:
            self.planes[k] = shared[k] if self._is_slack(k, shared[k]) else at(frozen[k])[k]

    def at_one_design(self) -> str:
        """Find each constraint's nearest failure, also if that of another lies where runs give no values."""
        self._begin()
        reason = SETTLED
        for k in range(len(self.planes)):
            try:
                reason = reason if self._search(k, self._nearest_failure, _MOST_ITERATIONS)[1] else STALLED
            except NoValues:
                reason = FAILED
        return reason
