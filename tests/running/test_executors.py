"""What is assumed of executors: forked pools, loky, cancellations, and Dask's own repeats."""

import io
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import dask
import pytest
import torch
from distributed import Client, LocalCluster
from support import Counted, reserve, solve, stored_runs, tie, wait_for

import botorch_qrbdo as qr

TESTS = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings(
    "ignore:A worker died", "ignore:The initial design", "ignore:.*failed near", "ignore:There are too few"
)
linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, and follows processes through /proc")


@pytest.fixture(scope="module")
def first_points():
    return qr.Study(tie(), seed=0).ask()


@contextmanager
def driver(script, *arguments, **env):
    """A fresh interpreter in a session of its own, of which nothing is left afterwards."""
    command = [sys.executable, "-c", script, *arguments]
    process = subprocess.Popen(command, cwd=TESTS, env=os.environ | env, start_new_session=True)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


FORKED = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
import numpy as np, pytest, torch
from sklearn.cluster import KMeans
from support import assess, reserve, solve, tie, tie_index
import botorch_qrbdo as qr

def busy():
    return 0 * float((torch.ones(400, 400).double().exp() @ torch.ones(400, 400).double()).sum())

def named(area, load, strength):
    return area * strength - load + busy()

def of_one_tensor(X):
    KMeans(2, n_init=1, random_state=0).fit(np.arange(2000.0)[:, None])  # with an OpenMP of its own
    return reserve(X) + busy()

def traced(area, load, strength):
    return (area * torch.ones(400, 400)).mean() * strength - load

def fatal(X):
    return os._exit(1) if X[0].equal(first) else of_one_tensor(X)

def pool(**settings):
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"), **settings)

first = qr.Study(tie(), seed=0).ask()[0]
breaking = pool(initializer=busy)
breaking.submit(bool).result()
torch.set_num_threads(2)
of_one_tensor(first[None])
with pool() as executor:
    result = solve(tie(), named, workers=2, executor=executor)
assert result.converged and tie_index(result.design) == pytest.approx(2, abs=0.06)
with pool() as executor:
    executor.submit(bool).result()  # Its workers are there before the study is.
    assert not assess(tie(), traced, [5], gradients="autograd", workers=2, executor=executor, max_calls=3).failures
with pool() as executor:
    qr.analysis.validate(result, of_one_tensor, n=5, executor=executor, progress=False)
with pool() as executor:
    form = qr.analysis.form(tie(), named, design=[5], executor=executor, progress=False)
assert form.constraints["reserve"].beta == pytest.approx(tie_index([5]), abs=0.01)
assert list(solve(tie(), fatal, batch_size=2, executor=breaking, max_calls=6).failures) == [0]
assert torch.get_num_threads() == 2
"""


@linux
@pytest.mark.slow
def test_forked_pools_work_after_the_driver_has_used_two_threads():
    # Threads that sleep when idle spare a busy machine.
    with driver("import torch; torch.set_num_threads(1)" + FORKED, OMP_NUM_THREADS="2", OMP_WAIT_POLICY="passive") as p:
        assert p.wait(300) == 0


@pytest.mark.slow
def test_a_spawned_pool_keeps_its_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=torch.set_num_threads, initargs=[2]) as pool:
        result = solve(tie(), reserve, workers=1, executor=pool, max_calls=2)
        assert pool.submit(torch.get_num_threads).result() == 2
    assert result.Y[:, 0].equal(reserve(result.X))


LOKY = """
import os, sys, time
from pathlib import Path
from joblib.externals.loky import get_reusable_executor
from support import solve, tie

folder = Path(sys.argv[1])

def simulator(area, load, strength):
    if len(list(folder.glob("done-*"))) == 2:
        (folder / f"started-{os.getpid()}").touch()
        time.sleep(600)
    (folder / f"done-{area}").touch()
    return area * strength - load

solve(tie(), simulator, workers=1, executor=get_reusable_executor(1), path=folder / "study")
"""


def is_running(pid):
    with suppress(OSError):
        return Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@linux
@pytest.mark.slow
def test_loky_runs_a_study_and_its_worker_ends_with_a_killed_driver(tmp_path, capfd):
    with driver(LOKY, tmp_path) as process:
        wait_for((tmp_path / "study").exists)
        (started,) = wait_for(lambda: list(tmp_path.glob("started-*")))
        process.kill()
        wait_for(lambda: not is_running(started.name.removeprefix("started-")))
    assert "Traceback" not in capfd.readouterr().err
    runs = stored_runs(tmp_path / "study")
    assert [run["y"] for run in runs] == [[area * strength - load] for area, load, strength in (r["x"] for r in runs)]
    assert len(runs) == 2


def test_a_pool_that_is_shut_down_keeps_its_finished_runs_and_names_the_cancelled(tmp_path):
    pool, counted = ThreadPoolExecutor(1), Counted()

    def simulator(X):
        if len(counted.rows) == 1:
            wait_for(lambda: pool._work_queue.qsize() == 4)
            pool.shutdown(wait=False, cancel_futures=True)
        return counted(X)

    with pytest.raises(RuntimeError, match=r"at area = .* cancelled.*takes no more runs"), pytest.warns(UserWarning):
        solve(tie(), simulator, batch_size=2, executor=pool, path=tmp_path / "study")
    assert [run["x"] for run in stored_runs(tmp_path / "study")] == counted.rows
    assert len(qr.Study(tie(), path=tmp_path / "study").pending) == 4


def cancelled_at(point, times):
    """A simulator whose own job at `point` is cancelled so many `times`."""

    def simulator(X):
        if 0 < counted.rows.count(point.tolist()) <= times and X[0].equal(point):
            raise CancelledError
        return reserve(X)

    counted = Counted(simulator)
    return counted


@pytest.mark.parametrize("options", [{}, {"workers": 2}])
def test_a_run_that_is_cancelled_is_run_again(options, first_points):
    simulator = cancelled_at(first_points[2], times=3)
    with pytest.warns(UserWarning, match="was cancelled, and is run again"):
        result = solve(tie(), simulator, max_calls=6, **options)
    assert (result.failures, len(simulator.rows)) == ({}, 9)
    assert result.Y[:, 0].equal(reserve(result.X))


@pytest.mark.filterwarnings("ignore:.*was cancelled")
@pytest.mark.parametrize("options", [{}, {"workers": 2}])
def test_a_run_that_is_always_cancelled_stays_pending(options, first_points, tmp_path):
    point, path = first_points[0], tmp_path / "study"
    simulator = cancelled_at(point, times=99)
    with pytest.raises(RuntimeError, match=f"area = {point[0]:.6g}.*cancelled 4 times"):
        solve(tie(), simulator, path=path, max_calls=6, **options)
    assert simulator.rows.count(point.tolist()) == 4
    assert len(stored_runs(path)) == len(simulator.rows) - 4
    assert point.tolist() in qr.Study(tie(), path=path).pending.tolist()


@contextmanager
def dask_client(folder, *, threads, processes=True, allowed_failures=3):
    """A client of one worker. A forked one is replaced at once, since it has nothing to import."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "local_directory": folder}
    options["scheduler_kwargs"] = {"allowed_failures": allowed_failures, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "fork"}),
        LocalCluster(n_workers=1, threads_per_worker=threads, processes=processes, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("closing", [False, True])
def test_a_cancelled_dask_future_is_no_failed_run(closing, first_points, tmp_path):
    point, path = first_points[5].tolist(), tmp_path / "study"

    def simulator(area, load, strength):
        if [area, load, strength] == point and not (tmp_path / "started").exists():
            (tmp_path / "started").touch()
            wait_for((tmp_path / "cancelled").exists)
        return area * strength - load

    def cancel():
        wait_for(lambda: (tmp_path / "started").exists() and path.read_text().count('"type": "run"') == 5)
        if closing:
            client.close()
        else:
            client.cancel(list(executor._futures))
        (tmp_path / "cancelled").touch()

    with dask_client(tmp_path, threads=2, processes=False) as client, pytest.warns(UserWarning, match="was cancelled"):
        executor = client.get_executor()
        threading.Thread(target=cancel, daemon=True).start()
        with pytest.raises(RuntimeError, match="stays pending") if closing else nullcontext():
            solve(tie(), simulator, batch_size=2, executor=executor, max_calls=6, path=path)
    assert [run["failure"] for run in stored_runs(path)] == [None] * (5 if closing else 6)


def dying_at(point, log):
    def simulator(area, load, strength):
        with log.open("a") as file:
            print(area, file=file)
        return os._exit(1) if area == point[0] else area * strength - load

    return simulator


@linux
@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_a_point_that_kills_dasks_workers_runs_twice_and_no_other_again(threads, first_points, tmp_path):
    areas, log = first_points[:, 0].tolist(), tmp_path / "log"
    with dask_client(tmp_path, threads=threads) as client, pytest.warns(UserWarning, match="counts as failed.$"):
        result = solve(tie(), dying_at(areas[2:], log), workers=1, executor=client.get_executor(), max_calls=6)
    assert list(result.failures) == [2]
    assert sorted(map(float, log.read_text().split())) == sorted([*areas, areas[2]])


@linux
@pytest.mark.slow
def test_repeats_of_dask_that_could_not_be_stopped_are_told_with_their_setting(first_points, tmp_path):
    simulator = dying_at(first_points[2].tolist(), tmp_path / "log")
    with (
        dask_client(tmp_path, threads=1, allowed_failures=1) as client,
        pytest.warns(UserWarning, match="Dask gave it to 2 workers.*allowed-failures to 0"),
    ):
        result = solve(tie(), simulator, workers=1, executor=client.get_executor(), max_calls=6)
    assert list(result.failures) == [2]


def test_a_warning_that_is_an_error_loses_no_run_under_way(first_points, tmp_path):
    together, cancelled = threading.Barrier(6), first_points[0]

    def simulator(X):
        together.wait(60)
        if X[0].equal(cancelled):
            raise CancelledError
        return reserve(X)

    warnings.filterwarnings("error", ".*was cancelled")  # pytest restores the filters
    with ThreadPoolExecutor(6) as pool, pytest.raises(UserWarning, match="was cancelled"):
        solve(tie(), simulator, batch_size=2, executor=pool, path=tmp_path / "study")
    assert qr.Study(tie(), path=tmp_path / "study").pending.tolist() == [cancelled.tolist()]


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def test_a_display_that_fails_loses_no_run(tmp_path, monkeypatch):
    counted, raised, first = Counted(), threading.Event(), threading.Lock()

    def simulator(X):
        if first.acquire(blocking=False):
            raised.wait(60)
        return counted(X)

    def callback(study):
        threading.Timer(0.2, raised.set).start()
        raise LookupError

    monkeypatch.setattr(sys, "stderr", ClosedPipe())
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(LookupError):
        solve(tie(), simulator, workers=2, progress=True, callback=callback)
    (rescued,) = tmp_path.glob("*.jsonl")
    assert sorted(run["x"] for run in stored_runs(rescued)) == sorted(counted.rows)
    assert len(counted.rows) == 2


def test_a_run_that_ends_during_the_callback_that_stops_is_in_the_result():
    called, first = threading.Event(), threading.Lock()

    def simulator(X):
        if first.acquire(blocking=False):
            called.wait(60)
        return counted(X)

    def callback(study):
        called.set()
        pool.shutdown()
        return True

    counted, pool = Counted(), ThreadPoolExecutor(2)
    result = solve(tie(), simulator, workers=2, executor=pool, callback=callback)
    assert sorted(result.X.tolist()) == sorted(counted.rows)
    assert result.n_calls == 2
