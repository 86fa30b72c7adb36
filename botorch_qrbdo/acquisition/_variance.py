"""The run that most reduces the variance of a quantile."""

from collections.abc import Sequence

from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._quantiles.bounds import Levels, per_output, quantile_ranks
from botorch_qrbdo._quantiles.weighted import rank_weights
from botorch_qrbdo.acquisition._base import PendingAware, single_points


class QuantileVarianceReduction(PendingAware):
    """How much a run at x would reduce the quantiles' variance: the sum of (w' C(., x))^2 / C(x, x).

    To first order, a quantile's error is the model's error averaged with weights w over the samples ranked
    next to it; C is the posterior covariance. No outputs are needed, so pending points are conditioned on, and
    a batch is chosen one point after the other (`sequential=True`). Maps `b x 1 x s` to `b`.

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
        self._bands = {
            k: (samples[rows], weights.to(samples)[rows, k]) for k in self.outputs if (rows := weights[:, k] != 0).any()
        }

    @single_points
    def forward(self, X: Tensor) -> Tensor:
        """Scores `b` of `X` (`b x 1 x s`); larger is better."""
        points = as_double(X).reshape(-1, X.shape[-1])
        total = 0 * points.sum(-1)
        for k, (band, weights) in self._bands.items():
            link = weights @ self._predictor.covariance(band, points, k)
            variance = remaining = self._predictor.mean_and_sigma(points, [k])[1][:, 0].square()
            if (pending := self._pending()) is not None:
                pending = pending.to(points)
                of_points = self._explained(pending, self._predictor.covariance(pending, points, k), k)
                of_band = self._explained(pending, self._predictor.covariance(pending, band, k), k) @ weights
                link = link - of_band @ of_points
                remaining = (variance - of_points.square().sum(0)).clamp_min(0) + 1e-6 * variance
            total = total + link.square() / (remaining + self._predictor.noise(k))
        return total.reshape(X.shape[:-2])
