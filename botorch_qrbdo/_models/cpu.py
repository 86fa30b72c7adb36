"""Kriging predictions for many points on the CPU, without gradients.

This is the package's hot path. It works in place on blocks that fit the cache, and in NumPy, which offers
a triangular matrix product (half the work of torch's dense one) and costs less for each call.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrmm

from botorch_qrbdo._models.kernels import KernelName

Array = NDArray[np.float64]
_BLOCK_ELEMENTS = 40_000


def _radial_terms(squared: Array, distance: Array) -> None:
    """Turn squared distances into the Matérn polynomial, and fill in the distances."""
    np.sqrt(np.abs(squared, out=squared), out=distance)
    squared *= 1 / 3
    squared += distance
    squared += 1


@dataclass(frozen=True, kw_only=True)
class CpuProcess:
    """A `Process`'s tensors as arrays, for `n` training points and `s` inputs."""

    kernel: KernelName
    linear: float
    lower: Array  # s x 1
    width: Array  # s x 1
    scale: Array  # s x 1
    bends: Array | None  # s x 1
    features: Array  # n x s
    whitener: Array  # n x n
    whitened_ones: Array  # n
    weights: Array  # n
    trend: float
    variance: float
    floor: float

    @cached_property
    def _padded(self) -> Array:
        """Two more columns let one matrix product give all the squared distances."""
        return np.column_stack(
            [-2 * self.features, np.ones(len(self.features)), np.square(self.features).sum(1)]
        )

    @cached_property
    def _slopes(self) -> Array:
        return self.linear * (self.weights @ self.features)

    def _to_features(self, X: Array) -> Array:
        """Features `s x b` of `X` (`b x s`)."""
        unit = np.subtract(X.T, self.lower, order="C")
        unit *= 1 / self.width
        if self.bends is not None:
            growth = np.expm1(self.bends)
            inside = np.minimum(np.maximum(unit, 0), 1)
            unit -= inside
            unit *= growth
            stretch = np.multiply(inside, growth, out=inside)
            stretch += 1
            unit /= stretch
            unit += np.log(stretch, out=stretch)
            unit *= 1 / self.bends
        unit -= 0.5
        unit *= self.scale
        return unit

    def _blocks(self, X: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For each block of `b` rows of `X`: the rows, features `s x b` and correlations `n x b`."""
        n, s = self.features.shape
        size = min(max(_BLOCK_ELEMENTS // n, 256), max(len(X), 1))
        scratch = np.empty((3, n * size))
        for start in range(0, len(X), size):
            rows = slice(start, start + size)
            features = self._to_features(X[rows])
            b = features.shape[1]
            polynomial, distance, gap = scratch[:, : n * b].reshape(3, n, b)
            if self.kernel == "radial":
                points = np.ones((s + 2, b))
                points[:s] = features
                np.einsum("ij,ij->j", features, features, out=points[s])
                np.matmul(self._padded, points, out=polynomial)
                _radial_terms(polynomial, distance)
            else:
                self._product_terms(features, polynomial, distance, gap)
            polynomial *= np.exp(np.negative(distance, out=distance), out=distance)
            yield rows, features, polynomial

    def _product_terms(self, features: Array, polynomial: Array, distance: Array, gap: Array) -> None:
        """Fill in the product of the inputs' polynomials and the sum of their distances."""
        s = len(features)
        polynomial.fill(3.0**-s)
        distance.fill(0)
        # As a matrix product, the differences come several times faster than by broadcasting.
        train, points = np.ones((len(gap), 2)), np.ones((2, gap.shape[1]))
        for column in range(s):
            train[:, 0], points[1] = -self.features[:, column], features[column]
            distance += np.abs(np.matmul(train, points, out=gap), out=gap)
            gap += 1.5
            np.square(gap, out=gap)
            gap += 0.75
            polynomial *= gap

    def mean(self, X: Array) -> Array:
        """The mean (`N`) at `X` (`N x s`)."""
        mean = np.empty(len(X))
        for rows, features, correlation in self._blocks(X):
            mean[rows] = self.weights @ correlation + self._slopes @ features
        return mean + self.trend

    def _unexplained(self, own: Array | float, prior: Array, total: float = 1.0) -> Array:
        """Posterior variances (`b`) from prior ones and covariances with the data (`n x b`), overwritten."""
        explained = dtrmm(1.0, self.whitener, prior.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        trend = np.square(total - self.whitened_ones @ explained) / (self.whitened_ones @ self.whitened_ones)
        left = own + trend - np.einsum("ij,ij->j", explained, explained)
        return self.variance * (np.maximum(left, 0) + self.floor * total**2)

    def mean_and_sigma(self, X: Array) -> tuple[Array, Array]:
        """The mean and standard deviation, each `N`, at `X` (`N x s`)."""
        mean, variance = np.empty(len(X)), np.empty(len(X))
        for rows, features, prior in self._blocks(X):
            own = 1.0
            if self.linear:
                prior += (self.linear * self.features) @ features
                own += self.linear * np.einsum("ij,ij->j", features, features)
            mean[rows] = self.weights @ prior
            variance[rows] = self._unexplained(own, prior)
        return mean + self.trend, np.sqrt(variance, out=variance)

    def variance_of_sums(self, X: Array, weights: Array) -> Array:
        """For the radial kernel, the variance (`D`) of the `weights` (`B`) times the output at `X` (`D x B x s`)."""
        (d, b, s), n = X.shape, len(self.features)
        blocks = [
            (features, correlation.copy()) for _, features, correlation in self._blocks(X.reshape(-1, s))
        ]
        features, correlation = (np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True))
        features = features.reshape(s, d, b)
        centre = features @ weights
        prior = correlation.reshape(n, d, b) @ weights + self.linear * self.features @ centre
        points = features.transpose(1, 2, 0)
        polynomial = -2 * points @ points.mT
        norms = np.square(points).sum(-1)
        polynomial += norms[:, :, None] + norms[:, None]
        _radial_terms(polynomial, distance := np.empty_like(polynomial))
        polynomial *= np.exp(np.negative(distance, out=distance), out=distance)
        own = polynomial @ weights @ weights + self.linear * np.square(centre).sum(0)
        return self._unexplained(own, prior, weights.sum())
