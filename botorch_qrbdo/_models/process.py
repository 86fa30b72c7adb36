"""Ordinary Kriging of one output with given hyperparameters."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._models.cpu import CpuProcess
from botorch_qrbdo._models.kernels import KERNELS, KernelName
from botorch_qrbdo._models.warps import warp
from botorch_qrbdo._threads import serial_blas

NUGGET = 1e-12


@dataclass(frozen=True)
class Covariance:
    """The scalar settings of a prior covariance, relative to the process variance.

    Attributes:
        kernel: The form of the Matérn 5/2 correlation.
        linear: The weight of a linear term, which lets a slope be steep without the function being curved.
        noise: The variance of the noise on the observations.
    """

    kernel: KernelName = "radial"
    linear: float = 0.0
    noise: float = 0.0


class Process(torch.nn.Module):
    """A Gaussian process with an unknown constant trend, conditioned on data.

    Args:
        X: Training inputs, `... x n x s`.
        y: Training targets, `... x n`.
        bounds: `2 x s`, which map to the unit cube.
        lengthscales: `s`, in the unit cube.
        bends: `s` input warps, or `None`.
        covariance: The rest of the prior covariance.
        variance: The process variance. By default it is estimated, with `lost_degrees` fewer than `n`.
        lost_degrees: See `variance`.
    """

    X: Tensor
    y: Tensor
    bounds: Tensor
    lengthscales: Tensor
    bends: Tensor | None
    variance: Tensor
    _features: Tensor
    _whitener: Tensor
    _whitened_ones: Tensor
    _trend: Tensor
    _weights: Tensor
    _floor: Tensor

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        *,
        bounds: Tensor,
        lengthscales: Tensor,
        bends: Tensor | None,
        covariance: Covariance,
        variance: Tensor | None = None,
        lost_degrees: int = 0,
    ) -> None:
        super().__init__()
        self.covariance = covariance
        self._n_inputs = X.shape[-1]
        self._cpu: tuple[tuple[int, int], CpuProcess] | None = None
        self._store(X=X, y=y, bounds=bounds, lengthscales=lengthscales, bends=bends)
        features = self._to_features(X)
        prior = self._prior(features, features)
        identity = torch.eye(X.shape[-2]).to(X)
        nugget = NUGGET * prior.detach().diagonal(dim1=-2, dim2=-1).max()
        factor, failed = torch.linalg.cholesky_ex(prior + (nugget + covariance.noise) * identity)
        while failed.any():
            if not nugget < 1:
                raise ValueError("the Kriging covariance is not positive definite")
            nugget = nugget * 10
            factor, failed = torch.linalg.cholesky_ex(prior + (nugget + covariance.noise) * identity)

        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        ones = whitener.sum(-1, keepdim=True)
        centre = y.mean(-1, keepdim=True)  # keeps the digits of a small variation on a large value
        whitened = torch.linalg.solve_triangular(factor, (y - centre).unsqueeze(-1), upper=False)
        offset = (ones * whitened).sum(-2) / ones.square().sum(-2)
        residual = whitened - ones * offset.unsqueeze(-1)
        if variance is None:
            estimate = residual.square().sum() / max(X.shape[-2] - lost_degrees, 1)
            # A constant output keeps a variance above zero, so that ratios to sigma stay defined.
            variance = estimate.clamp_min((1e-14 * y.abs().max()).square()).clamp_min(1e-200)
        weights = torch.linalg.solve_triangular(factor.transpose(-1, -2), residual, upper=True)
        self._store(
            variance=variance,
            _features=features,
            _whitener=whitener,
            _whitened_ones=ones,
            _trend=centre + offset,
            _weights=weights,
            _floor=nugget / 100,
        )

    def _store(self, **tensors: Tensor | None) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def with_data(self, X: Tensor, y: Tensor) -> "Process":
        """This process's prior, conditioned on other data."""
        return Process(
            X,
            y,
            bounds=self.bounds,
            lengthscales=self.lengthscales,
            bends=self.bends,
            covariance=self.covariance,
            variance=self.variance,
        )

    def _to_features(self, X: Tensor) -> Tensor:
        lower, upper = self.bounds
        unit = (X - lower) / (upper - lower)
        if self.bends is not None:
            unit = warp(unit, self.bends)
        return (unit - 0.5) * (math.sqrt(5) / self.lengthscales)

    def _prior(self, left: Tensor, right: Tensor) -> Tensor:
        correlation = KERNELS[self.covariance.kernel](left, right)
        if self.covariance.linear:
            return correlation + self.covariance.linear * left @ right.transpose(-1, -2)
        return correlation

    def _whiten(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The share of each point that the data explain, and the trend's uncertainty at it."""
        explained = prior @ self._whitener.transpose(-1, -2)
        ones = self._whitened_ones
        return explained, (1 - explained @ ones) / ones.norm(dim=-2, keepdim=True)

    def _on_cpu(self, X: Tensor) -> CpuProcess | None:
        """The fast path, where it can serve `X`. It is built again if `to` or `load_state_dict` was called."""
        weights = self._buffers["_weights"]
        if X.requires_grad or not X.is_cpu or weights is None or weights.requires_grad:
            return None
        if X.dtype != torch.float64 or weights.dtype != torch.float64:
            return None
        key = weights.data_ptr(), 0 if weights.is_inference() else weights._version  # noqa: SLF001
        if self._cpu is None or self._cpu[0] != key:
            lower, upper = self.bounds.numpy()[..., None]
            self._cpu = (
                key,
                CpuProcess(
                    kernel=self.covariance.kernel,
                    linear=self.covariance.linear,
                    lower=lower,
                    width=upper - lower,
                    scale=math.sqrt(5) / self.lengthscales.numpy()[:, None],
                    bends=None if self.bends is None else self.bends.numpy()[:, None],
                    features=self._features.numpy(),
                    whitener=np.asfortranarray(self._whitener.numpy()),
                    whitened_ones=self._whitened_ones.numpy()[:, 0],
                    weights=weights.numpy()[:, 0],
                    trend=float(self._trend),
                    variance=float(self.variance),
                    floor=float(self._floor),
                ),
            )
        return self._cpu[1]

    def _rows(self, X: Tensor) -> Tensor:
        if X.shape[-1] != self._n_inputs:
            raise ValueError(f"the model has {self._n_inputs} inputs, but X has shape {tuple(X.shape)}")
        return X.reshape(-1, self._n_inputs)

    def mean(self, X: Tensor) -> Tensor:
        """The predicted mean at `X` (`... x s`): `...`."""
        if (fast := self._on_cpu(X)) is None:
            return self.mean_and_sigma(X)[0]
        return torch.from_numpy(fast.mean(self._rows(X).numpy()).reshape(X.shape[:-1]))

    def mean_and_sigma(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The predicted mean and standard deviation at `X` (`... x s`), each `...`."""
        if (fast := self._on_cpu(X)) is None:
            blocks = [self._mean_and_sigma(block.to(self.X.dtype)) for block in self._rows(X).split(2048)]
            mean, sigma = (torch.cat(parts).to(X) for parts in zip(*blocks, strict=True))
        else:
            with serial_blas():
                mean, sigma = map(torch.from_numpy, fast.mean_and_sigma(self._rows(X).numpy()))
        return mean.reshape(X.shape[:-1]), sigma.reshape(X.shape[:-1])

    def _mean_and_sigma(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """For `X` (`b x s`) on any device, and with gradients."""
        features = self._to_features(X)
        prior = self._prior(features, self._features)
        explained, trend = self._whiten(prior)
        own = 1 + self.covariance.linear * features.square().sum(-1)
        left = (own + trend[:, 0].square() - explained.square().sum(-1)).clamp_min(0) + self._floor
        return (prior @ self._weights)[:, 0] + self._trend, (self.variance * left).sqrt()

    def variance_of_sums(self, X: Tensor, weights: Tensor) -> Tensor:
        """The variance (`...`) of the `weights` (`B`) times the output at `X` (`... x B x s`)."""
        if (fast := self._on_cpu(X)) is None or fast.kernel != "radial":
            return self.cross_covariance(X, X) @ weights @ weights
        variances = fast.variance_of_sums(X.reshape(-1, *X.shape[-2:]).numpy(), weights.numpy())
        return torch.from_numpy(variances).reshape(X.shape[:-2])

    def cross_covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """The posterior covariance between `A` (`... x a x s`) and `B` (`... x b x s`): `... x a x b`."""
        left, right = self._to_features(A), self._to_features(B)
        explained, trend = self._whiten(self._prior(left, self._features))
        other, other_trend = (explained, trend) if A is B else self._whiten(self._prior(right, self._features))
        reduction = explained @ other.transpose(-1, -2) - trend * other_trend.transpose(-1, -2)
        return self.variance * (self._prior(left, right) - reduction)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean `... x q` and covariance `... x q x q` at `X` (`... x q x s`)."""
        mean = (self._prior(self._to_features(X), self._features) @ self._weights).squeeze(-1) + self._trend
        covariance = self.cross_covariance(X, X)
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        lift = diagonal.clamp_min(0) - diagonal + self.variance * self._floor
        covariance = (covariance + covariance.transpose(-1, -2)) / 2 + torch.diag_embed(lift)
        return mean, covariance.expand(*mean.shape, mean.shape[-1])

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation (`n`) of each target, predicted from all the others."""
        ones = self._whitened_ones
        precision = self._whitener.square().sum(0) - (ones.T @ self._whitener)[0].square() / ones.square().sum()
        precision = precision.clamp_min(1e-300)
        return self.y - self._weights[:, 0] / precision, (self.variance / precision).sqrt()
