"""Censored values: expectation propagation for a Gaussian process with bounds for data."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import nnls
from scipy.special import erfcx, log_ndtr
from torch import Tensor

from botorch_qrbdo._surrogate.kriging.cpu import Array

EXACT, ABOVE, BELOW, MISSING = 0, 1, -1, 2
_SWEEPS = 60  # the most sweeps over all sites
_DAMPING = 0.6  # the share of each update that is taken: all sites move at once, so redundant ones would overshoot
_SETTLED = 0.003  # in posterior sigmas: the sweeps end when no mean moves by this much
_UNINFORMED = 1e6  # times the prior variance: the noise of a run that says nothing
_SOFTNESS = 1e-8  # a share of a site's prior variance: bounds that contradict each other must still have an answer
_DIVERGED = 1e3  # the sweeps have diverged once a mean is this many times as far out as the farthest bound
_FROM_MODE = 10.0  # in prior sigmas: no true mean lies that far from the mode


@dataclass(frozen=True)
class Censored:
    """Which of `n x E` values are only bounds.

    Attributes:
        sides: Where the truth is: `EXACT`, `ABOVE` or `BELOW` the value, or `MISSING`.
        leading: For each run, the entry that matters most. Its uncertainty stands for the run's.
    """

    sides: Tensor
    leading: Tensor

    def of(self, entries: Tensor) -> "Censored":
        """The censoring of some `entries`. Where the leading one is not among them, one that is censored leads."""
        sides, among = self.sides[:, entries], self.leading[:, None] == entries
        return Censored(sides, (2 * among + (sides != EXACT)).argmax(-1))


def impute(
    prior: Array, z: Array, sides: NDArray[np.int64], variance: Array | None, n_slopes: int = 0
) -> tuple[Array, Array, Array]:
    """The posterior of entries with unknown constant trends, and the covariance `prior` (`n x n`) times a variance.

    The last `n_slopes` rows are slopes, which have no part in the trend.

    Returns:
        The posterior means at the runs (`n x E`), whose interpolant is the posterior mean everywhere; the noise
        (`n x E`, relative) of an ordinary run that would tell as much; and the variances (`E`), if not given.
    """
    means, noise, variances = z.copy(), np.zeros_like(z), np.empty(z.shape[1])
    trend = (np.arange(len(z)) < len(z) - n_slopes).astype(float)
    patterns, groups = np.unique(sides, axis=1, return_inverse=True)
    for group, pattern in enumerate(patterns.T):
        entries, exact = np.flatnonzero(groups == group), pattern == EXACT
        mean, covariance, misfit = _given_exact(prior, trend, z[:, entries], exact)
        degrees = max(int(exact.sum()) - 3, 0)
        own = misfit / max(degrees, 1) if variance is None else variance[entries]
        if variance is None and not degrees:  # too few values for a scale, but they span about one
            own = np.maximum(own, 1 / prior.diagonal().mean())
        own = np.maximum(own, 1e-200)
        rows, bounded = np.flatnonzero(~exact), pattern[~exact] != MISSING
        noise[np.ix_(rows, entries)] = _UNINFORMED * prior.diagonal().max()
        for j, entry in enumerate(entries if bounded.any() else ()):
            scale, sites = math.sqrt(own[j]), covariance[np.ix_(bounded, bounded)]
            gaps = (z[rows, entry] - mean[:, j])[bounded] / scale
            found = propagate(sites, gaps, pattern[~exact][bounded])
            weights, precision, counted = found.weights, found.precision, found.counted
            mean[:, j] += scale * covariance[:, bounded] @ weights
            noise[rows[bounded], entry] = np.minimum(noise[rows[bounded], entry], 1 / np.maximum(precision, 1e-300))
            if variance is None:  # bounds that the exact runs did not foresee show a larger variance
                own[j] = max(own[j], (misfit[j] + own[j] * weights @ sites @ weights) / max(degrees + counted, 1))
        means[np.ix_(rows, entries)], variances[entries] = mean, own
    return means, noise, variances


def _given_exact(prior: Array, ones: Array, z: Array, exact: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
    """The means (`c x E`) and covariance (`c x c`) at the other runs, and the exact ones' weighted squares (`E`)."""
    own = prior[np.ix_(~exact, ~exact)]
    if not exact.any():
        return np.zeros_like(z) + z.mean(0), own + prior.diagonal().mean(), np.zeros(z.shape[1])
    cross, ones = prior[np.ix_(exact, ~exact)], ones[exact]
    centre = ones @ z[exact] / ones.sum()
    factor, values = cho_factor(prior[np.ix_(exact, exact)], lower=True), z[exact] - np.outer(ones, centre)
    of_ones, of_cross = cho_solve(factor, ones), cho_solve(factor, cross)
    trend, unexplained = of_ones @ values / (of_ones @ ones), 1 - ones @ of_cross
    covariance = own - cross.T @ of_cross + np.outer(unexplained, unexplained) / (of_ones @ ones)
    values = values - np.outer(ones, trend)
    misfit = (values * cho_solve(factor, values)).sum(0)
    return centre + trend + of_cross.T @ values, (covariance + covariance.T) / 2, misfit


def _likeliest(correlation: Array, bounds: Array, signs: NDArray[np.int64]) -> Array:
    """Weights that the correlation turns into the likeliest values on the side `signs` of their `bounds` (`c`)."""
    factor = cholesky(correlation * np.outer(signs, signs) + _SOFTNESS * np.eye(len(signs)), lower=True)
    return signs * nnls(factor.T, solve_triangular(factor, signs * bounds, lower=True), maxiter=50 * len(signs))[0]


@dataclass(frozen=True)
class Sites:
    """What `c` bounds say of a centred normal.

    Attributes:
        weights: The covariance turns these into the mean.
        precision: The precision of the ordinary run which would tell as much as each bound.
        counted: How many exact runs they are worth.
        log_likelihood: The log probability that all the bounds are met.
    """

    weights: Array
    precision: Array
    counted: float
    log_likelihood: float


def propagate(covariance: Array, bounds: Array, signs: NDArray[np.int64]) -> Sites:
    """Expectation propagation, for a centred normal that is on the side `signs` of its `bounds` (`c`)."""
    values, vectors = np.linalg.eigh(covariance)
    covariance = (vectors * np.maximum(values, 1e-12 * values[-1] + 1e-200)) @ vectors.T
    scale = np.sqrt(covariance.diagonal())
    correlation, bounds = covariance / np.outer(scale, scale), bounds / scale
    precision, pull, mean = np.zeros((3, len(bounds)))
    for sweep in range(_SWEEPS):
        root = np.sqrt(precision)
        factor = np.linalg.cholesky(np.eye(len(root)) + correlation * np.outer(root, root))
        whitener = lapack.dtrtri(factor, lower=True)[0] * root
        explained = whitener @ correlation
        weights = pull - whitener.T @ (explained @ pull)
        last, mean = mean, correlation @ weights
        variance = np.maximum(1 - np.einsum("ij,ij->j", explained, explained), _SOFTNESS / 2)
        cavity = 1 / np.clip(1 / variance - precision, 1.0, None)
        centre, width = mean - cavity * weights, np.sqrt(cavity + _SOFTNESS)
        score = np.maximum(signs * (centre - bounds) / width, -1e3)
        if sweep and (np.abs(mean - last) < _SETTLED * np.sqrt(variance)).all():
            break
        if sweep == _SWEEPS - 1 or np.abs(mean).max() > _DIVERGED * (1 + np.abs(bounds).max()):
            mode = _likeliest(correlation, bounds, signs)
            if np.abs(mean - correlation @ mode).max() > _FROM_MODE:
                # The bounds are so unlikely that expectation propagation oscillates. The posterior is then taken as an
                # exponential tail behind each bound that is active at the mode.
                precision = np.minimum(np.square(mode), 1 / _SOFTNESS)
                counted, misfit = (precision / (1 + precision)).sum(), mode @ correlation @ mode / 2
                return Sites(mode / scale, precision / scale**2, float(counted), -float(misfit))
            break
        hazard = math.sqrt(2 / math.pi) / erfcx(-score / math.sqrt(2))
        shrink = np.clip(hazard * (hazard + score), 0, 1 - 1e-7) / width**2
        new = shrink / (1 - cavity * shrink)
        precision += _DAMPING * (new - precision)
        pull += _DAMPING * (new * centre + signs * hazard / width / (1 - cavity * shrink) - pull)
    each = log_ndtr(score) + (np.log1p(precision * cavity) - weights * centre) / 2 - np.log(factor.diagonal())
    return Sites(weights / scale, precision / scale**2, float(precision @ variance), float(each.sum()))
