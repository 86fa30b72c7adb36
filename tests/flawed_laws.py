"""Laws and copulas that saturate or are slow, each with a closed form for what it should be."""

import numpy as np
import pyvinecopulib as pv
from scipy import special, stats

CLIP = 1e-6  # a normal score of 4.75


class ClippedQuantiles(stats.rv_continuous):
    """Weibull's law, with a quantile function that guards against infinity."""

    def _cdf(self, x, c):
        return -np.expm1(-(x**c))

    def _ppf(self, q, c):
        return (-np.log1p(-np.clip(q, CLIP, 1 - CLIP))) ** (1 / c)


class ClippedBoth(ClippedQuantiles):
    def _cdf(self, x, c):
        return np.clip(super()._cdf(x, c), CLIP, 1 - CLIP)


class ClippedButForItsDensity(ClippedBoth):
    def _pdf(self, x, c):
        return c * x ** (c - 1) * np.exp(-(x**c))


class OnlyDensity(stats.rv_continuous):
    """Weibull's law again."""

    _pdf = ClippedButForItsDensity._pdf


class OnlyCdf(stats.rv_continuous):
    """Weibull's law once more, which counts the calls of its CDF."""

    calls = 0

    def _cdf(self, x, c):
        OnlyCdf.calls += 1
        return -np.expm1(-(x**c))


class Gaussian:
    """A user's Gaussian copula, from the last column to the first, which clips what it is given."""

    def __init__(self, k, inverse_clip=0.0, forward_clip=0.0):
        self.factor = np.linalg.cholesky(0.3 * np.eye(k) + 0.7)[::-1, ::-1]
        self.inverse_clip, self.forward_clip = inverse_clip, forward_clip

    def inverse_rosenblatt(self, u):
        return special.ndtr(special.ndtri(u.clip(self.inverse_clip, 1 - self.inverse_clip)) @ self.factor.T)

    def rosenblatt(self, u):
        scores = special.ndtri(u.clip(self.forward_clip, 1 - self.forward_clip))
        return special.ndtr(scores @ np.linalg.inv(self.factor).T)


def pair(family, *parameters, rotation=0):
    return pv.Bicop(getattr(pv.BicopFamily, family), rotation, np.array(parameters, float)[:, None])
