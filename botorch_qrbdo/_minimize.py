"""The one-call driver: it runs a simulator for a `Study` until that is done."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from botorch_qrbdo._calling import Simulator, caller_for
from botorch_qrbdo._checks import count
from botorch_qrbdo._problem.fixed_design import check_optimization
from botorch_qrbdo._problem.problem import Problem, spec_of
from botorch_qrbdo._problem.reading import as_design
from botorch_qrbdo._progress import warn
from botorch_qrbdo._runner import Runner, check_executor, running
from botorch_qrbdo._runs import Run
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._study.engine import Engine, PathLike
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._study.study import Study, engine_of

Callback = Callable[[Study], bool | None] | None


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
    workers: int | None = None,
    progress: bool = True,
    callback: Callback = None,
) -> Result:
    """Find the cheapest design that meets the reliability targets, in as few simulator calls as possible.

    The simulator gets one row at a time. An exception, NaN or infinity makes that run a failed one, and the
    study goes on. Ctrl-C loses no finished run: with `path` it is raised as usual, and the same call resumes;
    without, the result so far is returned.

    Args:
        problem: What to solve.
        simulator: A function of the inputs: floats by name, or one float64 tensor `k x s`. It returns the outputs
            by name, or `k x m` in declared order.
        strategy: How to choose runs: by default `Strategy()`, or `Strategy.published()` for the paper's method.
        seed: The same seed gives the same study. By default a fresh one, or the stored study's.
        start: A design to search from, as `n_d` values or a dict by name. It may be infeasible.
        batch_size: The runs in each round. The initial design is one round of its own size.
        max_calls: The most runs, at most 2,000. By default 400, or four for each input if that is more.
        retries: How many more times a failed point is tried.
        path: A file that keeps the study. If it exists, the study continues from it.
        earlier_runs: Runs to start from, as a CSV file, a table in memory or a `Result`; see `Study.import_csv`.
        executor: Runs the points of a round in parallel. For Dask, pass `client.get_executor()`.
        workers: Keep this many runs under way, and start one as soon as another ends, in place of rounds of
            `batch_size`. Without an `executor`, they run in threads.
        progress: Whether to show a progress bar.
        callback: Called with the study after each round, or with `workers` whenever runs have ended.
            Returning `True` stops it.
    """
    if spec_of(problem).design is not None:  # that of a result of `reliability`, which is tied to its design
        problem = problem.replace()
    check_optimization(spec_of(problem))
    settings: dict[str, Any] = {"strategy": strategy, "seed": seed, "start": start, "batch_size": batch_size}
    settings |= {"max_calls": max_calls, "retries": retries, "path": path}
    return _run(problem, simulator, earlier_runs, executor, workers, progress, callback, settings)


def reliability(
    problem: Problem,
    simulator: Simulator,
    design: Any = None,
    *,
    earlier_runs: Any = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    callback: Callback = None,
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
        workers: As for `minimize`.
        progress: As for `minimize`.
        callback: As for `minimize`.
        **settings: The other options of `minimize`.
    """
    spec = spec_of(problem)
    settings["design"] = as_design(spec, "design", spec.design if design is None else design)
    return _run(problem, simulator, earlier_runs, executor, workers, progress, callback, settings)


def _run(
    problem: Problem,
    simulator: Simulator,
    earlier_runs: Any,
    executor: Executor | None,
    workers: int | None,
    progress: bool,
    callback: Callback,
    settings: dict[str, Any],
) -> Result:
    caller = caller_for(spec_of(problem), simulator)
    check_executor(executor)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, got {callback!r}")
    workers = None if workers is None else count("workers", workers)
    study = Study(problem, **settings)
    engine = engine_of(study)
    if executor is not None and workers is None and engine.batch_size == 1:
        advice = "Give workers=, the number of runs to keep under way."
        warn(f"After the initial design, only one run at a time will use the executor. {advice}")
    with ExitStack() as stack:
        if workers is not None and executor is None:
            stack.callback((executor := ThreadPoolExecutor(workers)).shutdown, wait=False)
        runner = stack.enter_context(running(engine, caller, executor, progress))
        try:
            if earlier_runs is not None:
                study.import_csv(earlier_runs)
            runner.collect()
            reason = (
                _in_rounds(study, runner, callback)
                if workers is None
                else _as_runs_end(study, runner, callback, workers)
            )
        except KeyboardInterrupt as interrupt:
            if engine.ledger.path is not None:
                raise
            with suppress(KeyboardInterrupt):
                runner.wind_down(interrupt)
            warn("interrupted: returning the result so far")
            reason = "interrupted"
        runner.progress.close()
        return engine.result(reason)


@contextmanager
def _computing(engine: Engine, runner: Runner) -> Iterator[None]:
    """Show that the package is at work, and then what it has found."""
    runner.progress.computing = True
    yield
    runner.progress.computing = False
    if best := next((step for step in reversed(engine.ledger.history) if step.best), None):
        cost = f"cost={best.cost:.5g}, " * (engine.spec.design is None)
        runner.progress.findings = f"{cost}spread={best.spread:.2g}"


def _in_rounds(study: Study, runner: Runner, callback: Callback) -> str:
    """Ask and run until the study or the callback stops; returns the reason."""
    engine = engine_of(study)
    if engine.ledger.stop is None and engine.budget() >= 0:
        runner.run_pending()  # those of an interrupted round come first
    while True:
        with _computing(engine, runner):
            if (reason := engine.stop_reason()) is not None or not engine.ask():
                break
        runner.run_pending()
        if callback is not None and callback(study):
            return "callback"
    runner.raise_if_nothing_worked()
    return reason or "budget"


def _as_runs_end(study: Study, runner: Runner, callback: Callback, workers: int) -> str:
    """The same, with a new run for each that ends."""
    engine = engine_of(study)
    waiting = engine.pending_runs() if engine.budget() >= 0 and engine.stop_reason() is None else []
    while True:
        runs: list[Run] = []
        if (free := workers - len(runner.under_way)) and (waiting or not engine.keeps_failing()):
            with _computing(engine, runner):
                runs, waiting = waiting[:free] or engine.ask(free), waiting[free:]
            runner.start(runs)
        if engine.ledger.stop is not None and runner.await_some(timeout=0):
            continue  # a run that ended meanwhile lifts the stop
        if _is_over(engine, runner):
            break
        if runner.await_some(timeout=0 if runs else None) and callback is not None and callback(study):
            return "callback"
    runner.raise_if_nothing_worked()
    return engine.stop_reason() or "budget"


def _is_over(engine: Engine, runner: Runner) -> bool:
    """Whether there is nothing more to start, and no run worth waiting for."""
    # Only with no run under way is it worth a round's computation to find out.
    stop = engine.ledger.stop if runner.under_way else engine.stop_reason()
    overdue = map(engine.evidence().is_overdue, runner.under_way.values())
    return stop is not None or (engine.budget() <= 0 and all(overdue))
