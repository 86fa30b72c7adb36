"""Which of the runs' gradients a model takes in. Each known slope adds a row to its covariance matrix."""

import math

import torch
from torch import Tensor

from botorch_qrbdo._base.scales import varying
from botorch_qrbdo._surrogate.kriging.process import Extras
from botorch_qrbdo._surrogate.kriging.warps import OutputMap

_WHOLE_RUNS = 3  # this many newest runs keep all their slopes
_MOST_SLOPES = 200  # the slopes that older runs share: the cost of a sigma grows with the square of all rows
_ROUNDING = 1e-14  # a share of the variance that finite differences may give an idle input
_HUGE = 1e60  # the largest usable change across the box: its square, and products of such, must not overflow
_UNLIKE = 10.0  # how unlike the chosen entries another must be to join them; one with the same input shares scores 1
_MOST_GROUPS = 12  # the most groups of entries that keep slopes, since each has a factorization of its own


def usable(gradients: Tensor, bounds: Tensor) -> Tensor:
    """`gradients` (`... x s`) with NaN against constant inputs, and for a solver's stand-in for infinity."""
    return gradients.where(varying(bounds) & (gradients.abs() * (bounds[1] - bounds[0]) < _HUGE), math.nan)


def within_budget(gradients: Tensor, X: Tensor) -> Tensor:
    """`gradients` (`n x E x s`, at `X`) with NaN for the slopes that there is no room for.

    The newest runs are near the design, and keep all theirs. Older ones keep those that have changed most.
    """
    known = gradients.isfinite().any(1)
    age = known.any(-1).flip(0).cumsum(0).flip(0)
    older = known & (age > _WHOLE_RUNS)[:, None]
    if older.sum() <= _MOST_SLOPES:
        return gradients
    changes = (gradients - gradients.nanmean(0)).square().nanmean(0).nan_to_num(0.0) * X.var(0)
    shares = (changes / changes.sum(-1, keepdim=True).clamp_min(1e-300)).mean(0)
    worth = (shares.sqrt() + 1e-9) / age.clamp_min(1)[:, None]
    dropped = older & (worth < worth[older].topk(_MOST_SLOPES).values[-1])
    return gradients.masked_fill(dropped[:, None], math.nan)


def by_pattern(gradients: Tensor, leading: Tensor) -> tuple[Tensor, list[Tensor]]:
    """`gradients` (`n x E x s`), and the groups of entries for which the same slopes are known.

    If there are too many groups, those that have least often held the `leading` entry (`n`) lose their slopes.
    """
    known = gradients.isfinite().transpose(0, 1).flatten(1)
    if (known == known[0]).all():
        return gradients, [torch.arange(len(known), device=known.device)]
    patterns, which = known.unique(dim=0, return_inverse=True)
    worth = which[leading].bincount(minlength=len(patterns)) + patterns.double().mean(-1)
    kept = torch.isin(which, worth.topk(min(_MOST_GROUPS, len(worth))).indices) & known.any(-1)
    which = which.where(kept, -1)
    return gradients.where(kept[:, None], math.nan), [(which == group).nonzero()[:, 0] for group in which.unique()]


def _squared_shares(gradients: Tensor, X: Tensor) -> Tensor:
    """Each input's share (`E x s`) in the variance that the `gradients` (`n x E x s`) would give an entry over `X`."""
    squares = gradients.square().nanmean(0).nan_to_num(0.0) * X.var(0)
    return squares / squares.sum(-1, keepdim=True).clamp_min(1e-300)


def without_idle_inputs(gradients: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """`gradients` (`n x E x s`) with NaN for the inputs (`s`) against which all are zero; and those inputs.

    A likelihood would grow without bound on such slopes. A long lengthscale says the same, and values can overrule it.
    """
    idle = gradients.isfinite().any(0).all(0) & (_squared_shares(gradients, X).amax(0) < _ROUNDING)
    return gradients.masked_fill(idle, math.nan), idle


def with_all_inputs(chosen: Tensor, among: Tensor, gradients: Tensor, X: Tensor, most: int) -> Tensor:
    """The `chosen` entries, and up to `most` in all from `among`, so that no input which matters seems idle.

    A slope of zero is strong evidence, and the kernel that it gives would not suit an entry that has another.
    """
    shares = _squared_shares(gradients, X)
    while len(chosen) < most and len(among):
        excess, place = (shares[among] / (shares[chosen].mean(0) + 1e-12)).mul(shares[among]).sum(-1).max(0)
        if excess < _UNLIKE:
            break
        chosen = torch.cat([chosen, among[place, None]])
    return chosen


def as_extras(X: Tensor, y: Tensor, gradients: Tensor, output_map: OutputMap | None) -> Extras | None:
    """The slopes that are known for all entries, among the `gradients` (`n x E x s`) of `y` (`n x E`) at `X`."""
    runs, inputs = without_idle_inputs(gradients, X)[0].isfinite().all(1).nonzero().T
    if output_map is not None:
        gradients = gradients / output_map.inverse(output_map.forward(y))[1].unsqueeze(-1)
    return Extras(X, runs, inputs, gradients[runs, :, inputs]) if len(runs) else None
