"""Tables of runs as users bring them, and as they come back after a spreadsheet."""

import numpy as np
import pandas as pd
import pytest
from support import reserve, tie

import botorch_qrbdo as qr

pytestmark = pytest.mark.filterwarnings("error", "ignore:There are too few")
RUNS = [[4.5, 1020.5, 280.25, 240.625], [6.0, 930.0, 320.0, 990.0]]
HEADER, FIRST, SECOND = "area,load,strength,reserve\n", "4.5,1020.5,280.25,240.625\n", "6,930,320,990\n"
NUMBERED = f"id,{HEADER}1,{FIRST}2,{SECOND}"
MEAN = "5.25,975.25,300.125,615.3125\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def imported(source):
    study = qr.Study(tie())
    study.import_csv(source)
    return pd.DataFrame(study.result().runs).to_numpy().tolist()


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}{FIRST}# resumed, after a crash\n#5,900,300,600\n% note\n{SECOND}",
        f"{HEADER}mm2,N,MPa,-\n{FIRST}{SECOND}",
        f"Area (mm2),load [N],strength[MPa],reserve (N)\n{FIRST}{SECOND}",
        f"# {HEADER}{FIRST}{SECOND}".replace(",", " "),
        f"%eval_id,interface,{HEADER}1,NO_ID,{FIRST}2,NO_ID,{SECOND}".replace(",", "     ").replace("\n", " \n"),
        f"area [mm2]  load [N] \t strength  reserve\n  {FIRST}  {SECOND}".replace(",", " \t"),
        f"id,{HEADER}#1,{FIRST}#2,{SECOND}",
        f"{NUMBERED}Average,{MEAN}Total,10.5,1950.5,600.25,1230.6\nMax,6,1020.5,320,990\n",
        f"{NUMBERED},{MEAN}",
        f"{NUMBERED}Keskiarvo,{MEAN}",
        f"{NUMBERED}Mean,,,,615.3\n",
        f"{HEADER}{FIRST}{SECOND}Sum,1950.5,600.25,1230.625\n",
        f"case,{HEADER}min,{FIRST}max,{SECOND}",
    ],
)
def test_only_the_runs_are_imported(content, path):
    path.write_text(content)
    assert imported(path) == RUNS


@pytest.mark.slow
def test_a_row_that_may_be_a_summary_is_pointed_out(path):
    path.write_text(f"{NUMBERED}3,{MEAN}")
    with pytest.warns(UserWarning, match="line 4 looks like a summary.*taken"):
        assert len(imported(path)) == 3
    path.write_text(f"{NUMBERED}Average,5,970,300,600\n")
    with pytest.warns(UserWarning, match="line 4 looks like a summary.*skipped"):
        assert imported(path) == RUNS


def test_tables_in_memory():
    frame = pd.DataFrame(RUNS, columns=HEADER.strip().split(","))
    assert imported(np.array(RUNS)) == imported(frame.astype(str)) == RUNS
    frame.loc["mean"] = frame.mean()
    assert imported(frame) == RUNS
    with pytest.raises(ValueError, match=r"has no \['load'\]"):
        imported(frame.drop(columns="load"))


@pytest.mark.parametrize(("column", "factor"), [(1, 1e-3), (0, 1e-6), (2, 1e6)])
def test_other_units_are_pointed_out(column, factor):
    runs = np.array(RUNS)
    runs[:, column] *= factor
    with pytest.warns(UserWarning, match=f"2 of 2 runs have '{tie().input_names[column]}' far outside.*units"):
        assert len(imported(runs)) == 2


@pytest.fixture
def study(path):
    """Three runs done, one failed and two pending, exported."""
    study = qr.Study(tie(), seed=0)
    X = study.ask()
    study.tell(X[:4], reserve(X[:4]), failures=[None, None, None, "bad mesh"])
    study.export_csv(path)
    return study


def edit(path, row=0, value=None, digits="%.6g"):
    frame = pd.read_csv(path)
    if value is not None:
        frame.loc[row, "reserve"] = value
    frame.to_csv(path, index=False, float_format=digits)


@pytest.mark.parametrize("digits", ["%.6g", "%.4g", "%.2f", "%.2E"])
def test_a_rounded_export_adds_only_the_row_filled_in(study, path, digits):
    edit(path, 4, 123.0, digits)
    assert (study.import_csv(path), study.import_csv(path)) == (1, 0)
    assert (study.n_calls, len(study.pending)) == (5, 1)


def test_a_failed_row_filled_in_is_taken(study, path):
    stale = path.read_bytes()
    edit(path, 3, 123.0)
    assert (study.import_csv(path), study.import_csv(path)) == (1, 0)
    result = study.result()
    assert (result.n_calls, result.failures, result.Y[3, 0]) == (4, {}, 123)
    with pytest.warns(UserWarning, match=r"Lines \[5\] are marked as failed but"):
        assert imported(path)[3][3] == 123
    path.write_bytes(stale)
    assert study.import_csv(path) == 0


def test_a_changed_output_is_a_conflict(study, path):
    before = study.result().Y
    edit(path, 1, float(before[1, 0]) + 1)
    with pytest.warns(UserWarning, match=r"Lines \[3\] conflict"):
        assert study.import_csv(path) == 0
    np.testing.assert_array_equal(study.result().Y, before)
