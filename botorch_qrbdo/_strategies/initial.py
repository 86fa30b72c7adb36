"""The first stage of every strategy: a space-filling design."""

import torch
from torch import Tensor

from botorch_qrbdo._problem.sampling import sobol
from botorch_qrbdo._runs import stack
from botorch_qrbdo._scales import unit_distances
from botorch_qrbdo._strategies.round import Ask, Round
from botorch_qrbdo._strategies.strategy import initial_size

_CANDIDATES, _CANDIDATES_EACH = 32, 4  # few, or the farthest would always be in a corner
_RISK_WEIGHT = 3  # a place that may fail is still tried once the others are four times as crowded


def fill_gaps(round_: Round, k: int) -> Tensor:
    """`k x s` points, each as far as possible from all runs, and clear of places that keep failing."""
    evidence, bounds = round_.evidence, round_.spec.frame
    candidates = round_.spec.filling(sobol(_CANDIDATES + _CANDIDATES_EACH * k, evidence.s, round_.rng))
    runs = stack([run.x for run in evidence.runs], evidence.s)
    gaps = unit_distances(candidates, runs, bounds).amin(-1) if len(runs) else candidates.new_ones(len(candidates))
    risk, rows = round_.failures.risk(candidates), []
    for _ in range(k):
        rows.append(int((gaps / (1 + _RISK_WEIGHT * risk)).argmax()))
        gaps = gaps.minimum(unit_distances(candidates, candidates[rows[-1:]], bounds)[:, 0])
    return candidates[rows]


def initial_design(round_: Round) -> Ask | None:
    """A Latin hypercube, topped up until enough of its runs have succeeded. Earlier runs count toward it."""
    evidence, memory = round_.evidence, round_.memory
    size = initial_size(round_.strategy, round_.spec)
    missing = size - len(evidence.X) - len(evidence.pending)
    if missing <= 0 and len(evidence.X) >= min(size, max(size // 2, 3)):
        memory.initial = []
        return None
    round_.record("initial")
    if not any(run.asked for run in evidence.runs) and missing > 0:
        memory.initial = round_.spec.initial_design(missing, seed=round_.rng).tolist()
    k = round_.size(missing if missing > 0 else None)
    points, memory.initial = stack(memory.initial[:k], evidence.s), memory.initial[k:]
    return Ask.of(torch.cat([points, fill_gaps(round_, k - len(points))]) if len(points) < k else points, "initial")
