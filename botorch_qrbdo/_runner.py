"""Calling the simulator for a study's pending points, so that no finished run is lost."""

import os
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path

from botorch_qrbdo._calling import Caller, Outcome
from botorch_qrbdo._problem.fields import WrongLength
from botorch_qrbdo._problem.reading import as_outputs
from botorch_qrbdo._progress import Progress
from botorch_qrbdo._runs import FIRST_RUNS, Collapse, Run
from botorch_qrbdo._study.engine import Engine
from botorch_qrbdo._warnings import warn


class Runner:
    """Runs a study's pending points one row at a time, and records each as soon as it ends.

    Attributes:
        under_way: The runs that the executor has.
    """

    def __init__(self, engine: Engine, caller: Caller, executor: Executor | None, progress: Progress) -> None:
        self._engine, self._caller, self._executor, self.progress = engine, caller, executor, progress
        self.under_way: dict[Future[Outcome], Run] = {}
        self._first_error: Exception | None = None
        self._first_runs: list[Run] = []
        self._late = threading.Lock()
        # Where the workers are likeliest to see it.
        journal = engine.ledger.journal
        folder = getattr(caller.simulator, "directory", None) if hasattr(caller.simulator, "finished_run") else None
        folder = folder or (journal.path.parent if journal else tempfile.gettempdir())
        self._stop = Path(folder) / f".botorch_qrbdo-stop-{uuid.uuid4().hex}"
        engine.ledger.failures_in_a_row = 0  # whatever broke the simulator may have been mended since

    def collect(self) -> None:
        """Record the pending runs that ended while no driver was there."""
        for run in self._engine.pending_runs():
            # A repeat would find the folder of the run that it repeats.
            if run.retry_of is None and (outcome := self._caller.collect(run.x)) is not None:
                self._record(run, outcome)

    def start(self, runs: Iterable[Run]) -> None:
        """Hand `runs` to the executor; without one, run them."""
        for run in runs:
            self._first_runs += [run] * (len(self._first_runs) < FIRST_RUNS)
            if self._executor is None:
                self.progress.under_way = 1
                self._record(run, self._caller.attempt(run.x))
                self.raise_if_nothing_worked(FIRST_RUNS)
            else:
                arguments = run.x, str(self._stop), os.getpid(), uuid.uuid4().hex
                self.under_way[self._executor.submit(self._caller.attempt, *arguments)] = run
        self.progress.under_way = len(self.under_way)

    def await_some(self, timeout: float | None = None) -> int:
        """Record the runs that have ended, once there is one. Returns their number."""
        done = wait(self.under_way, timeout, FIRST_COMPLETED).done
        for future in sorted(done, key=lambda future: self.under_way[future].id):
            run = self.under_way[future]
            try:
                outcome = _outcome(future)
                if outcome.skipped:  # not by this driver, so its worker was interrupted
                    raise KeyboardInterrupt
                self._record(run, outcome)
            finally:
                if not run.pending:  # After an interrupt, it may still have to be recorded.
                    del self.under_way[future]
        self.progress.under_way = len(self.under_way)
        self.raise_if_nothing_worked(FIRST_RUNS)
        return len(done)

    def run_pending(self) -> None:
        """Run all pending points, and wait for them."""
        self.start(self._engine.pending_runs())
        while self.under_way:
            self.await_some()

    def _record(self, run: Run, outcome: Outcome) -> None:
        engine, x, error = self._engine, self._caller.as_run(run.x), outcome.error
        try:
            if isinstance(error, WrongLength):
                raise error
            y = as_outputs(engine.spec, outcome.returned, 1)[0].tolist()
        except WrongLength as wrong:
            engine.keep_unread(run.id, x, str(wrong), wrong.returned)
            wrong.add_note("The run counts as failed. The study file has its values, under 'returned'.")
            raise
        if not isinstance(error, Collapse):
            self._first_error = self._first_error or error
        engine.finish([run.id], [x], [y], [error if isinstance(error, Collapse) else outcome.reason], hold=True)
        self.progress.count()

    def raise_if_nothing_worked(self, fewest: int = 1) -> None:
        """Raise the first error if the first runs, `fewest` at least, all failed."""
        # The first asked for, and not the first to end: in parallel, crashes end before sound runs do.
        if (
            len(self._first_runs) < fewest
            or not all(run.failure for run in self._first_runs)
            or self._engine.has_worked()
        ):
            return
        reason = self._first_runs[0].failure
        self._first_error = self._first_error or RuntimeError(f"the simulator gives no finite outputs: {reason}")
        self._first_error.add_note("The first runs all failed, so the study stopped.")
        raise self._first_error

    def _start_no_more(self, end_programs: bool) -> None:
        # Dask's futures can be cancelled while they run, which would lose their outputs.
        if isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor):
            self.under_way = {future: run for future, run in self.under_way.items() if not future.cancel()}
        if self.under_way and end_programs:
            with suppress(OSError):
                self._stop.touch()

    def _keep(self, future: Future[Outcome], run: Run) -> None:
        """Record a run that ended after the study did. If the file cannot take it, it stays in memory."""
        with suppress(Exception, KeyboardInterrupt):
            if run.pending and not (outcome := _outcome(future)).skipped:
                self._record(run, outcome)

    def wind_down(self, error: BaseException) -> None:
        """After `error`, start no run, and keep those under way. Only an interrupt or a broken set-up ends programs."""
        self._start_no_more(isinstance(error, KeyboardInterrupt) or error is self._first_error)
        if not all(future.done() for future in self.under_way):
            self.progress.say("Waiting for the runs under way, to keep them. Ctrl-C leaves without.")
        while self.under_way:
            for future in wait(self.under_way, return_when=FIRST_COMPLETED).done:
                self._keep(future, self.under_way[future])
                del self.under_way[future]
        self._stop.unlink(missing_ok=True)

    def leave(self) -> None:
        """End the programs of a study that is done. Other runs go on, and join the study's file when they end."""
        self._start_no_more(end_programs=True)

        def keep(future: Future[Outcome]) -> None:
            with self._late:
                run, ledger = self.under_way.pop(future), self._engine.ledger
                if ledger.journal is not None:
                    self._keep(future, run)
                    if ledger.unwritten_runs:
                        warn(f"A run ended after its study, and could not join it. {rescue(self._engine)}")
                    ledger.release()
                if not self.under_way:
                    self._stop.unlink(missing_ok=True)

        for future in list(self.under_way):
            future.add_done_callback(keep)


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        # Dask has tried this point on several workers, and it took each of them down.
        if type(error).__name__ == "KilledWorker":
            return Outcome(error=error, reason=f"KilledWorker: {error}")
        raise


def rescue(engine: Engine) -> str:
    """Write the whole study to a temporary file. Returns what to tell the user."""
    try:
        with tempfile.NamedTemporaryFile(prefix="botorch_qrbdo-", suffix=".jsonl", delete=False) as file:
            file.writelines(engine.ledger.everything())
    except OSError:
        return "These runs could not be stored anywhere:\n" + b"".join(engine.ledger.unwritten_runs).decode()
    return f"The {engine.evidence().n_calls} finished runs are saved. To continue, pass path={file.name!r}."


def check_executor(executor: Executor | None) -> None:
    """Refuse an executor of the wrong kind."""
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), got {executor!r}"
        )


@contextmanager
def running(engine: Engine, caller: Caller, executor: Executor | None, shown: bool) -> Iterator[Runner]:
    """A runner with a progress bar. If an error escapes and runs are not in a file, they are saved to one."""
    runner = Runner(engine, caller, executor, Progress(engine.evidence().n_calls, executor, shown))
    try:
        yield runner
    except BaseException as error:
        try:
            runner.wind_down(error)
        finally:
            only_in_memory = engine.ledger.journal is None and (
                engine.evidence().successes or isinstance(error, WrongLength)
            )
            if only_in_memory or engine.ledger.unwritten_runs:
                error.add_note(rescue(engine))
        raise
    finally:
        runner.progress.close()
        engine.ledger.release()
    runner.leave()
