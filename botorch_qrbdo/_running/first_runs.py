"""The first runs that a driver gives a simulator, which show whether it is set up right."""

import math

from botorch_qrbdo._base.runs import FIRST_RUNS, KEEP_THE_REST, Run


class FirstRuns:
    """The first runs to start. The first to end would mislead, since parallel runs that crash end soonest.

    Attributes:
        error: The first error that any run raised.
    """

    def __init__(self, coarse: bool) -> None:
        self._coarse = coarse
        self._runs: list[Run] = []
        self.error: Exception | None = None

    def add(self, run: Run) -> None:
        """Note that `run` has started."""
        if len(self._runs) < FIRST_RUNS:
            self._runs.append(run)

    def raise_if_all_failed(self, fewest: int) -> None:
        """Raise the first error if at least `fewest` of the first runs have started, and all have failed."""
        if len(self._runs) < fewest or not all(run.failure for run in self._runs):
            return
        if self.error is None:
            name = "the coarse model" if self._coarse else "the simulator"
            self.error = RuntimeError(f"{name} gives no finite outputs: {self._runs[0].failure}")
            if any(map(math.isfinite, self._runs[0].y or ())):
                self.error.add_note(KEEP_THE_REST)
        of_model = " of the coarse model" if self._coarse else ""
        self.error.add_note(f"The first runs{of_model} all failed, so the study stopped.")
        raise self.error
