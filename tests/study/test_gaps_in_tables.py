"""Runs that lack all or some of their values, as they are told, exported and read back."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import tie

import botorch_qrbdo as qr
from botorch_qrbdo._study.study import engine_of

NAN = math.nan
LIMIT = {"upper": 9, "beta": 2}
FIELD = tie(constraints={"s": qr.Constraint(size=2, **LIMIT)})
SCALARS = tie(constraints={name: qr.Constraint(**LIMIT) for name in "ab"})
X = pd.DataFrame({"area": [5, 6, 7, 8], "load": 1000, "strength": 300})


def states(study):
    runs = engine_of(study).evidence().runs
    return ["collapsed" if run.collapsed else "failed" if run.failure else str(run.y) for run in runs]


@pytest.mark.parametrize("gap", [None, NAN, pd.NA])
@pytest.mark.parametrize(
    ("problem", "run"), [(FIELD, np.array([1, 2])), (SCALARS, [1, 2]), (SCALARS, {"b": 2, "a": 1})]
)
def test_one_gap_stands_for_a_whole_run(problem, run, gap):
    study = qr.Study(problem)
    study.tell(X[:3], [gap, run, gap], failures=pd.Series([gap, gap, qr.Collapse]))
    assert states(study) == ["failed", "[1.0, 2.0]", "collapsed"]


@pytest.mark.parametrize("word", ["collapsed", qr.Collapse])
def test_a_column_of_arrays_may_hold_a_failed_run_and_a_collapse(word):
    table, study = X[:3].assign(s=[None, np.array([1, 2]), word]), qr.Study(FIELD)
    with pytest.raises(TypeError, match="Collapse at its place in failures="):
        study.tell(table, table)
    study.import_csv(table)
    assert states(study) == ["failed", "[1.0, 2.0]", "collapsed"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("missing", ["fails", "unknown"])
@pytest.mark.parametrize("alone", [False, True])
def test_missing_values_failures_and_collapses_come_back_as_they_were(missing, alone, tmp_path):
    each = {"s": qr.Constraint(size=2, missing=missing, **LIMIT)}
    scalars = {"a": qr.Constraint(**LIMIT), "b": qr.Constraint(missing=missing, **LIMIT)}
    problem, path = tie(constraints=each if alone else scalars), tmp_path / "runs.csv"
    study = qr.Study(problem)
    study.tell(X, np.array([[1, NAN], [2, NAN], [NAN, NAN], [NAN, NAN]]), failures=[None, "mesh", qr.Collapse, None])
    expected = ["[1.0, nan]", "failed", "collapsed", "[nan, nan]" if alone and missing == "fails" else "failed"]
    assert states(study) == expected
    study.export_csv(path)
    assert path.read_text().splitlines()[1] == "5.0,1000.0,300.0,1.0,,done,"
    pd.read_csv(path).iloc[3:, :5].to_csv(bare := tmp_path / "bare.csv")
    for source in (path, pd.read_csv(path)):
        (other := qr.Study(problem)).import_csv(source)
        assert states(other) == expected
        assert study.import_csv(source) == study.import_csv(bare) == 0


@pytest.mark.parametrize(
    ("missing", "Y", "failures", "status"),
    [
        ("unknown", [[1, NAN]], [None], ["done"]),
        ("fails", [[1, NAN], [1, 2]], [None, "mesh"], ["done", "failed"]),
        ("fails", [[1, 2], [1, 2]], [None, "mesh"], ["done", "failed"]),
        ("fails", [[NAN, NAN], [NAN, NAN]], [None, qr.Collapse], ["done", "collapsed"]),
        (None, [[1, 2], [1, NAN]], [None, None], []),
    ],
)
def test_the_runs_of_a_result_have_a_status_where_nan_leaves_it_open(missing, Y, failures, status):
    problem = tie(constraints={"s": qr.Constraint(size=2, missing=missing, **LIMIT)})
    study, other = qr.Study(problem), qr.Study(problem)
    study.tell(X[: len(Y)], np.array(Y), failures=failures)
    runs = study.result().runs
    assert list(runs.get("run_status", [])) == status
    other.import_csv(runs)
    assert states(other) == states(study)


def test_a_huge_table_is_refused_before_it_is_read():
    array, study = np.broadcast_to(1.0, (3_000_000, 5)), qr.Study(SCALARS)
    names = [*SCALARS.input_names, *SCALARS.output_names]
    tables = [array, dict(zip(names, array.T, strict=True)), pd.DataFrame(array, columns=names), [[1] * 5] * 100_000]
    tracemalloc.start()
    for table in tables:
        with pytest.raises(ValueError, match="limit of 2,000"):
            study.import_csv(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
