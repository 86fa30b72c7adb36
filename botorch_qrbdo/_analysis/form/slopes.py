"""Checking the slopes that a simulator gives against its values."""

import numpy as np

from botorch_qrbdo._analysis.form.runs import Runs

_MISFIT = 0.003  # of a move's effect: the trapezoidal rule is better than this on a smooth output
_WRONG = 0.1  # of a slope: a smaller error changes an index by a few thousandths
_SLIGHT = 0.01  # of an output's scatter: an error that adds less in a standard deviation does no harm
_FAR_FROM_LIMIT = 2e-4  # of an output's distance from its limit: so small an error may be rounding, and does no harm
_ROUNDING = 1e-13  # of an output, in float64
_LONG_STEP = 0.5  # in standard deviations: outputs that are rounded or a little noisy still show their slope over it


class WrongSlopes(Exception):
    """The values contradict slopes that the search has relied on. From now on, differences take their place."""


class SlopeCheck:
    """Finds wrong slopes of outputs with the `limits` (`m`), where a difference is `step` standard deviations long."""

    def __init__(self, runs: Runs, limits: np.ndarray, step: float) -> None:
        self._runs, self._limits, self._step = runs, limits, step

    def check(self, x: np.ndarray, other: np.ndarray, scales: np.ndarray, deviations: np.ndarray) -> None:
        """Raise `WrongSlopes` if the slopes at `x` (`s`) are wrong.

        A move in all inputs at once tests them all. Only if that fails is each input moved alone.

        Args:
            x: Inputs that have been run.
            other: Inputs nearby, which differ in all that vary.
            scales: Each input's standard deviation, or its counterpart for a design variable; zero for a constant.
            deviations: Each input's standard deviation.
        """
        runs, steps = self._runs, self._step * scales
        x, other = runs.both_inside(x, other)
        (y, slopes), (other_y, other_slopes) = runs.linearize(x, steps), runs.linearize(other, steps)
        parts = (slopes + other_slopes) / 2 * (other - x)
        floors = _FAR_FROM_LIMIT * np.abs(y - self._limits) + _ROUNDING * np.abs(y)
        misfits = np.abs(other_y - y - parts.sum(1)) > _MISFIT * np.linalg.norm(parts, axis=1) + floors
        suspects = misfits[:, None] & runs.is_given(x) & (scales > 0)
        harmless = _SLIGHT * np.linalg.norm(slopes * deviations, axis=1) + floors / _LONG_STEP
        # A short difference can be wrong by rounding, and a long one by curvature, so both must contradict a slope.
        for length in (self._step, max(_LONG_STEP, self._step)):
            differences, ends = runs.differences(x, length * scales * suspects.any(0))
            errors = np.abs(differences - differences.clip(np.fmin(slopes, ends), np.fmax(slopes, ends)))
            suspects &= (errors > _WRONG * np.abs(differences)) & (errors * scales > harmless[:, None])
        if suspects.any():
            runs.wrong |= suspects
            raise WrongSlopes
