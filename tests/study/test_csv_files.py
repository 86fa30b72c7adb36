"""CSV import and export, on real files."""

import csv
import math
import random
import re
import struct

import pytest

from botorch_qrbdo._base.runs import Run
from botorch_qrbdo._problem.reading.layout import Slot
from botorch_qrbdo._study.importing.tables.reading import Wanted, read_runs
from botorch_qrbdo._study.importing.tables.writing import write_runs

CLEAN = "b,Länge x,g\n1.5,3000,-0.25\n2.125,1234.5,1000\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def write(path, inputs, *runs):
    """Export runs of one output `g`, each given as `(x, y, failure)`."""
    write_runs(path, inputs, ["g"], [Run(id=i, x=x, y=y, failure=why) for i, (x, y, why) in enumerate(runs)], {})


def wanted(inputs, outputs):
    return Wanted(inputs, tuple(map(Slot, outputs)), lambda y: ~y.isfinite())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


@pytest.fixture
def read(path):
    def read(content, inputs=("a",), outputs=("g",), max_rows=100, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_runs(path, wanted(inputs, outputs), max_rows=max_rows, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n,,\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("ä", "a\u0308").replace(" ", "\u00a0 "),
        CLEAN.upper(),
        CLEAN.replace(" ", "_"),
        "b,Länge x,g,note\n".encode() + b"1.5,3000,-0.25,\x81\xe9\n2.125,1234.5,1000,\0\n",
        CLEAN.strip(),
        "# " + CLEAN,
        "Runs of b, second try\n\n" + CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        "sep=:\n" + CLEAN.replace(",", ":"),
        EUROPEAN.replace("1234", "1.234").replace("3000", "3.000").replace("1000", "1\u202f000"),
        'g,note,Länge x,b\n\u22120.25,"two\nlines","3,000",0.15D+01\n1.0d3,,"1,234.5",2.125\n',
        "b,Länge x,g,note\n1.5,3000,-0.25\nb,Länge x,g,note\n2.125,1234.5,1000,ok,,\n",
    ],
)
def test_saved_forms_give_the_clean_result(read, content):
    runs = read(content, inputs=("b", "Länge x"))
    assert [(run.x, run.y, run.failure, run.pending) for run in runs] == [
        ([1.5, 3000], [-0.25], None, False),
        ([2.125, 1234.5], [1000], None, False),
    ]


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1.0-100", 1e-100), ("-.5+101", -5e100), ("0,123", 0.123), ("1.234E3", 1234), ("1'234.5", 1234.5)],
)
def test_number_spellings(read, cell, value):
    assert read(f"a;g\n1;{cell}\n")[0].y == [value]


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_ambiguous_number_needs_the_decimal_mark(read, cell, point, comma):
    content = f"a;g\n\n1;{cell}\n"
    with pytest.raises(ValueError, match=r"runs\.csv: line 3, column 'g'.*ambiguous.*decimal="):
        read(content)
    assert read(content, decimal=".")[0].y == read(content + "0.5;1\n")[0].y == [point]
    assert read(content, decimal=",")[0].y == read(content + "0,5;1\n")[0].y == [comma]


def test_between_commas_a_point_is_decimal(read):
    assert read("a,g\n1,1.234\n")[0].y == [1.234]


@pytest.mark.parametrize("cell", ["", " ", "NaN", "-inf", "#N/A", "#DIV/0!", "#WERT!", "*****", "1e999"])
def test_a_missing_output_is_a_failed_run(read, cell):
    (run,) = read(f"a,g,h\n1,{cell},2\n", outputs=("g", "h"))
    assert math.isnan(run.y[0])
    assert (run.line, run.y[1], run.pending) == (2, 2, False)
    assert "'g'" in run.failure


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,f\n1,2\n", r"line 1: there is no column for \['g'\]"),
        ("a,g,g\n1,2,3\n", "duplicate columns 2 and 3"),
        ("a,g\n,2\n", "line 2, column 'a': the input is empty"),
        ("a,g\n1e999,2\n", "line 2, column 'a'"),
        *((f"a,g\n1,{cell}\n", "column 'g'.*not a number") for cell in ("2 MPa", "1_0", "10³", "1-100", "1 2")),
        ("a,g\n1,2\n3\n", "line 3.*cut short"),
        ("a,g,note\n1,2.5,x\n3,2.", "line 3.*cut short"),
        ("a,g\n1,5,2,5\n", "line 2: the row has 4 cells"),
        ('a,g\n1,"2', "line 2.*quote"),
        ('a,g,note\n1,2,"x\n3,4,"y\n', "line 2.*quote"),
        ('a;g\n1.234;1.5\n2;"2,5"\n', "ambiguous"),
        (b"PK\x03\x04\x14\x00", "xlsx"),
        (b"\x93NUMPY\x01\x00\x00\x00\x00", "binary"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_names_that_differ_only_in_case(read):
    assert read("T ,G,t \n1,2,3\n", inputs=("t", "T"))[0].x == [3, 1]
    with pytest.raises(ValueError, match="several names"):
        read("Ab,g\n1,2\n", inputs=("ab", "AB"))


def test_another_code_page_can_be_named(read):
    content = "сила,g\n1,2\n".encode("cp1251")
    with pytest.raises(ValueError, match="encoding="):
        read(content, inputs=("сила",))
    assert read(content, inputs=("сила",), encoding="cp1251")[0].x == [1]


def test_reading_stops_at_the_limit(read):
    assert len(read("a,g\n" + "1,2\n" * 100)) == 100
    with pytest.raises(ValueError, match=r"line 102.*limit of 100"):
        read(b"a,g\n" + b"1,2\n" * 1_000_000 + b'"')


def test_floats_round_trip_exactly(path):
    doubles = struct.unpack("200d", random.Random(0).randbytes(1600))
    values = [*filter(math.isfinite, doubles), 1.234, -0.0, 5e-324]
    write(path, ["a"], *(([value], [-value], None) for value in values))
    runs = read_runs(path, wanted(["a"], ["g"]), max_rows=300)
    assert repr([(run.x, run.y) for run in runs]) == repr([([value], [-value]) for value in values])


def test_exported_text_is_no_formula_and_comes_back(path):
    texts = ["=1+1", "+a", "-b", "@c", "\t=d", "\re", "  =f", "g;=h", 'i; "=j', "k\r\n-l", "'=m", "n;'o", "\u03c3"]
    names = [*texts, "Run_Status"]
    write(path, names, *(([-1.5] * len(names), [math.nan], text) for text in texts))
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    for separator in ",;\t":
        with path.open(encoding="utf-8-sig", newline="") as file:
            for row in csv.reader(file, delimiter=separator):
                for cell in row:
                    assert cell.startswith("-1.5") or not re.match(r"[\t\r]|\s*[-=+@]", cell)
    runs = read_runs(path, wanted(names, ["g"]), max_rows=100)
    assert [(run.x, run.failure) for run in runs] == [([-1.5] * len(names), text) for text in texts]


def test_pending_points_can_be_filled_in(path):
    write(path, ["a"], ([1], None, None), ([2], None, None), ([3], None, "lost"), ([4], [5], "bad"))
    path.write_bytes(path.read_bytes().replace(b"2.0,,", b"2.0,7,"))
    runs = read_runs(path, wanted(["a"], ["g"]), max_rows=4)
    assert [(run.pending, run.failure) for run in runs] == [
        (True, None),
        (False, None),
        (False, "lost"),
        (False, "bad"),
    ]
    assert runs[1].y == [7]


def test_a_failed_export_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space left"):
        write(path, ["a"], ([1], [2], None))
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?"])
def test_a_spreadsheet_error_in_the_first_input_is_no_comment(read, error):
    with pytest.raises(ValueError, match="line 2, column 'a'"):
        read(f"a,g\n{error},1\n2,3\n")


@pytest.mark.parametrize("row", ["3m,1.1k", "3 mm2,1100 N", "10k,100k", "~3,-", "$3,MPa", "=A1,=B1"])
def test_a_first_run_with_units_in_its_cells_does_not_vanish(read, row):
    with pytest.raises(ValueError, match=r"line 2, column 'a'.*without units"):
        read(f"a,g\n{row}\n1,2\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", ["mm2,N", "1/s,MPa", "-,-", "mm,1000 kg", "10³ N,m", "-----", "===,===", "--+--"])
def test_units_and_rules_under_the_header_are_skipped(read, row):
    assert [run.y for run in read(f"a,g\n{row}\n---,---\n1,2\n______\n")] == [[2]]


@pytest.mark.parametrize(
    "content", ["| a | g |\n|:--|--:|\n| 1 | 2 |\n", "  a    g\n---- ----\n  1    2\n", "```\na,g\n1,2\n```\n"]
)
def test_printed_tables_are_read(read, content):
    assert [(run.x, run.y) for run in read(content)] == [([1], [2])]


def test_a_second_row_of_words_gets_a_warning(read):
    with pytest.warns(UserWarning, match=r"lines \[3\] are skipped"):
        assert len(read("a,g\nmm,N\nthree,many\n1,2\n")) == 1


@pytest.mark.parametrize("word", ["FAIL", "Error", "TIMEOUT", "not_converged", "crashed!", "FALSE"])
def test_other_words_for_a_failure_are_failures(read, word):
    with pytest.warns(UserWarning, match=rf"Lines \[2\].*{word}.*count as failed runs"):
        runs = read(f"a,g,run_status,run_reason\n1,2,{word},mesh\n3,4,OK,\n5,,queued,\n")
    assert [(run.failure, run.pending) for run in runs] == [("mesh", False), (None, False), (None, True)]


@pytest.mark.parametrize(
    ("column", "word", "message"),
    [("run_status", "3", "count as done"), ("run_status", "running", "count as done"), ("Status", "FAIL", "name it")],
)
def test_a_status_that_is_not_read_gets_a_warning(read, column, word, message):
    with pytest.warns(UserWarning, match=rf"Lines \[2\].*{word}.*{message}"):
        assert read(f"a,g,{column}\n1,2,{word}\n")[0].failure is None
