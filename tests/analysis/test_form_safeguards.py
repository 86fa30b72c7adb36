"""FORM on wrong gradients, saddles, measured data and a sharp ridge, and on problems that are only restated."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import tie, tie_index

import botorch_qrbdo as qr

LOOPS = [pytest.param({"method": method}, marks=pytest.mark.slow) for method in ("ria", "pma", "sora", "single_loop")]
UNIT = qr.Normal(mean=0, std=1)
BEST_AREA = optimize.brentq(lambda area: tie_index([area]) - 2, 2, 10)


def form(problem, simulator, **options):
    return qr.analysis.form(problem, simulator, progress=False, **options)


def with_slopes(factors, digits=17):
    """The tie's simulator, with its slopes times the `factors` of their inputs, and its value rounded to `digits`."""

    def simulator(area, load, strength):
        slopes = {"area": strength, "load": -1.0, "strength": area}
        given = {name: slope * factors.get(name, 1) for name, slope in slopes.items()}
        return {"reserve": round(area * strength - load, digits)}, {"reserve": given}

    return simulator


@pytest.mark.parametrize(
    ("name", "factor"), [("load", -1), ("load", 0), ("load", 1000), ("area", -1), ("area", 0), ("area", 0.001)]
)
@pytest.mark.parametrize("options", LOOPS)
def test_a_wrong_slope_is_named_and_replaced(options, name, factor):
    with pytest.warns(UserWarning, match=rf"gradient of 'reserve' .* against \['{name}'\]"):
        result = form(tie(), with_slopes({name: factor}), gradients=True, **options)
    assert result.stop_reason == "unverified" and float(result.design) == pytest.approx(BEST_AREA, rel=1e-3)


@pytest.mark.parametrize("factor", [-1, 0, 1000])
@pytest.mark.parametrize("names", [["strength"], ["load", "strength"]])
def test_wrong_slopes_at_one_design(names, factor):
    with pytest.warns(UserWarning, match="contradicts its values") as warned:
        result = form(tie(), with_slopes(dict.fromkeys(names, factor)), gradients=True, design=[5])
    assert str(names) in str(warned[0].message)
    assert result.constraints["reserve"].beta == pytest.approx(tie_index([5]), abs=1e-3)


def test_a_wrong_unit_does_not_make_a_constraint_look_slack():
    def simulator(area, load, strength):
        slopes = [[strength, -1, area], [-1e-3 * load / area**2, 1e-3 / area, 0]]
        return [area * strength - load, load / area], slopes

    problem = tie(constraints={**tie().constraints, "stress": qr.Constraint(upper=250, beta=3)})
    with pytest.warns(UserWarning, match="gradient of 'stress'"):
        result = form(problem, simulator, gradients=True)
    assert float(result.design) == pytest.approx(1300 / 250, rel=1e-3)


@pytest.mark.slow
def test_sora_does_not_spend_its_budget_on_a_wrong_slope():
    cantilever = qr.test_problems.cantilever()

    def simulator(X):
        with torch.enable_grad():
            slopes = torch.autograd.functional.jacobian(cantilever.simulator, X)[:, :, 0].clone()
        slopes[:, 0, 1] *= 1000
        return cantilever.simulator(X), slopes

    with pytest.warns(UserWarning, match=r"against \['t'\]"):
        result = form(cantilever.problem, simulator, gradients=True, method="sora", max_calls=400)
    assert result.stop_reason == "unverified" and result.cost == pytest.approx(cantilever.best_cost, rel=1e-3)


def test_a_wrong_slope_beyond_input_limits_is_found():
    with pytest.warns(UserWarning) as warned:
        result = form(tie(input_limits={"load": (None, 1100)}), with_slopes({"load": 3}), gradients=True)
    assert any("against ['load']" in str(warning.message) for warning in warned)
    assert float(result.design) == pytest.approx(BEST_AREA, rel=1e-3)


@pytest.mark.parametrize("digits", [17, 0])
def test_right_slopes_are_kept_even_if_the_values_are_rounded(digits):
    result = form(tie(), with_slopes({}, digits), gradients=True, design=[5])
    assert not result.warnings and result.constraints["reserve"].beta == pytest.approx(tie_index([5]), abs=0.01)
    assert digits == 0 or result.n_calls == 3


def test_a_resumed_search_finds_the_wrong_slope_again_with_no_run(tmp_path):
    options = {"gradients": True, "path": tmp_path / "form.jsonl"}
    with pytest.warns(UserWarning, match="contradicts"):
        first = form(tie(), with_slopes({"load": -1}), **options)
    with pytest.warns(UserWarning, match="contradicts"):
        again = form(tie(), with_slopes({"load": -1}), **options)
    assert again.X.equal(first.X) and again.design.equal(first.design)


# Each is b + t^2 / 2 at best, for a standard normal t. That is 5 at a distance of 3, and only 3 on the axis of b.
SADDLES = {
    "even": lambda a, b, c: b + a * a / 2,
    "product": lambda a, b, c: b + a * c,
    "twins": lambda a, b, c: (a + c) / 2**0.5 + (a - c) ** 2 / 4,
}


def saddle_problem():
    constraints = {"g": qr.Constraint(lower=0, beta=3)}
    environment = dict.fromkeys("abc", UNIT)
    return qr.Problem(
        {"d": qr.DesignVariable(0, 10)}, environment=environment, cost=lambda d: d, constraints=constraints
    )


@pytest.mark.parametrize("gradients", [False, "autograd"])
@pytest.mark.parametrize("shape", SADDLES)
@pytest.mark.parametrize("options", [*LOOPS, {"design": [5]}])
def test_it_leaves_a_saddle(options, shape, gradients):
    result = form(saddle_problem(), lambda d, a, b, c: d - SADDLES[shape](a, b, c), gradients=gradients, **options)
    assert result.stop_reason == "unverified"
    assert (float(result.design), result.constraints["g"].beta) == pytest.approx((5, 3), abs=0.02)


def test_it_leaves_a_saddle_where_the_medians_fail():
    result = form(saddle_problem(), lambda d, a, b, c: SADDLES["twins"](a, b, c) - d, design=[5])
    assert result.constraints["g"].beta == pytest.approx(-3, abs=0.01)


def test_a_saddle_does_not_make_a_constraint_look_slack():
    problem = saddle_problem()
    problem = problem.replace(constraints={**problem.constraints, "h": qr.Constraint(lower=0, beta=3)})
    result = form(problem, lambda d, a, b, c: [d - c, d + 3 - b - a * a])
    assert float(result.design) == pytest.approx(9.25 - 3, abs=0.02)


def test_it_leaves_medians_at_which_the_gradient_is_zero():
    result = form(saddle_problem(), lambda d, a, b, c: d - a * a, design=[9], gradients="autograd")
    assert result.constraints["g"].beta == pytest.approx(3, abs=0.01)


def test_it_says_if_no_run_beside_a_point_gives_values():
    calls = []

    def simulator(area, load, strength):
        calls.append(area)
        return area * strength - load if len(calls) <= 6 else math.nan

    with pytest.warns(UserWarning) as warned:
        form(tie(), simulator, design=[5])
    assert "could not rule out a saddle" in str(warned[0].message)


@pytest.mark.parametrize(("seed", "size"), [(0, 600), (1, 600), (2, 200), (3, 5000)])
@pytest.mark.parametrize("options", [*LOOPS, {"design": [1]}, {"design": [1], "gradients": "autograd"}])
def test_it_settles_on_measured_data(options, seed, size):
    data = np.random.default_rng(seed).normal(300, 20, size)
    problem = tie(
        design={"area": qr.DesignVariable(0.5, 2)}, environment={"load": qr.Normal(mean=260, std=15), "strength": data}
    )
    result = form(problem, lambda area, load, strength: area * strength - load, **options)
    # Each measured value is as likely as any other. The law is bumpy, which a first-order index cannot follow.
    index = stats.norm.isf(stats.norm.sf((float(result.design) * data - 260) / 15).mean())
    assert result.stop_reason == "unverified"
    assert result.constraints["reserve"].beta == pytest.approx(index, abs=0.15)
    assert "design" in options or index == pytest.approx(2, abs=0.15)


OSCILLATOR = {
    "mp": (1.5, 0.1),
    "ms": (0.01, 0.1),
    "kp": (1, 0.2),
    "ks": (0.01, 0.2),
    "zp": (0.05, 0.4),
    "zs": (0.02, 0.5),
    "capacity": (27.5, 0.1),
    "noise": (100, 0.1),
}


def spring_reserve(size, mp, ms, kp, ks, zp, zs, capacity, noise):
    """The secondary spring of a two-mass oscillator under white noise. Tuning the masses makes a sharp ridge."""
    primary, secondary = (kp / mp) ** 0.5, (ks / ms) ** 0.5
    frequency, damping = (primary + secondary) / 2, (zp + zs) / 2
    coupling = zp * zs * (4 * damping**2 + ((primary - secondary) / frequency) ** 2) + ms / mp * damping**2
    power = math.pi * noise * primary * (zp * primary**3 + zs * secondary**3)
    return size * capacity - 3 * ks * (power / (16 * secondary**3 * frequency**4 * coupling)) ** 0.5


@pytest.mark.parametrize("gradients", [False, "autograd"])
@pytest.mark.parametrize("options", [*LOOPS, {"design": [1]}])
def test_it_settles_on_the_two_mass_oscillator(options, gradients):
    means, covs = np.array(list(OSCILLATOR.values())).T
    sigmas = np.sqrt(np.log1p(covs**2))
    limit_state = {"type": "eq", "fun": lambda u: spring_reserve(1, *means * np.exp(sigmas * u - sigmas**2 / 2))}
    index = np.linalg.norm(optimize.minimize(lambda u: u @ u / 2, np.zeros(8), constraints=limit_state).x)
    problem = qr.Problem(
        {"size": qr.DesignVariable(0.3, 3)},
        environment={name: qr.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in OSCILLATOR.items()},
        cost=lambda size: size,
        constraints={"g": qr.Constraint(lower=0, beta=index)},
    )
    result = form(problem, spring_reserve, gradients=gradients, **options)
    assert index == pytest.approx(4.47, abs=0.005) and result.stop_reason == "unverified" and not result.warnings
    assert (float(result.design), result.constraints["g"].beta) == pytest.approx((1, index), abs=0.01)


@cache
def restated(gradients, *, load=(1, 0), output=(1, 0), cost=(1, 0), constants=0, reverse=False):
    """FORM on a curved problem, with a factor and an offset on its `load`, its `output` and its `cost`."""
    environment = {
        "force": qr.Normal(mean=1000 * load[0] + load[1], std=100 * load[0]),
        "strength": qr.LogNormal(mean=300, cov=0.1),
        "tilt": UNIT,
    } | {f"k{i}": 1.0 for i in range(constants)}
    design = {"b": qr.DesignVariable(1, 4), "h": qr.DesignVariable(1, 4, scatter=qr.Normal(std=0.05))}
    order = reversed if reverse else list
    problem = qr.Problem(
        dict(order(design.items())),
        environment=dict(order(environment.items())),
        correlation={("force", "strength"): 0.3},
        cost=lambda b, h: (b + 1.5 * h) * cost[0] + cost[1],
        constraints={"g": qr.Constraint(lower=output[1], beta=3)},
    )

    def simulator(b, h, force, strength, tilt, **_):
        return (b * h * strength - (force - load[1]) / load[0] - 60 * tilt * tilt) * output[0] + output[1]

    return form(problem, simulator, gradients=gradients)


@pytest.mark.parametrize("gradients", [pytest.param(False, marks=pytest.mark.slow), "autograd"])
@pytest.mark.parametrize(
    "change",
    [
        {"load": (1e-9, 0), "output": (1e9, 0), "cost": (1e-9, 0)},
        {"load": (1e9, 0), "output": (1e-12, 0), "cost": (1e9, 0)},
        {"load": (1, 1e11), "output": (1, 1e8), "cost": (1, 1e4)},
        {"cost": (1, -5.8)},  # which makes it about zero at the optimum
        {"constants": 20},
        {"reverse": True},
    ],
)
def test_restating_a_problem_changes_neither_the_design_nor_the_calls(change, gradients):
    plain, other = restated(gradients), restated(gradients, **change)
    assert other.stop_reason == "unverified" and not other.warnings
    assert other.design_by_name == pytest.approx(plain.design_by_name, rel=2e-3)
    # The order of correlated inputs turns the space of scores, and so the direction of a probe.
    assert other.n_calls == pytest.approx(plain.n_calls, rel=0.25 if "reverse" in change else 0)
