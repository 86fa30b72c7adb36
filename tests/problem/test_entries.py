"""A field's labels and shape, and values that are not real."""

import json
import math
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support import double, solve, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._problem.reading.values import as_outputs
from botorch_qrbdo._study.storage.fingerprint import fingerprint
from botorch_qrbdo._study.study import engine_of

INPUTS = {"area": 5, "load": 1000, "strength": 300}
SERIES = pd.Series({"weld": 200.0, "flange": 300.0})
CORNERS = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], index=["cold", "hot"], columns=["low", "usual", "high"])


def field(**stated):
    return tie(constraints={"s": qr.Constraint(**{"upper": 9, "beta": 3} | stated)})


def read(problem, returned, rows=1):
    return as_outputs(spec_of(problem), returned, rows).tolist()


def program(problem, returned, folder):
    command, deck = [sys.executable, "-I", "-S", "-c", ""], {"deck": "{{area}} {{load}} {{strength}}"}
    return qr.simulators.ExternalSimulator(
        problem, command=command, templates=deck, read_outputs=lambda _: returned, directory=folder
    )


def stored(study):
    return [run.y for run in engine_of(study).evidence().runs]


@pytest.mark.parametrize("stated", [{"entries": ["weld", "flange"]}, {"upper": SERIES, "size": 2}, {"upper": SERIES}])
@pytest.mark.parametrize("values", [{"flange": 2, "weld": 1}, pd.Series({"Flange": 2, "web": 7, "weld": 1}), [1, 2]])
def test_values_are_matched_to_entries_on_every_way_in(stated, values, tmp_path):
    problem, X = field(**stated), double([[5, 1000, 300]])
    for returned in ({"s": values}, values):
        assert read(problem, returned) == [[1, 2]]
        assert qr.simulators.FunctionSimulator(problem, lambda r=returned, **_: r)(X).tolist() == [[1, 2]]
    assert program(problem, {"s": values}, tmp_path)(X).tolist() == [[1, 2]]
    study = qr.Study(problem)
    study.tell(X, {"s": values})
    study.import_csv([INPUTS | {"area": 6, "s": values}])
    assert stored(study) == [[1, 2], [1, 2]]


@pytest.mark.parametrize(
    "batch",
    [
        {"flange": [2, 4], "weld": [1, 3]},
        pd.DataFrame({"flange": [2, 4], "weld": [1, 3]}),
        pd.DataFrame({"flange": [2, 4], "weld": [1, 3]}).T,
        [pd.Series({"flange": 2, "weld": 1}), pd.Series({"weld": 3, "flange": 4})],
        [{"flange": 2, "weld": 1}, {"weld": 3, "flange": 4}],
        pd.DataFrame([[1, 2], [3, 4]], index=[7, 5]),
        pd.Series([{"flange": 2, "weld": 1}, np.array([3, 4])], index=[7, 5]),
    ],
)
def test_a_batch_is_matched_run_by_run(batch):
    problem = field(entries=["weld", "flange"])
    assert read(problem, {"s": batch}, 2) == read(problem, batch, 2) == [[1, 2], [3, 4]]


def test_limits_are_matched_to_entries_and_to_each_other():
    problem = field(entries=["flange", "weld"], upper=SERIES, lower={"weld": -math.inf, "flange": 1})
    assert problem.output_names == ("s[flange]", "s[weld]")
    assert spec_of(problem).limits.tolist() == [[1, -math.inf], [300, 200]]
    assert spec_of(field(upper=SERIES, lower=-SERIES[::-1], size=2)).limits.tolist() == [[-200, -300], [200, 300]]


@pytest.mark.parametrize("values", [CORNERS, CORNERS.T, CORNERS.iloc[::-1], CORNERS.stack()[::-1], CORNERS.to_dict()])
def test_the_cells_of_a_frame_are_entries(values):
    problem = field(upper=CORNERS, lower=-CORNERS.T)
    assert problem.output_names[3] == "s[hot, low]"
    assert read(problem, {"s": values}) == read(problem, values) == [[1, 2, 3, 4, 5, 6]]


def test_a_field_stated_by_size_keeps_its_columns_and_its_stored_study():
    labelled, plain = field(upper=SERIES, size=2), field(upper=[200, 300], size=2)
    assert labelled.output_names == ("s[0]", "s[1]")
    assert fingerprint(spec_of(labelled)) == fingerprint(spec_of(plain))
    with pytest.warns(UserWarning, match="read by position.*'weld'.*'p'"):
        assert read(labelled, {"s": pd.Series({"p": 1, "q": 2})}) == [[1, 2]]


def test_an_entry_left_out_is_missing_only_if_that_is_allowed():
    assert read(field(entries=["a", "b"], missing="unknown"), {"s": {"b": 2}})[0] == pytest.approx(
        [math.nan, 2], nan_ok=True
    )
    with pytest.raises(ValueError, match=r"entries \['a', 'b'\].*has \['b'\].*missing="):
        read(field(entries=["a", "b"]), {"s": {"b": 2}})
    with pytest.raises(ValueError, match=r"has \['aa', 'b'\]"):
        read(field(entries=["a", "b"], missing="unknown"), {"s": {"aa": 1, "b": 2}})


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"entries": "ab"}, "list of names"),
        ({"entries": 2}, "give size="),
        ({"entries": ["a", "a"]}, "2 are named 'a'"),
        ({"entries": ["a", "b"], "size": 3}, "size=3 does not fit the 2 entries"),
        ({"entries": ["a", "b"], "upper": {"a": 1}}, r"leaves out \['b'\].*write inf"),
        ({"entries": ["a", "b"], "upper": {"a": 1, "c": 2}}, r"names \['c'\]"),
        ({"entries": ["a", "b"], "lower": [0, 9]}, "at entry 'b'"),
        ({"upper": np.ones((2, 3)), "lower": np.zeros((3, 2)), "size": 6}, r"\(2, 3\) and lower \(3, 2\)"),
        ({"upper": np.complex128(1 + 1j)}, "complex"),
    ],
)
def test_bad_entries_are_refused_at_once(stated, message):
    with pytest.raises((TypeError, ValueError), match=f"'s'.*{message}"):
        field(**stated)


def test_a_mesh_is_read_bare_or_by_name_in_the_shape_of_its_limits():
    mesh = CORNERS.to_numpy()
    for problem in (field(size=6), field(size=6, upper=9 + mesh)):
        assert read(problem, mesh) == read(problem, {"s": mesh}) == [[1, 2, 3, 4, 5, 6]]
        assert read(problem, np.stack([mesh, mesh]), 2) == [[1, 2, 3, 4, 5, 6]] * 2
    with pytest.raises(ValueError, match=r"limits of shape \(2, 3\).*shape \(3, 2\)"):
        read(problem, np.stack([mesh.T, mesh.T]), 2)
    with pytest.raises(ValueError, match="size=6"):  # two short runs are not the mesh of one
        read(problem, mesh, 2)


@pytest.mark.parametrize(
    ("stated", "values", "message", "kept"),
    [
        ({"size": 6, "upper": np.ones((2, 3))}, np.ones((3, 2)), r"\(2, 3\).*\(3, 2\).*transpose", [[1, 1]] * 3),
        ({"entries": ["a", "b"]}, pd.Series({"a": 1, "c": 2}), r"has \['a', 'c'\]", {"a": 1, "c": 2}),
        ({"size": 2}, {"a": 1, "b": 2}, r"entries=\['a', 'b'\]", {"a": 1, "b": 2}),
        ({"size": 2}, np.array([1, 2j]), "complex; give a real quantity", ["(1+0j)", "2j"]),
        ({}, np.complex128(2j), "complex; give a real quantity", "2j"),
    ],
)
def test_values_that_do_not_fit_stop_the_study_and_are_kept(stated, values, message, kept, tmp_path):
    with pytest.raises(ValueError, match=message):
        solve(field(**stated), lambda X: {"s": values}, path=tmp_path / "study")
    assert json.loads((tmp_path / "study").read_text().splitlines()[-1])["returned"] == {"s": kept}


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize("make", [complex, np.complex64, torch.tensor, lambda z: np.ma.array([z]), lambda z: [z]])
def test_a_complex_value_is_refused_on_every_way_in_unless_it_is_real(size, make, tmp_path):
    problem, X = field(size=size), double([[5, 1000, 300]])

    def ways(value):
        study = qr.Study(problem)
        yield lambda: read(problem, value)
        yield lambda: qr.simulators.FunctionSimulator(problem, lambda **_: value)(X).tolist()
        yield lambda: program(problem, value, tmp_path)(X).tolist()
        yield lambda: study.tell(X, {"s": value}) or stored(study)
        yield lambda: study.import_csv({k: [v + 1] for k, v in INPUTS.items()} | {"s": [value]}) and stored(study)[-1:]

    for way in ways(make(3 + 4j)):
        with pytest.raises((TypeError, ValueError, RuntimeError), match=r"3\+4j is complex; give a real quantity"):
            way()
    assert [way() for way in ways(make(3 + 1e-16j))] == [[[3]]] * 5


def test_named_entries_come_back_from_tables(tmp_path):
    problem = field(entries=[("hot", "low supply"), "=cold"])
    study = qr.Study(problem)
    study.tell(INPUTS, [1, 2])
    study.export_csv(tmp_path / "runs.csv")
    assert '"s[hot, low supply]","s[=cold]"' in (tmp_path / "runs.csv").read_text()
    other = qr.Study(problem)
    other.import_csv(tmp_path / "runs.csv")
    assert stored(other) == [[1, 2]]


def test_the_result_meets_labelled_limits_and_names_the_entry(tmp_path):
    name = "<weld>, $x^$"
    problem = field(upper=SERIES.rename({"weld": name}), size=2).replace(
        environment={"load": qr.Normal(mean=1000, std=100)}
    )
    result = solve(problem, lambda area, load: {"s": pd.Series({"flange": 0.6 * load / area, name: load / area})})
    assert result.converged
    assert result.design.item() == pytest.approx(6.5, abs=0.03)
    assert f"{name}: 100 %" in str(result)
    assert "&lt;weld&gt;, $x^$: 100 %" in qr.report.write_html(result, tmp_path / "r.html", plots=False).read_text()
    ax = qr.plots.failure_shares(result)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == [name, "flange"]
    many = replace(result.constraints["s"], shares=(0.01,) * 40 + (0.6,))
    result = replace(result, problem=field(entries=[*range(100, 140), name]), constraints={"s": many})
    assert [text.get_text() for text in qr.plots.failure_shares(result).texts] == [name]


def test_a_column_past_the_last_entry_gets_a_warning(tmp_path):
    row = INPUTS | {"s[0]": 1, "s[1]": 2, "s[2]": 3}
    pd.DataFrame([row]).to_csv(tmp_path / "runs.csv")
    for take in (
        lambda s: s.import_csv(tmp_path / "runs.csv"),
        lambda s: s.import_csv([row]),
        lambda s: s.tell(row, row),
    ):
        with pytest.warns(UserWarning, match=r"\['s\[2\]'\].*held against no limit"):
            take(study := qr.Study(field(size=2)))
        assert stored(study) == [[1, 2]]
