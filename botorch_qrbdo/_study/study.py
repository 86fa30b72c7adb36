"""The ask/tell study."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self

from torch import Tensor

from botorch_qrbdo._checks import count
from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._search.failures import FIRST_RUNS
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import Evidence, Run, stack
from botorch_qrbdo._search.strategy import Strategy
from botorch_qrbdo._study.conclusion import conclude
from botorch_qrbdo._study.csv_reading import read_runs
from botorch_qrbdo._study.csv_writing import write_runs
from botorch_qrbdo._study.journal import Record
from botorch_qrbdo._study.ledger import Ledger, run_record
from botorch_qrbdo._study.matching import match_pending, unknown_rows
from botorch_qrbdo._study.opening import open_records
from botorch_qrbdo._study.planning import plan
from botorch_qrbdo._study.result import Result

MAX_RUNS = 2000  # a fit takes time as the cube of the runs
_DEFAULT_BUDGET = 400
_FAILURES_IN_A_ROW = 20
PathLike = str | os.PathLike[str]


class Study:
    """A search for the best design, one round at a time: `ask` for inputs, run them, `tell` the outputs.

    Args:
        problem: What to solve.
        strategy: How to choose runs; by default `Strategy()`, or the stored study's settings.
        seed: The same seed and runs give the same study. By default a fresh one, or the stored study's.
        start: A design to search from, as `n_d` values or a dict by name. It may be infeasible.
        batch_size: The points in each round. The initial design is one round of its own size.
        max_calls: The most runs that the study may hold, at most 2,000. By default it asks for up to 400.
        retries: How many more times a failed point is asked for.
        path: A file that keeps the study. If it exists, the study continues from it. It stays locked until
            the study is done, closed or deleted.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        strategy: Strategy | None = None,
        seed: int | None = None,
        start: Any = None,
        batch_size: int = 1,
        max_calls: int | None = None,
        retries: int = 0,
        path: PathLike | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        if not isinstance(strategy, Strategy | None):
            raise TypeError(f"strategy must be Strategy() or Strategy.published(), got {strategy!r}")
        self.problem = problem
        if strategy is not None:
            strategy._check(problem)
        self._start = None if start is None else problem._as_design("start", start)
        self._batch_size, self._retries = (count("batch_size", batch_size), count("retries", retries, minimum=0))
        self._max_calls = None if max_calls is None else count("max_calls", max_calls)
        for name, size in (("max_calls", self._max_calls), ("n_initial", strategy and strategy.n_initial)):
            if (size or 0) > MAX_RUNS:
                raise ValueError(f"{name}={size} is over the limit of {MAX_RUNS} runs in a study")
        seed = None if seed is None else count("seed", seed, minimum=0)
        self._plan: tuple[Any, Record] | None = None
        self._ledger = Ledger(path)
        try:
            self.strategy, self._seed = open_records(self._ledger, problem, strategy, seed)
        except BaseException:
            self.close()
            raise

    def _evidence(self) -> Evidence:
        return self._ledger.evidence(len(self.problem.input_names), len(self.problem.output_names))

    @property
    def n_calls(self) -> int:
        """The finished runs, failed ones included."""
        return self._evidence().n_calls

    @property
    def pending(self) -> Tensor:
        """The points asked for and not yet told, `p x s`."""
        return self._evidence().pending

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask for or to wait for. Finding out takes a round's computation."""
        if finished := self._stop_reason() is not None:
            self._ledger.release()
        return finished

    def _budget(self) -> int:
        """How many more runs may be asked for."""
        runs = self._ledger.runs.values()
        default = min(_DEFAULT_BUDGET + sum(run.asked is None for run in runs), MAX_RUNS)
        return (self._max_calls or default) - len(runs)

    def _has_worked(self) -> bool:
        """Whether any run that the study asked for has succeeded."""
        return any(run.asked and run.succeeded for run in self._ledger.runs.values())

    def _keeps_failing(self) -> bool:
        return self._ledger.failures_in_a_row >= (_FAILURES_IN_A_ROW if self._has_worked() else FIRST_RUNS)

    def _stop_reason(self) -> str | None:
        if self._ledger.stop is None and self._keeps_failing() and not len(self.pending):
            return "failed_runs"
        if self._ledger.stop is None:
            self._next(None)
        if self._ledger.stop is None and self._budget() <= 0 and not len(self.pending):
            return "budget"
        return self._ledger.stop

    def _round(self, requested: int | None = None) -> Round:
        return Round(
            problem=self.problem,
            strategy=self.strategy,
            evidence=self._evidence(),
            memory=copy.deepcopy(self._ledger.memory),
            seed=self._seed,
            start=self._start,
            batch_size=self._batch_size,
            requested=requested,
            budget=self._budget(),
        )

    def _next(self, requested: int | None) -> Record:
        """The record of the next round. A stop is committed at once; points are, only when asked for."""
        key = (len(self._ledger.lines), requested)
        if self._plan is None or self._plan[0] != key:
            self._plan = key, (record := plan(self._round(requested), self._retries))
            if record["type"] == "stop":
                self._ledger.commit(record)
        return self._plan[1]

    def ask(self, n: int | None = None) -> Tensor:
        """The next inputs to run, `k x s`. They stay pending until told, and later asks take them into account.

        Args:
            n: How many, in place of the round's own size.

        Returns:
            Points in physical units; none if the study is done, or its whole budget is pending.
        """
        n = None if n is None else count("n", n)
        entries = []
        if self._ledger.stop is None and self._budget() > 0:
            record = self._next(n)
            if entries := record.get("runs", []):
                self._ledger.commit(record)
        return stack([entry["x"] for entry in entries], len(self.problem.input_names))

    def tell(self, X: Any, Y: Any, *, failures: Sequence[str | None] | None = None) -> None:
        """Record finished runs: any of the pending ones, in any order, and others as well.

        Args:
            X: The inputs that were run, `k x s`, or `s` for one. They may be rounded.
            Y: The outputs, `k x m`. A row with NaN or infinity is a failed run.
            failures: For each row, why it failed, or `None`.
        """
        inputs = self.problem._as_inputs(X)
        outputs = self.problem._as_outputs(Y, len(inputs))
        if failures is not None and (isinstance(failures, str) or len(failures) != len(inputs)):
            raise ValueError(f"failures needs one reason or None for each of the {len(inputs)} rows")
        if not len(inputs) and self._budget() <= 0 and len(self.pending):
            raise RuntimeError("the rest of the budget is pending: tell or abandon the points of study.pending")
        self._finish(
            self._match(inputs),
            inputs.tolist(),
            outputs.tolist(),
            [None] * len(inputs) if failures is None else list(failures),
        )

    def _match(self, X: Tensor) -> list[int | None]:
        return match_pending(X, self._pending_runs(), self.problem.augmented_space.bounds)

    def _pending_runs(self) -> list[Run]:
        return [run for run in self._evidence().runs if run.pending]

    def _finish(
        self,
        ids: Sequence[int | None],
        X: Sequence[list[float]],
        Y: Sequence[list[float]],
        failures: Sequence[str | None],
    ) -> None:
        """Record runs under their pending ids, or else under new ones."""
        if (total := len(self._ledger.runs) + ids.count(None)) > MAX_RUNS:
            raise ValueError(f"{total} runs are over the limit of {MAX_RUNS} in a study; none of these was added")
        fresh, records = iter(range(self._ledger.next_id, self._ledger.next_id + len(ids))), []
        for run_id, x, y, failure in zip(ids, X, Y, failures, strict=True):
            bad = [f"{n!r} is {v}" for n, v in zip(self.problem.output_names, y, strict=True) if not math.isfinite(v)]
            reason = str(failure) if failure else f"output {', '.join(bad)}" if bad else None
            records.append(run_record(next(fresh) if run_id is None else run_id, x, y, reason))
        self._ledger.commit(*records)

    def _adopt(self, X: Tensor) -> list[Run]:
        """Make `X` (`k x s`) the study's only runs, pending unless they are stored already."""
        if not self._ledger.runs:
            runs = [{"id": run_id, "x": x} for run_id, x in enumerate(X.tolist())]
            self._ledger.commit({"type": "ask", "runs": runs, "memory": {}, "steps": []})
        stored = stack([run.x for run in self._evidence().runs], X.shape[1])
        if stored.shape != X.shape or not stored.allclose(X, rtol=1e-9, atol=0):
            raise ValueError("path holds other runs than these; give each check a file of its own")
        return list(self._evidence().runs)

    def abandon(self, X: Any = None) -> None:
        """Give up the pending points `X` (`k x s`), or all of them. They count as no calls."""
        inputs = self.pending if X is None else self.problem._as_inputs(X)
        if None in (ids := self._match(inputs)):
            raise ValueError(f"{inputs[ids.index(None)].tolist()} is not a pending point")
        if ids:
            self._ledger.commit({"type": "abandon", "ids": ids})

    def import_csv(self, path: PathLike, *, encoding: str | None = None, decimal: str | None = None) -> int:
        """Tell the runs in a CSV file, with columns matched by name. Runs that the study has are skipped.

        Args:
            path: The file. An empty output is a failed run, except in a row exported as pending.
            encoding: Needed only for a code page other than Windows-1252.
            decimal: `"."` or `","`, if the file leaves it open.

        Returns:
            The number of runs added.
        """
        names = self.problem.input_names, self.problem.output_names
        rows = read_runs(path, *names, max_rows=MAX_RUNS, encoding=encoding, decimal=decimal)

        new = unknown_rows(rows, self._ledger.runs.values())
        X = [row.x for row in new]
        self._finish(self._match(stack(X, len(names[0]))), X, [row.y for row in new], [row.failure for row in new])
        return len(new)

    def export_csv(self, path: PathLike) -> None:
        """Write all runs and pending points to a CSV file, which `import_csv` reads back."""
        journal = self._ledger.journal
        if journal is not None and os.path.exists(path) and os.path.samefile(path, journal.path):
            raise ValueError(f"{path} is the study file itself; export to another name")
        write_runs(path, self.problem.input_names, self.problem.output_names, self._evidence().runs)

    def result(self) -> Result:
        """The best design so far, with its verdict. It can be called at any time."""
        return self._result(self._stop_reason() or "running")

    def _result(self, reason: str) -> Result:
        settings = self.strategy._describe() | {
            "seed": self._seed,
            "start": None if self._start is None else self._start.tolist(),
            "batch_size": self._batch_size,
            "max_calls": self._max_calls,
            "retries": self._retries,
        }
        result = conclude(self._round(), reason, reason == self._ledger.stop, self._ledger.history, settings)
        if reason != "running":
            self._ledger.release()
            for doubt in result.warnings:
                warnings.warn(doubt, UserWarning, stacklevel=3)
        return result

    def close(self) -> None:
        """Unlock the study's file. Everything is already in it."""
        self._ledger.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Study({self.n_calls} calls, {len(self.pending)} pending)"
