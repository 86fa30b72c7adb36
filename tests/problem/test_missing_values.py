"""Reading the outputs of a constraint that may be missing, on every way in."""

import math
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from support import double, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._problem.reading.values import as_outputs
from botorch_qrbdo._study.importing.tables.reading import Wanted, read_runs, read_table
from botorch_qrbdo._study.storage.fingerprint import fingerprint

NAN = math.nan


def problem(size=None, missing="fails", alone=False):
    first = {"a": qr.Constraint(upper=9, pf=0.1, size=size, missing=missing)}
    return tie(constraints=first if alone else first | {"b": qr.Constraint(upper=9, pf=0.1)})


def wanted(stated):
    spec = spec_of(stated)
    return Wanted(spec.input_names, spec.layout, spec.spoils)


@pytest.mark.parametrize(
    ("stated", "returned", "expected"),
    [
        (problem(), {"a": None, "b": 5}, [NAN, 5]),
        (problem(), {"a": pd.NA, "b": 5}, [NAN, 5]),
        (problem(), {"b": 5}, [NAN, 5]),
        (problem(), pd.Series({"b": 5, "seconds": 2}), [NAN, 5]),
        (problem(), (None, 5), [NAN, 5]),
        (problem(alone=True), None, [NAN]),
        (problem(alone=True), {}, [NAN]),
        (problem(3), {"b": 5}, [NAN, NAN, NAN, 5]),
        (problem(3), {"a": [], "b": 5}, [NAN, NAN, NAN, 5]),
        (problem(3), {"a": None, "b": 5}, [NAN, NAN, NAN, 5]),
        (problem(3), {"a": torch.tensor([[1.0, 2.0]]), "b": 5}, [1, 2, NAN, 5]),
        (problem(3), {"a": [1, None, 3], "b": 5}, [1, NAN, 3, 5]),
        (problem(3), {"a[0]": 1, "b": 5}, [1, NAN, NAN, 5]),
        (problem(3), {"a[1]": 2, "b": 5}, [NAN, 2, NAN, 5]),
        (problem(3), (np.array([1]), 5), [1, NAN, NAN, 5]),
        (problem(3, alone=True), np.array([1, 2]), [1, 2, NAN]),
        (problem(3, alone=True), [], [NAN] * 3),
        (problem(3, alone=True), None, [NAN] * 3),
    ],
)
def test_what_one_run_lacks_is_nan(stated, returned, expected, tmp_path):
    program = qr.simulators.ExternalSimulator(
        stated,
        command=[sys.executable, "-I", "-S", "-c", ""],
        templates={"deck": "{{area}} {{load}} {{strength}}"},
        read_outputs=lambda folder: returned,
        directory=tmp_path,
    )
    function, X = qr.simulators.FunctionSimulator(stated, lambda **inputs: returned), double([[5, 1000, 300]])
    for Y in (as_outputs(spec_of(stated), returned, 1), function(X), program(X)):
        np.testing.assert_array_equal(Y, [expected])


@pytest.mark.parametrize(
    "told",
    [
        {"a": [[1, 2], []], "b": [5, 6]},
        {"a": [torch.tensor([1.0, 2.0]), None], "b": [5, 6]},
        {"a": np.array([[1, 2], [NAN, NAN]]), "b": [5, 6]},
        pd.DataFrame({"a": [np.array([1, 2]), None], "b": [5, 6]}),
        [{"a": [1, 2], "b": 5}, {"b": 6}],
        ([[1, 2], None], [5, 6]),
    ],
)
def test_the_runs_of_a_batch_may_end_at_different_entries(told):
    np.testing.assert_array_equal(as_outputs(spec_of(problem(4)), told, 2), [[1, 2, NAN, NAN, 5], [NAN] * 4 + [6]])


def test_the_first_run_of_a_batch_may_lack_a_name():
    np.testing.assert_array_equal(as_outputs(spec_of(problem()), [{"b": 5}, {"a": 1, "b": 6}], 2), [[NAN, 5], [1, 6]])


def test_only_a_constraint_that_says_so_may_be_missing():
    with pytest.raises(ValueError, match=r"field 'a' has size=3.*missing="):
        as_outputs(spec_of(problem(3, missing=None)), {"a": [1, 2], "b": 5}, 1)
    with pytest.raises(ValueError, match=r"has no \['b'\]"):
        as_outputs(spec_of(problem(3)), {"a": [1, 2]}, 1)
    with pytest.raises(ValueError, match="field 'a' has size=3"):
        as_outputs(spec_of(problem(3)), {"a": [1, 2, 3, 4], "b": 5}, 1)
    with pytest.raises(ValueError, match="'a': missing must be 'fails', 'unknown' or None, got True"):
        problem(missing=True)


def test_which_values_spoil_a_run():
    limits = {
        "a": qr.Constraint(upper=9, pf=0.1, missing="unknown"),
        "b": qr.Constraint(upper=[9, math.inf], size=2, pf=0.1),
    }
    Y = double([[NAN, 1, NAN, NAN], [math.inf, NAN, math.inf, 1], [NAN] * 4])
    spoils = spec_of(tie(constraints=limits, cost=qr.RandomCost())).spoils(Y)
    assert spoils.tolist() == [[False, False, False, True], [True, True, False, False], [True] * 4]


def test_empty_cells_of_a_table(tmp_path):
    (path := tmp_path / "runs.csv").write_text("area,load,strength,a,b\n5,900,300,,5\n6,900,300,1,\n7,900,300,inf,5\n")
    runs = read_runs(path, wanted(problem()), max_rows=9)
    assert [run.failure for run in runs] == [None, "output 'b' is empty", "output 'a' is 'inf'"]
    np.testing.assert_array_equal(runs[0].y, [NAN, 5])
    inputs = {"area": 5, "load": 900, "strength": 300}
    rows = [inputs | {"b": 5}, inputs | {"area": 7, "a": [1, 2], "b": 6}]
    for table in (rows, pd.DataFrame(rows)):
        runs = read_table(table, wanted(problem(3)), max_rows=9)
        np.testing.assert_array_equal([run.y for run in runs], [[NAN, NAN, NAN, 5], [1, 2, NAN, 6]])
        assert not any(run.failure for run in runs)


def test_the_fingerprint_has_the_option_only_if_it_is_set():
    assert "missing" not in fingerprint(spec_of(problem(missing=None)))["constraint"]["a"]
    assert fingerprint(spec_of(problem(missing="unknown")))["constraint"]["a"]["missing"] == "unknown"
