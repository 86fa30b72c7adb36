"""Matérn 5/2 correlations between points whose coordinates are scaled by sqrt(5) / lengthscale."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

KernelName = Literal["radial", "product"]


def radial_terms(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The Euclidean distance r, and exp(-r): `... x a x s` and `... x b x s` to `... x a x b`."""
    norms = left.square().sum(-1).unsqueeze(-1) + right.square().sum(-1).unsqueeze(-2)
    distance = (norms - 2 * left @ right.transpose(-1, -2)).clamp_min(1e-30).sqrt()
    return distance, torch.exp(-distance)


def radial(left: Tensor, right: Tensor) -> Tensor:
    """The correlation at the Euclidean distance between the points, with the shapes of `radial_terms`."""
    distance, decay = radial_terms(left, right)
    return (1 + distance + distance.square() / 3) * decay


def product(left: Tensor, right: Tensor) -> Tensor:
    """The product of one correlation for each input, with the shapes of `radial`."""
    correlation = left.new_ones(())
    for rows, columns in zip(left.unbind(-1), right.unbind(-1), strict=True):
        gap = (rows.unsqueeze(-1) - columns.unsqueeze(-2)).abs()
        correlation = correlation * (1 + gap + gap.square() / 3) * torch.exp(-gap)
    return correlation


KERNELS: dict[KernelName, Callable[[Tensor, Tensor], Tensor]] = {"radial": radial, "product": product}
