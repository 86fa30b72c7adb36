"""The Kriging likelihood and its gradient, in NumPy: on a few dozen points autograd is ten times slower.

Trend and process variance are profiled out.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from botorch_qrbdo._models.cpu import Array
from botorch_qrbdo._models.hyperparameters import Family, Hyperparameters
from botorch_qrbdo._models.process import NUGGET
from botorch_qrbdo._models.warps import SMALLEST_BEND

FAILED = 1e10

# Centres and scales of the flexible family's priors.
_LOG_LENGTHSCALE, _LOG_NOISE = 0.5, -6.0
_PRIOR_SCALES = {"log_lengthscales": 1.5, "input_bends": 1.0, "output_bend": 3.0, "log_linear": 3.0, "log_noise": 6.0}
FEW_INPUTS = 12  # up to here, the runs that a study needs anyway can fit each input's own hyperparameters
_PIECE_LEVEL = 0.2  # the variance of a piece's own level, about that of its slopes across the box
_EARLY_CAUTION = 1.5  # with fewer runs than hyperparameters a perfect fit is easy, so the priors then count for more

# The search's bounds, beyond which the model no longer changes or the matrix loses its digits.
_SHORTEST, _LONGEST_PLAIN, _LONGEST_FLEXIBLE = 0.02, 50.0, 1e3
STRONGEST_BEND = 6.0
_LOWEST = {"input_bends": -STRONGEST_BEND, "log_linear": -8.0, "log_noise": -25.0}
_HIGHEST = {"input_bends": STRONGEST_BEND, "log_linear": 12.0, "log_noise": 3.0}
# The output's pole keeps off the data by this fraction (inverted) of their lower quartile, or the likelihood
# would grow without bound.
_POLE_CLEARANCE = 100


def typical_log_lengthscale(s: int) -> float:
    """The centre of the prior for `s` inputs: it grows with the unit cube's diagonal."""
    return _LOG_LENGTHSCALE + 0.5 * math.log(s)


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
    """The negative log likelihood of `y` (`n x K`, no column constant) at `unit` (`n x s`, in the unit cube).

    The columns share all hyperparameters, and one warp over their common range. They count as many times as
    they have independent patterns. With `pieces` (`n`), runs of different pieces come from independent processes.
    """

    def __init__(self, unit: Array, y: Array, family: Family, pieces: Array | None = None) -> None:
        self.family = family
        self.unit = unit
        self._together = None if pieces is None else pieces[:, None] == pieces
        spectrum = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(y.T))) if y.shape[1] > 1 else np.ones(1)
        self.patterns = float(spectrum.sum() ** 2 / np.square(spectrum).sum())
        self.inside = unit.clip(0, 1)
        self.above, self.below = (y - y.min()) / np.ptp(y), (y.max() - y) / np.ptp(y)
        s, flexible, uniform = unit.shape[1], family.flexible, Hyperparameters.uniform
        typical = typical_log_lengthscale(s) if flexible else 0.0
        self.centre = uniform(s, log_lengthscales=typical, log_noise=_LOG_NOISE)
        # Of many inputs few are curved: together they get the room to bend that a few would.
        bend_scale = _PRIOR_SCALES["input_bends"] * min(FEW_INPUTS / s, 1.0) ** 0.5
        self._spread = uniform(s, **_PRIOR_SCALES | {"input_bends": bend_scale}).vector()
        self._is_lengthscale = uniform(s, log_lengthscales=1.0).vector()
        warps = {"input_bends": flexible, "output_bend": flexible, "log_linear": flexible}
        self.free = uniform(s, log_lengthscales=True, log_noise=family.noisy, **warps).vector() > 0
        down, up = (
            math.log1p(_POLE_CLEARANCE / max(np.quantile(np.append(side[side > 0], 1), 0.25), 1e-100))
            for side in (self.below, self.above)
        )
        lowest = uniform(s, log_lengthscales=math.log(_SHORTEST), output_bend=-down, **_LOWEST)
        longest = _LONGEST_FLEXIBLE if flexible else _LONGEST_PLAIN
        highest = uniform(s, log_lengthscales=math.log(longest), output_bend=up, **_HIGHEST)
        self.bounds = np.column_stack([lowest.vector(), highest.vector()])

    def _features(self, theta: Hyperparameters) -> tuple[Array, Array | None]:
        """Scaled inputs, and their derivatives in the bends."""
        scale = math.sqrt(5) * np.exp(-theta.log_lengthscales)
        if not self.family.flexible:
            return (self.unit - 0.5) * scale, None
        bend = away_from_zero(theta.input_bends)
        warped, derivative, stretch = _warp(self.inside, 1 - self.inside, bend)
        beyond = (self.unit - self.inside) * np.expm1(bend) / (bend * stretch)
        derivative = derivative + beyond * (-1 / np.expm1(-bend) - 1 / bend - self.inside)
        return (warped + beyond - 0.5) * scale, derivative * scale

    def _targets(self, theta: Hyperparameters) -> tuple[Array, Array, float, float]:
        """Warped outputs, their derivative in the bend, and the same for the log Jacobian."""
        if not self.family.flexible:
            return self.above, np.zeros_like(self.above), 0.0, 0.0
        bend = away_from_zero(np.array(theta.output_bend))
        targets, derivative, stretch = _warp(self.above, self.below, bend)
        n = targets.size
        jacobian = n * np.log(np.expm1(bend) / bend) - np.log(stretch).sum()
        change = n * (-1 / np.expm1(-bend) - 1 / bend) - np.exp(bend) * (self.above / stretch).sum()
        return targets, derivative, float(jacobian) / targets.shape[1], float(change) / targets.shape[1]

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The objective at a `vector` of hyperparameters, and its gradient."""
        theta = Hyperparameters.from_vector(vector)
        n, s = self.unit.shape
        flexible = self.family.flexible
        features, feature_change = self._features(theta)
        targets, target_change, jacobian, jacobian_change = self._targets(theta)
        linear = math.exp(theta.log_linear) if flexible else 0.0
        noise = math.exp(theta.log_noise) if self.family.noisy else 0.0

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
        if self._together is not None:
            matrix = (matrix + linear * _PIECE_LEVEL) * self._together
        matrix.flat[:: n + 1] += NUGGET * (1 + linear * norms.max()) + noise
        factor, info = lapack.dpotrf(matrix, lower=True, clean=True)
        if info:
            return FAILED, np.zeros_like(vector)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        ones = whitener.sum(1)
        information = ones @ ones
        residual = whitener @ (targets - targets.mean(0))
        residual -= np.outer(ones, ones @ residual / information)
        misfit = np.square(residual).sum(0)
        weights = whitener.T @ residual
        degrees = n - 1 if flexible else n
        value = degrees / 2 * np.log(misfit).mean() + np.log(factor.diagonal()).sum() - degrees / n * jacobian

        # The objective changes by half the sum of `pull` times the change in the matrix.
        pull = whitener.T @ whitener - (weights * (degrees / len(misfit) / misfit)) @ weights.T
        if flexible:
            value += math.log(information) / 2
            trend = ones @ whitener
            pull -= np.outer(trend, trend / information)
        levels = 0.0
        if self._together is not None:
            pull *= self._together
            levels = linear * _PIECE_LEVEL * pull.sum()
        gradient = Hyperparameters.uniform(s, log_noise=noise * pull.trace() / 2)
        if self.family.kernel == "product":
            rates = gaps * gaps * (1 + gaps) / factors
            of_lengthscales = rates.reshape(s, -1) @ (pull * correlation).ravel() / 6
            return self._total(vector, value, replace(gradient, log_lengthscales=of_lengthscales))
        coupling = pull * rate
        linear_pull = linear * (pull @ features)
        feature_pull = coupling @ features - coupling.sum(1)[:, None] * features + linear_pull
        gradient = replace(gradient, log_lengthscales=-(feature_pull * features).sum(0))
        if feature_change is None:
            return self._total(vector, value, gradient)
        gradient = replace(
            gradient,
            input_bends=(feature_pull * feature_change).sum(0),
            output_bend=degrees * (((weights * target_change).sum(0) / misfit).mean() - jacobian_change / n),
            log_linear=((linear_pull * features).sum() + levels) / 2,
        )
        return self._total(vector, value, gradient)

    def _total(self, vector: Array, value: float, gradient: Hyperparameters) -> tuple[float, Array]:
        """The objective and its gradient, from those of one average column."""
        penalty, slope = self._prior(vector) if self.family.flexible else (0.0, 0.0)
        return self.patterns * value + penalty, self.patterns * gradient.vector() + slope

    def _prior(self, vector: Array) -> tuple[float, Array]:
        """Hyperbolic priors: normal near the centre, with tails that let clear evidence win."""
        n, s = self.unit.shape
        # Of many inputs most are alike, so their lengthscales move together at the price of a few.
        together = max(1 - FEW_INPUTS / s, 0.0) * self._is_lengthscale / s
        offset = vector - self.centre.vector()
        deviation = (offset - self._is_lengthscale * (together @ offset)) / self._spread * self.free
        root = np.sqrt(1 + deviation * deviation / 4)
        caution = 1 + _EARLY_CAUTION * ((s + 3) / n) ** 2
        slope = caution * deviation / root / self._spread
        return caution * 4 * (root - 1).sum(), slope - together * (self._is_lengthscale @ slope)
