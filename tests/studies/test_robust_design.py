"""A random cost with no constraint."""

import pytest
from support import assess, solve

import botorch_qrbdo as qr

PROBLEM = qr.Problem(
    {"x": qr.DesignVariable(0, 4)}, environment={"w": qr.LogNormal(mean=1, cov=0.3)}, cost=qr.RandomCost()
)
LEAST = 1 + 4 * 0.3**2  # at x = 2


def loss(x, w):
    return 1 + (x - 2 * w) ** 2


@pytest.mark.slow
def test_the_mean_is_minimized_and_reported(tmp_path):
    result = solve(PROBLEM, loss)
    for found in (result, qr.analysis.brute_force(PROBLEM, loss, progress=False)):
        assert (found.converged, found.constraints, found.warnings) == (True, {}, ())
        assert (found.design.item(), found.cost) == pytest.approx((2, LEAST), rel=0.01)
    assert qr.analysis.deterministic_optimum(result).cost == pytest.approx(1, rel=0.01)
    assert "need a constraint" in qr.report.write_html(result, tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_inputs_that_give_no_cost_void_convergence():
    def fragile(x, w):
        if w > 1.5:
            raise qr.Collapse
        return loss(x, w)

    with pytest.warns(UserWarning, match="gives no cost at about"):
        assert solve(PROBLEM, fragile, max_calls=60).stop_reason == "failed_runs"


def test_what_needs_a_constraint_says_so():
    with pytest.raises(ValueError, match=r"nothing to simulate.*cost=RandomCost\(\)"):
        PROBLEM.replace(cost=qr.RandomCost(loss))
    with pytest.raises(ValueError, match="no reliability to assess"):
        assess(PROBLEM, loss, [2])


@pytest.mark.slow
def test_a_robust_design_of_many_inputs_is_probed_though_it_has_no_limit():
    environment = {f"z{i}": qr.Normal(mean=0, std=1) for i in range(30)}
    problem = qr.Problem({"a": qr.DesignVariable(-2, 2)}, environment=environment, cost=qr.RandomCost())
    result = qr.minimize(problem, lambda X: X[:, 0] + 0.1 * X[:, 1:].sum(-1) + 9, seed=0, progress=False)
    assert (result.converged, result.design.item(), result.warnings) == (True, -2, ())
