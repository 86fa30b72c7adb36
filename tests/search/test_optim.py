import itertools
import json

import numpy as np
import pytest
from support import double

from botorch_qrbdo._search.refinement import refine
from botorch_qrbdo.optim import OnePlusOneCMAES


def g06(x):
    a, b = x.tolist()
    return (a - 10) ** 3 + (b - 20) ** 3, [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def g07(x):
    a, b, c, d, e, f, g, h, i, j = x.tolist()
    cost = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    cost += 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    return cost, [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g09(x):
    a, b, c, d, e, f, g = x.tolist()
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    return cost - 4 * f * g - 10 * f - 8 * g, [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("function", "bounds", "optimum"),
    [
        (g06, [[13, 0], [100, 100]], -6961.81388),
        (g07, [[-10] * 10, [10] * 10], 24.306209),
        (g09, [[-10] * 7, [10] * 7], 680.630057),
    ],
)
def test_cmaes_reaches_known_optima_from_infeasible_starts(function, bounds, optimum, seed):
    start = double(bounds).mean(0) + 4
    assert max(function(start)[1]) > 0
    cost, constraints = function(OnePlusOneCMAES(start, bounds, seed=seed).run(function, 15_000))
    assert max(constraints) <= 0
    assert cost == pytest.approx(optimum, rel=1e-4)


def test_cmaes_leaves_a_corner_of_many_bounds():
    search = OnePlusOneCMAES([0.0] * 20, [[0] * 20, [1] * 20], seed=0)
    assert search.run(lambda x: ((x - 0.3).square().sum(), ()), 3000).sub(0.3).abs().max() < 0.02


def test_cmaes_recovers_when_its_parent_turns_infeasible():
    search = OnePlusOneCMAES([5.0, 5.0], [[0, 0], [10, 10]], seed=0)
    search.run(lambda x: (x.sum(), [4 - x.prod()]), 150)
    search.reassess(search.best.sum(), [9 - search.best.prod()])
    assert search.violation > 0
    assert search.run(lambda x: (x.sum(), [9 - x.prod()]), 2000).tolist() == pytest.approx([3, 3], abs=0.01)


def test_cmaes_continues_exactly_from_its_state_as_json():
    first, second = (OnePlusOneCMAES([1.0] * 7, [[-10] * 7, [10] * 7], seed=seed) for seed in (0, 1))
    first.run(g09, 100)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert first.run(g09, 100).equal(second.run(g09, 100))


@pytest.mark.parametrize("seed", range(8))
def test_branch_and_bound_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    prices, needs = rng.uniform(1, 2, 3), rng.uniform(0.1, 0.3, 3)
    grids = {k: np.sort([0, 1, *rng.random(4)]) for k in range(3)}

    def function(x):
        return np.column_stack([x @ prices, (needs / (0.1 + x)).sum(1) - 1.2])

    values = function(np.array(list(itertools.product(*grids.values()))))
    assert refine(function, np.full(3, 0.5), grids).cost == pytest.approx(values[values[:, 1] <= 1e-3, 0].min())


def test_refinement_gives_the_nearest_point_when_none_is_feasible():
    found = refine(lambda x: np.column_stack([x[:, 0], 1 + (x[:, 0] - 0.7) ** 2]), np.array([0.1]), {})
    assert (found.x[0], found.violation) == pytest.approx((0.7, 1), abs=0.01)


def test_refinement_that_is_stuck_among_small_kinks_still_ends_near_the_optimum():
    def function(x):
        ripples = 0.002 * np.abs(np.sin(300 * x)).sum(1)
        return np.column_stack([x[:, 0], 0.4 + 3 * np.abs(x[:, 1:] - 0.3).max(1) - x[:, 0] + ripples])

    found = refine(function, np.array([0.9, 0.35, 0.4, 0.2]), {})
    assert (found.cost, found.violation) == pytest.approx((0.4, 0), abs=0.04)


@pytest.mark.parametrize("start", [[0.9, 0.5, 0.2], [0.4, 0.5, 0.625], [0.9, 0.9, 0.9]])
@pytest.mark.parametrize("grids", [{}, {1: np.array([0, 0.5, 1])}])
def test_a_price_break_does_not_hold_up_the_other_variables(start, grids):
    def function(x):
        price = np.interp(x[:, 1], [0, 0.5, 1], [1, 1.3, 4])
        return np.column_stack([(x[:, 0] + x[:, 2]) * price, 0.25 - x[:, 0] * x[:, 2] * (0.5 + x[:, 1]) ** 2])

    assert refine(function, np.array(start), grids).x == pytest.approx([0.5, 0.5, 0.5], abs=0.01)


@pytest.mark.parametrize("start", [[0.9, 0.5, 0.2], [0.4, 0.5, 0.625], [0.9, 0.9, 0.9]])
def test_a_constraint_from_a_table_of_sizes_does_not_hold_up_the_other_variables(start):
    def function(x):
        strength = np.interp(x[:, 1], [0, 0.5, 1], [0.1, 1, 1.1])
        return np.column_stack([x.sum(1), 0.25 - x[:, 0] * x[:, 2] * strength])

    found = refine(function, np.array(start), {1: np.array([0, 0.5, 1])})
    assert found.x == pytest.approx([0.5, 0.5, 0.5], abs=0.01)
