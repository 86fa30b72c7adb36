"""Statements that more often mean something else, and results that must not contradict themselves."""

import dataclasses

import pytest
import scipy.stats
from support import Counted, double, reserve, solve, tie

import botorch_qrbdo as qr
from botorch_qrbdo._strategy.checks.check import Doubt, stop_despite


def with_load(law):
    return {"environment": dict(tie().environment) | {"load": law}}


def with_events(n):
    return {"environment": dict(tie().environment) | {f"event {i}": scipy.stats.bernoulli(0.001) for i in range(n)}}


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"soft_constraints": [lambda d: d[..., 0] >= 9]}, "True counts as violated.*h - b"),
        ({"soft_constraints": [lambda d: d.numpy()[..., 0] >= 9]}, "True counts as violated"),
        ({"soft_constraints": [lambda d: d[..., 0] - 5, lambda d: 10 - 2 * d[..., 0]]}, "state an equality"),
        ({"constraints": {"reserve": qr.Constraint(lower=0, pf=0.95)}}, "write pf=0.05"),
        ({"systems": {"all": qr.System(["reserve"], beta=-2)}}, "beta=2"),
        (with_load(qr.LogNormal(mean=1000, cov=2)), "write cov=0.02"),
        (with_load(qr.Truncated(qr.Normal(mean=1000, cov=10), lower=0)), "write cov=0.1"),
        (with_load(scipy.stats.norm), r"scipy.stats.norm\(loc="),
        (with_load(qr.Truncated(scipy.stats.norm, lower=0)), r"scipy.stats.norm\(loc="),
        (with_events(8), r"Each of \['event 0'.*could add 0.008 to the pf of 'reserve'"),
        (with_load(qr.Normal(mean=1000, cov=0.4)), "'load' is positive.*-200.*LogNormal"),
        ({"design": {"area": qr.DesignVariable(2, 10, scatter=qr.Normal(std=1))}}, "'area' is positive.*input_limits"),
    ],
)
def test_a_doubtful_statement_warns_at_once_and_in_the_result(changes, advice):
    with pytest.warns(UserWarning, match=advice) as caught:
        problem = tie(**changes)
    assert [str(warning.message) for warning in caught] == [qr.Study(problem).result().warnings[0]]


@pytest.mark.filterwarnings("error")
def test_sound_statements_do_not_warn():
    for name in qr.test_problems.__all__[1:]:
        assert getattr(qr.test_problems, name)().problem
    assert tie(**with_events(1))
    assert tie(**with_load(qr.Truncated(scipy.stats.poisson(2), lower=0.5, upper=4)))
    assert tie(**with_load(scipy.stats.rv_histogram(([1, 2], [900, 1000, 1100]))))
    assert tie(**with_load(qr.Normal(mean=1000, cov=0.4)), input_limits={"load": (None, None)})


@pytest.mark.slow
def test_a_reversed_limit_is_pointed_out():
    with pytest.warns(UserWarning, match="No constraint is active.*'area'.*reversed"):
        result = solve(tie(constraints={"reserve": qr.Constraint(upper=0, beta=2)}), reserve)
    assert result.on_bounds == {"area": "lower"}
    assert "reversed" in result.warnings[0]
    assert "2 (on its lower bound)" in repr(result)


def test_a_design_just_off_its_bound_is_not_printed_as_on_it():
    result = qr.Study(tie()).result()
    result = dataclasses.replace(result, design=double([2.0003]), on_bounds={"area": "lower"})
    assert "2.0003 (near its lower bound, 2)" in repr(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_cost_of_an_output_that_only_passes_or_fails_has_its_widened_bounds():
    study = qr.Study(tie(constraints={"reserve": qr.Constraint(lower=0, failure_cost=100)}), design=[4], seed=0)
    X = tie().initial_design(30, seed=0)
    study.tell(X, (reserve(X) >= 0).double() - 0.5)
    result = study.result()
    assert result.cost_bounds == pytest.approx([4 + 100 * pf for pf in result.constraints["reserve"].pf_bounds])


@pytest.mark.parametrize(
    ("reason", "doubts", "expected"),
    [
        ("converged", [Doubt("")], "converged"),
        ("converged", [Doubt("", True)], "unverified"),
        ("converged", [Doubt("", True), Doubt("", True, "infeasible")], "infeasible"),
        ("converged", [Doubt("", True, "infeasible"), Doubt("", True, "failed_runs")], "failed_runs"),
        ("stalled", [Doubt("", True)], "stalled"),
        ("stalled", [Doubt("", True, explains=("stalled",))], "unverified"),
        ("budget", [Doubt("", True, "failed_runs", ("stalled", "infeasible"))], "budget"),
    ],
)
def test_the_gravest_doubt_names_the_stop(reason, doubts, expected):
    assert stop_despite(reason, doubts) == expected


def too_wide(d):
    return 11 - d[..., 0]


@pytest.mark.parametrize("run", [solve, qr.analysis.brute_force])
def test_an_impossible_soft_constraint_is_named_and_costs_no_call(run):
    simulator = Counted()
    result = run(tie(soft_constraints=[lambda area: -area, too_wide]), simulator)
    assert (result.stop_reason, result.n_calls, simulator.rows) == ("infeasible", 0, [])
    assert "soft_constraints[1] (too_wide)" in result.message
    assert [(c.verdict, c.value) for c in result.soft_constraints.values()] == [("met", -10), ("violated", 1)]
    assert result.constraints["reserve"].verdict == "uncertain"


@pytest.mark.slow
def test_soft_constraints_that_leave_only_a_sliver_are_not_impossible():
    result = solve(tie(soft_constraints=[lambda area: 6 - area, lambda area: area - 6.00001]), reserve)
    assert result.converged
    assert result.design_by_name["area"] == pytest.approx(6)
    assert result.to_dict()["soft_constraints"]["soft_constraints[0]"]["active"]
    assert "soft_constraints[0]" in repr(result)


@pytest.mark.filterwarnings("ignore:The index of")
def test_the_published_method_converges_only_if_every_verdict_is_met():
    column = qr.test_problems.column()
    result = solve(column.problem, column.simulator, strategy=qr.Strategy.published(eta_q=1, n_iterations=20))
    assert (result.stop_reason, result.constraints["capacity"].verdict) == ("unverified", "uncertain")
    assert "paper's spread criterion is met" in result.message
