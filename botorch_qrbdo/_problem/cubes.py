"""Sobol points in the unit cube of a box. Adding a constant input to the box does not change the points."""

from torch import Tensor

from botorch_qrbdo._base.scales import count_varying, with_constants
from botorch_qrbdo._problem.sampling import Seed, sobol


def sobol_in_cube(n: int, bounds: Tensor, seed: Seed) -> Tensor:
    """`n x s` points of the unit cube of `bounds` (`2 x s`), with zeros on the sides that have no width."""
    return with_constants(sobol(n, count_varying(bounds), seed), bounds)
