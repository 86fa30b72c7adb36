"""Which Kriging models a fit chooses from, and the numbers that pick one of them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from botorch_qrbdo._surrogate.kriging.cpu import Array
from botorch_qrbdo._surrogate.kriging.kernels import KernelName

_SCALARS = ("output_bend", "log_linear", "log_noise", "log_slope_noise", "log_slope_bias")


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


FLEXIBLE, NOISY = Family(flexible=True), Family(flexible=True, noisy=True)


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """The hyperparameters of a model of `s` inputs; or their gradients, priors or bounds.

    Attributes:
        log_lengthscales: `s`, in the unit cube.
        input_bends: The warp parameters of the inputs, `s`; see `warps`.
        output_bend: The warp parameter of the output.
        log_linear: The weight of the linear term.
        log_noise: The noise variance, relative to the process variance.
        log_slope_noise: The variance of each observed slope's own error, relative to that of a slope.
        log_slope_bias: The variance of the error that all slopes along one input share, in the same unit.
    """

    log_lengthscales: Array
    input_bends: Array
    output_bend: float = 0.0
    log_linear: float = 0.0
    log_noise: float = 0.0
    log_slope_noise: float = 0.0
    log_slope_bias: float = 0.0

    @classmethod
    def uniform(
        cls, s: int, *, log_lengthscales: float = 0.0, input_bends: float = 0.0, **scalars: float
    ) -> "Hyperparameters":
        """Hyperparameters that are equal for all `s` inputs."""
        return cls(log_lengthscales=np.full(s, log_lengthscales), input_bends=np.full(s, input_bends), **scalars)

    @classmethod
    def from_vector(cls, vector: Array) -> "Hyperparameters":
        """The inverse of `vector`."""
        log_lengthscales, input_bends = vector[: -len(_SCALARS)].reshape(2, -1)
        scalars = dict(zip(_SCALARS, vector[-len(_SCALARS) :].tolist(), strict=True))
        return cls(log_lengthscales=log_lengthscales, input_bends=input_bends, **scalars)

    def of_inputs(self, kept: NDArray[np.bool_]) -> "Hyperparameters":
        """The hyperparameters of a model of the `kept` inputs alone."""
        return replace(self, log_lengthscales=self.log_lengthscales[kept], input_bends=self.input_bends[kept])

    def with_constants(self, kept: NDArray[np.bool_]) -> "Hyperparameters":
        """The inverse of `of_inputs`, with zeros for the others."""
        lengthscales, bends = np.zeros((2, len(kept)))
        lengthscales[kept], bends[kept] = self.log_lengthscales, self.input_bends
        return replace(self, log_lengthscales=lengthscales, input_bends=bends)

    def vector(self) -> Array:
        """All the hyperparameters in one vector, for an optimizer."""
        scalars = [getattr(self, name) for name in _SCALARS]
        return np.concatenate([self.log_lengthscales, self.input_bends, scalars])
