"""Inputs as people have them: constant, discrete, usually zero, measured, whole, or tied to each other."""

import math
import sys

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_holds, assess, reserve, solve, tie, tie_index

import botorch_qrbdo as qr

STRENGTH = {"strength": qr.Normal(mean=300, std=20)}


def assert_converged_on(result, index):
    assert result.converged
    assert_holds(result.constraints["reserve"], index)


@pytest.mark.slow
def test_constants_and_frozen_variables_reach_the_simulator_and_cost_no_runs():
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
    assert len(qr.Study(problem, seed=0).ask()) == len(qr.Study(tie(), seed=0).ask())
    # The two have different initial designs, so single studies differ by chance.
    more = [solve(problem, simulator, seed=k).n_calls - solve(tie(), reserve, seed=k).n_calls for k in range(5)]
    assert sum(more) <= len(more)
    assert result.design.tolist() == pytest.approx([4.203, 8], rel=0.003)
    assert all(others == constants | {"length": 8} and type(others["bolts"]) is int for others in seen)
    with pytest.raises(ValueError, match="'length' is 9 in a run"):
        qr.Study(problem).tell(result.runs | {"length": 9}, result.Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.binom(20, 0.3), stats.Binomial(n=20, p=0.3), stats.poisson(6), stats.bernoulli(0.02)]
)
def test_a_discrete_law_is_simulated_only_at_possible_values(law):
    def simulator(area, trucks, strength):
        assert type(trucks) is int
        return area * strength - 600 - 80 * trucks

    result = solve(tie(environment={"trucks": law} | STRENGTH), simulator)
    area, counts = result.design.item(), np.arange(40)
    pf = law.pmf(counts) @ stats.norm.cdf((600 + 80 * counts) / area, 300, 20)
    assert (result.converged, result.failures) == (True, {})
    assert stats.norm.isf(pf) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_inputs_that_are_all_discrete():
    result = solve(tie(environment={"trucks": stats.poisson(6)}), lambda area, trucks: 300 * area - 100 * trucks)
    assert result.converged
    assert 11 / 3 <= result.design.item() < 1.01 * 11 / 3  # 11 are exceeded with probability 0.0201, and 10 with 0.0426
    assert_converged_on(result, stats.norm.isf(stats.poisson.sf(11, 6)))


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(1e-4, 1e5), (1e-7, 1e2), (1, 1e9)])
def test_nine_decades_converge_like_two(bounds):
    narrow, wide = (solve(tie(design={"area": qr.DesignVariable(*ends)}), reserve) for ends in ((0.5, 50), bounds))
    assert wide.converged
    assert tie_index(wide.design) == pytest.approx(2, abs=0.05)
    assert wide.n_calls <= 2 * narrow.n_calls


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "beta"), [(0.05, 2.5), (0.001, 3.5)])
@pytest.mark.filterwarnings("ignore:Output 'reserve' has a kink")
def test_a_load_that_is_usually_zero_is_an_event_times_a_size(chance, beta):
    problem = tie(
        environment=STRENGTH | {"strikes": stats.bernoulli(chance), "impact": qr.Normal(mean=600, std=100)},
        constraints={"reserve": qr.Constraint(lower=0, beta=beta)},
    )

    def simulator(area, strength, strikes, impact):
        return area * strength - 1000 - strikes * impact

    def index(area):
        calm, struck = stats.norm.cdf([1000, 1600], 300 * area, [20 * area, math.hypot(20 * area, 100)])
        return stats.norm.isf((1 - chance) * calm + chance * struck)

    optimum, given = solve(problem, simulator), assess(problem, simulator, [6])
    assert index(optimum.design.item()) == pytest.approx(beta, abs=0.05)
    for result in (optimum, given):
        assert_converged_on(result, index(result.design.item()))
        assert set(result.runs["strikes"]) == {0, 1}


@pytest.mark.slow
def test_a_load_that_is_usually_zero_may_be_measured_with_its_zeros():
    rng = np.random.default_rng(0)
    impacts = (rng.random(4000) < 0.05) * rng.normal(600, 100, 4000)
    problem = tie(environment=STRENGTH | {"impact": impacts})
    assert (problem.sampler(4096, seed=0)([5.0])[:, 2] == 0).double().mean() == pytest.approx(0.95, abs=0.005)

    def simulator(area, strength, impact):
        return area * strength - 1000 - impact

    for result in (solve(problem, simulator), assess(problem, simulator, [5.8])):
        assert_converged_on(
            result, stats.norm.isf(stats.norm.cdf((1000 + impacts) / result.design.item(), 300, 20).mean())
        )
        assert result.runs["impact"].min() >= 0


def test_an_index_found_beyond_the_measured_values_gets_a_warning():
    data = np.random.default_rng(0).normal(300, 20, 50)
    problem = qr.Problem(environment={"strength": data}, constraints={"reserve": qr.Constraint(lower=0)})
    with pytest.warns(UserWarning, match="'strength' is 50 measured values.*extrapolated"):
        assess(problem, lambda X: X[:, 0] - 230, None)


@pytest.mark.slow
def test_whole_numbers_reach_functions_as_listed_integers():
    areas = {2: 3.0, 3: 4.0, 5: 4.5, 8: 7.0}

    def simulator(bolts, load, strength):
        assert type(bolts) is int
        return areas[bolts] * strength - load

    result = solve(tie(design={"bolts": qr.DesignVariable(values=list(areas))}), simulator)
    assert (result.converged, result.failures, result.design_by_name) == (True, {}, {"bolts": 5})


@pytest.mark.slow
def test_an_equality_is_one_variable_and_a_scatter_for_each_side():
    factor = qr.LogNormal(mean=1, cov=0.05)
    problem = tie(
        design={"width": qr.DesignVariable(1, 3)},
        environment={"width_factor": factor, "height_factor": factor},
        cost=lambda width: 2 * width**2,
    )
    result = solve(problem, lambda width, width_factor, height_factor: 2 * width**2 * width_factor * height_factor - 4)
    variance = 2 * math.log1p(0.05**2)
    assert result.converged
    assert result.cost == pytest.approx(4 * math.exp(variance / 2 + 2 * math.sqrt(variance)), rel=0.005)


@pytest.mark.slow
def test_a_tolerance_is_chosen_with_its_nominal_value():
    problem = tie(
        design={"area": qr.DesignVariable(2, 10), "tolerance": qr.DesignVariable(0.02, 1)},
        environment={"load": qr.Normal(mean=1000, std=100), "error": qr.Normal(mean=0, std=1)},
        cost=lambda area, tolerance: area + 0.05 / tolerance,
    )
    result = solve(problem, lambda area, tolerance, load, error: 300 * (area + tolerance / 3 * error) - load)
    best = optimize.minimize_scalar(lambda t: (1000 + 200 * math.hypot(1, t)) / 300 + 0.05 / t, bounds=(0.02, 1))
    assert result.converged
    assert result.cost == pytest.approx(best.fun, rel=0.005)
    assert result.design_by_name["tolerance"] == pytest.approx(best.x, rel=0.2)


def test_events_too_rare_for_an_optimization_are_within_reach_of_an_assessment():
    events = {f"event {i}": stats.bernoulli(0.001) for i in range(4)}
    with pytest.warns(UserWarning, match="too rarely for any run"):
        problem = tie(environment=dict(tie().environment) | events)
    study = qr.Study(problem, design=[4.6], seed=0)
    assert study.ask(9)[:, 3:].amax(0).tolist() == [1, 1, 1, 1]
    assert not any("too rarely" in warning for warning in study.result().warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Each of")
def test_events_that_no_run_includes_void_convergence():
    events = {f"event {i}": stats.bernoulli(0.001) for i in range(8)}
    result = solve(
        tie(environment=dict(tie().environment) | events), lambda X: reserve(X[:, :3]) - 900 * X[:, 3:].sum()
    )
    assert result.stop_reason == "unverified"
    assert sum("too rarely" in warning for warning in result.warnings) == 1


@pytest.mark.filterwarnings("ignore:Each of")
def test_brute_force_counts_the_events_that_no_run_of_a_study_includes():
    events = {f"event {i}": stats.bernoulli(0.001) for i in range(8)}
    problem = tie(environment=dict(tie().environment) | events)
    result = qr.analysis.brute_force(problem, lambda X: reserve(X[:, :3]).flatten() - 9e3 * X[:, 3:].sum(-1))
    pf = 1 - 0.999**8 * stats.norm.cdf(tie_index(result.design))
    assert result.converged and not result.warnings
    assert stats.norm.isf(pf) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("law", [stats.poisson(2), stats.Binomial(n=10, p=0.2)])
def test_a_cut_keeps_the_value_that_it_is_at(law):
    problem = tie(environment={"trucks": qr.Truncated(law, lower=1, upper=4)})
    values, counts = problem.sampler(4096, seed=0)([4.0])[:, 1].unique(return_counts=True)
    masses = law.pmf(np.arange(1, 5))
    assert values.tolist() == [1, 2, 3, 4]
    assert (counts / 4096).tolist() == pytest.approx(masses / masses.sum(), abs=1e-3)
