"""Fitting a model to the runs, starting from the last fit."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_qrbdo._labels import brief
from botorch_qrbdo._models.boundary import Prior
from botorch_qrbdo._models.censoring import MISSING, Censored
from botorch_qrbdo._models.fitting import (
    Field,
    as_margin,
    build_process,
    fit_censored,
    fit_hyperparameters,
)
from botorch_qrbdo._models.hyperparameters import Family, Hyperparameters
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._problem.outputs import Output
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._warnings import warn

ModelBuilder = Callable[[Tensor, Tensor, Tensor], Model]

_FIT_ERRORS = (ModelFittingError, NotPSDError, NanError, torch.linalg.LinAlgError, np.linalg.LinAlgError)
# By what factor the runs must grow before a refit, and before one from fresh starts: a few more change little.
_REFIT_GROWTH, _RESTART_GROWTH = 1.04, 1.15


@dataclass(kw_only=True)
class Fits:
    """What a refit starts from.

    Attributes:
        hyperparameters: The last good ones, by output name.
        unpooled: The constraints that have left the pool; see `pooling`.
        priors: The plausible ones for the margin of each collapse or the like, by name.
        fitted_at: The number of runs to which they were fitted.
        restarted_at: The same, for the last fit from fresh starts.
    """

    hyperparameters: dict[str, Hyperparameters] = field(default_factory=dict)
    unpooled: list[str] = field(default_factory=list)
    priors: dict[str, list[Prior]] = field(default_factory=dict)
    fitted_at: int = 0
    restarted_at: int = 0


def fit_own_model(
    spec: Specification, family: Family, X: Tensor, Y: Tensor, sides: Tensor, fits: Fits, n: int, *, lossy: bool
) -> Kriging:
    """Kriging in physical units. A plain output's process models its margin. Updates `fits`.

    Args:
        spec: The problem.
        family: The models to choose from.
        X: The runs' inputs.
        Y: Their outputs, or bounds on them.
        sides: Which they are; see `Censored`.
        fits: What to start from.
        n: The number of runs, with duplicates and collapses.
        lossy: Whether runs have lost their values. An entry far from its limit may be what foretells that.
    """
    bounds, processes = spec.frame, []
    due, restart = n > _REFIT_GROWTH * fits.fitted_at, n >= _RESTART_GROWTH * fits.restarted_at
    for output in spec.outputs:
        own = sides[:, output.columns]
        field = field_of(output, Y, own, every=lossy)
        censored = Censored(own, field.leading) if own.any() else None
        if (theta := fits.hyperparameters.get(output.name)) is None or due:
            if censored is None:
                theta, _ = fit_hyperparameters(X, field.representatives, bounds, family, theta, restart)
            else:
                theta = fit_censored(X, field, censored, bounds, family, theta, restart)
            fits.hyperparameters[output.name] = theta
        output_map = field.output_map(theta)
        if output.is_plain:
            _, sign, limit = output.sides
            output_map = as_margin(output_map, float(sign), float(field.y.median() if output.is_cost else limit))
            if censored is not None and sign < 0:
                censored = Censored(own.where(own == MISSING, -own), field.leading)
        processes.append(build_process(X, field.y, bounds, family, theta, output_map, censored))
    if due:
        fits.fitted_at = n
    if due and restart:
        fits.restarted_at, fits.priors = n, {}
    return Kriging(processes, torch.cat([output.columns for output in spec.outputs]).argsort())


def field_of(output: Output, Y: Tensor, sides: Tensor | None = None, *, every: bool = False) -> Field:
    """An output's entries in the runs' outputs `Y` (`n x m`). Those nearest to a limit stand for the rest."""
    y = Y[:, output.columns]
    nearness = output.margins(y) / (y - y.mean(0)).abs().mean(0).clamp_min(1e-300)
    if sides is not None and (missing := (sides == MISSING) & nearness.isfinite()).any():
        # A run that lacks an entry with a limit leaves the field as uncertain there as that entry is.
        nearness = nearness + missing * (1 + 2 * nearness.nan_to_num(0.0, 0.0, 0.0).abs().max())
    return Field(y, nearness, every)


def fit_users_model(spec: Specification, build: ModelBuilder, X: Tensor, Y: Tensor, fits: Fits) -> Model:
    """The user's model. If its fit fails, the last good one is rebuilt and shown the newer runs."""
    bounds, fits.priors = spec.box.bounds, {}
    with torch.enable_grad():
        try:
            model = build(X.clone(), Y.clone(), bounds.clone())
            fits.fitted_at = len(X)
        except _FIT_ERRORS as error:
            if not (n := fits.fitted_at):
                raise
            warn(f"the model's refit failed ({error}); keeping the last good fit", RuntimeWarning)
            model = build(X[:n].clone(), Y[:n].clone(), bounds.clone())
            if n < len(X):
                model.posterior(X[:1])  # GPyTorch conditions only a model that has predicted
                model = model.condition_on_observations(X[n:], Y[n:])
    if not isinstance(model, Model) or model.num_outputs != Y.shape[1]:
        raise TypeError(f"Strategy.model must return a BoTorch model of {brief(spec.output_names)}, got {model!r}")
    return model
