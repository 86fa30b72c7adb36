"""Keeping workers busy, outages, faults of set-up and transport, and runs that must not be lost."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from support import Counted, reserve, solve, stored_runs, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo._running.runner import Runner
from botorch_qrbdo._study.storage.journal import Journal

TESTS = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore:.*failed near", "ignore:There are too few", "ignore:.*had not ended")


def assert_solves_the_tie(result):
    assert result.converged
    assert tie_index(result.design) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("hanging", [2, 7, 8, 9])
def test_a_run_that_hangs_holds_up_nothing_and_is_kept_when_it_ends(hanging, tmp_path):
    release, lock, started = threading.Event(), threading.Lock(), []

    def simulator(X):
        with lock:
            started.append(X[0].tolist())
            hangs = len(started) == hanging
        if hangs:
            release.wait(60)
        return reserve(X)

    with ThreadPoolExecutor(3) as pool:
        result = solve(tie(), simulator, executor=pool, workers=3, path=tmp_path / "study")
        release.set()
    assert_solves_the_tie(result)
    assert started[hanging - 1] not in result.X.tolist()
    assert hanging > 2 or any("1 run had not ended" in warning for warning in result.warnings)
    assert sorted(run["x"] for run in stored_runs(tmp_path / "study")) == sorted(started)
    assert sorted(path.name for path in tmp_path.iterdir() if path.suffix != ".lock") == ["study"]


@pytest.mark.slow
def test_a_spent_budget_does_not_wait_for_a_run_that_hangs():
    release, first = threading.Event(), threading.Lock()

    def simulator(X):
        if first.acquire(blocking=False):
            release.wait(60)
        return reserve(X)

    result = solve(tie(), simulator, workers=2, max_calls=12, strategy=qr.Strategy(n_initial=11))
    release.set()
    assert (result.stop_reason, result.n_calls) == ("budget", 11)


@pytest.mark.slow
def test_workers_keep_to_their_number_and_to_the_budget():
    busy, most = threading.Semaphore(2), []

    def simulator(X):
        most.append(busy.acquire(blocking=False))
        time.sleep(0.02)
        busy.release()
        return reserve(X)

    result = solve(tie(), simulator, workers=2, max_calls=7)
    assert (result.stop_reason, result.n_calls, most) == ("budget", 7, [True] * 7)
    assert qr.reliability(tie(), reserve, [4.5], workers=4, seed=0, progress=False).converged


@pytest.mark.slow
def test_an_executor_that_would_idle_is_pointed_out():
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="one run at a time.*workers="):
        solve(tie(), reserve, executor=pool, max_calls=7)


def down_after(n):
    simulator = Counted()

    def run(X):
        if len(simulator.rows) >= n:
            raise OSError("the licence server is down")
        return simulator(X)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"batch_size": 8}, {}, {"workers": 3}])
def test_an_outage_is_not_a_failing_region(options, tmp_path):
    options |= {"path": tmp_path / "study"}
    for _ in range(2):
        stopped = solve(tie(), down_after(0 if options["path"].exists() else 6), **options)
        assert stopped.stop_reason == "failed_runs"
        assert "call again with the same path" in stopped.message
    assert stopped.n_calls <= 6 + 8 + 2 * 3
    mended = solve(tie(), reserve, **options)
    assert_solves_the_tie(mended)
    assert mended.warnings == ()


@pytest.mark.parametrize("name", ["outage", "after_outage"])
def test_an_outage_stored_by_version_1_is_overcome(name, tmp_path):
    path = shutil.copy(TESTS / "fixtures" / f"study_v1_{name}.jsonl", tmp_path)
    assert_solves_the_tie(solve(tie(), reserve, seed=None, batch_size=8, path=path))


class SolverError(Exception):
    def __init__(self, code, log):
        super().__init__(f"code {code}: {log}")


def raising_once(X):
    if X[0, 0] > 8.6:
        raise SolverError(7, "bad mesh")
    return reserve(X)


@pytest.mark.slow
def test_an_error_that_cannot_be_unpickled_is_just_a_failed_run():
    with ProcessPoolExecutor(2) as pool:
        result = solve(tie(), raising_once, executor=pool, workers=2)
    assert_solves_the_tie(result)
    assert set(result.failures.values()) == {"SolverError: code 7: bad mesh"}


def program(folder, text="print({{area}} * {{strength}} - {{load}})"):
    return qr.simulators.ExternalSimulator(
        tie(),
        command=[sys.executable, "-I", "-S", "deck.py"],
        templates={"deck.py": text},
        read_outputs=read,
        directory=folder,
    )


def read(folder):
    return float((folder / "stdout.log").read_text())


@pytest.mark.slow
def test_faults_of_set_up_and_transport_are_raised_and_leave_their_runs_pending(tmp_path):
    blocked = program(tmp_path / "file" / "runs")
    (tmp_path / "file").touch()
    with ProcessPoolExecutor(1) as pool:
        for simulator, executor, message in (
            (blocked, None, "Not a dir"),
            (blocked, pool, "Not a dir"),
            (lambda X: 0, pool, "pickle"),
        ):
            with pytest.raises(Exception, match=message):
                solve(tie(), simulator, executor=executor, batch_size=2, path=tmp_path / "study")
            assert stored_runs(tmp_path / "study") == []
    assert len(qr.Study(tie(), path=tmp_path / "study").pending) == 6


@pytest.mark.slow
def test_a_full_disk_loses_no_run_of_a_parallel_round(tmp_path, monkeypatch):
    append, together = Journal.append, threading.Barrier(6)

    def filling(self, lines):
        if b'"type": "run"' in lines and stored_runs(self.path):
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, lines)

    def simulator(X):
        together.wait(30)
        return reserve(X)

    monkeypatch.setattr(Journal, "append", filling)
    with ThreadPoolExecutor(6) as pool, pytest.raises(OSError, match="No space") as caught:
        solve(tie(), simulator, executor=pool, batch_size=2, path=tmp_path / "study")
    monkeypatch.undo()
    rescued = re.search(r"path='(.*)'", caught.value.__notes__[-1])[1]
    assert solve(tie(), reserve, batch_size=2, path=rescued).X.equal(solve(tie(), reserve, batch_size=2).X)
    assert len(stored_runs(tmp_path / "study")) == 1
    assert "The 6 finished runs" in caught.value.__notes__[-1]
    os.remove(rescued)


@pytest.mark.slow
def test_runs_that_ended_in_their_folders_are_collected(tmp_path):
    simulator = program(tmp_path / "runs")
    with qr.Study(tie(), seed=0, path=tmp_path / "study") as study:
        X = study.ask()
    simulator(X[:3])
    program(tmp_path / "runs", "print(0 * {{area}} * {{strength}} * {{load}})")(X[3:4])
    with pytest.warns(UserWarning, match="other filled files"):
        result = solve(tie(), simulator, path=tmp_path / "study", max_calls=6)
    assert result.Y[:, 0].tolist() == pytest.approx(reserve(X).tolist())
    assert len(list((tmp_path / "runs").iterdir())) == 4 + 3


@pytest.mark.slow
def test_a_pending_retry_is_run_and_not_read_from_the_folder_of_its_first_try(tmp_path):
    licence, options = tmp_path / "licence", {"path": tmp_path / "study", "retries": 1}
    simulator = program(tmp_path / "runs", f"open({str(licence)!r}); " + "print({{area}} * {{strength}} - {{load}})")
    with qr.Study(tie(), seed=0, **options) as study:
        X = study.ask(1)
        with pytest.raises(RuntimeError):
            simulator(X)
        study.tell(X, float("nan"))
        assert study.ask().equal(X)
    licence.touch()
    assert list(solve(tie(), simulator, max_calls=2, **options).failures) == [0]


@pytest.mark.slow
def test_workers_take_up_a_pending_run_after_five_collected_failures(tmp_path, monkeypatch):
    simulator = program(tmp_path / "runs", "1 / 0  # {{area}} {{strength}} {{load}}")
    with qr.Study(tie(), seed=0, path=tmp_path / "study") as study:
        for x in study.ask()[:5]:
            with pytest.raises(RuntimeError):
                simulator(x[None])
    await_some, turns = Runner.await_some, iter(range(100))

    def not_for_ever(self, timeout=None):
        next(turns)
        return await_some(self, timeout)

    monkeypatch.setattr(Runner, "await_some", not_for_ever)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        solve(tie(), simulator, workers=6, path=tmp_path / "study")
    assert len(stored_runs(tmp_path / "study")) == 6


INTERRUPTED = """
import os, sys, time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from support import reserve, solve, tie
from running.test_workers import program

folder, kind, external = Path(sys.argv[1]), sys.argv[2], sys.argv[3] == "True"

def simulator(X):
    (folder / f"started-{X[0, 0].item()}").touch()
    while not list(folder.glob(".botorch_qrbdo-stop-*")):
        time.sleep(0.05)
    return reserve(X)

if external:
    deck = f"import os, time; open('{folder}/started-%d' % os.getpid(), 'w'); time.sleep(99)"
    simulator = program(folder / "runs", deck + " # {{area}} {{load}} {{strength}}")
if kind == "dask":
    from distributed import Client
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    executor = Client(n_workers=1, threads_per_worker=2, **local).get_executor()
else:
    executor = ProcessPoolExecutor(2)
solve(tie(), simulator, executor=executor, batch_size=2, path=folder / "study")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "external", "send"), [("pool", False, os.killpg), ("dask", False, os.kill), ("pool", True, os.kill)]
)
def test_ctrl_c_keeps_the_runs_under_way_starts_no_more_and_ends_programs(kind, external, send, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, tmp_path, kind, str(external)]
    driver = subprocess.Popen(
        command,
        cwd=TESTS,
        start_new_session=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while len(started := list(tmp_path.glob("started-*"))) < 2:
            assert driver.poll() is None, driver.stderr.read()
            time.sleep(0.05)
        send(driver.pid, signal.SIGINT)
        assert b"KeyboardInterrupt" in driver.communicate(timeout=60)[1]
    finally:
        if driver.poll() is None:
            os.killpg(driver.pid, signal.SIGKILL)
    assert len(list(tmp_path.glob("started-*"))) == 2
    assert len(stored_runs(tmp_path / "study")) == (0 if external else 2)
    assert not external or not any(Path("/proc", file.name.removeprefix("started-")).exists() for file in started)


@pytest.mark.slow
def test_a_running_study_can_be_watched(tmp_path):
    path, seen = tmp_path / "study", []

    def watch(study):
        before = path.read_bytes()
        watcher = qr.Study(tie(), path=path, read_only=True)
        seen.append(watcher.result().n_calls)
        with pytest.raises(PermissionError, match="reading only"):
            watcher.tell([4, 1000, 300], 200)
        assert path.read_bytes() == before

    result = solve(tie(), reserve, path=path, callback=watch)
    assert seen == list(range(6, result.n_calls + 1))


@pytest.mark.slow
def test_a_study_in_a_folder_that_cannot_be_written_opens_for_reading(tmp_path, monkeypatch):
    result = solve(tie(), reserve, path=tmp_path / "study")

    def refuse(*arguments, **options):  # Permissions do not stop root.
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    assert qr.Study(tie(), path=tmp_path / "study").result().design.equal(result.design)


@pytest.mark.slow
def test_the_bar_shows_the_runs_under_way_and_a_cluster_without_workers(capsys):
    from distributed import Client

    with Client(n_workers=0, processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address=None) as client:

        def add_a_worker_late():
            while not client.cluster.scheduler.tasks:
                time.sleep(0.05)
            time.sleep(2.5)
            client.cluster.scale(1)

        threading.Thread(target=add_a_worker_late, daemon=True).start()
        solve(tie(), reserve, executor=client.get_executor(), workers=2, max_calls=2, progress=True)
    assert "2 under way; the executor has no workers" in capsys.readouterr().err
