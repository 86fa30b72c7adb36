"""A surrogate: fitted to the runs, turned into margins, and widened where it was wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._assessment.refit import Fits, ModelBuilder, fit_own_model, fit_users_model
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._models.predictors import AffineModel, Predictor, predictor_for
from botorch_qrbdo._models.warps import OutputMap
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Evidence, Run

_SMALLEST_SCATTER = 1e-4  # of a margin's typical size; an output that scatters less counts as exact
_LARGEST_SURPRISE = 3.0  # in sigmas; the refit has already learnt from a larger one
_FEWEST_TYPICAL = 8  # runs, for a quartile to mean something
# The newest fifth of the runs shows how good forecasts are now; fewer than four would be mostly chance.
_NEWEST_PART, _FEWEST_FORECASTS = 5, 4


@dataclass(frozen=True, kw_only=True)
class Margins:
    """A predictor of the outputs' margins, which fail above zero.

    Attributes:
        predictor: Of the margins.
        maps: From each physical output to its margin.
        typical: The size of each margin (`m`) across the augmented space.
        inflation: The factor (`m`) on the predictor's sigma; zero to take its mean for the truth.
    """

    predictor: Predictor
    maps: list[OutputMap]
    typical: Tensor
    inflation: Tensor

    @property
    def floors(self) -> Tensor:
        """The smallest scatter of each margin (`m`) that is worth resolving."""
        return _SMALLEST_SCATTER * self.typical

    def of(self, Y: Tensor) -> Tensor:
        """The margins of physical outputs `... x m`."""
        return torch.stack([to.forward(y) for to, y in zip(self.maps, Y.unbind(-1), strict=True)], -1)

    def physical(self, margins: Tensor) -> Tensor:
        """The inverse of `of`."""
        return torch.stack([to.inverse(z)[0] for to, z in zip(self.maps, margins.unbind(-1), strict=True)], -1)

    def trusted(self) -> "Margins":
        """These margins without their uncertainty."""
        return replace(self, inflation=torch.zeros_like(self.inflation))


@dataclass(frozen=True, kw_only=True)
class Surrogate(Margins):
    """Margins from a fitted model.

    Attributes:
        model: A BoTorch model of the margins.
        physical_model: The same, in the simulator's units.
    """

    model: Model
    physical_model: Model

    def forecast(self, X: Tensor) -> Tensor:
        """The outputs of runs at `X` (`k x s`): expected, then at one sigma either way; `k x 3 x m`."""
        outputs = range(len(self.maps))
        mean, sigma = self.predictor.mean_and_sigma(X, outputs)
        sigma = (sigma.square() + mean.new_tensor([self.predictor.noise(k) for k in outputs])).sqrt()
        return self.physical(torch.stack([mean, mean - sigma, mean + sigma], -2))

    def surprises(self, runs: Sequence[Run]) -> tuple[Tensor, Tensor]:
        """The errors of the forecasts of `k` successful runs, and their sigmas, as margins: each `k x m`."""
        expected, below, above = self.of(as_double([run.forecast for run in runs])).unbind(-2)
        # A forecast is for the inputs asked for, which the solver's deck may have rounded.
        told, asked = self.predictor.mean(
            as_double([[r.x for r in runs], [r.asked for r in runs]]), range(len(self.maps))
        )
        errors = self.of(as_double([run.y for run in runs])) - expected - (told - asked)
        return errors, ((above - below).abs() / 2).maximum(0.01 * self.floors)


def affine_maps(spec: Specification) -> list[OutputMap]:
    """The maps to margins in the outputs' own units."""
    pairs = zip(spec.signs.tolist(), spec.limits.tolist(), strict=True)
    return [OutputMap(0.0, 1.0, 0.0, sign, -sign * limit) for sign, limit in pairs]


def typical_size(margins: Tensor) -> Tensor:
    """A positive, robust size (`m`) of `margins` (`n x m`)."""
    size = (margins - margins.median(0).values).abs().quantile(0.75, dim=0)
    # An output that spans decades is judged by its smaller margins.
    size = margins.abs().quantile(0.25, dim=0).clamp(0.01 * size, size)
    size = torch.where(size > 0, size, margins.abs().amax(0))
    return torch.where(size > 0, size, 1.0)


def fit_surrogate(spec: Specification, kind: Family | ModelBuilder, evidence: Evidence, fits: Fits) -> Surrogate:
    """The surrogate of the successful runs: the package's own Kriging, or the user's model. Updates `fits`."""
    X, Y = evidence.X, evidence.Y
    physical: Model
    model: Model
    if isinstance(kind, Family):
        physical = fit_own_model(spec, kind, X, Y, fits)
        model, maps = Kriging(physical.processes), list(physical.maps or ())
    else:
        physical = fit_users_model(spec, kind, X, Y, fits)
        model, maps = AffineModel(physical, spec.limits, spec.signs), affine_maps(spec)
    ones = torch.ones_like(Y[0])
    surrogate = Surrogate(
        predictor=predictor_for(model), maps=maps, typical=ones, inflation=ones, model=model, physical_model=physical
    )
    # The first runs fill the space; later ones crowd at the limits.
    surrogate = replace(surrogate, typical=typical_size(surrogate.of(Y[: max(evidence.s + 3, _FEWEST_TYPICAL)])))
    return replace(surrogate, inflation=_inflation(surrogate, evidence))


def _inflation(surrogate: Surrogate, evidence: Evidence) -> Tensor:
    """By how much the newest forecasts, or the leave-one-out errors, exceeded their sigmas: `m`, at least one."""
    ratios = [torch.ones_like(surrogate.typical)[None]]
    newest = [run for run in evidence.successes if run.forecast is not None][
        -max(_FEWEST_FORECASTS, len(evidence.X) // _NEWEST_PART) :
    ]
    if newest:
        errors, sigmas = surrogate.surprises(newest)
        ratios.append(errors / sigmas)
    if isinstance(surrogate.model, Kriging) and len(surrogate.model.processes[0].y) > 2:
        left_out = [(process.y, *process.leave_one_out()) for process in surrogate.model.processes]
        ratios.append(torch.stack([(y - mean) / sigma for y, mean, sigma in left_out], -1))
    sizes = [ratio.nan_to_num(0.0).abs().clamp_max(_LARGEST_SURPRISE).square().mean(0).sqrt() for ratio in ratios]
    return torch.stack(sizes).amax(0)
