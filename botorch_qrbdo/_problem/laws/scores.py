"""Normal scores and tail probabilities, converted without losing the far tails."""

import math

import torch
from torch import Tensor

SMALLEST_TAIL = 1e-300
SMALLEST_COMPLEMENT = 1e-15  # A smaller tail is lost when it is subtracted from one.
# No law or copula has to be right beyond this score. It lies past the largest index that a study can test, and inside
# the probability of 1e-10 at which pyvinecopulib and other libraries cut off.
FARTHEST = 6.2


def normal_cdf(scores: Tensor) -> Tensor:
    """The standard normal CDF, accurate in the far lower tail, where `torch.special.ndtr` is not."""
    return 0.5 * torch.erfc(-scores / math.sqrt(2))


def scores_from_tails(below: Tensor, above: Tensor) -> Tensor:
    """Normal scores from whichever tail probability is smaller, and so the more accurate."""
    score = torch.special.ndtri(torch.minimum(below, above).clamp(SMALLEST_TAIL, 0.5))
    return torch.where(below < above, score, -score)
