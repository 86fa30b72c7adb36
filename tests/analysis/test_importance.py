"""An input's share is the response of the index to its scatter: against closed forms and differences."""

import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import integrate, stats

import botorch_qrbdo as qr

UNIT = qr.Normal(mean=0, std=1)


def assessed(problem, simulator, design=None, n=40):
    """The result of `n` space-filling runs, which are plenty for these outputs."""
    study, X = qr.Study(problem, design=design, seed=0), problem.initial_design(n, seed=0)
    study.tell(X, simulator(**dict(zip(problem.input_names, X.T, strict=True))))
    return study.result()


def shares_of(environment, simulator, name="g", design=None, **more):
    problem = qr.Problem(environment=environment, **{"constraints": {"g": qr.Constraint(lower=0)}} | more)
    return qr.analysis.input_importance(assessed(problem, simulator, design))[name]


def by_differences(index, names):
    """The shares from the true `index`, a function of a factor on each input's scatter."""
    steps = 0.02 * np.eye(len(names))
    responses = np.array([index(*np.exp(step)) - index(*np.exp(-step)) for step in steps])
    return dict(zip(names, responses / responses.sum(), strict=True))


@pytest.mark.slow
def test_correlated_loads_share_the_variance_of_their_sum():
    loads = [f"load{i}" for i in range(10)]
    shares = shares_of(
        dict.fromkeys(loads, qr.Normal(mean=10, std=1)) | {"strength": qr.Normal(mean=130, std=10**0.5)},
        lambda strength, **loads: strength - sum(loads.values()),
        correlation={(a, b): 0.9 for a in loads for b in loads if a < b},
    )
    assert shares == pytest.approx(dict.fromkeys(loads, 9.1 / 101) | {"strength": 10 / 101}, abs=0.01)


# With these means, the index is high, near zero, or negative.
@pytest.mark.parametrize(("rho", "mean"), [(0.6, 170), (-0.6, 170), (0.0, 102), (0.6, 40)])
def test_a_share_is_negative_where_scatter_offsets_that_of_a_correlated_input(rho, mean):
    laws = {"load": qr.Normal(mean=100, std=30), "strength": qr.Normal(mean=mean, std=10)}
    shares = shares_of(laws, lambda load, strength: strength - load, correlation={("load", "strength"): rho})
    strength = (100 - 300 * rho) / (1000 - 600 * rho)
    assert shares == pytest.approx({"load": 1 - strength, "strength": strength}, abs=0.015)


def test_the_scatter_of_a_design_variable_and_a_conditional_law():
    environment = {"a": UNIT, "b": qr.Conditional(lambda a: stats.norm(a, 1.5))}
    problem = qr.Problem(
        {"d": qr.DesignVariable(7, 10, scatter=qr.Normal(std=1))},
        environment=environment,
        correlation={("d", "a"): -0.5},
        constraints={"g": qr.Constraint(lower=0)},
    )
    shares = qr.analysis.input_importance(assessed(problem, lambda d, a, b: d - a - b, [8]))["g"]
    exact = by_differences(lambda d, a, b: 8 / math.sqrt(d * d + 4 * a * a + 2 * d * a + 2.25 * b * b), "dab")
    assert shares == pytest.approx(exact, abs=0.015)


class Clayton:
    """The Clayton copula with a parameter of 2, whose lower tails go together."""

    def inverse_rosenblatt(self, u):
        return np.column_stack([u[:, 0], ((u[:, 1] ** (-2 / 3) - 1) * u[:, 0] ** -2 + 1) ** -0.5])

    def rosenblatt(self, u):
        return np.column_stack([u[:, 0], u[:, 0] ** -3 * (u[:, 0] ** -2 + u[:, 1] ** -2 - 1) ** -1.5])


@pytest.mark.slow
@pytest.mark.parametrize("names", [("a", "b"), ("b", "a")])
def test_a_copula_in_either_order(names):
    scores = np.linspace(-7, 7, 4001)

    def index(a, b):
        levels = stats.norm.cdf(np.column_stack([scores, ((-7 - a * scores) / (2 * b)).clip(-8, 8)]))
        return stats.norm.isf(integrate.trapezoid(stats.norm.pdf(scores) * Clayton().rosenblatt(levels)[:, 1], scores))

    shares = shares_of(dict.fromkeys(names, UNIT), lambda a, b: 7 + a + 2 * b, copulas={names: Clayton()})
    assert shares == pytest.approx(by_differences(index, "ab"), abs=0.015)


@pytest.mark.slow
def test_a_field_with_two_failure_regions():
    densities = stats.norm.pdf([2.5, 2.8]) * stats.norm.cdf([2.8, 2.5])  # of the limit state's two faces
    exact = dict(zip("ab", densities / densities.sum(), strict=True))
    constraints = {"g": qr.Constraint(lower=0, size=2)}
    shares = shares_of(
        {"a": UNIT, "b": UNIT}, lambda a, b: torch.stack([2.5 - a, 28 - 10 * b], -1), constraints=constraints
    )
    assert shares == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_independent_inputs_share_the_squared_normal_along_a_curved_limit_state():
    a = np.linspace(-8, 8, 2001)
    density = stats.norm.pdf(a) * stats.norm.pdf(3 - 0.15 * a * a)
    shares = shares_of({"a": UNIT, "b": UNIT}, lambda a, b: 3 - b - 0.15 * a * a)
    assert shares["b"] == pytest.approx(np.average(1 / (1 + (0.3 * a) ** 2), weights=density), abs=0.02)


@pytest.mark.parametrize(
    ("factor", "offset", "constants", "order"),
    [(1e-9, 0, 0, 1), (1e9, 0, 0, 1), (1, 1e6, 0, 1), (1, 0, 20, 1), (1, 0, 0, -1)],
)
def test_restating_a_problem_leaves_its_shares(factor, offset, constants, order):
    laws = {"a": qr.Normal(mean=offset, std=factor), "b": UNIT, "c": UNIT} | {f"k{i}": 1.0 for i in range(constants)}
    shares = shares_of(
        dict(list(laws.items())[::order]),
        lambda a, b, c, **_: (9 - (a - offset) / factor - 2 * b - 2 * c) * factor + offset,
        correlation={("a", "b"): 0.5},
        constraints={"g": qr.Constraint(lower=offset)},
    )
    assert shares == pytest.approx({"a": 2 / 11, "b": 5 / 11, "c": 4 / 11}, abs=0.01)


def test_the_plot_draws_a_negative_share_left_of_zero():
    laws = {"load": qr.Normal(mean=100, std=30), "strength": qr.Normal(mean=170, std=10)}
    problem = qr.Problem(
        environment=laws, correlation={("load", "strength"): 0.6}, constraints={"g": qr.Constraint(lower=0)}
    )
    ax = qr.plots.input_importance(assessed(problem, lambda load, strength: strength - load), ax=Figure().add_subplot())
    bars = np.array([(bar.get_x(), bar.get_width()) for bar in ax.patches])
    assert bars == pytest.approx(np.array([[0, 1.125], [0, -0.125]]), abs=0.015)
    assert ax.get_xlim() == pytest.approx((-0.125, 1.125), abs=0.015) and "left of zero" in ax.get_xlabel()
