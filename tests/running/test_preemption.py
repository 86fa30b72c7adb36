"""Programs that are ended from outside, behind a stand-in for `srun` that writes the messages of Slurm 22.05."""

import sys
import warnings
from pathlib import Path

import pytest
from support import double, reserve, solve, stored_runs, tie

import botorch_qrbdo as qr

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script"),
    pytest.mark.filterwarnings("ignore:The initial design", "ignore:There are too few", "ignore:.*run again"),
]
X = double([[4.0, 1000.0, 300.0]])
STEP = "slurmstepd: error: *** STEP 41.0 ON n1 CANCELLED AT 2026-01-05T10:00:00"


def ending(message, code):
    return f"echo '{message}' >&2; exit {code}"


TAKEN_AWAY = {
    "preemption": ending(f"{STEP} DUE TO PREEMPTION ***", 143),
    "requeue": ending(f"{STEP} DUE TO JOB REQUEUE ***", 137),
    "another node": ending(f"{STEP} DUE TO NODE FAILURE, SEE SLURMCTLD LOG FOR DETAILS ***", 143),
    "its only node": ending("srun: error: Node failure on n1", 1),
    "half the results and code 0": "echo 7; " + ending(f"{STEP} DUE TO PREEMPTION ***", 0),
    "a long traceback, in stdout": f"echo '{STEP} DUE TO PREEMPTION ***'; seq 9999; exit 1",
}
KILLED = {
    "scancel, or a grace time": ending(f"{STEP} ***", 1),
    "in the queue": ending("srun: Job allocation 41 has been revoked", 1),
    "SIGKILL": "kill -KILL $$",
    "SIGTERM behind a shell": "exit 143",
}
OWN_DOING = {
    "time limit": ending(f"{STEP} DUE TO TIME LIMIT ***", 143),
    "memory": ending("slurmstepd: error: Detected 1 oom-kill event(s) in StepId=41.0.", 137),
    "crash": ending("srun: error: n1: task 0: Segmentation fault", 139),
    "abort": "ulimit -c 0; kill -ABRT $$",
    "error": "exit 1",
}


def read(folder):
    """Like many a user's, it takes missing results for a collapse."""
    text = (folder / "stdout.log").read_text()
    if not text:
        raise qr.Collapse
    return float(text)


def job(folder, end, times):
    """A simulator whose first so many jobs come to this `end`."""
    srun = folder / "srun"
    srun.write_text(
        f'#!/bin/sh\necho >> "$0.jobs"\nif [ $(wc -l < "$0.jobs") -le {times} ]; then {end}; fi\nexec "$@"\n'
    )
    srun.chmod(0o755)
    return qr.simulators.ExternalSimulator(
        tie(),
        command=[srun, sys.executable, "-I", "-S", "deck.py"],
        templates={"deck.py": "print({{area}} * {{strength}} - {{load}})"},
        read_outputs=read,
        directory=folder / "runs",
    )


def jobs(folder):
    return len(Path(folder, "srun.jobs").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("case", TAKEN_AWAY)
def test_a_job_whose_node_is_taken_away_is_run_again(case, tmp_path):
    with pytest.warns(UserWarning, match="ended by (preemption|job requeue|node failure), and its point is run again"):
        assert job(tmp_path, TAKEN_AWAY[case], times=2)(X).tolist() == [[200]]
    assert jobs(tmp_path) == 3


@pytest.mark.slow
@pytest.mark.parametrize("case", KILLED)
@pytest.mark.parametrize("times", [1, 2])
def test_a_job_that_is_killed_for_no_stated_cause_gets_one_more_try(case, times, tmp_path):
    simulator = job(tmp_path, KILLED[case], times)
    if times == 1:
        assert simulator(X).tolist() == [[200]]
    else:
        with pytest.raises(qr.Collapse):
            simulator(X)
    assert jobs(tmp_path) == 2


@pytest.mark.slow
@pytest.mark.parametrize("case", OWN_DOING)
def test_a_job_that_ends_by_its_own_doing_is_not_run_again(case, tmp_path):
    with pytest.raises(qr.Collapse):
        job(tmp_path, OWN_DOING[case], times=1)(X)
    assert jobs(tmp_path) == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"workers": 1}])
def test_a_point_that_keeps_being_preempted_stays_pending_and_is_run_on_resuming(options, tmp_path):
    simulator, path = job(tmp_path, TAKEN_AWAY["preemption"], times=5), tmp_path / "study"
    with pytest.raises(RuntimeError, match=r"4 times in a row, last by preemption.*stays pending"):
        solve(tie(), simulator, path=path, max_calls=2, **options)
    assert (jobs(tmp_path), stored_runs(path)) == (4, [])
    result = solve(tie(), simulator, path=path, max_calls=2, **options)
    assert (result.n_calls, result.failures, jobs(tmp_path)) == (2, {}, 7)
    assert result.Y[:, 0].tolist() == pytest.approx(reserve(result.X).tolist())


def test_the_warning_as_an_error_makes_no_failed_run(tmp_path):
    warnings.filterwarnings("error", ".*run again")  # pytest restores the filters
    with pytest.raises(UserWarning, match="preemption"):
        solve(tie(), job(tmp_path, TAKEN_AWAY["preemption"], times=1), path=tmp_path / "study")
    assert [run["failure"] for run in stored_runs(tmp_path / "study")] == [None]
