"""Means, standard deviations and covariances from any BoTorch model, in bounded memory."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._surrogate.kriging.model import Kriging
from botorch_qrbdo._surrogate.kriging.posteriors import covariance_of, moments
from botorch_qrbdo._surrogate.kriging.process import Entries, Process
from botorch_qrbdo._surrogate.kriging.warps import OutputMap

_BLOCK = 200  # points in one call of `posterior`, which is joint over them, so its cost grows with their square
_ELEMENTS = 2**21  # the most elements in one block of points times outputs
# An entry that would be the worst if it erred by this many sigmas decides the uncertainty of the worst margin.
CONTENDING_SIGMAS = 2.0
Outputs = Sequence[int] | Tensor


@dataclass(frozen=True, eq=False)
class Sides:
    """`L` limits on a predictor's outputs. Each has the margin `gains * (output at columns - levels)`."""

    columns: Tensor
    gains: Tensor
    levels: Tensor

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, kept: Tensor) -> "Sides":
        return Sides(self.columns[kept], self.gains[kept], self.levels[kept])

    def over(self, scales: Tensor) -> "Sides":
        """These limits, with margins in units of `scales` (`L`)."""
        return Sides(self.columns, self.gains / scales, self.levels)

    def margins(self, values: Tensor) -> Tensor:
        """The margins (`... x L`) of the `values` (`... x L`) at `columns`."""
        return (values - self.levels).mul_(self.gains)


@dataclass(frozen=True)
class LeftOut:
    """The runs that a model holds, each predicted from the others. Repeated runs may have been merged.

    Attributes:
        X: The runs' inputs, `n x s`.
        errors: The runs' errors in sigmas (`n`), and NaN where a run is a bound.
        sigmas: The standard deviations of their predictions, `n`.
    """

    X: Tensor
    errors: Tensor
    sigmas: Tensor

    def sigmas_at(self, X: Tensor) -> Tensor:
        """The sigmas (`k`) of the runs at `X` (`k x s`)."""
        return self.sigmas[self._rows_of(X)]

    def errors_at(self, X: Tensor) -> Tensor:
        """The errors (`k`) of the runs at `X` (`k x s`)."""
        return self.errors[self._rows_of(X)]

    def _rows_of(self, X: Tensor) -> Tensor:
        return torch.cdist(X, self.X, p=torch.inf).argmin(-1)


class Predictor(ABC):
    """Predictions for chosen `outputs` of a model."""

    def mean(self, X: Tensor, outputs: Outputs) -> Tensor:
        """Means `... x len(outputs)` at `X` (`... x s`)."""
        return self.mean_and_sigma(X, outputs)[0]

    @abstractmethod
    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """Means and positive standard deviations, each `... x len(outputs)`, at `X` (`... x s`)."""

    @abstractmethod
    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        """The covariance `... x a x b` of one output between `A` (`... x a x s`) and `B` (`... x b x s`)."""

    def variance_of_sums(self, X: Tensor, weights: Tensor, output: int) -> Tensor:
        """The variance (`...`) of the `weights` (`B`) times one output at `X` (`... x B x s`)."""
        return self.covariance(X, X, output) @ weights @ weights

    def noise(self, output: int) -> float:
        """The variance of the noise on one run's output, where it is known and constant."""
        return 0.0

    def noise_near(self, X: Tensor, output: int) -> float:
        """The mean variance of the noise on runs at `X` (`N x s`), also of a model whose noise may vary."""
        return self.noise(output)

    def observed(self, X: Tensor, output: int) -> tuple["Predictor", int, Tensor]:
        """What a run tells of an output at `X` (`... x s`).

        Returns:
            A predictor, one of its outputs, and loadings `... x p`. This output's error is the loadings times `p`
            independent copies of that one's, all of which a run observes.
        """
        return self, output, X.new_ones(*X.shape[:-1], 1)

    def process_behind(self, X: Tensor, output: int) -> tuple[Process, Tensor] | None:
        """An output's process, and the scale (`...`) of its errors at `X` (`... x s`).

        The answer is `None` unless the process has slopes or coarse runs beside its values.
        """
        return None

    def left_out(self, sides: Sides) -> LeftOut | None:
        """Each run at its worst side, predicted from the others; none if the model cannot tell."""
        return None

    def worst_mean(self, X: Tensor, sides: Sides) -> Tensor:
        """The largest margin (`...`) of `sides` at `X` (`... x s`)."""
        blocks = [sides.margins(self.mean(block, sides.columns)).amax(-1) for block in _blocks(X, sides)]
        return torch.cat(blocks).reshape(X.shape[:-1])

    def worst(self, X: Tensor, sides: Sides) -> tuple[Tensor, Tensor, Tensor]:
        """The largest margin of `sides` at `X`, its sigma, and the side that decides its sigma; each `...`."""
        parts = []
        for block in _blocks(X, sides):
            mean, sigma = self.mean_and_sigma(block, sides.columns)
            margins, sigma = sides.margins(mean), sigma * sides.gains.abs()
            worst, which = margins.amax(-1), (margins + CONTENDING_SIGMAS * sigma).argmax(-1, keepdim=True)
            worst_sigma = sigma.gather(-1, which)[:, 0] + (margins.gather(-1, which)[:, 0] - worst) / CONTENDING_SIGMAS
            parts.append((worst, worst_sigma.clamp_min(1e-100), which[:, 0]))
        worst, worst_sigma, which = (torch.cat(part).reshape(X.shape[:-1]) for part in zip(*parts, strict=True))
        return worst, worst_sigma, which

    def directions(self, sides: Sides, which: Tensor) -> Tensor:
        """Unit vectors (`... x p`) whose products are the correlations of the errors of the sides `which` (`...`).

        Where they are not known, neighbouring entries are taken to err together, so that errors do not average out.
        """
        one_output = bool((sides.columns == sides.columns[0]).all())
        return (sides.gains.sign() if one_output else torch.ones_like(sides.gains))[which, None]


def _blocks(X: Tensor, sides: Sides) -> tuple[Tensor, ...]:
    return X.reshape(-1, X.shape[-1]).split(max(_ELEMENTS // len(sides), 1))


class _Folded(NamedTuple):
    """The places of the `sides` that one `process` models, their `entries` in it, and what `Process.folded` gives."""

    process: Process
    sides: Tensor
    entries: Tensor
    weights: np.ndarray
    scales: np.ndarray


class _KrigingPredictor(Predictor):
    """Predictions straight from the processes, without building a posterior."""

    def __init__(self, model: Kriging) -> None:
        self._model = model
        self._cached_parts = lru_cache(maxsize=None)(self._locate)
        self._folded = lru_cache(maxsize=16)(self._fold)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model,)  # the caches do not pickle

    def _locate(self, outputs: Outputs) -> list[tuple[Process, Entries, OutputMap | None]]:
        return [(process, part, self._model.map_of(process, part)) for process, part in self._model.located(outputs)]

    def _parts(self, outputs: Outputs) -> list[tuple[Process, Entries, OutputMap | None]]:
        return self._locate(outputs) if isinstance(outputs, Tensor) else self._cached_parts(tuple(outputs))

    def mean(self, X: Tensor, outputs: Outputs) -> Tensor:
        means = []
        for process, entries, output_map in self._parts(outputs):
            mean = process.mean(X, entries)
            means.append(mean if output_map is None else output_map.inverse(mean)[0])
        return means[0] if len(means) == 1 else torch.cat(means, -1)

    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        means, sigmas = [], []
        for process, entries, output_map in self._parts(outputs):
            mean, sigma = process.mean_and_sigma(X, entries)
            if output_map is not None:
                mean, slope = output_map.inverse(mean)
                sigma = sigma * slope.abs()
            means.append(mean)
            sigmas.append(sigma)
        return (means[0], sigmas[0]) if len(means) == 1 else (torch.cat(means, -1), torch.cat(sigmas, -1))

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        ((process, entry, output_map),) = self._parts([output])
        covariance = process.variance[entry] * process.cross_covariance(A, B)
        if output_map is None:
            return covariance
        left, right = (output_map.inverse(process.mean(X, entry))[1] for X in (A, B))
        return covariance * left * right.transpose(-1, -2)

    def variance_of_sums(self, X: Tensor, weights: Tensor, output: int) -> Tensor:
        ((process, entry, output_map),) = self._parts([output])
        if output_map is not None:
            return super().variance_of_sums(X, weights, output)
        return process.variance_of_sums(X, weights, 0 if isinstance(entry, slice) else int(entry))

    def noise(self, output: int) -> float:
        ((process, entry, output_map),) = self._parts([output])
        return 0.0 if output_map else float(process.variance[entry]) * process.covariance.noise

    def process_behind(self, X: Tensor, output: int) -> tuple[Process, Tensor] | None:
        ((process, entry, output_map),) = self._parts([output])
        if process.extras is None:
            return None
        slope = X.new_ones(*X.shape[:-1], 1) if output_map is None else output_map.inverse(process.mean(X, entry))[1]
        return process, (slope * process.variance[entry].sqrt())[..., 0]

    def left_out(self, sides: Sides) -> LeftOut | None:
        parts = self._parts(sides.columns)
        if len(parts[0][0].y) <= 2:
            return None
        columns = [
            (p.y[:, entries], *p.leave_one_out(entries), p.censoring_variance[:, None].expand_as(p.y)[:, entries])
            for p, entries, _ in parts
        ]
        seen, mean, sigma, censoring = (torch.cat(part, -1) for part in zip(*columns, strict=True))
        errors = (sides.gains.sign() * (seen - mean) / sigma).where(censoring == 0, torch.nan)
        worst = sides.margins(seen).argmax(-1, keepdim=True)
        return LeftOut(
            parts[0][0].X, errors.gather(-1, worst)[:, 0], (sigma * sides.gains.abs()).gather(-1, worst)[:, 0]
        )

    def _fold(self, sides: Sides) -> list[_Folded]:
        """`sides` by the process that models them, if the fast path can serve them all."""
        places, folded = self._model.order[sides.columns], []
        for process in self._model.processes:
            own = ((places >= 0) & (places < process.size)).nonzero()[:, 0]
            if len(own):
                if self._model.map_of(process, places[own]) is not None or not process.X.is_cpu:
                    return []
                weights, scales = process.folded(places[own], sides.gains[own], sides.levels[own])
                folded.append(_Folded(process, own, places[own], weights, scales))
            places = places - process.size
        return folded

    def _largest(self, X: Tensor, sides: Sides, n_sigmas: float) -> list[tuple[Tensor, ...]]:
        """`Process.largest` for each process that models some of `sides`; empty if the fast path cannot serve."""
        found = [
            each.process.largest(X, each.weights, n_sigmas * each.scales if n_sigmas else None)
            for each in self._folded(sides)
        ]
        return [part for part in found if part is not None]

    def worst_mean(self, X: Tensor, sides: Sides) -> Tensor:
        found = self._largest(X, sides, 0.0)
        return reduce(torch.maximum, (part[0] for part in found)) if found else super().worst_mean(X, sides)

    def worst(self, X: Tensor, sides: Sides) -> tuple[Tensor, Tensor, Tensor]:
        if not (found := self._largest(X, sides, CONTENDING_SIGMAS)):
            return super().worst(X, sides)
        worst = reduce(torch.maximum, (part[0] for part in found))
        highest, group = torch.stack([part[1] for part in found]).max(0)
        which = torch.stack([each.sides[part[2]] for each, part in zip(self._folded(sides), found, strict=True)])
        return worst, ((highest - worst) / CONTENDING_SIGMAS).clamp_min(1e-100), which.gather(0, group[None])[0]

    def directions(self, sides: Sides, which: Tensor) -> Tensor:
        if not (folded := self._folded(sides)):
            return super().directions(sides, which)
        parts = []  # The errors of different processes are independent.
        for each in folded:
            places = torch.searchsorted(each.sides, which.contiguous()).clamp_max(len(each.sides) - 1)
            parts.append(each.process.directions(each.entries[places]) * (each.sides[places] == which)[..., None])
        return torch.cat(parts, -1) * sides.gains.sign()[which, None]


class _PosteriorPredictor(Predictor):
    """Predictions through `posterior`, a block of points at a time."""

    def __init__(self, model: Model) -> None:
        self._model = model
        tensors = itertools.chain(model.parameters(), model.buffers())
        self._dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.float64)
        if any(getattr(module, "is_one_to_many", False) for module in model.modules()):
            raise UnsupportedError(
                "the model's input transform turns each point into many, but this scores single simulator inputs; "
                "use the model without it, and draw the scatter with problem.sampler"
            )

    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        rows, columns = X.reshape(-1, X.shape[-1]), torch.as_tensor(outputs, dtype=torch.long)
        # Filled in place: thousands of small results between large temporaries would fragment the heap.
        mean, variance = (rows.new_empty(len(rows), len(outputs)) for _ in range(2))
        size = min(_BLOCK, max(int((_ELEMENTS / self._model.num_outputs) ** 0.5), 1))
        unclamped = gpytorch.settings.min_variance(float_value=0.0, double_value=0.0)
        with unclamped, torch.set_grad_enabled(X.requires_grad and torch.is_grad_enabled()):
            for start in range(0, len(rows), size):
                block = rows[start : start + size].to(self._dtype)
                means, variances = moments(self._model.posterior(block))
                if means.ndim != 2:
                    raise UnsupportedError(
                        f"the model is a batch {tuple(means.shape[:-2])} of models; pass a single one"
                    )
                mean[start : start + size], variance[start : start + size] = means[:, columns], variances[:, columns]
        sigma = variance.maximum((1e-14 * mean.detach()).square()).clamp_min(1e-200).sqrt()
        return mean.reshape(*X.shape[:-1], len(outputs)), sigma.reshape(*X.shape[:-1], len(outputs))

    def noise_near(self, X: Tensor, output: int) -> float:
        points = X.to(self._dtype)
        with_noise, without = (self._model.posterior(points, observation_noise=noisy) for noisy in (True, False))
        return max(float((moments(with_noise)[1] - moments(without)[1])[:, output].mean()), 0.0)

    def _joint_covariance(self, X: Tensor, output: int) -> Tensor:
        with gpytorch.settings.min_variance(float_value=0.0, double_value=0.0):
            return covariance_of(self._model.posterior(X.to(self._dtype)), X, output)

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        with torch.set_grad_enabled((A.requires_grad or B.requires_grad) and torch.is_grad_enabled()):
            if A is B:
                return self._joint_covariance(A, output).to(A)
            a = A.shape[-2]
            joints = (self._joint_covariance(torch.cat([A, part], -2), output) for part in B.split(_BLOCK, -2))
            return torch.cat([joint[..., :a, a:] for joint in joints], -1).to(A)


class PredictorModel(Model):
    """A model that brings its own `predictor`."""

    predictor: Predictor


def predictor_for(model: Model) -> Predictor:
    """The fastest way to predict with `model`."""
    if isinstance(model, Kriging) and not model.batch_shape and not hasattr(model, "input_transform"):
        return _KrigingPredictor(model)
    return model.predictor if isinstance(model, PredictorModel) else _PosteriorPredictor(model)
