"""Labelled data is matched by name wherever it comes in, and functions take their variables by name."""

import math
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor
from dataclasses import make_dataclass
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from support import Counted, double, reserve, solve, tie, tie_index

import botorch_qrbdo as qr

TWO = tie(constraints={"stress": qr.Constraint(upper=1, beta=2), "sag": qr.Constraint(upper=400, beta=2)})
PLATE = tie(design={"b": qr.DesignVariable(1, 4), "h": qr.DesignVariable(1, 3)}, cost=lambda h, b: b * h + h)
TABLES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "rows": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "named rows": lambda columns: list(pd.DataFrame(columns).itertuples(index=False)),
    "turned": lambda columns: pd.DataFrame(columns).T,
    "loose": lambda columns: pd.DataFrame(columns).rename(columns=lambda name: f"{name.upper()} [SI]"),
}
ROWS = {
    "dict": dict,
    "series": pd.Series,
    "namedtuple": lambda row: namedtuple("Row", row)(**row),
    "dataclass": lambda row: make_dataclass("Row", row)(**row),
    "record": lambda row: pd.DataFrame([row]).to_records(index=False)[0],
    "frame": lambda row: pd.DataFrame([row]),
    "polars": lambda row: pl.DataFrame([row]),
}
RUNS = {"sag": [3.0, 4.0], "strength": [290.0, 310.0], "stress": [1.0, 2.0], "load": [900.0, 950.0], "area": [5.0, 6.0]}


def held(study):
    result = study.result()
    return result.X.tolist(), result.Y.tolist()


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_tables_are_read_by_name(make):
    expected = [[5, 900, 290], [6, 950, 310]], [[1, 3], [2, 4]]
    told, imported = qr.Study(TWO), qr.Study(TWO)
    told.tell(make(RUNS), make(RUNS))
    assert imported.import_csv(make(RUNS)) == 2
    assert held(told) == held(imported) == expected
    assert TWO.margins(make(RUNS)).tolist() == [[0, -397], [1, -396]]
    echo = qr.simulators.FunctionSimulator(TWO, lambda area, load, strength: (area, load))
    assert echo(make(RUNS)).tolist() == [[5, 900], [6, 950]]


@pytest.mark.parametrize("make", ROWS.values(), ids=ROWS)
def test_single_rows_are_read_by_name(make):
    assert qr.Study(PLATE, start=make({"h": 1.5, "b": 3.5})).result().design_by_name == {"b": 3.5, "h": 1.5}

    def by_name(area, load, strength):
        return make({"sag": load / area, "stress": load / area / strength})

    adapter = qr.simulators.FunctionSimulator(TWO, by_name)
    for simulator in (by_name, adapter, lambda X: by_name(*X[0].tolist())):
        runs = solve(TWO, simulator, max_calls=1, strategy=qr.Strategy(n_initial=2)).runs
        assert runs["sag"] == runs["load"] / runs["area"]


def test_labels_that_name_nothing_stay_positional_and_contradictions_are_refused():
    for labels in (["p", "q"], [0, 1], ["stress", "q"]):
        assert TWO.margins(pd.DataFrame([[1.0, 3.0]], columns=labels)).tolist() == [[0, -397]]
    for data in (pd.DataFrame({"q": [1.0], "stress": [3.0]}), {"stress": 1, "q": 3}, {"p": 1, "q": 3}):
        with pytest.raises(ValueError, match=r"has no \[.*'sag'\]"):
            TWO.margins(data)
    with pytest.raises(ValueError, match="duplicate columns"):
        TWO.margins(pd.DataFrame([[1, 2, 3]], columns=["stress", "sag", "sag"]))


def named_reserve(strength, load, area):
    return math.fsum([area * strength, -max(load, 0)])


@pytest.mark.slow
def test_a_simulator_by_name_serves_every_driver():
    problem = tie(cost=lambda area: area)
    with ProcessPoolExecutor(1) as pool:
        result = solve(problem, named_reserve, executor=pool)
    assert tie_index(result.design) == pytest.approx(2, abs=0.05)
    check = qr.analysis.validate(result, named_reserve, n=10, progress=False)
    np.testing.assert_allclose(check.Y[:, 0], reserve(check.X))
    frame = pd.DataFrame(result.runs)
    assert list(frame) == ["area", "load", "strength", "reserve"]
    simulator = Counted()
    again = solve(problem, simulator, earlier_runs=frame[frame.columns[::-1]])
    assert again.X.tolist() == result.X.tolist() + simulator.rows


@pytest.mark.slow
@pytest.mark.parametrize("norm", [abs, math.fabs, np.linalg.norm], ids=["columns", "floats", "reducing"])
def test_brute_force_takes_a_simulator_by_name(norm):
    found = qr.analysis.brute_force(tie(), lambda area, load, strength: area * strength - norm(load), tolerance=0.1)
    assert tie_index(found.design) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(
    "cost",
    [
        lambda h, b: b - 2 * h,
        lambda b, h, factor=2: b - factor * h,
        lambda h, b, /: b - 2 * h,
        lambda *, h, b: b - 2 * h,
        lambda **d: d["b"] - 2 * d["h"],
        partial(lambda factor, h, b: b - factor * h, 2),
        lambda b: b[..., 0] - 2 * b[..., 1],
        lambda d, factor=2: d[..., 0] - factor * d[..., 1],
        torch.no_grad()(lambda h, b: b - 2 * h),
    ],
)
def test_cheap_functions_are_called_as_their_parameters_say(cost):
    result = qr.Study(PLATE.replace(cost=cost, soft_constraints=[cost]), start=[3.5, 1.5]).result()
    assert result.cost == result.soft_constraints["soft_constraints[0]"].value == 0.5


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: qr.Normal(1000, 100), r"Normal\(mean=1000, std=100\)"),
        (lambda: qr.Gumbel(1000), r"Gumbel\(mean=1000, std=...\)"),
        (lambda: qr.Uniform(1, 2), r"Uniform\(lower=1, upper=2\)"),
        (lambda: PLATE.replace(cost=lambda d: d["b"] * d["h"]), r"cost.*d\[..., 0\] for 'b'.*lambda b, h"),
        (lambda: PLATE.replace(cost=lambda d: d.b), "lambda b, h"),
        (lambda: PLATE.replace(cost=lambda b, height: b), r"\['height'\].*\['b', 'h'\]"),
        (lambda: PLATE.replace(soft_constraints=[lambda d: max(d[..., 0], d[..., 1])]), r"\[0\].*torch.maximum"),
        (lambda: PLATE.replace(soft_constraints=[lambda b, h: math.sqrt(b) - h]), "torch.sqrt"),
        (lambda: solve(tie(), lambda x: x[0] * x[1]), r"X\[:, 0\] for 'area'"),
        (lambda: solve(tie(), lambda x: x["area"]), r"X\[:, 0\] for 'area'"),
        (lambda: solve(tie(), lambda area, load, strength: torch.sqrt(area)), "floats: use math"),
        (lambda: solve(tie(), lambda area, force: 0), r"\['force'\]"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_first_errors_name_the_remedy(make, remedy):
    with pytest.raises((AttributeError, IndexError, RuntimeError, TypeError, ValueError), match=remedy):
        make()


def test_a_correlation_matrix_means_the_same_as_its_pairs():
    three = tie(design={"area": qr.DesignVariable(2, 10, scatter=qr.Normal(cov=0.02))})
    pairs = {("area", "load"): 0.2, ("load", "strength"): -0.5}
    matrix, names = [[1, 0.2, 0], [0.2, 1, -0.5], [0, -0.5, 1]], list(three.input_names)
    frame = pd.DataFrame(matrix, names, names)

    def samples(problem, correlation):
        return problem.replace(correlation=correlation).sampler(8, seed=0)(double([4.0]))

    for given in (matrix, np.array(matrix), frame, frame.iloc[[1, 0, 2], [2, 0, 1]], frame.to_dict()):
        assert samples(three, given).equal(samples(three, pairs))
    assert samples(tie(), [[1, 0.5], [0.5, 1]]).equal(samples(tie(), {("load", "strength"): 0.5}))
    for bad, message in (([[4, 1], [1, 9]], "not covariances"), (np.eye(5), "a row and a column for each")):
        with pytest.raises(ValueError, match=message):
            tie(correlation=bad)
