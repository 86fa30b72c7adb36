"""Calling the simulator for a study's pending points, so that no finished run is lost."""

import math
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from tqdm import tqdm

from botorch_qrbdo._assessment.failures import FIRST_RUNS
from botorch_qrbdo._calling import Caller
from botorch_qrbdo._problem.fields import WrongLength
from botorch_qrbdo._problem.reading import as_outputs
from botorch_qrbdo._runs import Collapse, Run
from botorch_qrbdo._study.engine import Engine


class Runner:
    """Runs a study's pending points one row at a time, and records each as soon as it ends."""

    def __init__(self, engine: Engine, caller: Caller, executor: Executor | None, bar: tqdm) -> None:
        self._engine, self._caller, self._executor, self.bar = engine, caller, executor, bar
        self._first_error: Exception | None = None
        self._first_runs: list[Run] = []
        engine.ledger.failures_in_a_row = 0  # whatever broke the simulator may have been mended since

    def run_pending(self) -> None:
        runs = self._engine.pending_runs()
        self._first_runs += runs[: FIRST_RUNS - len(self._first_runs)]
        if self._executor is not None:
            self._run_together(self._executor, runs)
            return
        for run in runs:
            self._record(run, partial(self._caller, run.x))

    def _run_together(self, executor: Executor, runs: list[Run]) -> None:
        futures: dict[Future[Any], Run] = {}
        try:
            for run in runs:
                futures[executor.submit(self._caller, run.x, uuid.uuid4().hex)] = run
            for future in as_completed(futures):
                self._record(futures[future], future.result)
        except BaseException as error:
            under_way = {future: run for future, run in futures.items() if run.pending and not future.cancel()}
            stop = getattr(self._caller.simulator, "stop_runs", None)
            if stop is not None and (isinstance(error, KeyboardInterrupt) or error is self._first_error):
                stop()
            elif not all(future.done() for future in under_way):
                self.bar.write("Waiting for the runs under way, to keep them. Ctrl-C leaves without.", sys.stderr)
            for future in as_completed(under_way):
                with suppress(TypeError, ValueError):  # outputs of the wrong shape
                    if isinstance(future.exception(), Collapse | None):
                        self._record(under_way[future], future.result)
            raise

    def _finish(self, run: Run, outputs: Any, failure: str | Collapse | None) -> None:
        engine, x = self._engine, self._caller.as_run(run.x)
        try:
            if isinstance(outputs, WrongLength):
                raise outputs
            y = as_outputs(engine.spec, outputs, 1)[0].tolist()
        except WrongLength as error:
            engine.keep_unread(run.id, x, str(error), error.returned)
            error.add_note("The run counts as failed. The study file has its values, under 'returned'.")
            raise
        engine.finish([run.id], [x], [y], [failure])
        self.bar.update()

    def _record(self, run: Run, outcome: Callable[[], Any]) -> None:
        failure: str | Collapse | None
        try:
            outputs, failure = outcome(), None
        except (BrokenExecutor, CancelledError):
            raise  # the executor failed and not the run, which stays pending
        except Collapse as collapse:
            outputs, failure = math.nan, collapse
        except WrongLength as error:
            outputs, failure = error, None
        except Exception as error:
            self._first_error = self._first_error or error
            outputs, failure = math.nan, f"{type(error).__name__}: {error}"
        self._finish(run, outputs, failure)
        # The first asked for, and not the first to end: in parallel, crashes end before sound runs do.
        if len(self._first_runs) == FIRST_RUNS:
            self.raise_if_nothing_worked()

    def raise_if_nothing_worked(self) -> None:
        if not self._first_runs or not all(run.failure for run in self._first_runs) or self._engine.has_worked():
            return
        reason = self._first_runs[0].failure
        self._first_error = self._first_error or RuntimeError(f"the simulator gives no finite outputs: {reason}")
        self._first_error.add_note("The first runs all failed, so the study stopped.")
        raise self._first_error


def check_executor(executor: Executor | None) -> None:
    """Refuse an executor of the wrong kind."""
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), got {executor!r}"
        )


@contextmanager
def running(engine: Engine, caller: Caller, executor: Executor | None, progress: bool) -> Iterator[Runner]:
    """A runner with a progress bar. If an error escapes and the study has no file, its runs are saved to one."""
    with tqdm(initial=engine.evidence().n_calls, unit=" calls", desc="botorch_qrbdo", disable=not progress) as bar:
        try:
            yield Runner(engine, caller, executor, bar)
        except BaseException as error:
            if engine.ledger.journal is None and (engine.evidence().successes or isinstance(error, WrongLength)):
                with tempfile.NamedTemporaryFile(prefix="botorch_qrbdo-", suffix=".jsonl", delete=False) as file:
                    file.writelines(engine.ledger.lines)
                error.add_note(
                    f"The {engine.evidence().n_calls} finished runs are saved. To continue, pass path={file.name!r}."
                )
            raise
        finally:
            engine.ledger.release()
