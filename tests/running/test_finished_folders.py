"""Which folders a resumed study takes for its own pending runs."""

import json
import shutil
import sys
from functools import partial

import pytest
from support import solve, tie

import botorch_qrbdo as qr

pytestmark = pytest.mark.filterwarnings("ignore:There are too few", "ignore:The initial design takes")
SOLVER = "import os; print(os.environ.get('GRADE', 1))"


def read(folder):
    return float((folder / "stdout.log").read_text())


@pytest.fixture
def program(tmp_path):
    (solver := tmp_path / "solver.py").write_text(SOLVER)
    return partial(
        qr.simulators.ExternalSimulator,
        tie(),
        command=[sys.executable, "-I", "-S", solver],
        templates={"deck": "{{area}} {{load}} {{strength}}"},
        read_outputs=read,
        directory=tmp_path / "runs",
    )


def first_run(simulator, path):
    """The output of a study's first run, and how many programs it took."""
    before = len(list(simulator.directory.glob("*")))
    output = solve(tie(), simulator, path=path, max_calls=1).Y.item()
    return output, len(list(simulator.directory.glob("*"))) - before


def unrecorded(simulator, path):
    """Leave a study as if its driver had died just before it could record its first run."""
    first_run(simulator, path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if json.loads(line)["type"] != "run"))
    return path


def as_of_an_earlier_release(directory):
    for file in directory.glob("*/.exit.json"):
        report = json.loads(file.read_text())
        file.write_text(json.dumps({"command": report["command"], "code": report["code"]}))


def test_a_study_takes_its_own_folder_also_after_its_file_was_moved(program, tmp_path):
    simulator = program(env={"GRADE": "2", "KEY": "not-for-the-disk"})
    path = unrecorded(simulator, tmp_path / "study")
    shutil.copy(path, tmp_path / "moved")
    assert first_run(simulator, path) == (2, 0)
    path.unlink()
    assert first_run(simulator, tmp_path / "moved") == (2, 0)
    assert "not-for-the-disk" not in next(tmp_path.glob("runs/*/.exit.json")).read_text()


def test_a_folder_made_with_another_env_is_not_taken(program, tmp_path):
    path = unrecorded(program(env={"GRADE": "2"}), tmp_path / "study")
    with pytest.warns(UserWarning, match="another env=.*run again"):
        assert first_run(program(env={"GRADE": "3"}), path) == (3, 1)


def test_a_folder_made_by_a_script_that_has_since_changed_is_not_taken(program, tmp_path):
    path = unrecorded(program(), tmp_path / "study")
    (tmp_path / "solver.py").write_text("print(3)")
    with pytest.warns(UserWarning, match="a file that the command names"):
        assert first_run(program(), path) == (3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("other", ["other", None])
def test_a_folder_of_another_study_is_not_taken(other, program, tmp_path, monkeypatch):
    first_run(program(), other and tmp_path / other)
    with qr.Study(tie(), seed=0, path=tmp_path / "study") as study:
        study.ask(1)
    monkeypatch.setenv("GRADE", "3")
    with pytest.warns(UserWarning, match="of another study"):
        assert first_run(program(), tmp_path / "study") == (3, 1)


def test_a_folder_of_an_earlier_release_is_taken(program, tmp_path):
    path = unrecorded(program(), tmp_path / "study")
    as_of_an_earlier_release(tmp_path / "runs")
    assert first_run(program(), path) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("doubt", ["its env=", "for which study", "other filled files"])
def test_a_doubtful_folder_of_an_earlier_release_is_named_and_run_again(doubt, program, tmp_path):
    path = unrecorded(program(), tmp_path / "study")
    if doubt == "for which study":
        first_run(program(env={"GRADE": "2"}), tmp_path / "other")
    as_of_an_earlier_release(tmp_path / "runs")
    changes = {"its env=": {"env": {"GRADE": "1"}}, "other filled files": {"templates": {"deck": lambda inputs: ""}}}
    with pytest.warns(UserWarning, match=f"runs.* holds a finished run.*{doubt}"):
        assert first_run(program(**changes.get(doubt, {})), path) == (1, 1)
