"""The rows that observed slopes add to a likelihood's covariance matrix, and the derivatives through them."""

import numpy as np
from scipy.sparse import csr_array

from botorch_qrbdo._surrogate.kriging.cpu import Array, rate_of

SLOPE_VARIANCE = 1 / 3  # the variance of the Matérn term's slope against a feature


class Slopes:
    """The `k` slopes that are known for all columns of `gradients` (`n x K x s`), with their `values` (`k x K`)."""

    def __init__(self, gradients: Array) -> None:
        n, _, s = gradients.shape
        self.runs, self.inputs = np.nonzero(np.isfinite(gradients).all(1))
        self.values, places = gradients[self.runs, :, self.inputs], np.arange(len(self.runs))
        self.of_runs = csr_array((np.ones(len(places)), (self.runs, places)), shape=(n, len(places)))
        self.of_inputs = np.eye(s)[self.inputs]
        self.alike = (self.inputs[:, None] == self.inputs).nonzero()

    def __len__(self) -> int:
        return len(self.runs)


class SlopeBlocks:
    """The covariances of `slopes` with the values and with each other, at one choice of the hyperparameters.

    Args:
        slopes: The observed slopes.
        features: The features of the runs, `n x s`.
        decay: exp(-r) for the distances between them, `n x n`.
        linear: The weight of the linear term.
        errors: The variances of each slope's own error and of the shared one, relative to that of a slope.
    """

    def __init__(self, slopes: Slopes, features: Array, decay: Array, linear: float, errors: Array) -> None:
        self._slopes, self._features, self._decay, self._linear, self._errors = slopes, features, decay, linear, errors
        self._rate = rate_of(decay)
        self._gaps = features[:, slopes.inputs] - features[slopes.runs, slopes.inputs]
        self._across = np.ascontiguousarray(self._gaps.T).take(slopes.runs, 1)
        self._curved = (decay / 3).take(slopes.runs, 0).take(slopes.runs, 1) * self._across
        self._pairs = slopes.runs[slopes.alike[0]], slopes.runs[slopes.alike[1]]

    def around(self, of_values: Array) -> Array:
        """The whole matrix, `(n + k) x (n + k)`, from that of the values."""
        slopes, (noise, bias) = self._slopes, self._errors * (SLOPE_VARIANCE + self._linear)
        cross = self._rate[:, slopes.runs] * self._gaps + self._linear * self._features[:, slopes.inputs]
        own = self._curved * self._gaps.take(slopes.runs, 0)
        own[slopes.alike] += self._rate[self._pairs] + self._linear + bias
        own.flat[:: len(own) + 1] += noise
        return np.block([[of_values, cross], [cross.T, own]])

    def derivatives(self, pull: Array) -> tuple[Array, float, Array]:
        """The derivatives of half the sum of `pull` times these blocks.

        Returns:
            The derivatives in the features (`n x s`), in the log of the linear weight, and in the logs of the `errors`.
        """
        slopes, features, n = self._slopes, self._features, len(self._features)
        cross, own = pull[:n, n:], pull[n:, n:]
        alike = own[slopes.alike]
        by_rate = slopes.of_runs @ (cross * self._gaps).T
        by_rate += np.bincount(n * self._pairs[0] + self._pairs[1], alike, n * n).reshape(n, n) / 2
        by_gaps = slopes.of_runs @ (own * self._curved)
        by_log_decay = slopes.of_runs @ (by_gaps * self._gaps).T / 2
        by_gaps += cross * self._rate[:, slopes.runs]
        coupling = by_rate * self._decay / 3 + by_log_decay / np.maximum(-np.log(self._decay + 1e-300), 1e-6)
        coupling += coupling.T
        np.fill_diagonal(coupling, 0.0)
        by_features = coupling @ features - coupling.sum(1)[:, None] * features
        by_features += (by_gaps + self._linear * cross) @ slopes.of_inputs
        by_features[slopes.runs, slopes.inputs] -= by_gaps.sum(0)
        by_errors = self._errors * np.array([own.trace(), alike.sum()]) / 2
        by_linear = (cross * features[:, slopes.inputs]).sum() + alike.sum() / 2 + by_errors.sum()
        return by_features, self._linear * by_linear, by_errors * (SLOPE_VARIANCE + self._linear)
