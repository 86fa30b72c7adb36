import numpy as np
import pytest
import torch
from scipy import stats
from support import double, tie

import botorch_qrbdo as qr

STRENGTH = {"strength": qr.Normal(mean=300, std=20)}


def area(*bounds, **options):
    return {"design": {"area": qr.DesignVariable(*bounds, **options)}}


def load(law):
    return {"environment": {"load": law} | STRENGTH}


def limit(**options):
    return {"constraints": {"reserve": qr.Constraint(**options)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (area(10, 2), "'area'.*lower bound 10.0 must be below"),
        (area(2, float("inf")), "'area'.*finite"),
        (area(), "'area'.*must be a number"),
        (area(values=[]), "'area'.*at least one size"),
        (area(2, 10, values=[3, 4]), "'area'.*either"),
        (area(2, 10, scatter=qr.Normal(std=-1)), "'area'.*std must be positive"),
        (area(2, 10, scatter=qr.Normal(mean=3, std=1)), "'area'.*leave mean= out"),
        (area(0, 10, scatter=qr.LogNormal(cov=0.1)), "'area'.*positive mean"),
        (area(2, 10, scatter=stats.norm()), "'area'.*scatter must be"),
        (area(2, 10, scatter=qr.Truncated(qr.Normal(std=1), lower=3)), "'area'.*outside the cuts"),
        (load(qr.Normal(mean=1, std=-1)), "'load'.*std must be positive"),
        (load(qr.Normal(mean=1, std=1, cov=1)), "'load'.*exactly one"),
        (load(qr.Normal(mean=0, cov=0.1)), "'load'.*mean of zero"),
        (load(qr.LogNormal(mean=-1, cov=0.1)), "'load'.*positive mean"),
        (load(qr.LogNormal(cov=0.1)), "'load'.*positive mean"),
        (load(qr.Uniform(lower=2, upper=1)), "'load'.*must be below"),
        (load(qr.Truncated(qr.Normal(mean=0, std=1), lower=40)), "'load'.*keeps none"),
        (load(stats.norm(0, -1)), "'load'.*positive std"),
        (load([1.0, 2.0]), "'load'.*at least 8 finite measured"),
        (load(stats.gamma), "'load'.*frozen"),
        (load(torch.distributions.Gamma(1.0, 1.0)), "'load'.*SciPy"),
        (load("5"), "'load'.*expected a law"),
        (limit(lower=0, pf=0), r"'reserve'.*\(0, 1\)"),
        (limit(lower=0, pf=1.5), r"'reserve'.*\(0, 1\)"),
        (limit(lower=0, pf=1e-15), "'reserve'.*must lie between"),
        (limit(lower=0, pf=0.1, beta=2), "'reserve'.*not both"),
        (limit(lower=0), "'reserve'.*give pf="),
        (limit(lower=1, upper=0, pf=0.1), "'reserve'.*must be below"),
        (limit(pf=0.1), "'reserve'.*give upper="),
        (limit(lower=0, failure_cost=-1), "'reserve'.*failure_cost must be positive"),
        ({"environment": {"area": qr.Normal(mean=1, std=1)}}, "duplicate name 'area'"),
        ({"environment": {}}, "no random input"),
        ({"constraints": {}}, "one constraint"),
        ({"cost": lambda d: d}, r"cost must return one value for each row.*\(\d+, 1\)"),
        ({"cost": lambda d: d.sum()}, "cost must return one value"),
        ({"cost": lambda d: (d[..., 0] - 5).sqrt()}, "cost is NaN"),
        ({"cost": qr.RandomCost(quantile=90)}, "cost.*quantile"),
        ({"soft_constraints": [lambda d: d[0]]}, r"soft_constraints\[0\]"),
        ({"systems": {"all": qr.System(["other"], pf=0.1)}}, "'all'.*'other'"),
        ({"systems": {"all": qr.System(["reserve"])}}, "'all'.*give pf="),
        ({"correlation": {("load", "area"): 0.5}}, "'area' is not one of the random inputs"),
        ({"correlation": {("load", "strength"): 1.0}}, r"'load'.*\(-1, 1\)"),
        ({"correlation": {("load", "strength"): 0.1, ("strength", "load"): 0.2}}, "twice"),
        ({"input_limits": {"lode": (0, None)}}, "'lode'"),
        ({"input_limits": {"area": (3, None)}}, "'area'.*design range"),
        ({"input_limits": {"load": (5000, None)}}, "'load'.*leaves nothing"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tie(**changes)


def test_a_correlation_matrix_that_no_variables_can_have_is_refused():
    laws = {name: qr.Normal(mean=0, std=1) for name in "abc"}
    with pytest.raises(ValueError, match="not positive definite"):
        tie(environment=laws, correlation={("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9})


def test_the_correlation_is_that_of_the_normal_scores():
    problem = tie(
        design={"area": qr.DesignVariable(2, 10, scatter=qr.LogNormal(cov=0.8))},
        environment={"load": qr.LogNormal(mean=5, cov=1.0)} | STRENGTH,
        correlation={("load", "area"): -0.6},
    )
    X = problem.sampler(2**14, seed=0)([4.0])
    expected = [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(torch.cat([X[:, :2].log(), X[:, 2:]], 1).T.corrcoef(), expected, atol=3e-3)


def test_the_augmented_space_follows_the_target_and_can_be_narrowed():
    scattered = area(2, 10, scatter=qr.Normal(cov=0.05))
    np.testing.assert_allclose(tie(**scattered).augmented_space.bounds, [[1.7, 700, 240], [11.5, 1300, 360]])
    narrowed = tie(**limit(lower=0, beta=5), input_limits={"load": (800, None)})
    np.testing.assert_allclose(narrowed.augmented_space.bounds, [[2, 800, 180], [10, 1600, 420]])
    assert "load      800    1600" in str(narrowed.augmented_space)


def test_the_initial_design_is_a_latin_hypercube_of_low_discrepancy():
    lower, upper = tie().augmented_space.bounds
    unit = (tie().initial_design(20, seed=1) - lower) / (upper - lower)
    assert ((20 * unit).floor().sort(0).values == torch.arange(20)[:, None]).all()
    plain = [stats.qmc.discrepancy(stats.qmc.LatinHypercube(3, rng=seed).random(20)) for seed in range(30)]
    assert stats.qmc.discrepancy(unit.numpy()) < min(plain)


def test_margins_fail_above_zero_in_either_direction():
    problem = tie(constraints={"a": qr.Constraint(lower=2, pf=0.1), "b": qr.Constraint(upper=2, pf=0.1)})
    assert problem.margins(double([[5.0, 5.0]])).tolist() == [[-3, 3]]


def test_a_problem_displays_with_its_names_escaped():
    problem = tie(design={"<b>&": qr.DesignVariable(2, 10)})
    assert "<b>&" in str(problem)
    assert "&lt;b&gt;&amp;" in problem._repr_html_()
    assert "<b>" not in problem._repr_html_()


def test_every_unit_that_is_accepted_is_shown():
    problem = tie(
        **area(2, 10, scatter=qr.Truncated(qr.Normal(std=0.1, unit="mm²"), lower=1)),
        **load(stats.norm(1000, 100)),
        systems={"all": qr.System(["reserve"], beta=2)},
        units={"load": "N", "all": "kN"},
    )
    assert all(label in str(problem) for label in ("area [mm²]", "load [N]", "all [kN]"))


def test_the_augmented_space_prints_its_units():
    assert "fy [MPa]" in str(qr.test_problems.bracket().problem.augmented_space)


@pytest.mark.parametrize(("n", "law", "limit"), [(2500, qr.Normal(mean=0, std=1), "2,000"), (30_000, 1.0, "10,000")])
def test_too_many_inputs_are_refused(n, law, limit):
    with pytest.raises(ValueError, match=f"over the limit of {limit}"):
        tie(environment={f"x{i}": law for i in range(n)})


def test_a_thousand_inputs_get_a_latin_hypercube():
    problem = tie(environment={f"x{i}": qr.Uniform(lower=0, upper=1) for i in range(1000)})
    lower, upper = problem.augmented_space.bounds
    cells = (1004 * (problem.initial_design(1004, seed=0) - lower) / (upper - lower)).long()
    assert (torch.arange(1004) == cells.sort(0).values.T).all()
