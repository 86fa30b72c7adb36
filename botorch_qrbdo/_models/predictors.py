"""Means, standard deviations and covariances from any BoTorch model, in bounded memory."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from botorch_qrbdo._models.kriging import Kriging

_BLOCK = 200  # `posterior` is joint over the points of a call, so its cost grows with their square
_COVARIANCE_SAMPLES = 512


class Predictor(ABC):
    """Predictions for chosen `outputs` of a model."""

    def mean(self, X: Tensor, outputs: Sequence[int]) -> Tensor:
        """Means `... x len(outputs)` at `X` (`... x s`)."""
        return self.mean_and_sigma(X, outputs)[0]

    @abstractmethod
    def mean_and_sigma(self, X: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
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


class _KrigingPredictor(Predictor):
    """Predictions straight from the processes, without building a posterior."""

    def __init__(self, model: Kriging) -> None:
        self.processes, self._maps = model.processes, model.maps

    def mean(self, X: Tensor, outputs: Sequence[int]) -> Tensor:
        means = [self.processes[k].mean(X) for k in outputs]
        if self._maps is not None:
            means = [self._maps[k].inverse(mean)[0] for k, mean in zip(outputs, means, strict=True)]
        return torch.stack(means, -1)

    def mean_and_sigma(self, X: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        means, sigmas = [], []
        for k in outputs:
            mean, sigma = self.processes[k].mean_and_sigma(X)
            if self._maps is not None:
                mean, slope = self._maps[k].inverse(mean)
                sigma = sigma * slope.abs()
            means.append(mean)
            sigmas.append(sigma)
        return torch.stack(means, -1), torch.stack(sigmas, -1)

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        process = self.processes[output]
        covariance = process.cross_covariance(A, B)
        if self._maps is None:
            return covariance
        left, right = (self._maps[output].inverse(process.mean(X))[1] for X in (A, B))
        return covariance * left.unsqueeze(-1) * right.unsqueeze(-2)

    def variance_of_sums(self, X: Tensor, weights: Tensor, output: int) -> Tensor:
        if self._maps is not None:
            return super().variance_of_sums(X, weights, output)
        return self.processes[output].variance_of_sums(X, weights)

    def noise(self, output: int) -> float:
        process = self.processes[output]
        return 0.0 if self._maps else float(process.variance) * process.covariance.noise


class _PosteriorPredictor(Predictor):
    """Predictions through `posterior`, a block of points at a time."""

    def __init__(self, model: Model) -> None:
        self._model = model
        tensors = itertools.chain(model.parameters(), model.buffers())
        self._dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.float64)

    def _posterior(self, X: Tensor) -> Any:
        return self._model.posterior(X.to(self._dtype))

    def mean_and_sigma(self, X: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        rows = X.reshape(-1, X.shape[-1])
        # Filled in place: thousands of small results between large temporaries would fragment the heap.
        mean, variance = (rows.new_empty(len(rows), len(outputs)) for _ in range(2))
        unclamped = gpytorch.settings.min_variance(float_value=0.0, double_value=0.0)
        with unclamped, torch.set_grad_enabled(X.requires_grad and torch.is_grad_enabled()):
            for start in range(0, len(rows), _BLOCK):
                posterior = self._posterior(rows[start : start + _BLOCK])
                prefix = "mixture_" if hasattr(type(posterior), "mixture_mean") else ""
                mean[start : start + _BLOCK] = getattr(posterior, f"{prefix}mean")[..., list(outputs)]
                variance[start : start + _BLOCK] = getattr(posterior, f"{prefix}variance")[..., list(outputs)]
        sigma = variance.maximum((1e-14 * mean.detach()).square()).clamp_min(1e-200).sqrt()
        return mean.reshape(*X.shape[:-1], len(outputs)), sigma.reshape(*X.shape[:-1], len(outputs))

    def _joint_covariance(self, X: Tensor, output: int) -> Tensor:
        posterior = gaussian = self._posterior(X)
        q, m = X.shape[-2], self._model.num_outputs
        while isinstance(gaussian, TransformedPosterior):
            gaussian = gaussian._posterior  # noqa: SLF001 (BoTorch has no other way in)
        if isinstance(gaussian, GPyTorchPosterior) and gaussian.mean.ndim == X.ndim:
            interleaved = getattr(gaussian.distribution, "_interleaved", False)
            rows = slice(output, None, m) if interleaved else slice(output * q, (output + 1) * q)
            covariance = gaussian.distribution.covariance_matrix[..., rows, rows]
            if gaussian is posterior:
                return covariance
            # To first order, a monotone transform changes the variances and keeps the correlations.
            gain = (posterior.variance[..., output] / gaussian.variance[..., output]).sqrt()
            return covariance * gain.unsqueeze(-1) * gain.unsqueeze(-2)
        draws = get_sampler(posterior, torch.Size([_COVARIANCE_SAMPLES]), seed=0)(posterior)[..., output]
        # An ensemble's members come as one more axis, and count as further draws.
        draws = draws.movedim(0, -2).reshape(*X.shape[:-2], -1, q)
        centred = draws - draws.mean(-2, keepdim=True)
        return centred.transpose(-1, -2) @ centred / draws.shape[-2]

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        with torch.set_grad_enabled((A.requires_grad or B.requires_grad) and torch.is_grad_enabled()):
            if A is B:
                return self._joint_covariance(A, output).to(A)
            a = A.shape[-2]
            joints = (self._joint_covariance(torch.cat([A, part], -2), output) for part in B.split(_BLOCK, -2))
            return torch.cat([joint[..., :a, a:] for joint in joints], -1).to(A)


class AffineModel(Model):
    """A model whose outputs are `(outputs - shift) * sign`, for `m` shifts and signs."""

    def __init__(self, model: Model, shift: Tensor, sign: Tensor) -> None:
        super().__init__()
        self.model, self.shift, self.sign = model, shift, sign

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        columns = output_indices or list(range(self.num_outputs))
        shift, sign = self.shift[columns], self.sign[columns]
        posterior = TransformedPosterior(
            self.model.posterior(X, output_indices=output_indices, observation_noise=observation_noise),
            sample_transform=lambda samples: (samples - shift) * sign,
            mean_transform=lambda mean, variance: (mean - shift) * sign,
            variance_transform=lambda mean, variance: variance,
        )
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)


class _AffinePredictor(Predictor):
    def __init__(self, model: AffineModel) -> None:
        self._inner, self._shift, self._sign = predictor_for(model.model), model.shift, model.sign

    def mean_and_sigma(self, X: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        mean, sigma = self._inner.mean_and_sigma(X, outputs)
        return (mean - self._shift[list(outputs)]) * self._sign[list(outputs)], sigma

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        return self._inner.covariance(A, B, output)

    def noise(self, output: int) -> float:
        return self._inner.noise(output)


def predictor_for(model: Model) -> Predictor:
    """The fastest way to predict with `model`."""
    if isinstance(model, Kriging) and not model.batch_shape:
        return _KrigingPredictor(model)
    return _AffinePredictor(model) if isinstance(model, AffineModel) else _PosteriorPredictor(model)
