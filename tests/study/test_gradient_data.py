"""How gradients get into a study, are stored, and come out."""

import json
import math
import re
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from support import Counted, assess, double, reserve, solve, stored_runs, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._problem.reading.gradients import as_gradients
from botorch_qrbdo._running.calling import caller_for, read_run
from botorch_qrbdo._study.study import engine_of

pytestmark = pytest.mark.filterwarnings("ignore:The initial design takes", "ignore:There are too few")
NAN = math.nan
INPUTS = ("area", "load", "strength")
FULL = np.arange(1.0, 13).reshape(4, 3) / 7


def slopes(X):
    return torch.stack([X[:, 2], -torch.ones(len(X)), X[:, 0]], -1)[:, None]


def paired(X):
    return reserve(X), slopes(X)


def paired_by_name(area, load, strength):
    return {"reserve": area * strength - load}, {"reserve": {"strength": area, "area": strength, "load": -1}}


def in_torch(area, load, strength):
    return {"reserve": area * strength.log().exp() - load, "other": "ignored"}


def with_field(**field):
    field = qr.Constraint(upper=1, beta=2, **field or {"entries": ["cold", "warm", "hot"]})
    return tie(constraints={"stress": field, "reserve": qr.Constraint(lower=0, beta=2)})


def runs_of(study):
    return engine_of(study).evidence().runs


def only(rows=slice(None), columns=slice(None)):
    known = np.zeros((4, 3), dtype=bool)
    known[np.ix_(np.arange(4)[rows], np.arange(3)[columns])] = True
    return np.where(known, FULL, NAN)


def by_input(values):
    return dict(zip(INPUTS, np.asarray(values).T, strict=True))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (FULL, FULL),
        (torch.tensor(FULL[None], requires_grad=True), FULL),
        ({"reserve": by_input(FULL[3]), "stress": by_input(FULL[:3])}, FULL),
        ([{"stress": FULL[:3], "reserve": FULL[3]}], FULL),
        ((FULL[:3], FULL[3]), FULL),
        (pd.DataFrame(FULL, ["stress[cold]", "stress[warm]", "stress[hot]", "reserve"], INPUTS).iloc[::-1, ::-1], FULL),
        ({"stress": {"hot": by_input(FULL[2])}}, only([2])),
        ({"stress": {torch.tensor(2): FULL[2]}, "reserve": None}, only([2])),
        ({"stress": {"area": {"warm": FULL[1, 0]}}}, only([1], [0])),
        ({"reserve": {"area": FULL[3, 0], "load": None, "strength": math.inf}}, only([3], [0])),
        ([None, FULL[1].tolist(), None, None], only([1])),
        (None, only([])),
        ({}, only([])),
    ],
)
def test_gradients_are_read_in_every_form(given, expected):
    np.testing.assert_array_equal(as_gradients(spec_of(with_field()).layout, INPUTS, given, 1), expected[None])


def test_several_runs_a_mesh_and_a_field_that_ends_early():
    layout, both = spec_of(with_field()).layout, np.stack([FULL, 2 * FULL])
    by_name = {"stress": {name: both[:, :3, k] for k, name in enumerate(INPUTS)}, "reserve": by_input(both[:, 3])}
    np.testing.assert_array_equal(as_gradients(layout, INPUTS, by_name, 2), both)
    np.testing.assert_array_equal(as_gradients(layout, INPUTS, [None, FULL], 2), [only([]), FULL])
    mesh = spec_of(tie(constraints={"u": qr.Constraint(upper=1, beta=2, size=4)})).layout
    np.testing.assert_array_equal(as_gradients(mesh, INPUTS, FULL.reshape(2, 2, 3), 1)[0], FULL)
    short = spec_of(with_field(size=3, missing="fails")).layout
    np.testing.assert_array_equal(as_gradients(short, INPUTS, {"stress": FULL[:2]}, 1)[0], only([0, 1]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FULL.T, r"1 x 4 x 3.*\(3, 4\)"),
        ({"stres": FULL[:3]}, r"\['stres'\] are not among the outputs"),
        ({"reserve": {"aera": 1.0}}, r"'reserve'.*\['aera'\] are not among the inputs"),
        ({"stress": {"area": 1.0}}, "'stress': against 'area': expected shape 1 x 3"),
        ({"stress": {3: FULL[0]}}, "not among the entries"),
        ({"reserve": {"area": "steep"}}, "real numbers"),
    ],
)
def test_gradients_that_do_not_fit_are_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_gradients(spec_of(with_field()).layout, INPUTS, given, 1)


@pytest.mark.parametrize(
    ("simulator", "gradients"),
    [
        (paired, True),
        (paired_by_name, True),
        (qr.simulators.FunctionSimulator(tie(), paired_by_name), True),
        (reserve, "autograd"),
        (in_torch, "autograd"),
        (qr.simulators.FunctionSimulator(tie(), in_torch), "autograd"),
    ],
)
def test_a_result_has_the_gradients_of_each_kind_of_simulator(simulator, gradients):
    with torch.no_grad():
        result = solve(tie(), simulator, gradients=gradients, max_calls=1)
    torch.testing.assert_close(result.gradients, slopes(result.X))
    torch.testing.assert_close(result.Y[:, 0], reserve(result.X))


@pytest.mark.parametrize(
    ("simulator", "gradients", "message"),
    [
        (lambda X: (reserve(X), X[:, :2]), True, "expected shape 1 x 1 x 3"),
        (qr.simulators.FunctionSimulator(tie(), lambda **x: (paired_by_name(**x)[0], {"a": 1})), True, "'a'"),
        (reserve, True, r"must return \(outputs, gradients\)"),
        (paired, False, "pass gradients=True"),
        (paired_by_name, False, "pass gradients=True"),
        (paired, "autograd", "pass gradients=True"),
        (lambda X: reserve(X.detach()), "autograd", "not connected"),
    ],
)
def test_a_fault_of_the_gradients_stops_the_first_run_and_keeps_its_values(simulator, gradients, message):
    with pytest.raises(ValueError, match=message) as caught:
        solve(tie(), simulator, gradients=gradients)
    path = Path(re.search("path='(.*)'", caught.value.__notes__[-1])[1])
    (run,) = stored_runs(path)
    path.unlink()
    assert run["failure"] is None and run["y"] == reserve(double([run["x"]])).tolist()


def test_two_outputs_are_not_taken_for_a_pair(tmp_path):
    problem = tie(constraints={name: qr.Constraint(lower=0, beta=2) for name in "ab"})
    with pytest.raises(ValueError, match="must return"):
        solve(problem, lambda area, load, strength: (1.0, 2.0), gradients=True, path=tmp_path / "study")
    assert stored_runs(tmp_path / "study")[0]["y"] == [1.0, 2.0]


@pytest.mark.parametrize("returned", [NAN, (NAN, None), (NAN, [1.0]), (NAN, [1.0, 2.0, 3.0])])
def test_a_failed_run_needs_no_gradients(returned):
    answers = iter([returned, (1.0, None)])
    result = solve(tie(), lambda X: next(answers), gradients=True, max_calls=2)
    assert list(result.failures) == [0] and result.gradients is None


@pytest.mark.parametrize("gradients", ["auto", 1, None, slopes])
def test_other_values_of_the_flag_are_refused(gradients):
    with pytest.raises((TypeError, ValueError), match="gradients must be"):
        solve(tie(), simulator := Counted(), gradients=gradients)
    assert not simulator.rows


class Doubled(torch.autograd.Function):
    """Its backward pass can be neither batched nor differentiated."""

    @staticmethod
    def forward(context, x):
        return 2 * x

    @staticmethod
    def backward(context, weights):
        return torch.from_numpy(2 * weights.detach().numpy())


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("doubled", [lambda x: 2 * x, Doubled.apply])
def test_autograd_differentiates_a_field_in_one_call(size, doubled):
    spec, places, calls = spec_of(with_field(size=size)), torch.arange(size).double(), []

    def simulator(area, load, strength):
        calls.append(area.shape)
        area *= 1.0
        return {"stress": doubled(area * places) + area * load, "reserve": 4.0}

    caller = caller_for(spec, simulator, "autograd")
    with torch.inference_mode():
        gradients = read_run(spec, caller, caller([2.0, 3.0, 5.0])).of_run(0)
    np.testing.assert_allclose(gradients, [*([2 * k + 3, 2, 0] for k in range(size)), [NAN] * 3])
    assert calls == [()]


def test_a_constant_penalty_is_no_fault_once_autograd_has_worked():
    simulators = iter([reserve, lambda X: NAN, lambda X: -1e9])
    result = solve(tie(), lambda X: next(simulators)(X), gradients="autograd", max_calls=3)
    assert result.gradients.isnan().all(-1)[:, 0].tolist() == [False, True, True]


@pytest.mark.slow
def test_autograd_works_in_threads_and_processes_and_for_a_validation():
    with ProcessPoolExecutor(2) as pool:
        in_processes = solve(tie(), in_torch, gradients="autograd", max_calls=3, workers=2, executor=pool)
    in_threads = assess(tie(), in_torch, [4.5], gradients="autograd", max_calls=3, workers=2)
    for result in (in_processes, in_threads):
        torch.testing.assert_close(result.gradients, slopes(result.X))
    assert qr.analysis.validate(in_processes, in_torch, n=5, progress=False).constraints["reserve"].error < 10


@pytest.mark.slow
def test_a_programs_gradients_are_read_also_after_the_drivers_death(tmp_path):
    def read(folder):
        return paired_by_name(**json.loads((folder / "inputs.json").read_text()))

    program = qr.simulators.ExternalSimulator(
        tie(),
        command=[sys.executable, "-S", "-c", ""],
        templates={"a": "{{area}} {{load}} {{strength}}"},
        read_outputs=read,
        directory=tmp_path / "runs",
    )
    first = solve(tie(), program, gradients=True, max_calls=1, path=(path := tmp_path / "study"))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
    again = solve(tie(), program, gradients=True, max_calls=1, path=path)
    assert len(list((tmp_path / "runs").iterdir())) == 1
    assert again.gradients.equal(first.gradients) and again.gradients.equal(slopes(again.X))


def test_told_values_are_kept_and_their_gradients_can_follow():
    study = qr.Study(tie(), seed=0, gradients=True)
    assert engine_of(study).next_round().expects_gradients
    X = study.ask(3)
    for _ in range(2):
        with pytest.raises(ValueError, match="values are kept"):
            study.tell(X[:2], reserve(X[:2]), gradients=slopes(X))
    study.tell(X[:2], reserve(X[:2]), gradients=slopes(X[:2])[:, 0])
    study.tell(X[2:], paired(X[2:]))
    np.testing.assert_array_equal([run.gradients for run in runs_of(study)], slopes(X))


def test_telling_again_repeats_no_run_that_has_no_gradients():
    study, X = qr.Study(tie()), tie().initial_design(3, seed=0)
    study.tell(X, Y := [1.0, 2.0, math.inf])
    study.tell(X, Y, gradients={"area": [4.0, None, None], "load": [-1, NAN, NAN]})
    study.tell(X[1:], Y[1:], gradients={"load": -1})
    assert study.n_calls == 3
    np.testing.assert_array_equal([run.gradients[0] for run in runs_of(study)[:2]], [[4, -1, NAN], [NAN, -1, NAN]])


def test_a_point_that_was_asked_for_twice_can_be_told_twice_with_unknown_gradients():
    problem = qr.Problem(
        {"n": qr.DesignVariable(values=[1, 2])},
        cost=lambda n: n,
        environment={"k": scipy.stats.bernoulli(0.3)},
        constraints={"g": qr.Constraint(upper=1, beta=2)},
    )
    study = qr.Study(problem, seed=0)
    X = study.ask()
    assert len(X.unique(dim=0)) < len(X)
    for n, k in X.tolist():
        study.tell([n, k], [k / n], gradients=NAN)
    assert (study.n_calls, len(study.pending)) == (len(X), 0)


def told(path=None):
    """Runs with all, some and none of their gradients, and a failed one."""
    study = qr.Study(with_field(), seed=0, path=path, gradients=True)
    X = double([[3, 900, 280], [4, 1000, 300], [5, 1100, 320], [6, 950, 310]])
    study.tell(X, [[0.1, 0.2, 0.3, k] for k in (1, 2, 3, NAN)], gradients=[FULL, only([2], [0, 2]), None, FULL])
    return study


def assert_has_the_told_gradients(study):
    first, second, *others = (run.gradients for run in runs_of(study))
    np.testing.assert_array_equal([first, second], [FULL, only([2], [0, 2])])
    assert others == [None, None]


def test_gradients_are_stored_exactly_and_without_unknown_rows(tmp_path):
    told(tmp_path / "study").close()
    assert_has_the_told_gradients(qr.Study(with_field(), path=tmp_path / "study"))
    stored = stored_runs(tmp_path / "study")[1]["gradients"]
    assert (stored["rows"], stored["columns"], len(stored["values"])) == ([2], [0, 2], 24)
    fixture = shutil.copy(Path(__file__).parents[1] / "fixtures" / "study_v3_gradients.jsonl", tmp_path)
    assert_has_the_told_gradients(qr.Study(with_field(), path=fixture))


def test_gradients_survive_a_table_and_a_result(tmp_path):
    (study := told()).export_csv(path := tmp_path / "runs.csv")
    assert "d(stress[hot])/d(area)" in path.read_text("utf-8-sig")
    assert study.import_csv(path) == 0
    with pytest.warns(UserWarning):
        result = solve(with_field(), reserve, earlier_runs=path, max_calls=4)
    for source in (path, result, pd.DataFrame(result.runs)):
        (other := qr.Study(with_field())).import_csv(source)
        assert_has_the_told_gradients(other)


ROW = {"area": [3.0], "load": [900.0], "strength": [280.0], "reserve": [1.0]}


@pytest.mark.parametrize(
    "header",
    ["dreserve/dload", "d Reserve / d Load", "∂reserve/∂load", "d_reserve_d_load", "D(reserve)/D(load) [N/N]"],
)
def test_a_column_of_gradients_has_many_spellings_and_completes_a_known_run(header):
    (study := qr.Study(tie())).import_csv(ROW)
    assert study.import_csv(ROW | {header: [-1.0]}) == 1
    np.testing.assert_array_equal([run.gradients for run in runs_of(study)], [[[NAN, -1, NAN]]])


def test_a_fields_gradients_may_be_one_column_of_arrays():
    study = qr.Study(with_field())
    study.import_csv(ROW | {"stress": [np.ones(3)], "d(stress)/d(load)": [FULL[:3, 1]]})
    np.testing.assert_array_equal(runs_of(study)[0].gradients, only([0, 1, 2], [1]))


def test_doubtful_columns_of_gradients_are_named(tmp_path):
    with pytest.warns(UserWarning, match=r"d\(reserve\)/d\(laod\)"):
        qr.Study(tie()).import_csv(ROW | {"d(reserve)/d(laod)": [1.0]})
    with pytest.raises(ValueError, match="duplicate columns 5 and 6"):
        qr.Study(tie()).import_csv(ROW | {"d(reserve)/d(load)": [1.0], "dreserve/dload": [1.0]})
    with pytest.raises(ValueError, match="line 1, column 'dreserve/dload'"):
        qr.Study(tie()).import_csv(ROW | {"dreserve/dload": ["1 N"]})
    (path := tmp_path / "cut.csv").write_text("area,load,strength,reserve,dreserve/darea,dreserve/dload\n3,900,280,1,2")
    with pytest.raises(ValueError, match="cut short"):
        qr.Study(tie()).import_csv(path)
