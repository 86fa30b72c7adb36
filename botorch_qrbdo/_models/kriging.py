"""Multi-output Kriging as a BoTorch model."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from botorch_qrbdo._models.process import Process
from botorch_qrbdo._models.warps import OutputMap


class _UnclampedPosterior(GPyTorchPosterior):
    """GPyTorch lifts variances to 1e-10 in the output's units, which is wrong for small outputs."""

    def __init__(self, distribution: MultivariateNormal, variance: Tensor) -> None:
        super().__init__(distribution)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        return self._variance


class Kriging(Model, FantasizeMixin):
    """Independent ordinary Kriging models, one for each output.

    Args:
        processes: The outputs' processes, on the same inputs.
        maps: For each output, the map to the value that its process models, if that is not the output itself.
            The posterior is then the Gaussian tangent to the map, centred on the median.
    """

    likelihood = None  # `fantasize` reads it

    def __init__(self, processes: Sequence[Process], maps: Sequence[OutputMap] | None = None) -> None:
        super().__init__()
        self._modules_by_output = torch.nn.ModuleList(processes)
        self.processes = list(processes)
        self.maps = maps

    @property
    def num_outputs(self) -> int:
        """The number of outputs, `m`."""
        return len(self.processes)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after conditioning on batches of observations."""
        return self.processes[0].y.shape[:-1]

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint Gaussian posterior at `X` (`... x q x s`), with mean and variance `... x q x m`."""
        X = X.to(self.processes[0].X.dtype)
        X = X.unsqueeze(0) if X.ndim == 1 else X
        means, covariances = [], []
        for position, output in enumerate(output_indices or range(self.num_outputs)):
            process = self.processes[output]
            mean, covariance = process.joint(X)
            if observation_noise is True:
                covariance = covariance + process.variance * process.covariance.noise * torch.eye(X.shape[-2]).to(X)
            if self.maps is not None:
                mean, slope = self.maps[output].inverse(mean)
                covariance = covariance * slope.unsqueeze(-1) * slope.unsqueeze(-2)
            if isinstance(observation_noise, Tensor):
                covariance = covariance + torch.diag_embed(observation_noise[..., position].expand_as(mean))
            means.append(mean)
            covariances.append(covariance)
        stacked = torch.stack(covariances, -3)
        if len(means) == 1:
            distribution = MultivariateNormal(means[0], DenseLinearOperator(covariances[0]))
        else:
            blocks = BlockDiagLinearOperator(DenseLinearOperator(stacked))
            distribution = MultitaskMultivariateNormal(torch.stack(means, -1), blocks, interleaved=False)
        posterior = _UnclampedPosterior(distribution, stacked.diagonal(dim1=-2, dim2=-1).transpose(-1, -2))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: list[int]) -> "Kriging":
        """A model of the outputs `idcs` alone."""
        return Kriging([self.processes[i] for i in idcs], self.maps and [self.maps[i] for i in idcs])

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "Kriging":
        """A model that has also seen `Y` (`... x k x m`) at `X` (`... x k x s`), with the same hyperparameters.

        The observations are taken to be as noisy as the training data.
        """

        def joined(old: Tensor, new: Tensor) -> Tensor:
            batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
            return torch.cat([part.to(old).expand(*batch, *part.shape[-2:]) for part in (old, new)], -2)

        if Y.shape[-2:] != (X.shape[-2], self.num_outputs):
            raise ValueError(f"Y must be ... x {X.shape[-2]} x {self.num_outputs}, got {tuple(Y.shape)}")
        processes = []
        for output, process in enumerate(self.processes):
            y = Y[..., output, None] if self.maps is None else self.maps[output].forward(Y[..., output, None])
            inputs, targets = joined(process.X, X), joined(process.y.unsqueeze(-1), y).squeeze(-1)
            batch = torch.broadcast_shapes(inputs.shape[:-2], targets.shape[:-1])
            processes.append(process.with_data(inputs, targets.expand(*batch, -1)))
        return Kriging(processes, self.maps)

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """Inputs stay in physical units."""
        return X if input_transform is None else input_transform(X)
