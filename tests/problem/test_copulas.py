"""Copulas of any family, against quadrature and the published example of Lebrun and Dutfoy."""

import subprocess
import sys

import numpy as np
import pytest
import pyvinecopulib as pv
import torch
from scipy import integrate, special, stats
from support import Counted, assess, double, random, reserve, solve, tie

import botorch_qrbdo as qr


def pair(family, parameter, rotation=0):
    return pv.Bicop(
        family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.array([[parameter]], float)
    )


def vine(family, parameter, order=(2, 1)):
    return pv.Vinecop.from_structure(structure=pv.DVineStructure(list(order)), pair_copulas=[[pair(family, parameter)]])


def exponentials(copula, limit):
    return qr.Problem(
        environment={"x1": stats.expon(), "x2": stats.expon(scale=1 / 3)},
        constraints={"sum": qr.Constraint(lower=limit)},
        copulas={("x1", "x2"): copula},
    )


def weighted_sum(X):
    return 8 * X[:, 0] + 2 * X[:, 1]


def exact_index(copula, limit):
    def failing(u):
        return copula.hfunc1(np.array([[u, -np.expm1(-1.5 * (limit + 8 * np.log1p(-u)))]]))[0]

    return stats.norm.isf(integrate.quad(failing, 0, -np.expm1(-limit / 8))[0])


@pytest.mark.parametrize(("family", "parameter", "pf"), [("gaussian", 0.5, 0.08718), ("frank", 10, 0.1038)])
def test_samples_give_the_published_probabilities(family, parameter, pf):
    X = exponentials(vine(family, parameter), 1).sampler(2**14, seed=0)(double([]))
    assert float((weighted_sum(X) < 1).double().mean()) == pytest.approx(pf, abs=1e-3)


def test_a_study_finds_the_index_and_the_design_point_in_a_dependent_tail():
    result = assess(exponentials(vine("clayton", 1), 0.02), weighted_sum)
    assert result.converged
    assert result.constraints["sum"].beta == pytest.approx(exact_index(pair("clayton", 1), 0.02), abs=0.02)
    point = qr.analysis.design_points(result)["sum"][0].inputs
    assert 8 * point["x1"] + 2 * point["x2"] == pytest.approx(0.02, rel=0.05)


def test_a_pair_copula_keeps_the_order_of_its_names_and_the_marginal_laws():
    copula = pair("clayton", 3, rotation=90)
    X = tie(copulas={("strength", "load"): copula}).sampler(2**13, seed=0)(double([5.0])).numpy()
    u = np.column_stack([stats.norm(300, 20).cdf(X[:, 2]), stats.norm(1000, 100).cdf(X[:, 1])])
    corners = np.array([[0.9, 0.1], [0.1, 0.9], [1, 0.3], [0.3, 1]])
    np.testing.assert_allclose((u[:, None] < corners).all(-1).mean(0), copula.cdf(corners), atol=2e-3)


def test_blocks_stand_beside_a_correlation_and_may_hold_a_scatter_or_a_count():
    problem = tie(
        design={"area": qr.DesignVariable(2, 10, scatter=qr.LogNormal(std=0.1))},
        environment={**tie().environment, "cracks": stats.poisson(20)},
        correlation={("load", "strength"): -0.5},
        copulas={("area", "cracks"): vine("gaussian", 0.8)},
    )
    design = double([5.0]).requires_grad_()
    X = problem.sampler(2**12, seed=0)(design)
    rho = np.corrcoef(X.detach().T)
    assert (rho[0, 3], rho[1, 2], rho[0, 1]) == pytest.approx((0.8, -0.5, 0), abs=0.02)
    assert float(torch.autograd.grad(X[:, 0].mean(), design)[0]) == pytest.approx(1, abs=1e-3)
    runs = problem.initial_design(12, seed=0)
    assert torch.equal(runs[:, 3], runs[:, 3].round()) and runs[:, 0].min() < 3 and runs[:, 0].max() > 9


@pytest.mark.slow
def test_runs_stay_where_the_inputs_occur_together_and_the_design_is_right():
    problem, simulator = tie(copulas={("load", "strength"): pair("gaussian", 0.9)}), Counted()
    lower, upper = problem.augmented_space.bounds
    anywhere = torch.lerp(lower, upper, random(200, 3))
    moved, result = problem.runnable(anywhere), solve(problem, simulator)

    def given_the_load(X):
        return ((X[:, 2] - 300) / 20 - 0.9 * (X[:, 1] - 1000) / 100).abs() / (1 - 0.9**2) ** 0.5

    for X in (moved, problem.initial_design(50, seed=0), double(simulator.rows)):
        assert given_the_load(X).max() < 3.02
    assert torch.equal(moved[given_the_load(anywhere) < 3], anywhere[given_the_load(anywhere) < 3])
    assert torch.equal(problem.runnable(moved), moved)
    area = float(result.design)
    assert (300 * area - 1000) / np.sqrt(100**2 + (20 * area) ** 2 - 3600 * area) == pytest.approx(2, abs=0.1)
    ax = qr.plots.augmented_slice(result, "load", "strength")
    assert "do not occur together" in [patch.get_label() for patch in ax.patches]


def test_a_resumed_study_notices_another_copula(tmp_path):
    def study(copulas):
        return qr.Study(tie(copulas=copulas), path=tmp_path / "study.jsonl", seed=0)

    with study({("load", "strength"): vine("clayton", 2)}) as first:
        first.tell(X := first.ask(), reserve(X))
    with study({("load", "strength"): vine("clayton", 2)}) as again:
        assert again.result().n_calls == len(X)
    for other in ({}, {("load", "strength"): vine("clayton", 2.01)}, {("strength", "load"): vine("clayton", 2)}):
        with pytest.raises(ValueError, match=r"different study:\s+copula"):
            study(other)


def test_fitting_a_copula_again_does_not_change_the_problem():
    problem = tie(copulas={("load", "strength"): (copula := pair("clayton", 2))})
    before = problem.sampler(8, seed=0)(double([5.0]))
    copula.parameters = np.array([[5.0]])
    assert torch.equal(problem.replace().sampler(8, seed=0)(double([5.0])), before)


@pytest.mark.filterwarnings("error")
def test_measurements_that_a_copula_joins_get_no_warning():
    u = vine("clayton", 3).inverse_rosenblatt(random(400, 2).numpy())
    load, strength = (special.ndtri(u) * [100, 20] + [1000, 300]).T
    problem = tie(environment={"load": load, "strength": strength}, copulas={("load", "strength"): vine("clayton", 3)})
    assert "Vinecop" in repr(problem)


class Map:
    def __init__(self, inverse, forward=lambda u: u):
        self.inverse_rosenblatt, self.rosenblatt = inverse, forward


BOTH, CLAYTON = ("load", "strength"), pair("clayton", 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"copulas": CLAYTON}, "dict by tuples of names"),
        ({"copulas": {"load": CLAYTON}}, "two or more different names"),
        ({"copulas": {("load", "wind"): CLAYTON}}, "'wind' is not one of the random inputs"),
        ({"copulas": {("load", "area"): CLAYTON}}, "'area' is not one of the random inputs"),
        ({"copulas": {BOTH: 0.5}}, "use correlation="),
        ({"copulas": {BOTH: pv.Vinecop}}, "got the class Vinecop"),
        ({"copulas": {BOTH: pv.Vinecop.from_dimension(3)}}, "joins 3 variables, but has 2 names"),
        ({"copulas": {BOTH: CLAYTON, BOTH[::-1]: CLAYTON}}, "in another copula too"),
        ({"copulas": {BOTH: CLAYTON}, "correlation": {BOTH: 0.3}}, "in correlation= too"),
        ({"copulas": {BOTH: Map(special.ndtri)}}, "between 0 and 1"),
        ({"copulas": {BOTH: Map(np.square, np.sqrt)}}, "not uniform"),
        ({"copulas": {BOTH: Map(lambda u: 1 - u)}}, "does not undo"),
        ({"copulas": {BOTH: Map(lambda u: u[:, 2])}}, "fails on an array"),
    ],
)
def test_a_bad_copula_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tie(**changes)


@pytest.mark.slow
def test_the_package_does_not_import_the_optional_library():
    code = "import sys, botorch_qrbdo; print('pyvinecopulib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"
