"""Small problems and helpers that the tests share."""

import json
import math
import time
from pathlib import Path

import pytest
import torch
from scipy import stats

import botorch_qrbdo as qr


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def random(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def unit_bounds(s):
    return double([[0.0] * s, [1.0] * s])


def tie(**changes):
    """A tie of least area, with a closed-form index."""
    return qr.Problem(
        design={"area": qr.DesignVariable(2, 10)},
        environment={"load": qr.Normal(mean=1000, std=100), "strength": qr.Normal(mean=300, std=20)},
        cost=lambda d: d[..., 0],
        constraints={"reserve": qr.Constraint(lower=0, beta=2)},
    ).replace(**changes)


def reserve(X):
    return X[:, 0] * X[:, 2] - X[:, 1]


def tie_index(design):
    area = float(design[0])
    return (300 * area - 1000) / math.hypot(100, 20 * area)


def solve(problem, simulator, **options):
    return qr.minimize(problem, simulator, **{"seed": 0, "progress": False} | options)


def assess(problem, simulator, design=None, **options):
    return qr.reliability(problem, simulator, design, **{"seed": 0, "progress": False} | options)


def assert_holds(found, index):
    assert found.beta_bounds[0] < index < found.beta_bounds[1] < found.beta_bounds[0] + 0.13


def assert_solves_the_tie(result, name="reserve"):
    low, high = result.constraints[name].beta_bounds
    assert result.converged
    assert low < tie_index(result.design) < high
    assert tie_index(result.design) == pytest.approx(2, abs=0.06)


def finish(study, simulator):
    while not study.done:
        X = study.ask()
        study.tell(X, simulator(X))
    return study.result()


class Counted:
    """A simulator that keeps the rows it was sent."""

    def __init__(self, simulator=reserve):
        self.simulator, self.rows = simulator, []

    def __call__(self, X):
        self.rows += X.tolist()
        return self.simulator(X)


def index_of(failed):
    return stats.norm.isf(float((1.0 * failed).mean()))


def stored_runs(path):
    return [record for record in map(json.loads, Path(path).read_text().splitlines()) if record["type"] == "run"]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value
