"""Kriging predictions for many points on the CPU, without gradients.

This is the package's hot path. It works in place on blocks that fit the cache, and in NumPy, which offers
a triangular matrix product (half the work of torch's dense one) and costs less for each call.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dger, dtrmm

from botorch_qrbdo._surrogate.kriging.kernels import KernelName

Array = NDArray[np.float64]
_BLOCK_ELEMENTS = 48_000  # elements in one block of correlations, which should fit the cache
_CHUNK = 12_288  # points that are turned into features at a time
_FIELD_ELEMENTS = 100_000  # elements in one block of a field's means, which should fit the cache
_FIELD_ROWS = 48  # the fewest points in such a block, so that it is tall enough for a fast product


def matern(thirds: Array, decay: Array) -> Array:
    """Turn a third of the squared distances r² into correlations, in place. `decay` is left holding exp(-r)."""
    exponent = np.sqrt(thirds, out=decay)
    exponent *= -(3**0.5)
    thirds -= exponent
    thirds += 1
    thirds *= np.exp(exponent, out=exponent)
    return thirds


def rate_of(decay: Array) -> Array:
    """From exp(-r), the factor (1 + r) exp(-r) / 3: a correlation's gradient is minus this times the offset."""
    return (1 - np.log(decay + 1e-300)) * decay / 3


def warp(unit: Array, bends: Array) -> Array:
    """`warps.warp` in place. It returns the stretch, by which the warp's slope is divided."""
    growth = np.expm1(bends)
    stretch = unit.clip(0, 1)
    unit -= stretch
    unit *= growth
    stretch *= growth
    stretch += 1
    unit /= stretch
    unit += np.log(stretch)
    unit *= 1 / bends
    return stretch


def with_norms(points: Array) -> Array:
    """Fill the last two rows of `points` (`(s + 2) x N`) with the squared norm of the others, and with ones."""
    np.einsum("ij,ij->j", points[:-2], points[:-2], out=points[-2])
    points[-1] = 1
    return points


@dataclass(frozen=True)
class CpuKernel:
    """The correlation with `n` training points, given by their `features` (`n x s`), and a linear term."""

    name: KernelName
    linear: float
    features: Array

    @cached_property
    def _padded(self) -> Array:
        """The features with two more columns, so that one matrix product gives a third of all the squared distances."""
        n, s = self.features.shape
        excess = 1 + 2 * (s + 2) * np.finfo(float).eps  # so that rounding cannot make one negative
        return np.column_stack([-2 * self.features, np.full(n, excess), excess * np.square(self.features).sum(1)]) / 3

    def blocks(self, points: Array, height: int = 0) -> Iterator[tuple[slice, Array, Array]]:
        """Yield, for each block of `b` points, its columns, its correlations and exp(-r) (`n x b`, in reused buffers).

        The blocks are narrow enough for `height` rows to fit the cache, if that is more than `n`.
        """
        n, total = len(self.features), points.shape[1]
        size = min(max(_BLOCK_ELEMENTS // max(n, height) // 64 * 64, 256), total or 1)
        spare = np.empty(3 * n * size + 8)
        scratch = spare[-spare.ctypes.data % 64 // 8 :]  # starts on a cache line
        for start in range(0, total, size):
            columns = slice(start, start + size)
            if start == 0 or start + size > total:
                b = min(size, total - start)
                correlation, decay, gap = scratch[: 3 * n * b].reshape(3, n, b)
            if self.name == "radial":
                matern(np.matmul(self._padded, points[:, columns], out=correlation), decay)
            else:
                self._product(points[:-2, columns], correlation, decay, gap)
            yield columns, correlation, decay

    def _product(self, features: Array, polynomial: Array, distance: Array, gap: Array) -> None:
        """Fill `polynomial` with the product kernel: the inputs' polynomials, times one exponential."""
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
        polynomial *= np.exp(np.negative(distance, out=distance), out=distance)

    def covariances(self, points: Array, height: int = 0) -> Iterator[tuple[slice, Array, Array]]:
        """Yield what `blocks` does, with the linear term added."""
        for columns, prior, decay in self.blocks(points, height):
            if self.linear:
                prior += (self.linear * self.features) @ points[:-2, columns]
            yield columns, prior, decay

    def variance_of_sums(self, points: Array, weights: Array) -> Array:
        """For the radial kernel, the prior variance (`D`) of the `weights` (`B`) times `D x B` `points` in a row."""
        features, norms = points[:-2].reshape(len(points) - 2, -1, len(weights)), points[-2].reshape(-1, len(weights))
        thirds = np.abs(norms[:, :, None] + norms[:, None] - 2 * features.transpose(1, 2, 0) @ features.swapaxes(0, 1))
        thirds *= 1 / 3
        curved = matern(thirds, np.empty_like(thirds)) @ weights @ weights
        return curved + self.linear * np.square(features @ weights).sum(0)


@dataclass(frozen=True, kw_only=True)
class CpuProcess:
    """A `Process`'s tensors as arrays, for `n` observations, `s` inputs and one output."""

    kernel: CpuKernel
    lower: Array  # s x 1
    width: Array  # s x 1
    scale: Array  # s x 1
    bends: Array | None  # s x 1
    whitener: Array  # n x n
    whitened_ones: Array  # n
    weights: Array  # n
    trend: float
    variance: float
    floor: float

    @cached_property
    def _information(self) -> float:
        return float(self.whitened_ones @ self.whitened_ones)

    @cached_property
    def _plane(self) -> Array:
        """The slopes (`s`) of the mean's linear term."""
        return self.kernel.linear * (self.weights @ self.kernel.features)

    def _points(self, X: Array) -> Array:
        """The `s` features of `X` (`N x s`), then their squared norm and a one: `(s + 2) x N`."""
        points = np.empty((X.shape[1] + 2, len(X)))
        unit = np.subtract(X.T, self.lower, out=points[:-2])
        unit *= 1 / self.width
        if self.bends is not None:
            warp(unit, self.bends)
        unit -= 0.5
        unit *= self.scale
        return with_norms(points)

    def _covariances(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """For each block of `b` points: its columns, and its covariances with the data, `n x b`, to be overwritten."""
        return ((columns, prior) for columns, prior, _ in self.kernel.covariances(points))

    def _own(self, points: Array) -> Array:
        """The prior variances (`N`) at `points`."""
        return 1 + self.kernel.linear * points[-2]

    def _own_of_sums(self, points: Array, weights: Array) -> Array:
        return self.kernel.variance_of_sums(points, weights)

    def _fill_mean(self, points: Array, mean: Array) -> None:
        """Fill `mean` (`N`) with the predicted mean at `points`, less the trend."""
        for columns, correlation, _ in self.kernel.blocks(points):
            np.matmul(self.weights, correlation, out=mean[columns])
        mean += self._plane @ points[:-2]

    def mean(self, X: Array) -> Array:
        """The mean (`N`) at `X` (`N x s`)."""
        mean = np.empty(len(X))
        for start in range(0, len(X), _CHUNK):
            self._fill_mean(self._points(X[start : start + _CHUNK]), mean[start : start + _CHUNK])
        return mean + self.trend

    def _whiten(self, prior: Array, out: Array) -> None:
        """Overwrite covariances with the data (`n x b`); `out` (`2 x b`) gets what `_variance` needs of them."""
        explained = dtrmm(1.0, self.whitener, prior.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        np.einsum("ij,ij->j", explained, explained, out=out[0])
        np.matmul(self.whitened_ones, explained, out=out[1])

    def _variance(self, own: Array, whitened: Array, total: float = 1.0) -> Array:
        """Posterior variances from the prior ones, for sums whose weights add up to `total`."""
        left = own - whitened[0] + np.square(total - whitened[1]) / self._information
        return self.variance * (np.maximum(left, 0) + self.floor * total**2)

    def mean_and_sigma(self, X: Array) -> tuple[Array, Array]:
        """The mean and standard deviation, each `N`, at `X` (`N x s`)."""
        mean, sigma = np.empty(len(X)), np.empty(len(X))
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            points = self._points(X[rows])
            sums = np.empty((3, points.shape[1]))
            for columns, prior in self._covariances(points):
                np.matmul(self.weights, prior, out=sums[2, columns])
                self._whiten(prior, sums[:2, columns])
            np.add(sums[2], self.trend, out=mean[rows])
            np.sqrt(self._variance(self._own(points), sums), out=sigma[rows])
        return mean, sigma

    def _priors(self, X: Array, spread: Array | None) -> Iterator[tuple[int, Array]]:
        """For each block of `b` points: its first row, and its covariances with the data and a one, `b x (n + 1)`.

        `spread` (`N`) is filled with sigma for a process variance of one.
        """
        for start in range(0, len(X), _CHUNK):
            points = self._points(X[start : start + _CHUNK])
            for columns, prior in self._covariances(points):
                padded, first = np.vstack([prior, points[-1:, columns]]).T, start + columns.start
                if spread is not None:
                    sums = np.empty((2, len(padded)))
                    self._whiten(prior, sums)
                    variance = self._variance(self._own(points[:, columns]), sums) / self.variance
                    spread[first : first + len(padded)] = np.sqrt(variance)
                yield first, padded

    def many_means(self, X: Array, weights: Array, spread: Array | None) -> Array:
        """The means (`N x L`) of outputs with these `weights` (`(n + 1) x L`), whose last row is their trend."""
        means = np.empty((len(X), weights.shape[1]))
        for first, prior in self._priors(X, spread):
            np.matmul(prior, weights, out=means[first : first + len(prior)])
        return means

    def largest(self, X: Array, weights: Array, reach: Array | None) -> tuple[NDArray[Any], ...]:
        """The largest of the means that `many_means` would give, and the largest upper bound.

        An output's upper bound is its mean plus its `reach` (`L`) times the sigma for a process variance of one.

        Returns:
            Each `N`: the largest mean, the largest upper bound, the output that has this bound, and that sigma.
            Without `reach`, only the largest mean is filled.
        """
        best, highest, spread = np.empty((3, len(X)))
        which, height = np.empty(len(X), dtype=np.int64), max(_FIELD_ELEMENTS // weights.shape[1], _FIELD_ROWS)
        buffer = np.empty((min(height, len(X)), weights.shape[1]))
        for first, prior in self._priors(X, None if reach is None else spread):
            for start in range(0, len(prior), height):
                part = prior[start : start + height]
                rows, each = slice(first + start, first + start + len(part)), np.arange(len(part))
                values = np.matmul(part, weights, out=buffer[: len(part)])
                best[rows] = values[each, values.argmax(1)]  # faster than `max`, which looks for NaN
                if reach is not None:
                    values = dger(1.0, reach, spread[rows], a=values.T, overwrite_a=1).T
                    which[rows] = values.argmax(1)
                    highest[rows] = values[each, which[rows]]
        return best, highest, which, spread

    def variance_of_sums(self, X: Array, weights: Array) -> Array:
        """For the radial kernel, the variance (`D`) of the `weights` (`B`) times the output at `X` (`D x B x s`)."""
        d, b, s = X.shape
        points, prior = self._points(X.reshape(-1, s)), np.empty((len(self.weights), d * b))
        for columns, block in self._covariances(points):
            prior[:, columns] = block
        whitened = np.empty((2, d))
        self._whiten(prior.reshape(-1, d, b) @ weights, whitened)
        return self._variance(self._own_of_sums(points, weights), whitened, weights.sum())
