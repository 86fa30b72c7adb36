"""The one-call driver: it runs a simulator for a `Study` until that is done."""

import math
import tempfile
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, as_completed
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._search.state import Run
from botorch_qrbdo._search.strategy import Strategy
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._study.study import PathLike, Study

Simulator = Callable[[Tensor], Any]


def _simulate(simulator: Simulator, x: list[float], token: str = "") -> Any:
    """One run, in any process. The token keeps Dask from reusing the outcome of an equal, earlier call."""
    try:
        outputs = simulator(torch.tensor([x], dtype=torch.float64))
    except SystemExit as error:
        raise RuntimeError(f"the simulator called exit({error.code!r})") from error
    # A tensor would travel between processes as a handle, which dies with the worker.
    return outputs.tolist() if isinstance(outputs, Tensor) else outputs


class _Runner:
    """Runs a study's pending points one row at a time, and records each as soon as it ends."""

    def __init__(self, study: Study, simulator: Simulator, executor: Executor | None, bar: tqdm) -> None:
        self._study, self._simulator, self._executor, self._bar = study, simulator, executor, bar
        self.first_error: Exception | None = None

    def run_pending(self) -> None:
        runs = self._study._pending_runs()
        if self._executor is not None:
            self._run_together(self._executor, runs)
            return
        for run in runs:
            self._record(run, lambda x=run.x: _simulate(self._simulator, x))  # type: ignore[misc]

    def _run_together(self, executor: Executor, runs: list[Run]) -> None:
        futures: dict[Future[Any], Run] = {}
        try:
            for run in runs:
                futures[executor.submit(_simulate, self._simulator, run.x, uuid.uuid4().hex)] = run
            for future in as_completed(futures):
                self._record(futures[future], future.result)
        except BaseException as error:
            for future in futures:
                future.cancel()
            if stop := getattr(self._simulator, "_stop", None):
                stop()
            # Keep what has finished. Unless the user is waiting to get out, keep what is under way too.
            waiting = not isinstance(error, KeyboardInterrupt) and self._study._evidence().successes
            for future, run in futures.items():
                if run.pending and not future.cancelled() and (waiting or future.done()) and not future.exception():
                    self._keep(run, future.result())
            raise

    def _keep(self, run: Run, outputs: Any) -> None:
        try:
            y = self._study.problem._as_outputs(outputs, 1)
        except (TypeError, ValueError):
            return
        self._study._finish([run.id], [run.x], y.tolist(), [None])

    def _record(self, run: Run, outcome: Callable[[], Any]) -> None:
        study, failure = self._study, None
        try:
            outputs = outcome()
        except (Exception, CancelledError) as error:
            self.first_error = self.first_error or error
            outputs, failure = [math.nan] * len(study.problem.output_names), f"{type(error).__name__}: {error}"
        study._finish([run.id], [run.x], study.problem._as_outputs(outputs, 1).tolist(), [failure])
        self._bar.update()
        if study._keeps_failing():
            self.raise_if_nothing_worked()

    def raise_if_nothing_worked(self) -> None:
        evidence = self._study._evidence()
        if evidence.successes or not self._study._failures_in_a_row:
            return
        reason = next(run.failure for run in reversed(evidence.runs) if run.failure)
        error = self.first_error or RuntimeError(f"the simulator gives no finite outputs: {reason}")
        error.add_note(f"The first {evidence.n_calls} runs all failed, so the study stopped.")
        raise error


def _rescue(study: Study, error: Exception) -> None:
    """Save the runs of a study that has no file, and say where in the error's notes."""
    if study._ledger.journal is None and study._evidence().successes:
        with tempfile.NamedTemporaryFile(prefix="botorch_qrbdo-", suffix=".jsonl", delete=False) as file:
            file.writelines(study._ledger.lines)
        error.add_note(f"The {study.n_calls} finished runs are saved. To continue, pass path={file.name!r}.")


def minimize(
    problem: Problem,
    simulator: Simulator,
    *,
    strategy: Strategy | None = None,
    seed: int | None = None,
    start: Any = None,
    batch_size: int = 1,
    max_calls: int | None = None,
    retries: int = 0,
    path: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    callback: Callable[[Study], bool | None] | None = None,
) -> Result:
    """Find the cheapest design that meets the reliability targets, in as few simulator calls as possible.

    The simulator gets one row at a time. An exception, NaN or infinity makes that run a failed one, and the
    study goes on. Ctrl-C loses no finished run: with `path` it is raised as usual, and the same call resumes;
    without, the result so far is returned.

    Args:
        problem: What to solve.
        simulator: From float64 inputs `k x s` to outputs `k x m`, a tensor or an array.
        strategy: See `Study`.
        seed: See `Study`.
        start: See `Study`.
        batch_size: See `Study`.
        max_calls: See `Study`.
        retries: See `Study`.
        path: See `Study`.
        executor: Runs the points of a round in parallel. For Dask, pass `client.get_executor()`.
        progress: Whether to show a progress bar.
        callback: Called with the study after each round. Returning `True` stops it.
    """
    if not callable(simulator) or not (callback is None or callable(callback)):
        raise TypeError("simulator and callback must be callable")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), got {executor!r}")
    study = Study(
        problem,
        strategy=strategy,
        seed=seed,
        start=start,
        batch_size=batch_size,
        max_calls=max_calls,
        retries=retries,
        path=path,
    )
    with study, tqdm(initial=study.n_calls, unit=" calls", desc="botorch_qrbdo", disable=not progress) as bar:
        try:
            reason = _drive(study, _Runner(study, simulator, executor, bar), bar, callback)
            bar.close()
            return study._result(reason)
        except KeyboardInterrupt:
            if path is not None:
                raise
            warnings.warn("interrupted: returning the result so far", UserWarning, stacklevel=2)
            return study._result("interrupted")
        except Exception as error:
            _rescue(study, error)
            raise


def _drive(study: Study, runner: _Runner, bar: tqdm, callback: Callable[[Study], bool | None] | None) -> str:
    """Ask and run until the study or the callback stops; returns the reason."""
    if study._ledger.stop is None and study._budget() >= 0:
        runner.run_pending()  # those of an interrupted round come first
    while (reason := study._stop_reason()) is None and len(study.ask()):
        if best := next((step for step in reversed(study._ledger.history) if step.best), None):
            bar.set_postfix(cost=f"{best.cost:.5g}", spread=f"{best.spread:.2g}", refresh=False)
        runner.run_pending()
        if callback is not None and callback(study) is True:
            return "callback"
    runner.raise_if_nothing_worked()
    return reason or "budget"
