"""Correlation, limits, rare failures, systems, random costs, catalogues and noise, each judged on the truth."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import index_of, reserve, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo import test_problems

LOAD = {"load": qr.Normal(mean=1000, std=100)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "benchmark",
    [
        test_problems.short_column(),
        test_problems.column(1e-6),
        test_problems.two_regions(),
        test_problems.simulated_cost(0.9),
    ],
    ids=["correlated", "rare", "two regions", "simulated cost"],
)
def test_benchmarks_are_solved(benchmark):
    result = solve(benchmark.problem, benchmark.simulator)
    assert result.converged
    assert benchmark.is_good(result.design)
    assert result.cost == pytest.approx(benchmark.true_cost(result.design), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [qr.Strategy(), qr.Strategy.published(eta_q=0.01, n_iterations=30)])
def test_correlation_reaches_both_strategies(strategy):
    area = solve(tie(correlation={("load", "strength"): -0.8}), reserve, strategy=strategy).design.item()
    spread = math.sqrt(100**2 + (20 * area) ** 2 + 1.6 * 100 * 20 * area)
    assert (300 * area - 1000) / spread == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_no_call_crosses_a_cut_or_a_limit():
    problem = tie(
        environment={"load": qr.Truncated(LOAD["load"], upper=1100), "strength": qr.Normal(mean=300, std=20)},
        input_limits={"strength": (260, None)},
    )
    result = solve(problem, reserve)
    assert result.X[:, 1].max() <= 1100
    assert result.X[:, 2].min() >= 260
    assert index_of(reserve(problem.sampler(2**17, seed=1)(result.design)) < 0) == pytest.approx(2, abs=0.05)


def bars(X):
    return X[:, :1] * X[:, 2:] - X[:, 1:2]


@pytest.mark.slow
@pytest.mark.parametrize("groups", [["a", "b", "c"], [["a", "b", "c"]], [["a", "b"], "c"]])
def test_a_system_meets_its_one_target(groups):
    problem = tie(
        environment=LOAD | {f"strength {bar}": qr.Normal(mean=300, std=30) for bar in "abc"},
        constraints={bar: qr.Constraint(lower=0) for bar in "abc"},
        systems={"collapse": qr.System(groups, beta=2.5)},
    )
    result = solve(problem, bars)
    failed = bars(problem.sampler(2**17, seed=1)(result.design)) < 0
    collapse = torch.stack([failed[:, ["abc".index(bar) for bar in group]].all(1) for group in groups]).any(0)
    assert result.converged
    assert index_of(collapse) == pytest.approx(2.5, abs=0.06)
    assert result.constraints["a"].verdict == "in system"
    assert result.constraints["a"].beta == pytest.approx(index_of(failed[:, 0]), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [None, 0.9])
def test_a_cheap_cost_of_random_inputs_is_minimized(quantile):
    cost = qr.RandomCost(lambda X: X[..., 0] + 0.04 * X[..., 1] / X[..., 0], quantile=quantile)
    result = solve(tie(cost=cost), reserve)
    load = 1000 + 100 * stats.norm.ppf(quantile or 0.5)
    assert (result.design.item(), result.cost) == pytest.approx((0.2 * load**0.5, 0.4 * load**0.5), rel=0.005)


@pytest.mark.slow
def test_the_column_on_a_grid_gives_the_optimum_of_enumeration():
    benchmark, sizes = test_problems.column(), np.arange(150, 351, 12.5).tolist()
    problem = benchmark.problem.replace(design={name: qr.DesignVariable(values=sizes) for name in "bh"})
    allowed = [(b, h) for b, h in itertools.product(sizes, sizes) if h <= b and b * h**3 >= 238.4525**4]
    result = solve(problem, benchmark.simulator)
    assert result.converged
    assert tuple(result.design.tolist()) == min(allowed, key=math.prod)
    assert set(result.X[:, :2].flatten().tolist()) <= set(sizes)


@pytest.mark.slow
def test_a_price_list_mixes_with_a_continuous_variable_a_correlation_and_a_rare_target():
    prices = {1.0: 1.0, 1.5: 1.3, 2.5: 2.9}
    problem = tie(
        design={"width": qr.DesignVariable(1, 8), "gauge": qr.DesignVariable(values=list(prices))},
        cost=lambda d: [width * prices[gauge] for width, gauge in d.tolist()],
        constraints={"reserve": qr.Constraint(lower=0, pf=1e-5)},
        correlation={("load", "strength"): 0.3},
    )
    result = solve(problem, lambda X: X[:, 0] * X[:, 1] * X[:, 3] - X[:, 2])
    area = optimize.brentq(lambda a: (300 * a - 1000) / math.sqrt(1e4 + 400 * a**2 - 1200 * a) - 4.265, 2, 10)
    assert result.design.tolist() == pytest.approx([area / 1.5, 1.5], rel=0.005)


def noisy_reserve(size):
    rng = np.random.default_rng(0)
    return lambda X: reserve(X) + size * torch.from_numpy(rng.standard_normal(len(X)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With noisy=True")
def test_noise_is_filtered_and_not_counted_as_scatter():
    # Counted as scatter, this noise would raise the index by 0.2.
    result = solve(tie(), noisy_reserve(60), strategy=qr.Strategy(noisy=True, tolerance=0.1), batch_size=10)
    assert result.converged
    assert tie_index(result.design) == pytest.approx(2, abs=0.12)
    (warning,) = result.warnings
    assert "the noise was filtered out" in warning and result.noise["reserve"] == pytest.approx(60, rel=0.3)


@pytest.mark.slow
def test_a_noise_free_study_that_meets_noise_says_so_and_does_not_converge():
    with pytest.warns(UserWarning, match=r"'reserve' looks noisy.*noisy=True"):
        result = solve(tie(), noisy_reserve(30), batch_size=8)
    assert result.stop_reason in ("stalled", "unverified")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Output .* looks noisy")
def test_a_kinked_output_of_many_inputs_is_not_called_converged_early():
    benchmark = test_problems.corroded_beam()
    result = solve(benchmark.problem, benchmark.simulator, batch_size=8, max_calls=100)
    lower, upper = result.constraints["moment_reserve"].beta_bounds
    assert result.stop_reason == "budget"
    assert lower < benchmark.true_indices(result.design)["moment_reserve"] < upper
