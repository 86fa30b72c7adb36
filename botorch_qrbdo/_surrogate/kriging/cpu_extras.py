"""The fast path for data that hold more than the runs' values: their slopes, or the values of a coarse model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from botorch_qrbdo._surrogate.kriging.covariance import Discrepancy
from botorch_qrbdo._surrogate.kriging.cpu import Array, CpuKernel, CpuProcess, rate_of, with_norms


@dataclass(frozen=True, kw_only=True)
class CpuWithSlopes(CpuProcess):
    """A process whose data hold `k` slopes after the values. Slope `i` is that of `runs[i]` along `inputs[i]`."""

    runs: NDArray[np.int64]
    inputs: NDArray[np.int64]

    @cached_property
    def _pulls(self) -> Array:
        """The slopes' weights by run, `n x (s + 2)`.

        A row times a padded point is the product of that run's weights with the point's offset from the run.
        """
        n, s = self.kernel.features.shape
        pulls = np.zeros((n, s + 2))
        pulls[self.runs, self.inputs] = self.weights[n:]
        pulls[:, -1] = -(pulls[:, :s] * self.kernel.features).sum(1)
        return pulls

    @cached_property
    def _plane(self) -> Array:
        features = self.kernel.features
        return self.kernel.linear * (self.weights[: len(features)] @ features + self._pulls[:, :-2].sum(0))

    def _fill_mean(self, points: Array, mean: Array) -> None:
        for columns, correlation, decay in self.kernel.blocks(points):
            np.matmul(self.weights[: len(decay)], correlation, out=mean[columns])
            mean[columns] += np.einsum("ij,ij->j", rate_of(decay), self._pulls @ points[:, columns])
        mean += self._plane @ points[:-2]

    def _covariances(self, points: Array) -> Iterator[tuple[slice, Array]]:
        own = self.kernel.features[self.runs, self.inputs, None]
        for columns, values, decay in self.kernel.covariances(points, len(self.weights)):
            prior, along = np.empty((len(self.weights), values.shape[1])), points[self.inputs, columns]
            prior[: len(values)] = values
            slopes = np.subtract(along, own, out=prior[len(values) :])
            slopes *= rate_of(decay)[self.runs]
            along *= self.kernel.linear
            slopes += along
            yield columns, prior


@dataclass(frozen=True, kw_only=True)
class CpuWithCoarse(CpuProcess):
    """A process whose first `n_fine` values are of the fine model, which is the coarse one plus a `discrepancy`."""

    discrepancy: Discrepancy
    n_fine: int

    @cached_property
    def _its_kernel(self) -> CpuKernel:
        return CpuKernel(
            "radial", self.discrepancy.linear, self.kernel.features[: self.n_fine] * self.discrepancy.ratios
        )

    def _its_points(self, points: Array) -> Array:
        return with_norms(points * np.array([*self.discrepancy.ratios, 0.0, 0.0])[:, None])

    def _fill_mean(self, points: Array, mean: Array) -> None:
        super()._fill_mean(points, mean)
        weights = self.discrepancy.weight * self.weights[: self.n_fine]
        for columns, prior, _ in self._its_kernel.covariances(self._its_points(points)):
            mean[columns] += weights @ prior + self.discrepancy.level * weights.sum()

    def _covariances(self, points: Array) -> Iterator[tuple[slice, Array]]:
        added = self._its_kernel.covariances(self._its_points(points), len(self.weights))
        for (columns, prior), (_, own, _) in zip(super()._covariances(points), added, strict=True):
            own += self.discrepancy.level
            prior[: self.n_fine] += self.discrepancy.weight * own
            yield columns, prior

    def _own(self, points: Array) -> Array:
        own = self.discrepancy
        return super()._own(points) + own.weight * (1 + own.level + own.linear * self._its_points(points)[-2])

    def _own_of_sums(self, points: Array, weights: Array) -> Array:
        added = self._its_kernel.variance_of_sums(self._its_points(points), weights)
        added += self.discrepancy.level * weights.sum() ** 2
        return super()._own_of_sums(points, weights) + self.discrepancy.weight * added
