"""Fitting a round's model, from what the last round's fit left in memory."""

import warnings

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_qrbdo._models.fitting import build_process, fit_hyperparameters, merge_duplicates, output_map
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._models.likelihood import Family
from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._search.state import Memory
from botorch_qrbdo._search.strategy import Strategy

_FIT_ERRORS = (ModelFittingError, NotPSDError, NanError, torch.linalg.LinAlgError, np.linalg.LinAlgError)


def _update_hyperparameters(family: Family, X: Tensor, Y: Tensor, bounds: Tensor, n: int, memory: Memory) -> None:
    """Refit once the `n` runs have grown by 4 %, and from fresh starts too once they have grown by 15 %."""
    last = memory.hyperparameters
    if last is not None and n <= 1.04 * memory.fitted_at:
        return
    restart = n >= 1.15 * memory.restarted_at
    memory.hyperparameters = [
        fit_hyperparameters(X, y, bounds, family, None if last is None else np.array(last[k]), restart)[0].tolist()
        for k, y in enumerate(Y.T)
    ]
    memory.fitted_at, memory.restarted_at = n, n if restart else memory.restarted_at


def fit_own_model(problem: Problem, strategy: Strategy, X: Tensor, Y: Tensor, memory: Memory) -> Kriging:
    """The strategy's Kriging in physical units, whose processes model the margins."""
    bounds, n = problem.augmented_space.bounds, len(X)
    family = Family(kernel="product" if strategy.paper else "radial", flexible=not strategy.paper, noisy=strategy.noisy)
    if not family.noisy:
        X, Y = merge_duplicates(X, Y, bounds)
    _update_hyperparameters(family, X, Y, bounds, n, memory)
    processes, maps = [], []
    for k, theta in enumerate(np.array(memory.hyperparameters)):
        # A cost has no limit; its median keeps the margin centred.
        limit = problem._limits[k] if k < len(problem.constraints) else Y[:, k].median()
        maps.append(output_map(Y[:, k], theta, float(problem._signs[k]), float(limit)))
        processes.append(build_process(X, maps[k].forward(Y[:, k]), bounds, family, theta))
    return Kriging(processes, maps)


def fit_users_model(problem: Problem, strategy: Strategy, X: Tensor, Y: Tensor, memory: Memory) -> Model:
    """The user's model. If its fit fails, the last good one is rebuilt and shown the newer runs."""
    assert strategy.model is not None
    build, bounds = strategy.model, problem.augmented_space.bounds
    with torch.enable_grad():
        try:
            model = build(X.clone(), Y.clone(), bounds.clone())
            memory.fitted_at = len(X)
        except _FIT_ERRORS as error:
            if not (n := memory.fitted_at):
                raise
            warnings.warn(f"the model's refit failed ({error}); keeping the last good fit", RuntimeWarning, 2)
            model = build(X[:n].clone(), Y[:n].clone(), bounds.clone())
            if n < len(X):
                model.posterior(X[:1])  # GPyTorch conditions only a model that has predicted
                model = model.condition_on_observations(X[n:], Y[n:])
    if not isinstance(model, Model) or model.num_outputs != Y.shape[1]:
        raise TypeError(f"Strategy.model must return a BoTorch model of {list(problem.output_names)}, got {model!r}")
    return model
