import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import Counted, reserve, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo import analysis, test_problems


@pytest.fixture(scope="module")
def result():
    return solve(tie(), reserve)


def test_the_deterministic_optimum_has_the_inputs_at_their_means(result):
    optimum = analysis.deterministic_optimum(result)
    assert optimum.feasible
    assert optimum.cost == pytest.approx(1000 / 300, rel=0.005)


def test_the_cost_of_an_index_matches_the_closed_form(result):
    for shift, optimum in analysis.cost_of_index(result, [-0.5, 0.5]).items():
        exact = optimize.brentq(lambda area, shift=shift: tie_index([area]) - 2 - shift, 2, 10)
        assert optimum.cost == pytest.approx(exact, rel=0.005)


def test_importances_are_forms_for_a_linear_limit_state(result):
    load = 1 / (1 + (0.2 * result.design.item()) ** 2)
    assert analysis.input_importance(result) == {
        "reserve": pytest.approx({"load": load, "strength": 1 - load}, abs=0.02)
    }


@pytest.mark.slow
def test_a_discrete_input_is_as_important_as_its_variance():
    problem = tie(environment={"trucks": stats.binom(40, 0.5), "strength": qr.Normal(mean=300, std=20)})
    result = solve(problem, lambda area, trucks, strength: area * strength - 800 - 10 * trucks)
    trucks = 1000 / (1000 + (20 * result.design.item()) ** 2)
    assert analysis.input_importance(result)["reserve"]["trucks"] == pytest.approx(trucks, abs=0.02)


@pytest.mark.slow
def test_the_column_gives_its_true_importances_and_deterministic_optimum():
    benchmark = test_problems.column()
    result = solve(benchmark.problem, benchmark.simulator)
    variances = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2) * [1, 1, 4]
    shares = analysis.input_importance(result)["capacity"]
    np.testing.assert_allclose([shares[name] for name in "kEL"], variances / variances.sum(), atol=0.02)
    side = (12 * 1.4622e6 * 3000**2 / (0.6 * math.pi**2 * 1e4)) ** 0.25
    np.testing.assert_allclose(analysis.deterministic_optimum(result).design, [side, side], rtol=0.002)


def test_leave_one_out_is_in_the_simulators_units(result):
    left_out = analysis.leave_one_out(result)
    np.testing.assert_allclose(left_out.observed, result.Y, atol=1e-6)
    inside = (left_out.lower <= left_out.observed) & (left_out.observed <= left_out.upper)
    assert inside.equal(left_out.z.abs() <= 1.96)
    assert left_out.z.sign().equal((left_out.observed - left_out.predicted).sign())


def test_validation_compares_bootstrapped_quantiles_and_resumes(result, tmp_path):
    simulator = Counted()
    options = {"n": 400, "path": tmp_path / "check.jsonl", "progress": False}
    validation = analysis.validate(result, simulator, **options)
    check = validation.constraints["reserve"]
    assert check.simulated_bounds[0] < 0 < check.simulated_bounds[1]
    assert check.surrogate == pytest.approx(check.simulated, abs=5)
    assert check.n_violations == (validation.Y < 0).sum()
    assert analysis.validate(result, simulator, **options).constraints == validation.constraints
    assert len(simulator.rows) == 400
    with pytest.raises(ValueError, match="other runs"):
        analysis.validate(result, simulator, **options | {"n": 50})


@pytest.mark.slow
@pytest.mark.parametrize(("n", "pf", "too_few"), [(20, "0.05", True), (100, "0.03", False)])
def test_validation_prints_the_pf_of_its_quantile_and_says_if_that_is_not_the_target(n, pf, too_few):
    result = solve(tie(units={"reserve": "kN"}), reserve)
    printed = str(analysis.validate(result, reserve, n=n, progress=False))
    assert re.search(rf"reserve \[kN\] +{pf} ", printed)
    assert ("cannot show the target pf" in printed) == too_few


@pytest.mark.parametrize("name", ["column", "haupt", "two_regions", "simulated_cost"])
def test_brute_force_finds_the_true_optimum(name):
    benchmark = getattr(test_problems, name)()
    found = analysis.brute_force(benchmark.problem, benchmark.simulator)
    assert found.converged
    assert found.n_calls > 10_000
    assert found.cost == pytest.approx(benchmark.best_cost, rel=0.004)
    assert abs(benchmark.index_error(found.design)) < 0.03


@pytest.mark.parametrize(("limits", "reason"), [((None, 1150), "unverified"), ((900, 1400), "converged")])
def test_brute_force_does_not_trust_a_limit_state_beyond_input_limits(limits, reason):
    found = analysis.brute_force(tie(input_limits={"load": limits}), reserve, tolerance=0.1)
    assert found.stop_reason == reason
    assert (tie_index(found.design) == pytest.approx(2, abs=0.05)) == found.converged
    assert any("beyond input_limits" in warning for warning in found.warnings) != found.converged


@pytest.mark.slow
def test_brute_force_runs_only_listed_sizes():
    sizes, simulator = [3.1, 4.0, 4.3, 4.9], Counted()
    found = analysis.brute_force(tie(design={"area": qr.DesignVariable(values=sizes)}), simulator, tolerance=0.1)
    assert found.design.tolist() == [4.3]
    assert {row[0] for row in simulator.rows} <= set(sizes)


@pytest.mark.slow
def test_brute_force_gives_floats_to_a_simulator_that_refuses_columns():
    def simulator(area, load):
        assert isinstance(load, float)
        return 300 * area - load

    found = analysis.brute_force(tie(environment={"load": qr.Normal(mean=1000, std=100)}), simulator, tolerance=0.2)
    assert found.cost == pytest.approx(4, rel=0.005)


def pair_by_name(area, load, strength):
    return {"reserve": area * strength - load}, {"reserve": {"area": strength, "load": -1, "strength": area}}


def pair_of_tensors(X):
    return reserve(X), torch.stack([X[:, 2], -torch.ones(len(X)), X[:, 0]], -1)


@pytest.mark.parametrize("simulator", [pair_by_name, pair_of_tensors])
def test_brute_force_takes_a_simulator_with_gradients(simulator):
    found = analysis.brute_force(tie(), simulator, tolerance=0.1, progress=False)
    assert tie_index(found.design) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.parametrize("absolute", [torch.abs, lambda load: load.abs()])
def test_brute_force_takes_a_simulator_that_is_written_for_autograd(absolute, adapted):
    def in_torch(area, load, strength):
        return area * strength - absolute(load)

    simulator = qr.simulators.FunctionSimulator(tie(), in_torch) if adapted else in_torch
    found = analysis.brute_force(tie(), simulator, tolerance=0.1, progress=False)
    assert tie_index(found.design) == pytest.approx(2, abs=0.05)


def test_brute_force_raises_the_first_error_of_a_faulty_simulator():
    with pytest.raises(AttributeError, match="'float' object has no attribute 'typo'"):
        analysis.brute_force(tie(), lambda area, load, strength: area.typo, progress=False)


def test_brute_force_does_not_take_an_output_too_many_for_gradients():
    with pytest.raises(ValueError, match="must return 32 x 1 values"):
        analysis.brute_force(tie(), lambda X: (reserve(X), X[:, 0]), progress=False)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("function", [reserve, pair_of_tensors])
def test_validation_takes_gradients_or_none_whatever_the_study_had(result, function, gradients, threads, tmp_path):
    result, simulator = replace(result, settings={**result.settings, "gradients": gradients}), Counted(function)
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "path": tmp_path / "check.jsonl"} if threads else {}
        validation = analysis.validate(result, simulator, n=20, progress=False, **options)
    assert validation.Y[:, 0].equal(reserve(validation.X))
    assert len(simulator.rows) == 20
