"""Laws that depend on other inputs, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from support import Counted, assess, double, random, solve, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.laws.inputs import BaseSample
from botorch_qrbdo._problem.problem import spec_of

LOAD = qr.Normal(mean=1000, std=100)


def with_strength(function, **changes):
    return tie(**{"environment": {"load": LOAD, "strength": qr.Conditional(function)}} | changes)


def thinner_scatters_more(area):
    return stats.norm(300, 40 / np.sqrt(area))


@pytest.mark.parametrize(
    "function",
    [
        lambda area, load: stats.norm(load / 3, scale=40 / area),
        lambda load: stats.lognorm(0.1, 5, load / 3),
        lambda area: stats.gamma(a=10 * area, scale=3),
        lambda load, area: stats.truncnorm(-area, 2, load, 7),
        lambda area, /, factor=2: stats.poisson(factor * area),
    ],
)
def test_values_are_scipys_quantiles_also_far_in_the_tails(function):
    scores = 14 * random(50, 2) - 7
    X = BaseSample(spec_of(with_strength(function)).law, scores).at(double([[3.0], [8.0]])).numpy()
    names = function.__code__.co_varnames
    law = function(*(X[..., ("area", "load").index(name)] for name in names if name != "factor"))
    z = scores[:, 1].numpy()
    np.testing.assert_allclose(X[..., 2], np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z))), 1e-9)


def test_scipys_newer_laws_and_all_inputs_at_once_serve_too():
    newer = with_strength(lambda **inputs: stats.Normal(mu=300, sigma=40 / np.sqrt(inputs["area"])))
    samples = (p.sampler(64, seed=0)(double([4.0])) for p in (newer, with_strength(thinner_scatters_more)))
    torch.testing.assert_close(*samples)


def chain():
    """Declared against their order, and valid only where they occur: 0 < low < middle < load."""
    return tie(
        design={"area": qr.DesignVariable(2, 10, scatter=qr.Normal(cov=0.02))},
        environment={
            "middle": qr.Conditional(lambda low, load: stats.uniform(low, load - low)),
            "low": qr.Conditional(lambda load, area: stats.uniform(0, load / area)),
            "load": qr.LogNormal(mean=1000, cov=0.8),
        },
    )


def test_space_filling_and_moved_points_can_occur():
    problem = chain()
    anywhere = torch.lerp(*problem.augmented_space.bounds, random(100, 4))
    samples = problem.sampler(100, seed=0)(double([4.0]))
    for X in (problem.initial_design(40, seed=0), problem.runnable(anywhere), samples):
        area, middle, low, load = X.T
        assert ((low > 0) & (low < load / area) & (low < middle) & (middle < load)).all()
    assert (problem.runnable(samples) == samples).all(-1).sum() > 95


def test_gradients_flow_through_a_chain_of_laws():
    sampler = chain().sampler(8, seed=0)
    assert torch.autograd.gradcheck(sampler, double([[3.0], [7.0]]).requires_grad_())


def test_a_law_that_is_invalid_only_beyond_the_box_is_that_at_its_edge():
    problem = with_strength(lambda load: stats.norm(300, load - 600))
    X = BaseSample(spec_of(problem).law, double([[-5.0, 1.0], [-3.5, 1.0]])).at(double([4.0]))
    assert X[:, 2].tolist() == pytest.approx([400, 350])
    with pytest.raises(ValueError, match="'strength' has invalid parameters at load=350"):
        assess(problem, pytest.fail, {"area": 4})


def test_a_conditional_count_is_whole_and_possible():
    problem = with_strength(lambda area: stats.binom(np.ceil(area), 0.5))
    X = torch.cat([problem.initial_design(20, seed=0), problem.runnable([[2.5, 1000, 8.3], [9, 1000, 4.4]])])
    assert torch.equal(X[:, 2], X[:, 2].round()) and (X[:, 2] <= X[:, 0].ceil()).all()
    assert spec_of(problem).law.whole_numbers == ("strength",)


def test_conditional_laws_may_be_correlated_with_each_other():
    law = qr.Conditional(thinner_scatters_more)
    problem = tie(environment={"a": law, "b": law}, correlation={("a", "b"): 0.7})
    X = problem.sampler(2**12, seed=0)(double([4.0]))
    np.testing.assert_allclose(np.cov(X[:, 1:].T), [[400, 280], [280, 400]], rtol=0.01)


@pytest.mark.slow
def test_a_design_its_importance_and_its_design_point_match_the_closed_form():
    problem = with_strength(lambda area, load: stats.norm(300 - 0.05 * (load - 1000), 40 / np.sqrt(area)))
    result = solve(problem, simulator := Counted())
    area = float(result.design)
    by_load, own = 100 * (1 + 0.05 * area), 40 * math.sqrt(area)
    assert result.converged and (300 * area - 1000) / math.hypot(by_load, own) == pytest.approx(2, abs=0.1)
    share = by_load**2 / (by_load**2 + own**2)
    assert qr.analysis.input_importance(result)["reserve"]["load"] == pytest.approx(share, abs=0.02)
    point = qr.analysis.design_points(result)["reserve"][0]
    assert point.inputs["load"] == pytest.approx(1000 + 100 * point.index * share**0.5, abs=5)
    area, load, strength = double(simulator.rows).T
    assert ((strength - 300 + 0.05 * (load - 1000)).abs() * area.sqrt() / 40).max() < 3 + 1e-9
    assert "conditional on ['area', 'load']" in repr(problem)


def test_the_index_under_a_published_law_of_waves_matches_quadrature():
    height = stats.weibull_min(1.471, 0.8888, 2.776)

    def period(hs):
        return stats.lognorm(0.04 + 0.1748 * np.exp(-0.2243 * hs), scale=np.exp(0.1 + 1.489 * hs**0.1901))

    problem = qr.Problem(
        environment={"hs": height, "tz": qr.Conditional(period)}, constraints={"load": qr.Constraint(upper=1.2)}
    )
    pf = integrate.quad(lambda hs: height.pdf(hs) * period(hs).cdf(hs / 1.2), 0.8888, 30)[0]
    result = assess(problem, lambda hs, tz: hs / tz)
    assert result.converged and result.constraints["load"].beta == pytest.approx(stats.norm.isf(pf), abs=0.02)


@pytest.mark.slow
def test_brute_force_and_the_published_method_take_a_conditional_law():
    problem = with_strength(thinner_scatters_more)
    best = optimize.brentq(lambda area: 300 * area - 1000 - 2 * math.hypot(100, 40 * area**0.5), 2, 10)
    assert qr.analysis.brute_force(problem, Counted()).cost == pytest.approx(best, rel=2e-3)
    strategy = qr.Strategy.published(n_iterations=30, n_samples=1024)
    assert solve(problem.replace(), Counted(), strategy=strategy, max_calls=20).cost == pytest.approx(best, rel=0.02)


@pytest.mark.slow
def test_a_resumed_study_goes_on_as_it_would_have_and_notices_another_law(tmp_path):
    problem, path = with_strength(thinner_scatters_more), tmp_path / "study.jsonl"
    solve(problem, Counted(), path=path, max_calls=7)
    assert torch.equal(solve(problem, Counted(), path=path).X, solve(problem, Counted()).X)
    with pytest.raises(ValueError, match="input 'strength' 'quantiles' was"):
        qr.Study(with_strength(lambda area: stats.norm(300, 40 / area**0.51)), path=path)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda strength: stats.norm(strength), "circle: 'strength' depends on 'strength'"),
        (lambda wind: stats.norm(wind), r"'strength'.*takes \['wind'\], which are not among the inputs"),
        (lambda: stats.norm(), "takes no input"),
        (stats.norm(300, 20), "takes a function that returns a law"),
        (lambda area: stats.norm(300, 9.9 - area), "'strength' has invalid parameters at area="),
        (lambda area: stats.gamma(np.abs(area - 6) - 0.1), "'strength' has invalid parameters at area=[56]"),
        (lambda area: stats.norm(300, 1 / math.sqrt(area)), "gets NumPy arrays"),
        (lambda area: qr.Normal(mean=300, std=area), "must return a frozen SciPy law"),
        (lambda area: stats.norm, "must return a frozen SciPy law"),
        (lambda area: stats.norm([1, 2, 3]), "arrays as long as its arguments"),
        (lambda area: stats.bernoulli(1e-6 * area), "no run would vary it"),
        (lambda area: stats.poisson(3, loc=area), "must give whole numbers"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_strength(function)


BY_LOAD = qr.Conditional(lambda load: stats.norm(load))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"environment": {"load": qr.Conditional(lambda b: stats.norm(b)), "b": BY_LOAD}}, "form a circle"),
        ({"environment": {"load": LOAD, "b": qr.Truncated(BY_LOAD, lower=0)}}, "return a truncated law"),
        ({"design": {"area": qr.DesignVariable(2, 10, scatter=BY_LOAD)}}, "'area'.*is no scatter"),
        ({"environment": {"load": LOAD, "b": BY_LOAD}, "correlation": {("b", "load"): 0.5}}, "already says how"),
    ],
)
def test_a_conditional_law_in_the_wrong_place_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tie(**changes)
