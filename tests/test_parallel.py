import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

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


def test_ctrl_c_in_a_round_keeps_the_runs_that_finished(serial, tmp_path):
    def interrupted(X):
        if X[0].equal(serial.X[0]):
            time.sleep(0.5)
            raise KeyboardInterrupt
        return reserve(X)

    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyboardInterrupt):
        solve(tie(), interrupted, executor=executor, path=tmp_path / "study")
    study = qr.Study(tie(), path=tmp_path / "study")
    assert (study.n_calls, study.pending.tolist()) == (5, serial.X[:1].tolist())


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
