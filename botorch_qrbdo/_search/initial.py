"""The first stage of every strategy: a space-filling design."""

import torch
from torch import Tensor

from botorch_qrbdo._problem.sampling import sobol
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import stack


def fill_gaps(round_: Round, k: int) -> Tensor:
    """`k x s` points, each as far as possible from all runs, and clear of places that keep failing."""
    evidence, (lower, upper) = round_.evidence, round_.problem.augmented_space.bounds
    # Few candidates, or the farthest would always be in a corner.
    candidates = round_.problem._runnable(torch.lerp(lower, upper, sobol(32 + 4 * k, evidence.s, round_.rng)))
    runs = stack([run.x for run in evidence.runs], evidence.s)
    unit = candidates / (upper - lower)
    gaps = torch.cdist(unit, runs / (upper - lower)).amin(-1) if len(runs) else unit.new_ones(len(unit))
    risk, rows = round_.failures.risk(candidates), []
    for _ in range(k):
        rows.append(int((gaps / (1 + 3 * risk)).argmax()))
        gaps = gaps.minimum((unit - unit[rows[-1]]).norm(dim=-1))
    return candidates[rows]


def initial_design(round_: Round) -> Tensor | None:
    """A Latin hypercube, topped up until enough of its runs have succeeded. Earlier runs count toward it."""
    evidence, memory = round_.evidence, round_.memory
    size = round_.strategy._initial_size(round_.problem)
    missing = size - len(evidence.X) - len(evidence.pending)
    if missing <= 0 and len(evidence.X) >= min(size, max(size // 2, 3)):
        memory.initial = []
        return None
    round_.record("initial")
    if not any(run.asked for run in evidence.runs) and missing > 0:
        memory.initial = round_.problem.initial_design(missing, seed=round_.rng).tolist()
    k = round_.size(missing if missing > 0 else None)
    points, memory.initial = stack(memory.initial[:k], evidence.s), memory.initial[k:]
    return torch.cat([points, fill_gaps(round_, k - len(points))]) if len(points) < k else points
