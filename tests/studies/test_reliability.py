"""The index of a given design, and costs of failure."""

import math

import numpy as np
import pytest
from scipy import optimize, stats
from support import Counted, assert_holds, assess, finish, reserve, solve, tie, tie_index

import botorch_qrbdo as qr

STANDARD = {"a": qr.Normal(mean=0, std=1), "b": qr.Normal(mean=0, std=1)}


def bare(**parts):
    return qr.Problem(**{"environment": STANDARD, "constraints": {"g": qr.Constraint(lower=0)}} | parts)


@pytest.mark.parametrize("index", [-1.0, 0.3, 2.0, 5.0])
def test_a_problem_needs_no_design_cost_or_target(index):
    result = assess(bare(), lambda a, b: index - 0.6 * a - 0.8 * b)
    assert result.converged
    assert_holds(result.constraints["g"], index)
    assert (result.constraints["g"].verdict, result.design_by_name) == ("no target", {})
    (point,) = qr.analysis.design_points(result)["g"]
    assert [*point.inputs.values(), point.index] == pytest.approx([0.6 * index, 0.8 * index, index], abs=0.02)


@pytest.mark.parametrize(("index", "bounds"), [(12, (5.8, math.inf)), (-6, (-math.inf, -2.5))])
def test_an_index_beyond_reach_gets_only_a_side(index, bounds):
    with pytest.warns(UserWarning, match="beyond the reach"):
        assert assess(bare(), lambda a, b: index - a).constraints["g"].beta_bounds == bounds


@pytest.mark.slow
def test_two_failure_regions_give_two_design_points():
    result = assess(bare(), lambda a, b: 3 - a * b)
    assert_holds(result.constraints["g"], stats.norm.isf(9.8193e-3))
    points = sorted(point.inputs["a"] for point in qr.analysis.design_points(result)["g"])
    assert points == pytest.approx([-(3**0.5), 3**0.5], abs=0.15)


@pytest.mark.slow
def test_members_systems_and_fields_each_get_an_index(tmp_path):
    problem = bare(
        constraints={"first": qr.Constraint(upper=2), "second": qr.Constraint(upper=[2.5, 9], size=2)},
        systems={"both": qr.System([["first", "second"]])},
    )
    result = assess(problem, lambda a, b: (a, [b, a + b]), batch_size=2)
    for name, pf in {
        "first": stats.norm.sf(2),
        "second": stats.norm.sf(2.5),
        "both": stats.norm.sf(2) * stats.norm.sf(2.5),
    }.items():
        assert_holds(result.constraints[name], stats.norm.isf(pf))
    page = qr.report.write_html(result, tmp_path / "report.html").read_text()
    assert "Design points" in page
    assert page.count("<img") >= 5


@pytest.fixture(scope="module")
def optimum():
    return solve(tie(), reserve)


@pytest.mark.slow
def test_the_runs_of_an_optimization_serve_another_design(optimum):
    simulator = Counted()
    result = assess(tie(), simulator, {"area": 4.5}, earlier_runs=optimum)
    assert result.converged
    assert_holds(result.constraints["reserve"], tie_index([4.5]))
    assert {row[0] for row in simulator.rows} == {4.5}
    assert len(simulator.rows) < assess(tie(), reserve, [4.5]).n_calls
    (point,) = qr.analysis.design_points(result)["reserve"]
    load = 1000 + 350 * 100**2 / (100**2 + 90**2)
    assert (point.inputs["load"], point.ratios["load"], point.ratios["area"]) == pytest.approx(
        (load, load / 1000, 1), rel=0.005
    )


@pytest.mark.filterwarnings("ignore:The index of")
def test_a_design_that_misses_its_target_is_not_converged():
    result = assess(tie(), reserve, [4.0])
    assert (result.stop_reason, result.constraints["reserve"].verdict) == ("infeasible", "violated")
    assert_holds(result.constraints["reserve"], tie_index([4.0]))


@pytest.mark.slow
def test_it_can_be_asked_told_and_resumed(tmp_path):
    whole, path = assess(tie(), reserve, [4.6]), tmp_path / "study"
    assert assess(tie(), reserve, [4.6], max_calls=7, path=path).stop_reason == "budget"
    assert finish(qr.Study(tie(), design=[4.6], path=path), reserve).X.equal(whole.X)
    for design in ([4.7], None):
        with pytest.raises(ValueError, match="design to assess"):
            qr.Study(tie(), design=design, path=path)


def test_the_wrong_call_for_a_problem_is_refused():
    with pytest.raises(ValueError, match="use reliability"):
        solve(bare(), lambda a, b: a)
    with pytest.raises(ValueError, match=r"design must give a value for each of \['area'\]"):
        assess(tie(), reserve)


def total(area, price=2000):
    return area + price * stats.norm.sf(tie_index([area]))


@pytest.mark.slow
def test_a_cost_of_failure_is_weighed_against_the_cost():
    result = solve(tie(constraints={"reserve": qr.Constraint(lower=0, failure_cost=2000)}), reserve)
    assert result.converged
    assert result.n_calls <= 25
    assert total(result.design.item()) == pytest.approx(5.297, rel=0.002)
    assert result.cost_bounds[0] < total(result.design.item()) < result.cost_bounds[1] < 1.01 * result.cost


@pytest.mark.slow
def test_a_target_still_holds_beside_a_systems_cost_of_failure():
    problem = tie(
        constraints={"reserve": qr.Constraint(lower=0)},
        systems={"all": qr.System(["reserve"], beta=3, failure_cost=20)},
    )
    result = solve(problem, reserve)
    assert result.converged
    assert tie_index(result.design) == pytest.approx(3, abs=0.05)
    assert result.cost == pytest.approx(total(result.design.item(), 20), rel=0.002)


@pytest.mark.slow
def test_the_safest_design_within_a_budget():
    loads = np.array([700.0, 1000.0, 1300.0])
    problem = qr.Problem(
        design={name: qr.DesignVariable(2, 10) for name in "abc"},
        environment={f"load {i}": qr.Normal(mean=load, std=100) for i, load in enumerate(loads)},
        cost=lambda d: 0,
        constraints={"reserve": qr.Constraint(lower=0, size=3, failure_cost=1)},
        soft_constraints=[lambda a, b, c: a + 2 * b + 3 * c - 28],
    )

    def index(areas):
        return stats.norm.ppf(stats.norm.cdf((300 * np.asarray(areas) - loads) / 100).prod())

    best = optimize.minimize(lambda ab: -index([*ab, (28 - ab[0] - 2 * ab[1]) / 3]), [3.4, 4.3], method="Nelder-Mead")
    for result in (run(problem, lambda X: 300 * X[:, :3] - X[:, 3:]) for run in (solve, qr.analysis.brute_force)):
        assert result.converged
        assert result.soft_constraints["soft_constraints[0]"].verdict == "met"
        assert index(result.design) == pytest.approx(-best.fun, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda X: X[..., 0] + 2000 * (X[..., 0] * X[..., 2] < X[..., 1]),
        lambda X: X[..., 0] + (X[..., 1] / 25 - 46).exp() / X[..., 0],
    ],
)
@pytest.mark.filterwarnings("ignore:The random cost")
def test_a_cost_with_a_jump_or_a_heavy_tail_does_not_converge(cost):
    for run in (solve, qr.analysis.brute_force):
        result = run(tie(cost=qr.RandomCost(cost)), reserve)
        assert result.stop_reason == "unverified"
        assert "failure_cost" in result.warnings[0]


def test_a_size_outside_an_exact_catalogue_cannot_be_tested():
    stock = tie(design={"area": qr.DesignVariable(values=[3.1, 4.0, 4.9])})
    assert qr.Study(stock, design=[4.9]).ask()[:, 0].unique().tolist() == [4.9]
    with pytest.raises(ValueError, match=r"'area' = 4\.5 is not in its catalogue"):
        qr.Study(stock, design=[4.5])
