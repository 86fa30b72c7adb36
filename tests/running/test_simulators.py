"""The simulator adapters, on real files and child processes."""

import json
import multiprocessing
import os
import pickle
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from support import wait_for

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._running.calling import caller_for
from botorch_qrbdo.simulators import ExternalSimulator, FunctionSimulator

X = torch.tensor([[2.0, 3.0], [0.1, 1 / 3]], dtype=torch.float64)
Y = torch.stack([X.prod(-1), X.sum(-1)], -1)
PYTHON = [sys.executable, "-S", "-c"]
SOLVER = "b, p = map(float, open('deck').read().split()); print(b * p, b + p)"
# Starts one child in its own process group and one in a new session, then records all three.
FAMILY = """
import os, subprocess, time
children = [subprocess.Popen(["sleep", "30"], start_new_session=new) for new in (False, True)]
with open("draft", "w") as file:
    print(os.getpid(), *(child.pid for child in children), file=file)
os.rename("draft", "pids")
print(1, 2, flush=True)
"""
ASK_TO_STOP = "os.write(os.open(f'/proc/{os.getppid()}/fd/0', os.O_WRONLY), b' ')"  # as the supervisor's caller does
linux = pytest.mark.skipif(sys.platform != "linux", reason="follows processes through /proc")


def make_problem(outputs=("product", "total")):
    return qr.Problem(
        {"b": qr.DesignVariable(0, 3)},
        environment={"p": qr.Normal(mean=1, std=0.1)},
        cost=lambda d: d[..., 0],
        constraints={name: qr.Constraint(upper=1, pf=0.1) for name in outputs},
    )


def by_name(p, b):
    return {"total": b + p, "note": "ignored", "product": b * p}


def read_log(folder):
    return [float(word) for word in (folder / "stdout.log").read_text().split()]


@pytest.fixture
def external(tmp_path):
    def external(code=SOLVER, **changes):
        arguments = {
            "command": [*PYTHON, code],
            "templates": {"deck": "{{b}} {{p}}"},
            "read_outputs": read_log,
            "directory": tmp_path / "runs",
        }
        return ExternalSimulator(make_problem(), **arguments | changes)

    return external


def family(tmp_path):
    return wait_for(lambda: list(tmp_path.glob("runs/*/pids")))[0].read_text().split()


def gone(pids):
    return not any(Path("/proc", pid).exists() for pid in pids)


@pytest.mark.parametrize(
    "function",
    [
        by_name,
        lambda b, p, extra=0: (b * p, b + p),
        lambda **v: np.array([v["b"] * v["p"], v["b"] + v["p"]]),
        lambda b, p: [np.array([b * p]), torch.tensor(b + p, dtype=torch.float64)],
    ],
)
def test_function_outputs(function):
    simulator = FunctionSimulator(make_problem(), function)
    torch.testing.assert_close(simulator(X), Y, rtol=0, atol=0)
    assert simulator(X[:0]).shape == (0, 2)


def test_one_output_may_be_a_number():
    assert torch.equal(FunctionSimulator(make_problem(["g"]), lambda b, p: b * p)(X), Y[:, :1])


@pytest.mark.parametrize("function", [lambda x: 0, lambda b: 0, lambda b, p, q: 0, lambda b, p, /: 0])
def test_a_wrong_signature_is_refused(function):
    with pytest.raises(TypeError, match=r"\['b', 'p'\]"):
        FunctionSimulator(make_problem(), function)


@pytest.mark.parametrize("returned", [None, 1.0, "12", {1.0, 2.0}, {"product": 1}, [1, "2"], [1, True], [1, 2j]])
def test_wrong_outputs_are_refused(returned):
    with pytest.raises((TypeError, ValueError), match="total"):
        FunctionSimulator(make_problem(), lambda b, p: returned)(X)


def test_pickled_simulators_run_in_threads(external, tmp_path):
    for simulator in (FunctionSimulator(make_problem(), by_name), external()):
        with ThreadPoolExecutor(4) as pool:
            rows = list(pool.map(pickle.loads(pickle.dumps(simulator)), X.repeat(2, 1).split(1)))
        assert torch.equal(torch.cat(rows), Y.repeat(2, 1))
    assert len(list(tmp_path.glob("runs/*"))) == 4


def test_the_run_folder(external, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("template").write_bytes(b"\xb5 ${x} {{1, 2}} {{{ b }}} {{p:.2e}}\r\n")
    Path("solver.py").write_text("import os, sys; print(os.environ['VALUE'], len(sys.stdin.read()))")
    simulator = external(
        command=[sys.executable, "-S", Path("solver.py")],
        templates={"in/deck": Path("template"), "nodes": lambda v: f"{v['b'] / 2}"},
        directory="runs",
        env={"VALUE": "7"},
    )
    monkeypatch.chdir(tmp_path.parent)
    assert simulator(X).tolist() == [[7, 0], [7, 0]]
    first, second = sorted(tmp_path.glob("runs/*"))
    assert {path.name for path in first.iterdir()} == {
        "in",
        "nodes",
        "inputs.json",
        "stdout.log",
        "stderr.log",
        ".exit.json",
    }
    assert (first / "in/deck").read_bytes() == b"\xb5 ${x} {{1, 2}} {2.0} 3.00e+00\r\n"
    assert (first / "nodes").read_text() == "1.0"
    assert json.loads((second / "inputs.json").read_text()) == {"b": 0.1, "p": 1 / 3}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"command": "solver deck"}, "list of arguments"),
        ({"command": ["no-such-solver"]}, "no-such-solver"),
        ({"templates": {"deck": "{{b}} {{p}} {{q}}"}}, "unknown placeholder {{q}}"),
        ({"templates": {"deck": "{{b}}"}}, r"inputs \['p'\]"),
        ({"templates": {"deck": "{{b:d}} {{p}}"}}, "format"),
        ({"templates": {"../deck": "{{b}} {{p}}"}}, "inside"),
        ({"templates": {"/deck": "{{b}} {{p}}"}}, "inside"),
        ({"templates": {"stdout.log": "{{b}} {{p}}"}}, "clashes"),
        ({"timeout": 0}, "timeout"),
        ({"env": {"THREADS": 1}}, "env"),
    ],
)
def test_mistakes_are_refused_at_construction(external, changes, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        external(**changes)


@pytest.mark.parametrize(
    ("code", "message"),
    [("print('x' * 9999, 'singular'); exit = 1 / 0", "code 1.*singular.*ZeroDivision"), ("print('no')", "read")],
)
def test_a_failure_names_the_folder_and_the_cause(external, tmp_path, code, message):
    with pytest.raises(RuntimeError, match=f"(?s){message}") as caught:
        external(code)(X)
    (folder,) = tmp_path.glob("runs/*")
    assert str(folder) in str(caught.value)
    assert len(str(caught.value)) < 2500


def test_a_program_that_cannot_start_is_no_collapse(external, tmp_path):
    def no_results(folder):
        raise qr.Collapse

    (solver := tmp_path / "solver").touch(0o755)
    simulator = external(command=[solver], read_outputs=no_results)
    solver.unlink()
    with pytest.raises(RuntimeError, match="could not be run"):
        simulator(X)


@linux
def test_a_normal_exit_leaves_no_children(external, tmp_path):
    assert external(FAMILY)(X[:1]).tolist() == [[1, 2]]
    assert gone(family(tmp_path))


@pytest.mark.slow
@linux
def test_a_timeout_ends_even_processes_that_ignore_sigterm(external, tmp_path):
    code = f"import signal; signal.signal(signal.SIGTERM, signal.SIG_IGN){FAMILY}time.sleep(30)"
    with pytest.raises(TimeoutError, match=r"(?s)after 1\.5 s.*1 2"):
        external(code, timeout=1.5)(X)
    assert gone(family(tmp_path))


@linux
def test_stop_interrupts_running_calls_only(external, tmp_path):
    simulator = external(FAMILY + "time.sleep(30 * open('deck').read().startswith('2'))")
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(
            caller_for(spec_of(make_problem()), simulator).attempt, X[0].tolist(), str(tmp_path / "stop")
        )
        pids = family(tmp_path)
        (tmp_path / "stop").touch()
        assert future.result(10).skipped
    assert gone(pids)
    assert simulator(X[1:]).tolist() == [[1, 2]]


@linux
def test_a_program_that_ends_just_as_it_is_stopped_has_finished(external):
    # The supervisor sleeps through both, and wakes to the stop and the exit at once.
    simulator = external(
        "import os, signal, subprocess\n"
        f"os.kill(os.getppid(), signal.SIGSTOP); {ASK_TO_STOP}\n"
        "subprocess.Popen(['sh', '-c', f'sleep 0.5; kill -CONT {os.getppid()}'])\n" + SOLVER
    )
    with suppress(KeyboardInterrupt):
        simulator(X[:1])
    assert simulator.finished_run(X[0].tolist())() == Y[0].tolist()


@linux
def test_a_program_that_answers_a_stop_with_code_zero_has_not_finished(external, tmp_path):
    simulator = external(
        "import os, signal, time\n"
        "signal.signal(signal.SIGTERM, lambda *_: (print(1, 2, flush=True), os._exit(0)))\n"
        f"{ASK_TO_STOP}; time.sleep(30)"
    )
    with pytest.raises(KeyboardInterrupt):
        simulator(X[:1])
    assert read_log(*tmp_path.glob("runs/*")) == [1, 2]
    assert simulator.finished_run(X[0].tolist()) is None


@linux
@pytest.mark.parametrize(
    ("threaded", "send", "number"),
    [(False, "kill", "SIGINT"), (True, "killpg", "SIGINT"), (False, "kill", "SIGKILL")],
    ids=["interrupt", "ctrl-c with a thread pool", "killed caller"],
)
def test_programs_end_with_their_caller(external, tmp_path, threaded, send, number):
    simulator = external(FAMILY + "time.sleep(30)")

    def call():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(simulator, X).result() if threaded else simulator(X)

    caller = multiprocessing.get_context("fork").Process(target=call, daemon=True)
    caller.start()
    pids = family(tmp_path)
    getattr(os, send)(caller.pid, getattr(signal, number))
    caller.join(10)
    assert caller.exitcode is not None
    wait_for(lambda: gone(pids))
