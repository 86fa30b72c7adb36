"""Numbers reach an input file whole, and the study knows what was written."""

import json
import shutil
import sys

import numpy as np
import pytest
from support import reserve, solve, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._running.simulators.numbers import fitted, within_default_width

RNG = np.random.default_rng(0)
VALUES = [
    0.0,
    1.0,
    1e22,
    99999999.9,
    -9.99999e-10,
    *(RNG.standard_normal(300) * 10 ** RNG.uniform(-25, 25, 300)).tolist(),
]


def test_the_default_fits_twenty_characters():
    for value in [*VALUES, -1.2345678901234567e-300]:
        assert len(text := within_default_width(value)) <= 20
        assert float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert within_default_width(0.1) == "0.1"


@pytest.mark.parametrize("width", [8, 10, 16])
def test_a_fitted_number_is_no_worse_than_any_format_that_fits(width):
    for value in VALUES:
        text = fitted(value, width)
        assert len(text) == width
        assert "." in text
        rivals = [format(value, f"#.{digits}{kind}") for digits in range(width) for kind in "ef"]
        assert abs(float(text) - value) <= min(abs(float(rival) - value) for rival in rivals if len(rival) <= width)
    assert [fitted(value, 8) for value in (8.563934e-05, 2.1e11, -0.01234567, 2.5)] == [
        "8.564e-5",
        "  2.1e11",
        "-.012346",
        "     2.5",
    ]


def program(problem, text, folder):
    return qr.simulators.ExternalSimulator(
        problem,
        command=[sys.executable, "-I", "-S", "deck.py"],
        templates={"deck.py": text},
        read_outputs=lambda run: float((run / "stdout.log").read_text()),
        directory=folder,
    )


@pytest.mark.slow
def test_the_study_records_the_inputs_as_written(tmp_path):
    simulator = program(tie(), "# {{load:.0f}}\nprint({{area:.2f}} * {{strength:fit8}} - {{load}})", tmp_path / "runs")
    result = solve(tie(), simulator, max_calls=7)
    assert result.Y[:, 0].equal(reserve(result.X))
    assert result.X.tolist() == [[*json.loads(f.read_text()).values()] for f in sorted(tmp_path.glob("*/*/[!.]*.json"))]
    for _ in range(2):
        check = qr.analysis.validate(result, simulator, n=5, path=tmp_path / "check", progress=False)
        assert check.Y[:, 0].equal(reserve(check.X))


def test_a_width_alone_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match=r"write \{\{area:fit8\}\}"):
        program(tie(), "{{area:8}} {{load}} {{strength}}", tmp_path)


def test_a_name_with_braces_has_a_placeholder(tmp_path):
    problem = tie(environment={"$f_{y}$": qr.Normal(mean=300, std=20), "P_{1}": qr.Normal(mean=9, std=1)})
    simulator = program(problem, "print({{area}} * {{ $f_{y}$:.1f}} - {{P_{1}}})", tmp_path)
    assert simulator([[2, 300.04, 9]]).item() == 591


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_reads_a_bare_placeholder_in_si_units(tmp_path):
    deck = """*NODE, NSET=ALL\n1,0,0,0\n2,1,0,0\n*ELEMENT, TYPE=T3D2, ELSET=BAR\n1,1,2\n*MATERIAL, NAME=M\n*ELASTIC
{{strength}},0.0\n*SOLID SECTION, ELSET=BAR, MATERIAL=M\n{{area}}\n*BOUNDARY\n1,1,3\n2,2,3\n*STEP\n*STATIC\n*CLOAD
2,1,{{load}}\n*NODE PRINT, NSET=ALL\nU\n*END STEP\n"""
    simulator = qr.simulators.ExternalSimulator(
        tie(),
        command=["ccx", "-i", "bar"],
        templates={"bar.inp": deck},
        read_outputs=lambda run: float((run / "bar.dat").read_text().split()[-3]),
        directory=tmp_path,
    )
    area = 8.563934474920676e-05
    assert simulator([[area, 1000, 2.1e11]]).item() == pytest.approx(1000 / area / 2.1e11, rel=1e-4)


@pytest.mark.parametrize(
    "doping",
    [qr.LogNormal(mean=1e21, cov=0.1), qr.Normal(mean=-3e17, cov=0.1), qr.LogNormal(mean=2e16, std=2e16), 10**23],
)
def test_a_huge_input_is_a_float_and_fits_its_field(doping, tmp_path):
    problem = qr.Problem(
        environment={"doping": doping, "load": qr.Normal(mean=1, std=0.1)}, constraints={"g": qr.Constraint(lower=0)}
    )
    X = problem.initial_design(4, seed=0)
    assert qr.simulators.FunctionSimulator(problem, lambda doping, load: float(type(doping) is float))(X).all()
    assert not spec_of(problem).law.supports
    program = qr.simulators.ExternalSimulator(
        problem,
        command=[sys.executable, "-I", "-S", "deck.py"],
        templates={"deck.py": "print(float('{{doping}}'[:20])) # {{load}}"},
        read_outputs=lambda folder: float((folder / "stdout.log").read_text()),
        directory=tmp_path,
    )
    assert program(X)[:, 0].tolist() == pytest.approx(X[:, 0].tolist(), rel=1e-12)
