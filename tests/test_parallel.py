import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from support import reserve, solve, tie

import botorch_qrbdo as qr


@pytest.fixture(scope="module")
def serial():
    return solve(tie(), reserve, batch_size=3)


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


def test_a_broken_pool_leaves_its_runs_pending(tmp_path):
    with ProcessPoolExecutor(1) as executor, pytest.raises(BrokenExecutor):
        solve(tie(), die, executor=executor, path=tmp_path / "study")
    assert len(qr.Study(tie(), path=tmp_path / "study").pending) == 6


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
