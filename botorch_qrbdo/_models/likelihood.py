"""The Kriging likelihood and its gradient, in NumPy: on a few dozen points autograd is ten times slower.

The hyperparameter vector holds `s` log lengthscales, `s` input bends, the output bend, the log weight of the
linear term and the log noise variance. Trend and process variance are profiled out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from botorch_qrbdo._models.cpu import Array
from botorch_qrbdo._models.kernels import KernelName
from botorch_qrbdo._models.process import NUGGET
from botorch_qrbdo._models.warps import SMALLEST_BEND

OUTPUT_BEND, LINEAR, NOISE = -3, -2, -1
FAILED = 1e10

# Centres and scales of the flexible family's priors. Lengthscales grow with the unit cube's diagonal.
_LOG_LENGTHSCALE, _LOG_LENGTHSCALE_SCALE = 0.5, 1.5
_INPUT_BEND_SCALE, _OUTPUT_BEND_SCALE, _LINEAR_SCALE = 1.0, 3.0, 3.0
_LOG_NOISE, _LOG_NOISE_SCALE = -6.0, 6.0


@dataclass(frozen=True)
class Family:
    """Which Kriging models a fit chooses from.

    Attributes:
        kernel: The form of the Matérn 5/2 correlation.
        flexible: Add input and output warps and a linear term, and maximize the restricted likelihood under
            weak priors. Otherwise, plain maximum likelihood.
        noisy: Also estimate the variance of a noise on the outputs.
    """

    kernel: KernelName = "radial"
    flexible: bool = False
    noisy: bool = False


def away_from_zero(bend: Array) -> Array:
    """Bends that can be divided by."""
    return np.where(np.abs(bend) < SMALLEST_BEND, SMALLEST_BEND, bend)


def _warp(unit: Array, rest: Array, bend: Array) -> tuple[Array, Array, Array]:
    """The warp, its derivative in the bend, and the stretch; `rest` is `1 - unit` with all its digits."""
    ratio = np.exp(bend)
    stretch = rest + ratio * unit
    warped = np.log(stretch) / bend
    return warped, (ratio * unit / stretch - warped) / bend, stretch


class Likelihood:
    """The negative log likelihood of `y` (`n`, not constant) at `unit` (`n x s`, in the unit cube)."""

    def __init__(self, unit: Array, y: Array, family: Family) -> None:
        self.family = family
        self.unit = unit
        self.inside = unit.clip(0, 1)
        self.above, self.below = (y - y.min()) / np.ptp(y), (y.max() - y) / np.ptp(y)
        s = unit.shape[1]
        self.centre = np.zeros(2 * s + 3)
        self.centre[:s] = _LOG_LENGTHSCALE + 0.5 * math.log(s) if family.flexible else 0.0
        self.centre[NOISE] = _LOG_NOISE
        self.spread = np.array(
            [_LOG_LENGTHSCALE_SCALE] * s
            + [_INPUT_BEND_SCALE] * s
            + [_OUTPUT_BEND_SCALE, _LINEAR_SCALE, _LOG_NOISE_SCALE]
        )
        self.free = np.array([True] * s + [family.flexible] * (s + 2) + [family.noisy])
        # The output's pole keeps some way off the data, or the likelihood would grow without bound.
        bends = [
            math.log1p(100 / max(np.quantile(np.append(side[side > 0], 1), 0.25), 1e-100))
            for side in (self.below, self.above)
        ]
        self.bounds = np.array(
            [(math.log(0.02), math.log(1e3 if family.flexible else 50))] * s
            + [(-6.0, 6.0)] * s
            + [(-bends[0], bends[1]), (-8.0, 12.0), (-25.0, 3.0)]
        )

    def _features(self, theta: Array) -> tuple[Array, Array | None]:
        """Scaled inputs, and their derivatives in the bends."""
        s = self.unit.shape[1]
        scale = math.sqrt(5) * np.exp(-theta[:s])
        if not self.family.flexible:
            return (self.unit - 0.5) * scale, None
        bend = away_from_zero(theta[s : 2 * s])
        warped, derivative, stretch = _warp(self.inside, 1 - self.inside, bend)
        beyond = (self.unit - self.inside) * np.expm1(bend) / (bend * stretch)
        derivative = derivative + beyond * (-1 / np.expm1(-bend) - 1 / bend - self.inside)
        return (warped + beyond - 0.5) * scale, derivative * scale

    def _targets(self, theta: Array) -> tuple[Array, Array, float, float]:
        """Warped outputs, their derivative in the bend, and the same for the log Jacobian."""
        if not self.family.flexible:
            return self.above, np.zeros_like(self.above), 0.0, 0.0
        bend = away_from_zero(theta[OUTPUT_BEND])
        targets, derivative, stretch = _warp(self.above, self.below, bend)
        n = len(targets)
        jacobian = n * np.log(np.expm1(bend) / bend) - np.log(stretch).sum()
        change = n * (-1 / np.expm1(-bend) - 1 / bend) - np.exp(bend) * (self.above / stretch).sum()
        return targets, derivative, float(jacobian), float(change)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The objective at the hyperparameters `theta`, and its gradient."""
        n, s = self.unit.shape
        flexible = self.family.flexible
        features, feature_change = self._features(theta)
        targets, target_change, jacobian, jacobian_change = self._targets(theta)
        linear = math.exp(theta[LINEAR]) if flexible else 0.0
        noise = math.exp(theta[NOISE]) if self.family.noisy else 0.0

        gram = features @ features.T
        norms = gram.diagonal()
        if self.family.kernel == "radial":
            squared = np.maximum(norms[:, None] + norms - 2 * gram, 0)
            distance = np.sqrt(squared)
            decay = np.exp(-distance)
            rate = (1 + distance) * decay / 3
            correlation = 3 * rate + squared * decay / 3
        else:
            gaps = np.abs(features.T[:, :, None] - features.T[:, None, :])
            factors = 1 + gaps + gaps * gaps / 3
            correlation = factors.prod(0) * np.exp(-gaps.sum(0))
        matrix = correlation + linear * gram
        matrix.flat[:: n + 1] += NUGGET * (1 + linear * norms.max()) + noise
        factor, info = lapack.dpotrf(matrix, lower=True, clean=True)
        if info:
            return FAILED, np.zeros_like(theta)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        ones = whitener.sum(1)
        information = ones @ ones
        residual = whitener @ (targets - targets.mean())
        residual -= ones * (ones @ residual / information)
        misfit = residual @ residual
        weights = residual @ whitener
        degrees = n - 1 if flexible else n
        value = degrees / 2 * math.log(misfit) + np.log(factor.diagonal()).sum() - degrees / n * jacobian

        # The objective changes by half the sum of `pull` times the change in the matrix.
        pull = whitener.T @ whitener - np.outer(weights, weights * (degrees / misfit))
        if flexible:
            value += math.log(information) / 2
            trend = ones @ whitener
            pull -= np.outer(trend, trend / information)
        gradient = np.zeros_like(theta)
        gradient[NOISE] = noise * pull.trace() / 2
        if self.family.kernel == "product":
            rates = gaps * gaps * (1 + gaps) / factors
            gradient[:s] = rates.reshape(s, -1) @ (pull * correlation).ravel() / 6
            return value, gradient
        coupling = pull * rate
        linear_pull = linear * (pull @ features)
        feature_pull = coupling @ features - coupling.sum(1)[:, None] * features + linear_pull
        gradient[:s] = -(feature_pull * features).sum(0)
        if feature_change is not None:
            gradient[s : 2 * s] = (feature_pull * feature_change).sum(0)
            gradient[OUTPUT_BEND] = degrees * (weights @ target_change / misfit - jacobian_change / n)
            gradient[LINEAR] = (linear_pull * features).sum() / 2
            deviation = (theta - self.centre) / self.spread * self.free
            # Hyperbolic priors: normal near the centre, with tails that let clear evidence win.
            root = np.sqrt(1 + deviation * deviation / 4)
            # With fewer runs than hyperparameters a perfect fit is easy, so then the priors count for more.
            caution = 1 + 1.5 * ((s + 3) / n) ** 2
            value += caution * 4 * (root - 1).sum()
            gradient += caution * deviation / root / self.spread
        return value, gradient
