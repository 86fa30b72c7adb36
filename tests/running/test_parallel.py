import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client, LocalCluster
from support import reserve, solve, stored_runs, tie

import botorch_qrbdo as qr

pytestmark = pytest.mark.filterwarnings("ignore:A worker died", "ignore:The initial design", "ignore:.*failed near")


@pytest.fixture(scope="module")
def serial():
    return solve(tie(), reserve, batch_size=3)


@pytest.mark.slow
def test_threads_run_a_round_together_and_give_the_serial_study(serial):
    threads = set()

    def slow(X):
        threads.add(threading.get_ident())
        time.sleep(float(X[0, 1]) % 1 / 10)  # so that runs finish out of order
        return reserve(X)

    with ThreadPoolExecutor(3) as executor:
        result = solve(tie(), slow, batch_size=3, executor=executor)
    assert len(threads) == 3
    assert result.X.equal(serial.X)
    assert result.design.equal(serial.design)


@pytest.mark.slow
def test_ctrl_c_keeps_the_runs_that_were_under_way(serial, tmp_path):
    def interrupted(X):
        first = X[0].equal(serial.X[0])
        time.sleep(0.2 if first else 0.6)
        if first:
            raise KeyboardInterrupt
        return reserve(X)

    with ThreadPoolExecutor(6) as executor, pytest.raises(KeyboardInterrupt):
        solve(tie(), interrupted, executor=executor, path=tmp_path / "study")
    study = qr.Study(tie(), path=tmp_path / "study")
    assert (study.n_calls, study.pending.tolist()) == (5, serial.X[:1].tolist())


@pytest.mark.filterwarnings("ignore:.*failed near this design")
def test_quick_crashes_do_not_pass_for_a_broken_set_up():
    def crashing(X):
        if X[0, 0] > 8:
            raise ValueError("too thick")
        time.sleep(0.3)
        return reserve(X)

    with ThreadPoolExecutor(32) as executor:
        result = solve(tie(), crashing, strategy=qr.Strategy(n_initial=32), max_calls=32, executor=executor)
    assert (result.n_calls, len(result.failures)) == (32, 8)


def die(X):
    os._exit(1)


@pytest.mark.slow
def test_a_broken_pool_leaves_its_runs_pending(tmp_path):
    with ProcessPoolExecutor(1) as executor, pytest.raises(BrokenExecutor, match="each took a worker down: area = "):
        solve(tie(), die, executor=executor, path=tmp_path / "study")
    assert len(qr.Study(tie(), path=tmp_path / "study").pending) == 6


@pytest.mark.slow
def test_a_pool_that_cannot_start_blames_no_point(tmp_path):
    with ProcessPoolExecutor(2, initializer=die, initargs=[0]) as pool, pytest.raises(BrokenExecutor, match="pending"):
        solve(tie(), reserve, executor=pool, batch_size=3, path=tmp_path / "study")
    assert len(qr.Study(tie(), path=tmp_path / "study").pending) == 6


def die_at(fatal, X):
    return die(X) if X[0].tolist() == fatal else reserve(X)


def assert_only_it_failed(result, row, serial):
    assert list(result.failures) == [row]
    assert "took its worker down" in result.failures[row]
    assert result.X.equal(serial.X[:6])


@pytest.mark.slow
@pytest.mark.parametrize(("row", "options"), [(0, {"batch_size": 3}), (3, {"batch_size": 3}), (1, {"workers": 2})])
def test_a_point_that_kills_a_pools_worker_is_named_and_fails_alone(row, options, serial, tmp_path):
    simulator, path = partial(die_at, serial.X[row].tolist()), tmp_path / "study"
    with ProcessPoolExecutor(2) as pool, pytest.warns(UserWarning, match=f"at area = {serial.X[row, 0]:.6g},.*down"):
        result = solve(tie(), simulator, executor=pool, path=path, max_calls=6, **options)
    assert_only_it_failed(result, row, serial)
    assert len(stored_runs(path)) == 6


@pytest.mark.slow
def test_a_point_that_kills_a_dask_worker_does_not_fail_its_neighbour(serial, tmp_path):
    fatal, neighbour = serial.X[:2].tolist()

    def simulator(X):
        x, started = X[0].tolist(), tmp_path / f"neighbour-{os.getpid()}"
        if not (tmp_path / "killed").exists():  # The first time, the two are sure to go down together.
            if x == neighbour:
                started.touch()
            while x != fatal or not started.exists():
                time.sleep(0.01)
        if x == fatal:
            (tmp_path / "killed").touch()
            os._exit(1)
        return x[0] * x[2] - x[1]

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    options |= {"scheduler_kwargs": {"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
        pytest.warns(UserWarning, match="takes its worker down"),
    ):
        result = solve(tie(), simulator, workers=2, executor=client.get_executor(), max_calls=6)
    assert_only_it_failed(result, 0, serial)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_worker_killed_mid_run(serial, tmp_path):
    fatal, marker = serial.X[6].tolist(), tmp_path / "killed"

    def simulator(X):
        if X[0].tolist() == fatal and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return X[:, 0] * X[:, 2] - X[:, 1]

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        result = solve(tie(), simulator, batch_size=3, executor=client.get_executor())
    assert marker.exists()
    assert not result.failures
    assert result.design.equal(serial.design)
