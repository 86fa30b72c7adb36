"""The one-call driver: it runs a simulator for a `Study` until that is done."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from botorch_qrbdo._calling import Simulator, caller_for
from botorch_qrbdo._problem.fixed_design import check_optimization
from botorch_qrbdo._problem.problem import Problem, spec_of
from botorch_qrbdo._problem.reading import as_design
from botorch_qrbdo._runner import Runner, check_executor, running
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._study.engine import PathLike
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._study.study import Study, engine_of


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
    earlier_runs: Any = None,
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
        simulator: A function of the inputs: floats by name, or one float64 tensor `k x s`. It returns the outputs
            by name, or `k x m` in declared order.
        strategy: See `Study`.
        seed: See `Study`.
        start: See `Study`.
        batch_size: See `Study`.
        max_calls: See `Study`.
        retries: See `Study`.
        path: See `Study`.
        earlier_runs: Runs to start from, as a CSV file, a table in memory or a `Result`; see `Study.import_csv`.
        executor: Runs the points of a round in parallel. For Dask, pass `client.get_executor()`.
        progress: Whether to show a progress bar.
        callback: Called with the study after each round. Returning `True` stops it.
    """
    check_optimization(spec_of(problem))
    problem = problem if spec_of(problem).design is None else problem.replace()
    settings: dict[str, Any] = {"strategy": strategy, "seed": seed, "start": start, "batch_size": batch_size}
    settings |= {"max_calls": max_calls, "retries": retries, "path": path}
    return _run(problem, simulator, earlier_runs, executor, progress, callback, settings)


def reliability(
    problem: Problem,
    simulator: Simulator,
    design: Any = None,
    *,
    earlier_runs: Any = None,
    executor: Executor | None = None,
    progress: bool = True,
    callback: Callable[[Study], bool | None] | None = None,
    **settings: Any,
) -> Result:
    """Find the reliability index and failure probability of one design, with tested bounds.

    Every constraint and system gets its index to the tolerance, if that lies between -2.5 and 5.8. One that has a
    target also gets a verdict, and the result is converged only if that is `met`. To ask and tell, use
    `Study(problem, design=design)`.

    Args:
        problem: It needs no design variables, cost or targets.
        simulator: As for `minimize`.
        design: `n_d` values or a dict by name, if the problem has design variables.
        earlier_runs: As for `minimize`. The `Result` of an optimization will do, and often leaves few runs to add.
        executor: As for `minimize`.
        progress: As for `minimize`.
        callback: As for `minimize`.
        **settings: The other options of `minimize`.
    """
    spec = spec_of(problem)
    settings["design"] = as_design(spec, "design", spec.design if design is None else design)
    return _run(problem, simulator, earlier_runs, executor, progress, callback, settings)


def _run(
    problem: Problem,
    simulator: Simulator,
    earlier_runs: Any,
    executor: Executor | None,
    progress: bool,
    callback: Callable[[Study], bool | None] | None,
    settings: dict[str, Any],
) -> Result:
    caller = caller_for(spec_of(problem), simulator)
    check_executor(executor)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, got {callback!r}")
    study = Study(problem, **settings)
    engine = engine_of(study)
    with running(engine, caller, executor, progress) as runner:
        try:
            if earlier_runs is not None:
                study.import_csv(earlier_runs)
            reason = _drive(study, runner, callback)
        except KeyboardInterrupt:
            if engine.ledger.path is not None:
                raise
            warnings.warn("interrupted: returning the result so far", UserWarning, stacklevel=2)
            reason = "interrupted"
        runner.bar.close()
        return engine.result(reason)


def _drive(study: Study, runner: Runner, callback: Callable[[Study], bool | None] | None) -> str:
    """Ask and run until the study or the callback stops; returns the reason."""
    engine = engine_of(study)
    if engine.ledger.stop is None and engine.budget() >= 0:
        runner.run_pending()  # those of an interrupted round come first
    while (reason := engine.stop_reason()) is None and len(study.ask()):
        if best := next((step for step in reversed(engine.ledger.history) if step.best), None):
            runner.bar.set_postfix(cost=f"{best.cost:.5g}", spread=f"{best.spread:.2g}", refresh=False)
        runner.run_pending()
        if callback is not None and callback(study):
            return "callback"
    runner.raise_if_nothing_worked()
    return reason or "budget"
