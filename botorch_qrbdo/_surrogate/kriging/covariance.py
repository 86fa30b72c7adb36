"""The prior covariance of what runs show: values, their slopes, and the values of a coarse model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_qrbdo._surrogate.kriging.kernels import KERNELS, KernelName, radial, radial_terms

VALUE, COARSE = -1, -2  # the kinds of observation, beside the slope along input 0, 1, and so on
_LEVEL = 10.0  # the discrepancy's constant term has this times its other variance, so the runs alone decide it


@dataclass(frozen=True)
class Observations:
    """`q` observations at `features` (`... x q x s`). Without `kinds` (`q`) they are all values."""

    features: Tensor
    kinds: Tensor | None = None

    @cached_property
    def has_slopes(self) -> bool:
        return self.kinds is not None and bool((self.kinds >= 0).any())

    def are(self, *kinds: int) -> Tensor:
        """1 for each observation (`q`) that is of one of these `kinds`, and 0 for the others."""
        if self.kinds is None:
            return self.features.new_full(self.features.shape[-2:-1], float(VALUE in kinds))
        return torch.isin(self.kinds, self.kinds.new_tensor(kinds)).to(self.features)

    @property
    def trend(self) -> Tensor:
        """By how much (`q`) each observation changes with a constant that is added to the output."""
        return self.are(VALUE, COARSE)


@dataclass(frozen=True)
class Discrepancy:
    """The prior of the difference between the fine and the coarse model. Its kernel has the same form as theirs.

    Attributes:
        weight: The discrepancy's variance, relative to the process variance.
        linear: The weight of its linear term.
        coarse_noise: The variance of the noise on a coarse run, such as that of a poor mesh.
        ratios: For each input, the coarse model's lengthscale over its own.
    """

    weight: float
    linear: float
    coarse_noise: float
    ratios: tuple[float, ...]

    @property
    def level(self) -> float:
        """The variance of its constant term, before the weight."""
        return _LEVEL * (1 + self.linear)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The discrepancy's covariance `... x a x b` at the coarse model's features `... x a x s` and `... x b x s`."""
        left, right = (features * features.new_tensor(self.ratios) for features in (left, right))
        return self.weight * (radial(left, right) + self.linear * left @ right.mT + self.level)


@dataclass(frozen=True)
class Covariance:
    """A prior covariance, relative to the process variance.

    Attributes:
        kernel: The form of the Matérn 5/2 correlation.
        linear: The weight of a linear term, which lets a slope be steep without the function being curved.
        noise: The variance of the noise on a run.
        logarithmic: Whether inputs that span many decades are taken on a log scale.
        slope_noise: The variance of the error that each observed slope has to itself.
        slope_bias: The variance of the error that all slopes along one input share.
        discrepancy: With a coarse model, the fields above are that model's prior, and the fine model adds this term.
    """

    kernel: KernelName = "radial"
    linear: float = 0.0
    noise: float = 0.0
    logarithmic: bool = False
    slope_noise: float = 0.0
    slope_bias: float = 0.0
    discrepancy: Discrepancy | None = None

    def as_numbers(self) -> list[float]:
        """All the fields as a flat list of numbers, for a `state_dict`."""
        numbers = [list(KERNELS).index(self.kernel), self.linear, self.noise, self.logarithmic]
        numbers += [self.slope_noise, self.slope_bias]
        own = self.discrepancy
        if own is not None:
            numbers += [own.weight, own.linear, own.coarse_noise, *own.ratios]
        return numbers

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Covariance":
        """The inverse of `as_numbers`. The states of earlier releases end after the fourth."""
        kernel, linear, noise, logarithmic = numbers[:4]
        of_slopes = numbers[4:6] or [0.0, 0.0]
        own = numbers[6:]
        discrepancy = Discrepancy(own[0], own[1], own[2], tuple(own[3:])) if own else None
        return cls(
            list(KERNELS)[int(kernel)], linear, noise, bool(logarithmic), of_slopes[0], of_slopes[1], discrepancy
        )

    def noise_of(self, seen: Observations) -> Tensor:
        """The variance (`q`) of the error that each observation has to itself."""
        of_coarse = 0.0 if self.discrepancy is None else self.discrepancy.coarse_noise
        return self.noise * seen.are(VALUE) + of_coarse * seen.are(COARSE) + self.slope_noise * (1 - seen.trend)

    def between(self, left: Observations, right: Observations) -> Tensor:
        """The covariance `... x a x b` of `a` and `b` observations, without the error that each has to itself."""
        A, B = left.features, right.features
        values = KERNELS[self.kernel](A, B)
        if self.linear:
            values = values + self.linear * A @ B.mT
        if self.discrepancy is not None:
            return values + left.are(VALUE)[:, None] * self.discrepancy.between(A, B) * right.are(VALUE)
        if not (left.has_slopes or right.has_slopes):
            return values
        i, j = (
            torch.full_like(each.trend, VALUE).long() if each.kinds is None else each.kinds for each in (left, right)
        )
        distance, decay = radial_terms(A, B)
        rate = (1 + distance) * decay / 3  # the correlation falls by this times the distance
        A_j = A[..., j.clamp_min(0)]
        gap_j = A_j - _along(B, j).unsqueeze(-2)
        of_values = values.where(j < 0, rate * gap_j + self.linear * A_j)
        if not left.has_slopes:
            return of_values
        B_i = B[..., i.clamp_min(0)].mT
        gap_i = _along(A, i).unsqueeze(-1) - B_i
        of_both = (rate + self.linear + self.slope_bias) * (i[:, None] == j) - decay / 3 * gap_i * gap_j
        return of_values.where(i[:, None] < 0, (self.linear * B_i - rate * gap_i).where(j < 0, of_both))


def _along(features: Tensor, inputs: Tensor) -> Tensor:
    """Each row's own coordinate (`... x q`) among `features` (`... x q x s`), by its place in `inputs` (`q`)."""
    return features[..., torch.arange(len(inputs)), inputs.clamp_min(0)]
