"""Monotone maps that straighten power laws and poles.

On the unit interval, `warp(u) = log(1 + (exp(bend) - 1) u) / bend`: a logarithm whose origin is learnt, so
that no unit or offset matters. `bend` is the log of the slope at 0 over the slope at 1. Beyond the interval
the map continues straight, so it is defined everywhere.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

SMALLEST_BEND = 1e-6


def warp(unit: Tensor, bend: Tensor) -> Tensor:
    """The warp of `unit`, for a non-zero `bend` that broadcasts against it."""
    growth = bend.expm1()
    inside = unit.clamp(0, 1)
    stretched = growth * inside
    return (stretched.log1p() + (unit - inside) * growth / (1 + stretched)) / bend


@dataclass(frozen=True)
class OutputMap:
    """An increasing or decreasing map from a physical output to the value that the Kriging models.

    Attributes:
        steep: The end of the data's range at which the map is steepest.
        flat: The other end.
        bend: How much steeper it is there, as a logarithm; zero for an affine map.
        gain: The modelled value is `gain * warp + shift`.
        shift: See `gain`.
    """

    steep: float
    flat: float
    bend: float
    gain: float = 1.0
    shift: float = 0.0

    def forward(self, y: Tensor) -> Tensor:
        """Modelled values for physical ones."""
        unit = (y - self.steep) / (self.flat - self.steep)
        return self.gain * (warp(unit, y.new_tensor(self.bend)) if self.bend else unit) + self.shift

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Physical values for modelled ones, and the derivative there."""
        warped = (z - self.shift) / self.gain
        span = self.flat - self.steep
        if not self.bend:
            return self.steep + span * warped, torch.full_like(z, span / self.gain)
        inside = warped.clamp(0, 1)
        growth = z.new_tensor(self.bend).expm1()
        slope = self.bend * torch.exp(self.bend * inside) / growth
        unit = torch.expm1(self.bend * inside) / growth + (warped - inside) * slope
        return self.steep + span * unit, slope * (span / self.gain)
