"""Seeded space-filling samples."""

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

Seed = int | np.random.Generator | None
# The most inputs for which a Latin hypercube is optimized. The time grows as the cube of the inputs, to some 20 s for
# this many, and the gain shrinks.
_MOST_OPTIMIZED = 400
# The fewest points for which it is optimized. With fewer, all orders are about as good, and the search takes long.
_FEWEST_OPTIMIZED = 4


def sobol(n: int, dimension: int, seed: Seed) -> Tensor:
    """`n x dimension` scrambled Sobol points, strictly inside the unit cube."""
    if not dimension:
        return torch.zeros(n, 0, dtype=torch.float64)
    engine = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return torch.from_numpy(engine.random_base2(math.ceil(math.log2(n)))[:n] + 2.0**-31)


def sobol_scores(n: int, dimension: int, seed: Seed) -> Tensor:
    """`n x dimension` independent standard normal scores from scrambled Sobol points."""
    return torch.special.ndtri(sobol(n, dimension, seed))


def latin_hypercube(n: int, dimension: int, seed: Seed) -> Tensor:
    """`n x dimension` Latin hypercube in the unit cube, optimized for centred L2 discrepancy unless it is huge."""
    optimization = "random-cd" if n >= _FEWEST_OPTIMIZED and 1 < dimension <= _MOST_OPTIMIZED else None
    engine = qmc.LatinHypercube(dimension, optimization=optimization, rng=np.random.default_rng(seed))
    return torch.from_numpy(engine.random(n))


def usual_initial_size(s: int) -> int:
    """The size of the initial design for `s` inputs: the runs for a plane, and two more for the surrogate's scale."""
    return s + 3
