"""Quantiles of weighted samples, addressed by reliability index."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri
from torch import Tensor

BAND = 0.15  # the half-width, in index, of the band of ranks over which a quantile is averaged


def hazard(beta: float) -> float:
    """The rate at which the log of the failure probability falls with the index."""
    return math.exp(-beta * beta / 2 - log_ndtr(-beta)) / math.sqrt(2 * math.pi)


class Ranking:
    """`values` (`... x N`) in descending order, with `weights` (`N`) that sum to about one.

    A quantile is the average over a narrow band of ranks, which makes it smooth in the values, and makes
    its derivative, and its error, a weighted sum over the samples of that band.
    """

    def __init__(self, values: Tensor, weights: Tensor, band: float = BAND) -> None:
        self._band = band
        self._order = np.argsort(-values.numpy(), axis=-1)
        self._sorted = np.take_along_axis(values.numpy(), self._order, -1)
        self._log_tail = np.log(weights.numpy()[self._order].cumsum(-1) + 1e-300)
        self._log_tail[..., -1] = math.inf  # the smallest value takes whatever probability is missing

    def _by_rank(self, beta: float) -> np.ndarray:
        reached = ((self._log_tail - log_ndtr(-beta)) / (2 * self._band * hazard(beta)) + 0.5).clip(0, 1)
        reached[..., 1:] -= reached[..., :-1].copy()
        return reached

    def quantile(self, beta: float) -> Tensor:
        """The value (`...`) that is exceeded with the probability of index `beta`."""
        return torch.as_tensor(np.vecdot(self._by_rank(beta), self._sorted))

    def coefficients(self, beta: float) -> Tensor:
        """Each sample's share (`... x N`) in the quantile of index `beta`."""
        shares = np.empty_like(self._sorted)
        np.put_along_axis(shares, self._order, self._by_rank(beta), -1)
        return torch.from_numpy(shares)

    def slope(self, beta: float) -> Tensor:
        """How fast the quantile rises with the index (`...`)."""
        return (self.quantile(beta + 0.4) - self.quantile(beta - 0.4)) / 0.8


def blurred_quantile(values: Tensor, blur: Tensor, weights: Tensor, beta: float, guess: float) -> tuple[float, Tensor]:
    """The quantile when each of `values` (`N`) has a normal error of standard deviation `blur` (`N`).

    Returns:
        The quantile, found by Newton's method from `guess`, and each sample's share (`N`) in it.
    """
    centres, widths, masses = values.numpy(), blur.numpy(), weights.numpy()
    log_pf = min(float(log_ndtr(-beta)), math.log(masses.sum()) - 1e-6)
    lower, upper, level = (centres - 9 * widths).min(), (centres + 9 * widths).max(), guess
    for _ in range(60):
        scores = (centres - level) / widths
        tail = masses @ ndtr(scores) + 1e-300
        density = masses / widths * (np.exp(-np.minimum(scores * scores / 2, 600)) / math.sqrt(2 * math.pi))
        excess = math.log(tail) - log_pf
        if abs(excess) < 1e-3:
            break
        lower, upper = (level, upper) if excess > 0 else (lower, level)
        level += excess * tail / max(density.sum(), 1e-290)
        level = level if lower < level < upper else (lower + upper) / 2
    density += 1e-300
    return float(level), torch.from_numpy(density / density.sum())


def resample(shares: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """At most `n` rows, and weights that sum to one, which stand for all of `shares` (`N`)."""
    masses = shares.numpy() / shares.numpy().sum()
    rows = np.flatnonzero(masses)
    if len(rows) <= n:
        return torch.from_numpy(rows), torch.from_numpy(masses[rows])
    rows, repeats = np.unique(np.searchsorted(masses.cumsum(), (np.arange(n) + 0.5) / n), return_counts=True)
    return torch.from_numpy(rows), torch.from_numpy(repeats / n)


def rank_weights(values: Tensor, alphas: Sequence[float]) -> Tensor:
    """For equally likely `values` (`N x m`), each one's weight in its column's quantile, in units of index."""
    weights = torch.zeros_like(values)
    for k, beta in enumerate(ndtri(alphas).tolist()):
        side = 1 if beta >= 0 else -1  # rank from the nearer tail
        ranking = Ranking(side * values[:, k], values.new_full((len(values),), 1 / len(values)))
        rows, masses = resample(ranking.coefficients(abs(beta)), 256)
        slope = ranking.slope(abs(beta))
        if slope > 1e-12 * values[:, k].abs().max():
            weights[rows, k] = masses / slope
    return weights
