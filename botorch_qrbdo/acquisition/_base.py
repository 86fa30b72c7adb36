"""What the acquisition functions share: chosen outputs, and conditioning on pending points."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_qrbdo._models.predictors import predictor_for

# Accepts `1 x s` as well as `b x 1 x s`. The shape check would need a `batch_shape`, which not every model has.
single_points: Callable[[Any], Any] = t_batch_mode_transform(expected_q=1, assert_output_shape=False)


class PendingAware(AcquisitionFunction):
    """A criterion of single points, whose covariances are those once the pending runs are in."""

    def __init__(self, model: Model, outputs: Sequence[int] | None, X_pending: Tensor | None) -> None:
        super().__init__(model)
        self.outputs = list(range(model.num_outputs) if outputs is None else outputs)
        if not self.outputs or not set(self.outputs) <= set(range(model.num_outputs)):
            raise ValueError(f"outputs must be among the model's {model.num_outputs} columns, got {self.outputs}")
        self._predictor = predictor_for(model)
        self.set_X_pending(X_pending)

    def _pending(self) -> Tensor | None:
        """The pending inputs, `p x s`."""
        return self.X_pending if self.X_pending is not None and len(self.X_pending) else None

    def _explained(self, pending: Tensor, covariance: Tensor, output: int) -> Tensor:
        """Covariances with the pending points (`p x b`), whitened: their products are what the runs remove."""
        own = self._predictor.covariance(pending, pending, output)
        # Eigenvalues rather than a Cholesky factor, as pending points may repeat each other or the data.
        values, vectors = torch.linalg.eigh(own)
        values = values.clamp_min(0) + 1e-8 * values[-1].clamp_min(1e-200) + self._predictor.noise(output)
        return (vectors / values.sqrt()).T @ covariance
