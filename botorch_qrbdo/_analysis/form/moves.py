"""The moves of one constraint's point toward where its plane wants the next run."""

import numpy as np

from botorch_qrbdo._analysis.form.planes import Plane

# A point's moves are halved when it swings back, but never stop, and recover more slowly than they shrink.
_SHRINK = 0.5  # factor on the moves after a swing back
_LEAST_DAMPING = 1 / 16  # the smallest share of a move that is taken
_RECOVERY = 1.5  # factor on the moves when there is no swing
_MOST_SWINGS = 3  # swings in one search before quasi-Newton moves take over: damping stops a mild oscillation by then
_LONGEST_MOVE = 1.0  # in normal score, of a quasi-Newton move: the curvature that was learnt holds no further
_SHORTEST_LESSON = 1e-4  # in normal score: over a shorter move, the normal turns by rounding or with the design
# The range of the Hessian's eigenvalues. Updates from different places conflict, and would drive them to extremes.
_SOFTEST, _STIFFEST = 0.2, 300.0


class Mover:
    """Moves a point by the classical rule, with damping, and by quasi-Newton steps once it keeps swinging.

    One damping factor cannot suit a limit state that is sharply curved across a ridge and flat along it.

    Attributes:
        point: The present normal scores, `r`.
    """

    def __init__(self, point: np.ndarray) -> None:
        self.point = point
        self._previous, self._damping, self._swings = np.zeros_like(point), 1.0, 0
        self._hessian: np.ndarray | None = None  # of the Lagrangian; the classical rules take the identity for it
        self._last_plane: Plane | None = None
        self._limit = _LONGEST_MOVE

    def begin_search(self) -> None:
        """Forget the swings at another design, but not the curvature."""
        self._previous, self._damping, self._swings = np.zeros_like(self.point), 1.0, 0
        self._last_plane, self._limit = None, _LONGEST_MOVE

    def toward(self, aim: np.ndarray, plane: Plane, *, on_sphere: bool) -> np.ndarray:
        """The next point (`r`), on the way to the `aim` (`r`) of the latest `plane`.

        The point that is sought lies `on_sphere` about the medians, or else on the limit state.
        """
        if self._hessian is None and self._swings < _MOST_SWINGS:
            return self.point + self._damped(aim - self.point)
        return plane.scores + self._quasi_newton(aim, plane, on_sphere)

    def _swings_back(self, move: np.ndarray) -> bool:
        return bool(move @ self._previous < -self._previous @ self._previous / 2)

    def _damped(self, move: np.ndarray) -> np.ndarray:
        """A share of `move`. Undamped, points oscillate on a concave output."""
        if self._swings_back(move):
            self._damping, self._swings = max(_SHRINK * self._damping, _LEAST_DAMPING), self._swings + 1
        else:
            self._damping = min(_RECOVERY * self._damping, 1.0)
        if self.point.any():  # A first move from the medians is no swing.
            self._previous = move
        return self._damping * move

    def _quasi_newton(self, aim: np.ndarray, plane: Plane, on_sphere: bool) -> np.ndarray:
        """The move (`r`) of sequential quadratic programming, within a limit that narrows when it swings back."""
        hessian = self._learn(plane, multiplier=float(aim @ plane.normal))
        move, radius = aim - plane.scores, float(np.linalg.norm(plane.scores))
        if on_sphere and radius:
            across, gap = plane.scores / radius, float(np.linalg.norm(aim)) - radius
        else:
            across, gap = plane.normal, float(plane.normal @ move)
        if plane.slope:
            free, correction = np.linalg.solve(hessian, np.column_stack([move, across])).T
            move = free + correction * (gap - across @ free) / (across @ correction)
        if self._swings_back(move):
            self._limit = _SHRINK * float(np.linalg.norm(self._previous))
        else:
            self._limit = min(_RECOVERY * self._limit, _LONGEST_MOVE)
        self._previous = move * self._limit / max(float(np.linalg.norm(move)), self._limit)
        return self._previous

    def _learn(self, plane: Plane, multiplier: float) -> np.ndarray:
        """The Hessian (`r x r`), after a BFGS update from the turn of the normal since the last plane."""
        if self._hessian is None:
            self._hessian, self._previous = np.eye(len(self.point)), np.zeros_like(self.point)
        last, self._last_plane = self._last_plane, plane
        if last is None:
            return self._hessian
        move = plane.scores - last.scores
        # A change of design can scale the margin, which says nothing of its curvature.
        same_design = (plane.design == last.design).all() and plane.slope > 0
        turn = (plane.by_scores - last.by_scores) / plane.slope if same_design else plane.normal - last.normal
        change, expected = move - multiplier * turn, self._hessian @ move
        if np.linalg.norm(move) > _SHORTEST_LESSON and move @ change > _SOFTEST * move @ move:
            update = np.outer(change, change) / (move @ change) - np.outer(expected, expected) / (move @ expected)
            stiffnesses, axes = np.linalg.eigh(self._hessian + update)
            self._hessian = axes * stiffnesses.clip(_SOFTEST, _STIFFEST) @ axes.T
        return self._hessian
