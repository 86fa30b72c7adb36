"""Building a BoTorch posterior, and reading moments from any."""

from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

_COVARIANCE_SAMPLES = 512  # this many draws estimate a covariance to about 4 %


class _UnclampedPosterior(GPyTorchPosterior):
    """A posterior that keeps its variances. GPyTorch lifts them to 1e-10, which is wrong for small outputs."""

    def __init__(self, distribution: MultivariateNormal, variance: Tensor) -> None:
        super().__init__(distribution)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        return self._variance


def gaussian_posterior(mean: Tensor, covariances: Tensor) -> GPyTorchPosterior:
    """Independent outputs with `mean` (`... x q x m`) and `covariances` (`... x m x q x q`)."""
    if mean.shape[-1] == 1:
        distribution = MultivariateNormal(mean[..., 0], DenseLinearOperator(covariances[..., 0, :, :]))
    else:
        blocks = BlockDiagLinearOperator(DenseLinearOperator(covariances))
        distribution = MultitaskMultivariateNormal(mean, blocks, interleaved=False)
    return _UnclampedPosterior(distribution, covariances.diagonal(dim1=-2, dim2=-1).transpose(-1, -2))


def _untransformed(posterior: TransformedPosterior) -> Any:
    return posterior._posterior  # noqa: SLF001 (BoTorch has no other way in)


def moments(posterior: Any) -> tuple[Tensor, Tensor]:
    """The mean and variance, `... x q x m`. Where a transform has none, the median and the local spread stand in."""
    if hasattr(type(posterior), "mixture_mean"):
        return posterior.mixture_mean, posterior.mixture_variance
    try:
        return posterior.mean, posterior.variance
    except NotImplementedError:
        if isinstance(posterior, PosteriorList):
            means, variances = zip(*map(moments, posterior.posteriors), strict=True)
            return torch.cat(means, -1), torch.cat(variances, -1)
        if not isinstance(posterior, TransformedPosterior):
            raise
    mean, variance = moments(_untransformed(posterior))
    sigma = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    transform = posterior._sample_transform  # noqa: SLF001
    below, median, above = (transform(mean + side * sigma) for side in (-1, 0, 1))
    return median, ((above - below) / 2).square()


def covariance_of(posterior: Any, X: Tensor, output: int) -> Tensor:
    """The covariance (`... x q x q`) of one output in the `posterior` at `X` (`... x q x s`)."""
    q = X.shape[-2]
    if isinstance(posterior, PosteriorList):
        for member in posterior.posteriors:
            width = moments(member)[0].shape[-1]
            if output < width:
                return covariance_of(member, X, output)
            output -= width
    if isinstance(posterior, TransformedPosterior):
        # To first order, a monotone transform changes the variances and keeps the correlations.
        inner = covariance_of(_untransformed(posterior), X, output)
        gain = (moments(posterior)[1][..., output] / inner.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)).sqrt()
        return inner * gain.unsqueeze(-1) * gain.unsqueeze(-2)
    if isinstance(posterior, MultitaskGPPosterior):  # its distribution holds only the diagonal
        prior, n = posterior.joint_covariance_matrix.to_dense(), posterior.num_train * posterior.num_tasks
        rows = slice(n + output, None, posterior.num_tasks)
        observed = prior[..., :n, :n] + posterior.train_noise.to_dense()
        return prior[..., rows, rows] - prior[..., rows, :n] @ torch.linalg.solve(observed, prior[..., :n, rows])
    if type(posterior) in (GPyTorchPosterior, _UnclampedPosterior) and posterior.mean.ndim == X.ndim:
        m, interleaved = posterior.mean.shape[-1], getattr(posterior.distribution, "_interleaved", False)
        rows = slice(output, None, m) if interleaved else slice(output * q, (output + 1) * q)
        lazy = posterior.distribution.lazy_covariance_matrix
        if isinstance(lazy, BlockDiagLinearOperator) and not interleaved and lazy.num_blocks == m:
            return lazy.base_linear_op[..., output, :, :].to_dense()
        return lazy.to_dense()[..., rows, rows]
    draws = get_sampler(posterior, torch.Size([_COVARIANCE_SAMPLES]), seed=0)(posterior)[..., output]
    # An ensemble's members come as one more axis, and count as further draws.
    draws = draws.movedim(0, -2).reshape(*X.shape[:-2], -1, q)
    centred = draws - draws.mean(-2, keepdim=True)
    return centred.transpose(-1, -2) @ centred / draws.shape[-2]
