"""Scoring candidates with any acquisition function."""

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_qrbdo._base.arguments import count

_BLOCK = 2048  # candidates at once, which bounds the memory of their covariances


def scores_of(acquisition: AcquisitionFunction, candidates: Tensor, k: int) -> Tensor:
    """The scores (`N`) of `candidates`, in which NaN is the worst."""
    if candidates.ndim != 2 or count("k", k) > len(candidates):
        raise ValueError(f"cannot choose {k} points from candidates of shape {tuple(candidates.shape)}")
    with torch.no_grad():
        scores = torch.cat([acquisition(block.unsqueeze(-2)).reshape(-1) for block in candidates.split(_BLOCK)])
    if len(scores) != len(candidates):
        raise ValueError(f"the acquisition must map b x 1 x s to b scores; it gave {len(scores)} for {len(candidates)}")
    if scores.isnan().all():
        raise ValueError(
            f"{type(acquisition).__name__} is NaN at all {len(scores)} candidates, so it cannot choose among them; "
            "look for a division by a sigma of zero, or the logarithm or root of a negative number"
        )
    return scores.nan_to_num(-torch.finfo(scores.dtype).max)
