"""Fitting Kriging models to data."""

import math

import numpy as np
import torch
from botorch.models.model import Model
from scipy.optimize import minimize
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._models.cpu import Array
from botorch_qrbdo._models.hyperparameters import Family, Hyperparameters
from botorch_qrbdo._models.kernels import KERNELS, KernelName
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._models.likelihood import FAILED, Likelihood, away_from_zero
from botorch_qrbdo._models.process import Covariance, Process
from botorch_qrbdo._models.warps import OutputMap
from botorch_qrbdo._threads import serial_blas

_START_SHIFT = 1.5  # in log lengthscale: the likelihood often has a smooth and a wiggly optimum


def is_constant(y: Tensor) -> bool:
    """Whether `y` varies by no more than rounding."""
    return bool(y.max() - y.min() <= 1e-14 * y.abs().max())


def fit_hyperparameters(
    X: Tensor, y: Tensor, bounds: Tensor, family: Family, previous: Hyperparameters | None = None, restart: bool = True
) -> tuple[Hyperparameters, float]:
    """The best hyperparameters for one output, and their negative log likelihood.

    Args:
        X: `n x s` inputs.
        y: `n` outputs.
        bounds: `2 x s`.
        family: The models to choose from.
        previous: The last good hyperparameters: a start, and the answer if the search fails.
        restart: Whether to search from fixed starts as well as from `previous`.
    """
    s = X.shape[-1]
    if is_constant(y):
        return (Hyperparameters.uniform(s) if previous is None else previous), FAILED
    unit = (X - bounds[0]) / (bounds[1] - bounds[0])
    with np.errstate(all="ignore"):
        likelihood = Likelihood(unit.cpu().numpy(), y.cpu().numpy(), family)
    free, centre = likelihood.free, likelihood.centre.vector()
    starts = [] if previous is None else [previous.vector()]
    if restart or previous is None:
        shifts = (0, -_START_SHIFT) if family.flexible else (0, -_START_SHIFT, _START_SHIFT)
        starts += [centre + Hyperparameters.uniform(s, log_lengthscales=shift).vector() for shift in shifts]

    best, lowest = starts[0], FAILED

    def objective(values: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        theta = centre.copy()
        theta[free] = values
        value, gradient = likelihood(theta)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return FAILED, np.zeros_like(values)
        if value < lowest:
            best, lowest = theta, value
        # L-BFGS-B's first step is as long as the gradient, which grows with the data.
        return value / len(y), gradient[free] / len(y)

    with serial_blas(), np.errstate(all="ignore"):
        for start in starts:
            minimize(
                objective,
                start.clip(*likelihood.bounds.T)[free],
                jac=True,
                method="L-BFGS-B",
                bounds=likelihood.bounds[free],
                options={"maxfun": 100, "ftol": 1e-5, "gtol": 1e-3, "maxls": 8},
            )
    return Hyperparameters.from_vector(best), lowest


def build_process(X: Tensor, y: Tensor, bounds: Tensor, family: Family, theta: Hyperparameters) -> Process:
    """The process of `y` (`n`, already warped) at `X` (`n x s`) with the hyperparameters `theta`."""
    return Process(
        X,
        y,
        bounds=bounds,
        lengthscales=X.new_tensor(np.exp(theta.log_lengthscales)),
        bends=X.new_tensor(away_from_zero(theta.input_bends)) if family.flexible else None,
        covariance=Covariance(
            kernel=family.kernel,
            linear=math.exp(theta.log_linear) if family.flexible else 0.0,
            noise=math.exp(theta.log_noise) if family.noisy else 0.0,
        ),
        # With the variance of Student's law, for a process variance estimated from few points.
        lost_degrees=3 if family.flexible else 0,
    )


def output_map(y: Tensor, theta: Hyperparameters, sign: float, limit: float) -> OutputMap:
    """The map from an output with data `y` to a warped margin that is zero at `limit`, and grows with `sign`."""
    low, high = float(y.min()), float(y.max())
    if is_constant(y):
        limit = limit + sign if limit == low else limit  # only crossing a limit is a failure
        high = low + abs(limit - low)
    bend = theta.output_bend
    ends, gain = ((low, high), sign) if bend >= 0 else ((high, low), -sign)
    at_limit = OutputMap(*ends, abs(bend), gain).forward(y.new_tensor(limit))
    return OutputMap(*ends, abs(bend), gain, -float(at_limit))


def fit_kriging(
    train_X: Tensor, train_Y: Tensor, bounds: Tensor, *, kernel: KernelName = "radial", noisy: bool = False
) -> Model:
    """Fit ordinary Kriging to each output by maximum likelihood.

    The model takes and returns physical units. Its variance includes the uncertainty of the constant trend.

    Args:
        train_X: Inputs, `n x s`.
        train_Y: Outputs, `n x m` (`n` will do for one).
        bounds: `2 x s`, such as `problem.augmented_space.bounds`.
        kernel: Matérn 5/2 of the scaled distance (`"radial"`), or one factor for each input (`"product"`).
        noisy: Estimate a noise on the outputs and filter it. Otherwise the model interpolates.

    Returns:
        A BoTorch model with `m` outputs.
    """
    X = as_double(train_X).detach().clone()
    Y, box = as_double(train_Y).detach().to(X), as_double(bounds).detach().to(X).clone()
    Y = Y.unsqueeze(-1) if Y.ndim == 1 else Y
    if X.ndim != 2 or Y.ndim != 2 or len(X) != len(Y) or len(X) < 2:
        raise ValueError(
            f"train_X must be n x s and train_Y n x m with n >= 2, got {tuple(X.shape)} and {tuple(Y.shape)}"
        )
    for name, values in (("train_X", X), ("train_Y", Y), ("bounds", box)):
        if not values.isfinite().all():
            raise ValueError(f"{name} is not finite in row {int(torch.nonzero(~values.isfinite())[0, 0])}")
    if box.shape != (2, X.shape[1]) or (box[0] >= box[1]).any():
        raise ValueError(f"bounds must be 2 x {X.shape[1]} with lower below upper, got {box.tolist()}")
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {list(KERNELS)}, got {kernel!r}")
    family = Family(kernel=kernel, noisy=noisy)
    if not noisy:
        X, Y = merge_duplicates(X, Y, box)
    return Kriging([build_process(X, y.clone(), box, family, fit_hyperparameters(X, y, box, family)[0]) for y in Y.T])


def merge_duplicates(X: Tensor, Y: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The data with rows that no kernel can tell apart replaced by their average."""
    unit = (X - bounds[0]) / (bounds[1] - bounds[0])
    first = (torch.cdist(unit, unit, p=math.inf) < 1e-8).int().argmax(-1)
    kept, group, sizes = first.unique(return_inverse=True, return_counts=True)
    return X[kept], Y.new_zeros(len(kept), Y.shape[-1]).index_add_(0, group, Y) / sizes.unsqueeze(-1)
