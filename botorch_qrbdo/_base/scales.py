"""Maps between a box and the unit cube. A side may have no width, or span so many decades that it needs a log."""

import torch
from torch import Tensor

_MANY_DECADES = 1e3  # the ratio of a side's ends from which nine tenths of it would be its last decade, and more


def is_logarithmic(bounds: Tensor) -> Tensor:
    """Which sides (`s`) of `bounds` (`2 x s`) are on a log scale."""
    return (bounds[0] > 0) & (bounds[1] >= _MANY_DECADES * bounds[0])


def varying(bounds: Tensor) -> Tensor:
    """Which sides (`s`) of `bounds` (`2 x s`) have a width. The others are constants, and count as no inputs."""
    return bounds[1] > bounds[0]


def count_varying(bounds: Tensor) -> int:
    """The number of sides of `bounds` (`2 x s`) that have a width."""
    return int(varying(bounds).sum())


def with_constants(unit: Tensor, bounds: Tensor) -> Tensor:
    """Points (`n x s`) of the unit cube of `bounds`, from their places `unit` on the sides that have a width."""
    points = unit.new_zeros(len(unit), bounds.shape[1])
    points[:, varying(bounds)] = unit
    return points


def widths(bounds: Tensor) -> Tensor:
    """The widths (`s`) of the sides of `bounds`, with one for a constant."""
    return (bounds[1] - bounds[0]).where(varying(bounds), 1.0)


def logged(X: Tensor, bounds: Tensor) -> Tensor:
    """`X` (`... x s`) with the logarithm on the sides that need it. Below the box that continues straight."""
    sides = is_logarithmic(bounds)
    if not sides.any():
        return X
    lowest = bounds[0].where(sides, 1.0)
    return (X.maximum(lowest).log() + (X / lowest - 1).clamp_max(0)).where(sides, X)


def to_unit(X: Tensor, bounds: Tensor) -> Tensor:
    """The place of `X` (`... x s`) in the unit cube."""
    ends = logged(bounds, bounds)
    return (logged(X, bounds) - ends[0]) / widths(ends)


def unit_slopes(X: Tensor, bounds: Tensor) -> Tensor:
    """The derivative (`... x s`) of `to_unit` at `X`."""
    return 1 / (widths(logged(bounds, bounds)) * X.maximum(bounds[0]).where(is_logarithmic(bounds), 1.0))


def from_unit(unit: Tensor, bounds: Tensor) -> Tensor:
    """The inverse of `to_unit`, within the box."""
    ends = logged(bounds, bounds)
    X = torch.lerp(ends[0], ends[1], unit.clamp(0, 1))
    if ends is bounds:
        return X
    # The exponential must not round an end off its value.
    return X.exp().where(is_logarithmic(bounds), X).where(unit > 0, bounds[0]).where(unit < 1, bounds[1])


def unit_distances(X: Tensor, others: Tensor, bounds: Tensor) -> Tensor:
    """The distances (`N x n`) from `X` (`N x s`) to `others` (`n x s`) in the unit cube."""
    # By differences: a matrix product would put equal points 1e-8 apart.
    return torch.cdist(to_unit(X, bounds), to_unit(others, bounds), compute_mode="donot_use_mm_for_euclid_dist")


def linear_on(sides: Tensor, bounds: Tensor) -> Tensor:
    """`bounds`, with a lower end of zero on those `sides` (`s`) that would otherwise count as logarithmic."""
    return torch.stack([bounds[0].masked_fill(sides & is_logarithmic(bounds), 0.0), bounds[1]])
