import pytest
from support import reserve, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo import test_problems

pytestmark = pytest.mark.filterwarnings("ignore:The index of")


@pytest.fixture(scope="module")
def column():
    benchmark = test_problems.column()
    return benchmark, solve(
        benchmark.problem, benchmark.simulator, strategy=qr.Strategy.published(n_initial=10, eta=0.15)
    )


def test_it_solves_the_column(column):
    benchmark, result = column
    assert result.message.startswith("The paper's spread criterion is met")
    assert result.converged == (result.constraints["capacity"].verdict == "met")
    assert result.cost == pytest.approx(benchmark.best_cost, rel=0.015)
    assert result.n_calls <= 30


def test_runs_are_added_only_where_the_spread_is_too_large(column):
    steps = [step for step in column[1].history if step.stage != "initial"]
    assert all(step.spread > step.threshold for step in steps if step.n_added)
    assert all(step.spread <= step.threshold for step in steps if not step.n_added)
    assert list(dict.fromkeys(step.threshold for step in steps)) == [0.15, 1, 0.5, 0.1]
    assert list(dict.fromkeys(step.stage for step in steps)) == ["global", "search", "refine"]


def test_the_same_design_is_checked_again_after_enrichment(column):
    steps = [step for step in column[1].history if step.stage == "search"]
    repeats = [steps[i + 1].design == step.design for i, step in enumerate(steps) if step.n_added]
    assert repeats
    assert all(repeats)


@pytest.mark.slow
def test_batch_sizes_an_infeasible_start_and_improving_designs_only():
    benchmark = test_problems.choi()
    strategy = qr.Strategy.published(n_initial=6, eta=0.05, eta_q=0.01, global_batch_size=4, improving_only=True)
    result = solve(benchmark.problem, benchmark.simulator, strategy=strategy, batch_size=2, start=[0.5, 0.5])
    added = {(step.stage, step.n_added) for step in result.history if step.n_added}
    assert added - {("refine", 2)} == {("initial", 6), ("global", 4), ("search", 2)}
    assert all(step.feasible for step in result.history if step.stage == "search" and step.n_added)
    assert benchmark.is_good(result.design)


@pytest.mark.slow
def test_without_refinement_the_design_is_the_searchs_best():
    result = solve(tie(), reserve, strategy=qr.Strategy.published(refine=False, eta_q=0.01))
    best = [step for step in result.history if step.best and step.stage == "search"][-1]
    assert result.design.tolist() == list(best.design)
    assert tie_index(result.design) == pytest.approx(2, abs=0.06)


def test_a_loose_threshold_does_not_pass_for_convergence():
    benchmark = test_problems.bracket()
    strategy = qr.Strategy.published(n_initial=40, eta=1, eta_q=100, n_iterations=20, n_candidates=4, n_samples=1000)
    result = solve(benchmark.problem, benchmark.simulator, strategy=strategy)
    assert result.stop_reason == "unverified"
    assert "short of its target" in str(result)


def test_it_finds_no_feasible_design_where_there_is_none():
    problem = tie(design={"area": qr.DesignVariable(2, 3.8)})
    assert solve(problem, reserve, strategy=qr.Strategy.published(n_iterations=30)).stop_reason == "infeasible"


def test_it_refuses_a_system():
    with pytest.raises(ValueError, match="no systems"):
        qr.Study(test_problems.six_bar().problem, strategy=qr.Strategy.published())
