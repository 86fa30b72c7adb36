"""What a study with `noisy=True` says of the noise that it filters."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from support import reserve, tie

import botorch_qrbdo as qr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NORMAL = qr.Normal(mean=0, std=1)


def on_noisy_runs(problem, function, noise, n=100, **settings):
    study = qr.Study(problem, seed=0, strategy=qr.Strategy(noisy=True, **settings))
    X = problem.initial_design(n, seed=0)
    Y = function(X)
    study.tell(X, Y + torch.from_numpy(noise * np.random.default_rng(0).standard_normal(Y.shape)))
    return study.result()


def stated_index(result):
    (warning,) = (warning for warning in result.warnings if "filtered out" in warning)
    return float(warning.split("that index is about ")[1].split(",")[0])


def single_task_gp(X, Y, bounds):
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize(("size", "model"), [(None, None), (3, None), (None, single_task_gp)])
def test_real_scatter_that_is_filtered_out_is_named_with_the_index_that_counts_it(size, model):
    constraints = {"y": qr.Constraint(upper=0, beta=2, size=size)}
    problem = qr.Problem(
        {"d": qr.DesignVariable(0, 6)}, environment={"x": NORMAL}, cost=lambda d: d, constraints=constraints
    )
    offsets = 10.0 * torch.arange(size or 1)
    result = on_noisy_runs(problem, lambda X: 1e3 * (X[:, 1:] - X[:, :1] - offsets), 1e3, model=model)
    assert result.noise == {"y": pytest.approx(1e3, rel=0.25)}
    assert stated_index(result) == pytest.approx(2 / 2**0.5, abs=0.2)
    assert "noise filtered out" in str(result) and result.to_dict()["noise"] == result.noise


def test_a_noise_too_small_to_move_an_index_has_a_size_and_no_warning():
    result = on_noisy_runs(tie(), reserve, 5.0, n=60)
    assert result.noise["reserve"] == pytest.approx(5, rel=0.35)
    assert result.warnings == ()


def test_a_simulated_cost_has_a_noise_too():
    problem = qr.Problem({"d": qr.DesignVariable(-1, 1)}, environment={"x": NORMAL}, cost=qr.RandomCost())
    result = on_noisy_runs(problem, lambda X: 2 + X[:, 0] ** 2 + 0.1 * X[:, 1], 0.05, n=60)
    assert result.noise == {"cost": pytest.approx(0.05, rel=0.35)}


def test_a_study_without_noise_names_none():
    study, X = qr.Study(tie(), seed=0), tie().initial_design(12, seed=0)
    study.tell(X, reserve(X))
    assert study.result().noise == {} and "noise" not in str(study.result())


@pytest.mark.slow
def test_a_few_noisy_runs_that_a_fit_passes_through_are_not_taken_for_exact():
    """Without the forecasts' errors, this study ends after 16 runs, and 0.115 short of its target."""
    column, rng = qr.test_problems.column(), np.random.default_rng(25)
    result = qr.minimize(
        column.problem,
        lambda X: column.simulator(X).numpy() + 14622 * rng.standard_normal((len(X), 1)),
        seed=25,
        strategy=qr.Strategy(noisy=True),
        progress=False,
    )
    assert result.converged and column.index_error(result.design) > -0.075
