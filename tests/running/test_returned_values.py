"""What a simulator returns, or a user tells, makes no false run and loses none."""

import array
import ctypes
import math
import threading
import warnings
from collections import OrderedDict, namedtuple
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from support import double, solve, stored_runs, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._problem.reading.values import as_outputs
from botorch_qrbdo._running.calling import caller_for, read_outcome
from botorch_qrbdo._study.study import engine_of

NAN = math.nan
POINT = [5.0, 1000.0, 300.0]
FIELD = tie(constraints={"s": qr.Constraint(upper=9, size=2, beta=2)})


def with_sag(**stated):
    sag = qr.Constraint(upper=9, beta=2, **{"missing": "fails"} | stated)
    return tie(constraints={"reserve": qr.Constraint(lower=0, beta=2), "sag": sag})


def runs_of(study):
    return engine_of(study).evidence().runs


def run_once(problem, simulator, gradients=False):
    spec = spec_of(problem)
    caller = caller_for(spec, simulator, gradients)
    outcome = caller.attempt(POINT)
    return lambda: read_outcome(spec, caller, POINT, outcome)


VIEWS = {
    "array": lambda memory: memory,
    "masked": lambda memory: np.ma.array(memory, copy=False),
    "tensor": torch.from_numpy,
    "ordered dict": lambda memory: OrderedDict(s=memory),
    "named tuple": lambda memory: namedtuple("Outputs", "s")(memory),
    "dataclass": lambda memory: make_dataclass("Outputs", ["s"])(torch.from_numpy(memory)),
    "record": lambda memory: memory.view([("s", float, 2)])[0],
    "series": lambda memory: pd.Series(memory, copy=False),
    "cell": lambda memory: pd.Series({"s": memory}),
    "polars": lambda memory: {"s": pl.Series(memory)},
    "memoryview": memoryview,
    "ctypes": lambda memory: (ctypes.c_double * 2).from_buffer(memory),
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_solver_may_overwrite_what_it_returned(view):
    values, slopes = np.array([1.0, 2.0]), array.array("d", [3, 4])
    reading = run_once(FIELD, lambda X: (view(values), {"s": {"load": slopes}}), gradients=True)
    values[:], slopes[0] = 0, 0
    assert reading().outputs.tolist() == [[1, 2]]
    assert reading().gradients[0, :, 1].tolist() == [3, 4]


def test_extra_outputs_need_not_be_copied():
    returned = {"s": [1, 2], "lock": threading.Lock(), "steps": (k for k in range(3))}
    returned["itself"] = returned
    assert run_once(FIELD, lambda X: returned)().outputs.tolist() == [[1, 2]]


def test_what_is_told_may_be_overwritten():
    X, Y, gradients = double([POINT]), np.ones((1, 2)), np.ones((1, 2, 3))
    (study := qr.Study(FIELD)).tell(X, Y, gradients=gradients)
    X[:], Y[:], gradients[:] = 0, 0, 0
    (run,) = runs_of(study)
    assert (run.x, run.y, run.gradients.tolist()) == (POINT, [1, 1], [[1] * 3] * 2)


@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize("stray", ["sagg", "sga", "S ag"])
@pytest.mark.parametrize("make", [dict, pd.Series, lambda row: pd.DataFrame([row]), lambda row: [row]])
def test_missing_does_not_excuse_a_misspelt_name(size, stray, make):
    study = qr.Study(with_sag(size=size))
    with pytest.raises(ValueError, match=f"has '{stray}'.*lacks.*'sag'"):
        study.tell(POINT, make({"reserve": 1.0, stray: 2.0}))
    assert not runs_of(study)


def test_missing_does_not_excuse_an_entry_that_does_not_exist():
    with pytest.raises(ValueError, match=r"has 'sag\[2\]'"), warnings.catch_warnings(action="ignore"):
        as_outputs(spec_of(with_sag(size=2)), {"reserve": 1, "sag[1]": 2, "sag[2]": 3}, 1)


@pytest.mark.parametrize("adapt", [lambda _, function: function, qr.simulators.FunctionSimulator])
def test_a_misspelt_name_stops_the_first_run_and_keeps_it(adapt, tmp_path):
    with pytest.raises(ValueError, match="'sagg'"):
        solve(with_sag(), adapt(with_sag(), lambda **_: {"reserve": 1.0, "sagg": 2.0}), path=tmp_path / "study")
    assert [run["returned"] for run in stored_runs(tmp_path / "study")] == [{"reserve": 1, "sagg": 2}]


@pytest.mark.parametrize("extra", ["seconds", "sag_max", "sag2"])
def test_an_extra_output_gets_a_warning_only_beside_a_name_that_is_left_out(extra):
    spec = spec_of(with_sag())
    with warnings.catch_warnings(action="error"):
        assert as_outputs(spec, {"reserve": 1, "sag": 2, "sagg": 3, extra: 4}, 1).tolist() == [[1, 2]]
        np.testing.assert_array_equal(as_outputs(spec, {"reserve": 1, "sag": None, extra: 4}, 1), [[1, NAN]])
    with pytest.warns(UserWarning, match=f"'sag'.*missing.*'{extra}'"):
        np.testing.assert_array_equal(as_outputs(spec, {"reserve": 1, extra: 4}, 1), [[1, NAN]])


DOUBTFUL = [
    (with_sag(), {"reserve": 1.0, "seconds": 2.0}),
    (tie(constraints={"s": qr.Constraint(upper={"a": 8, "b": 9}, size=2, beta=2)}), pd.Series({"p": 1.0, "q": 2.0})),
    (tie(constraints={"s": qr.Constraint(upper=np.ones((2, 6)), size=12, beta=2)}), np.ones((3, 4))),
    (FIELD, {"s[0]": 1.0, "s[1]": 2.0, "s[2]": 3.0}),
]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("problem", "returned"), DOUBTFUL)
def test_a_warning_about_the_outputs_waits_for_their_record(problem, returned):
    study = qr.Study(problem)
    with pytest.raises(UserWarning) as told:
        study.tell(POINT, returned)
    assert [run.y[0] for run in runs_of(study) if run.succeeded] == [1]
    assert run_once(problem, lambda X: returned)().warnings == (str(told.value),)
    if spec_of(problem).layout[0].size:
        adapted = run_once(problem, qr.simulators.FunctionSimulator(problem, lambda **_: returned))()
        assert adapted.outputs[0, 0] == 1 and len(adapted.warnings) == 1


@pytest.mark.parametrize("make", [list, np.array, torch.tensor, pd.Series])
def test_a_complex_run_among_real_ones_is_told_as_failed(make):
    study, X = qr.Study(with_sag()), double([POINT, [6, 900, 300], [7, 900, 300]])
    with pytest.warns(UserWarning, match="area = 6, load = 900.*'sag'.*complex.*fractional power"):
        study.tell(X, {"reserve": [1, 0, 3], "sag": make([0, 2j, 1 + 1e-17j])})
    assert [run.y if run.succeeded else None for run in runs_of(study)] == [[1, 0], None, [3, 1]]
    with pytest.warns(UserWarning, match="area = 8"):
        study.tell([8, 900, 300], [1, (-1) ** 0.5])
    assert "'sag'" in runs_of(study)[-1].failure


def test_a_complex_run_may_come_with_gradients():
    study, slopes = qr.Study(FIELD), np.array([np.ones((2, 3)), 1j * np.ones((2, 3))])
    with pytest.warns(UserWarning, match="area = 6"):
        study.tell([POINT, [6, 900, 300]], np.array([[1, 2], [3, 4j]]), gradients=slopes)
    assert [run.gradients is not None for run in runs_of(study)] == [True, False]

    def pair(**inputs):
        return {"s": [3, 4j]}, {"s": slopes[1]}

    for simulator in (pair, qr.simulators.FunctionSimulator(FIELD, pair)):
        assert "area = 5" in str(run_once(FIELD, simulator, gradients=True)().complex_runs[0])


def test_complex_runs_are_refused_while_none_has_been_real():
    study = qr.Study(tie())
    with pytest.raises(ValueError, match=r"area = 5.*'reserve'.*complex.*abs\(\).*Nothing was recorded"):
        study.tell([POINT, [6, 900, 300]], [1j, 2j])
    assert not runs_of(study)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("adapt", [lambda _, function: function, qr.simulators.FunctionSimulator])
@pytest.mark.parametrize(("problem", "returned"), DOUBTFUL[:2])
def test_the_driver_warns_once_the_run_is_in_the_file(problem, returned, adapt, tmp_path):
    with pytest.raises(UserWarning, match=r"seconds|by position"):
        solve(problem, adapt(problem, lambda **_: returned), path=tmp_path / "study")
    assert [(run["y"][0], run["failure"]) for run in stored_runs(tmp_path / "study")] == [(1, None)]


@pytest.mark.parametrize("which", [0, 2])
@pytest.mark.filterwarnings("ignore:.*failed near")
def test_one_complex_run_is_a_failed_run(which, tmp_path):
    signs = iter([1] * which + [-1] + [1] * 9)
    with pytest.warns(UserWarning, match="The run at area = .*load = .*'reserve'.*complex.*fractional power"):
        result = solve(tie(), lambda X: (next(signs) * X[0, 0].item()) ** 0.5, max_calls=7, path=tmp_path / "study")
    assert result.n_calls == 7 and list(result.failures) == [which]
    assert "j" in stored_runs(tmp_path / "study")[which]["returned"]


def test_everything_that_is_told_follows_the_rows_of_the_inputs():
    X = pd.DataFrame({"area": [4.0, 5, 6], "load": 1000, "strength": 300})
    told, imported, mixed = qr.Study(tie()), qr.Study(tie()), X.area[[2, 0, 1]]
    told.tell(X, mixed, failures=pd.Series({1: "no licence", 2: None, 0: None}))
    imported.import_csv(dict(X.items()) | {"reserve": mixed})
    assert [(run.y, run.failure) for run in runs_of(told)] == [([4], None), ([5], "no licence"), ([6], None)]
    assert [run.y for run in runs_of(imported)] == [[4], [5], [6]]
