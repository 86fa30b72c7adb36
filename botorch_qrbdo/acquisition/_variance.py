"""The run that most reduces the variance of a quantile."""

from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._quantiles.bounds import Levels, per_output, quantile_ranks
from botorch_qrbdo._quantiles.weighted import rank_weights
from botorch_qrbdo.acquisition._base import PendingAware, explained

_LEFT = 1e-6  # of a pending point's variance: keeps rounding from making it look informative


class QuantileVarianceReduction(PendingAware):
    """How much a run at x would reduce the quantiles' variance: the sum of (w' C(., x))^2 / C(x, x).

    To first order, a quantile's error is the model's error averaged with weights w over the samples ranked
    next to it; C is the posterior covariance. No outputs are needed, so pending points are conditioned on, and
    a batch is chosen one point after the other (`sequential=True`). Maps `b x q x s` to `b`.

    Args:
        model: Any BoTorch model with `m` outputs.
        samples: The inputs at one design, `N x s`.
        alpha: The quantile's level, for all outputs or for each. The weights then follow from the ranks, and
            are scaled so that the variance is that of the reliability index.
        weights: `N x m`, in place of `alpha`.
        outputs: The columns that take part; all by default.
        X_pending: Points that are being run, `p x s`.
    """

    def __init__(
        self,
        model: Model,
        samples: Tensor,
        alpha: Levels | None = None,
        *,
        weights: Tensor | None = None,
        outputs: Sequence[int] | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, outputs, X_pending)
        samples = as_double(samples).detach()
        if weights is None and alpha is not None:
            m = model.num_outputs
            quantile_ranks(len(samples), alpha, m)  # refuses too few samples
            means = self._predictor.mean(samples, range(m))
            weights = rank_weights(means.cpu(), per_output("alpha", alpha, m).tolist())
        elif weights is None or alpha is not None:
            raise ValueError("give exactly one of alpha and weights")
        if weights.shape != (len(samples), model.num_outputs):
            raise ValueError(f"weights must be {len(samples)} x {model.num_outputs}, got {tuple(weights.shape)}")
        self._bands = []
        for k in (k for k in self.outputs if weights[:, k].any()):
            band = samples[rows := weights[:, k] != 0]
            predictor, column, loadings = self._predictor.observed(band, k)
            self._bands.append((predictor, column, band, (weights.to(samples)[rows, k, None] * loadings).T))

    def _scores(self, points: Tensor, pending: Tensor | None) -> Tensor:
        total = 0 * points.sum(-1)
        for predictor, column, band, weights in self._bands:
            link = weights @ predictor.covariance(band, points, column)
            variance = remaining = predictor.mean_and_sigma(points, [column])[1][:, 0].square()
            if pending is not None:
                of_points, of_band = explained(predictor, column, pending, torch.cat([points, band])).split(
                    [len(points), len(band)], -1
                )
                link = link - weights @ of_band.T @ of_points
                remaining = (variance - of_points.square().sum(0)).clamp_min(0) + _LEFT * variance
            total = total + link.square().sum(0) / (remaining + predictor.noise(column))
        return total
