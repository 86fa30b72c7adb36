"""The parts that a hand-written loop is made of."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from support import double, reserve, solve, tie, tie_index

import botorch_qrbdo as qr

COLUMN = qr.test_problems.column()


def fitted(benchmark, n, **options):
    X = benchmark.problem.initial_design(n, seed=0)
    return qr.fit_kriging(X, benchmark.simulator(X), benchmark.problem.augmented_space.bounds, **options)


@pytest.mark.slow
def test_the_warped_fit_is_the_studys_surrogate():
    result = solve(COLUMN.problem, COLUMN.simulator, strategy=qr.Strategy(n_initial=10))
    X = COLUMN.problem.sampler(64, seed=0)(result.design)
    plain, warped = (
        (
            qr.fit_kriging(result.X, result.Y, COLUMN.problem.augmented_space.bounds, warp=warp).posterior(X).mean
            / COLUMN.simulator(X)
            - 1
        )
        .abs()
        .max()
        for warp in (False, True)
    )
    assert warped < min(1e-3, plain / 10)
    own, again = result.constraints["capacity"], qr.index_bounds(result.model, COLUMN.problem, result.design_by_name)
    assert again["capacity"].beta_bounds == pytest.approx(own.beta_bounds, abs=0.02)
    assert (again["capacity"].verdict, again["capacity"].active) == (own.verdict, own.active)


@pytest.mark.parametrize(("pf", "area"), [(0.02, 3.0), (0.02, 4.2), (0.02, 5.0), (1e-6, 5.9), (1e-6, 4.0)])
def test_index_bounds_hold_the_closed_form_at_any_design(pf, area):
    problem = tie(constraints={"reserve": qr.Constraint(lower=0, pf=pf)})
    X = problem.initial_design(25, seed=0)
    found = qr.index_bounds(qr.fit_kriging(X, reserve(X), problem.augmented_space.bounds, warp=True), problem, [area])
    low, high = found["reserve"].beta_bounds
    assert low < tie_index([area]) < high < low + 0.15
    quantile = 300 * area - 1000 - found["reserve"].target_beta * math.hypot(100, 20 * area)
    assert found["reserve"].quantile == pytest.approx(quantile, abs=5)


def test_index_bounds_refuses_a_model_of_other_outputs():
    with pytest.raises(ValueError, match=r"3 outputs.*'capacity'"):
        qr.index_bounds(fitted(qr.test_problems.choi(), 5), COLUMN.problem, [200, 200])


@pytest.mark.parametrize("name", ["column", "bracket"])
def test_the_spread_of_margins_is_that_of_outputs(name):
    benchmark = getattr(qr.test_problems, name)()
    problem, X = benchmark.problem, benchmark.problem.initial_design(20, seed=0)
    samples, Y = problem.sampler(999, seed=0)(benchmark.best_design), benchmark.simulator(X)
    models = [qr.fit_kriging(X, values, problem.augmented_space.bounds) for values in (Y, problem.margins(Y))]
    outputs, margins = (qr.quantile_bounds(model, samples, 500 / 999) for model in models)
    assert margins.spread(problem).tolist() == pytest.approx(outputs.spread(problem).tolist(), rel=1e-2)
    if name == "column":
        assert outputs.spread(problem).item() == pytest.approx((outputs.upper - outputs.lower).item() / 1.4622e6)


def test_runnable_points_keep_to_limits_and_catalogues():
    problem = tie(design={"area": qr.DesignVariable(values=[3, 4, 6])}, input_limits={"strength": (280, None)})
    X = double([[5.2, 1000, 250], [1, 9000, 310]])
    assert problem.runnable(X).tolist() == [[6, 1000, 280], [3, 1300, 310]]
    assert X[0, 0] == 5.2


@pytest.mark.slow
def test_the_tutorials_own_loop_solves_the_bracket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = (Path(__file__).parents[2] / "tutorials" / "own_loop.py").as_posix()
    with torch.random.fork_rng():
        names = runpy.run_path(script)
    assert len(names["X"]) <= 45
    assert names["bracket"].is_good(names["design"])
