"""The index of a given design, costs of failure, and inputs as people have them."""

import math
import sys

import numpy as np
import pytest
from scipy import optimize, stats
from support import Counted, finish, reserve, solve, tie, tie_index

import botorch_qrbdo as qr

STANDARD = {"a": qr.Normal(mean=0, std=1), "b": qr.Normal(mean=0, std=1)}


def assess(problem, simulator, design=None, **options):
    return qr.reliability(problem, simulator, design, **{"seed": 0, "progress": False} | options)


def bare(**parts):
    return qr.Problem(**{"environment": STANDARD, "constraints": {"g": qr.Constraint(lower=0)}} | parts)


def assert_holds(found, index):
    assert found.beta_bounds[0] < index < found.beta_bounds[1] < found.beta_bounds[0] + 0.13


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


def test_two_failure_regions_give_two_design_points():
    result = assess(bare(), lambda a, b: 3 - a * b)
    assert_holds(result.constraints["g"], stats.norm.isf(9.8193e-3))
    points = sorted(point.inputs["a"] for point in qr.analysis.design_points(result)["g"])
    assert points == pytest.approx([-(3**0.5), 3**0.5], abs=0.15)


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


def test_a_cost_of_failure_is_weighed_against_the_cost():
    result = solve(tie(constraints={"reserve": qr.Constraint(lower=0, failure_cost=2000)}), reserve)
    assert result.converged
    assert result.n_calls <= 25
    assert total(result.design.item()) == pytest.approx(5.297, rel=0.002)
    assert result.cost_bounds[0] < total(result.design.item()) < result.cost_bounds[1] < 1.01 * result.cost


def test_a_target_still_holds_beside_a_systems_cost_of_failure():
    problem = tie(
        constraints={"reserve": qr.Constraint(lower=0)},
        systems={"all": qr.System(["reserve"], beta=3, failure_cost=20)},
    )
    result = solve(problem, reserve)
    assert result.converged
    assert tie_index(result.design) == pytest.approx(3, abs=0.05)
    assert result.cost == pytest.approx(total(result.design.item(), 20), rel=0.002)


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


def test_constants_and_frozen_variables_reach_the_simulator_and_cost_no_runs(optimum):
    constants = {f"c{i}": 0.5 * i for i in range(15)} | {"bolts": 4}
    problem = tie(
        design=dict(tie().design) | {"length": qr.DesignVariable(8, 8)}, environment=dict(tie().environment) | constants
    )
    seen = []

    def simulator(area, load, strength, **others):
        seen.append(others)
        return area * strength - load

    result = solve(problem, simulator)
    assert result.converged
    assert result.n_calls <= optimum.n_calls + 1
    assert result.design.tolist() == pytest.approx([4.203, 8], rel=0.003)
    assert all(others == constants | {"length": 8} and type(others["bolts"]) is int for others in seen)
    with pytest.raises(ValueError, match="'length' is 9 in a run"):
        qr.Study(problem).tell(result.runs | {"length": 9}, result.Y)


@pytest.mark.parametrize(
    "law", [stats.binom(20, 0.3), stats.Binomial(n=20, p=0.3), stats.poisson(6), stats.bernoulli(0.02)]
)
def test_a_discrete_law_is_simulated_only_at_possible_values(law):
    def simulator(area, trucks, strength):
        assert type(trucks) is int
        return area * strength - 600 - 80 * trucks

    result = solve(tie(environment={"trucks": law, "strength": qr.Normal(mean=300, std=20)}), simulator)
    area, counts = result.design.item(), np.arange(40)
    pf = law.pmf(counts) @ stats.norm.cdf((600 + 80 * counts) / area, 300, 20)
    assert (result.converged, result.failures) == (True, {})
    assert stats.norm.isf(pf) == pytest.approx(2, abs=0.05)


def test_inputs_that_are_all_discrete():
    result = solve(tie(environment={"trucks": stats.poisson(6)}), lambda area, trucks: 300 * area - 100 * trucks)
    assert result.converged
    assert 11 / 3 <= result.design.item() < 1.01 * 11 / 3  # 11 are exceeded with probability 0.0201, and 10 with 0.0426
    assert_holds(result.constraints["reserve"], stats.norm.isf(stats.poisson.sf(11, 6)))


def test_measured_values_are_a_law():
    data = np.random.default_rng(0).normal(300, 20, 400)
    problem = tie(environment={"load": tie().environment["load"], "strength": data})
    assert stats.ks_2samp(problem.sampler(4096, seed=0)([4.0])[:, 2], data).statistic < 0.01
    result = solve(problem, reserve)
    assert result.warnings == ()
    assert stats.norm.isf(stats.norm.sf(result.design.item() * data, 1000, 100).mean()) == pytest.approx(2, abs=0.05)
    with pytest.warns(UserWarning, match="'strength' is 400 measured values.*extrapolated"):
        problem.replace(constraints={"reserve": qr.Constraint(lower=0, pf=1e-4)})


def test_whole_numbers_reach_templates_as_integers(tmp_path):
    problem = tie(design={"bolts": qr.DesignVariable(values=range(2, 9))})
    program = qr.simulators.ExternalSimulator(
        problem,
        command=[sys.executable, "-I", "-S", "deck.py"],
        templates={"deck.py": "print(len(range({{bolts}})) + {{bolts:d}} + {{bolts:.1f}}) # {{load}} {{strength}}"},
        read_outputs=lambda folder: float((folder / "stdout.log").read_text()),
        directory=tmp_path,
    )
    assert program([[3, 1000, 300]]).item() == 9


@pytest.mark.parametrize("bounds", [(1e-4, 1e5), (1e-7, 1e2), (1, 1e9)])
def test_nine_decades_converge_like_two(bounds):
    narrow, wide = (solve(tie(design={"area": qr.DesignVariable(*ends)}), reserve) for ends in ((0.5, 50), bounds))
    assert wide.converged
    assert tie_index(wide.design) == pytest.approx(2, abs=0.05)
    assert wide.n_calls <= 2 * narrow.n_calls
