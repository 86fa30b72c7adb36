"""Recognizing a random cost whose mean a search on fixed samples cannot minimize."""

import torch
from torch import Tensor

from botorch_qrbdo._problem.laws.inputs import BaseSample
from botorch_qrbdo._problem.sampling import sobol_scores
from botorch_qrbdo._reliability.assessor import Assessment

_SAMPLES = 2**14  # the samples that check the mean cost
_WIDTH = 2.0  # half come from a law up to this many times as wide, which reaches an index of about seven
_OFF = 0.005  # the error allowed in the mean, as a share of the cost: half of what a design may be off by
_LINES = 8  # the lines from the design along which jumps are sought
_STEPS = 32  # the steps along each line
_LINE_SAMPLES = 512  # the samples of the inputs at each step
_JUMP = 0.02  # a change of this share of the cost is a jump, if it remains when its step is halved many times
_HALVINGS = 14  # how often the step is halved


def why_unreliable(design: Assessment) -> str | None:
    """What is wrong with the mean cost of `design`, in words, if anything."""
    assessor, statistic, estimate = design.assessor, design.assessor.random_cost, design.cost_estimate
    if statistic is None or estimate is None or getattr(assessor.spec.random_cost, "quantile", None) is not None:
        return None
    law, size = assessor.spec.law, max(abs(estimate.value), 0.1 * assessor.cost_scale)
    r = len(law.laws)
    scores = sobol_scores(_SAMPLES, r, assessor.seed)
    width = 1 + (_WIDTH - 1) * min(3 / r, 1) ** 0.5
    scores[_SAMPLES // 2 :] *= width
    if not assessor.spec.simulated_cost and _jumps(design, BaseSample(law, scores[-_LINE_SAMPLES:]), size):
        return "jumps as the design changes"
    weights = 1 / (1 + torch.exp(scores.square().sum(-1) * (1 - width**-2) / 2) / width**r)
    costs = statistic.responses(BaseSample(law, scores).at(design.design))
    searched = float(statistic.near(design.design[None]))
    off = abs(float(weights @ costs / weights.sum()) - searched)
    return "has a heavy tail" if off > _OFF * max(size, float(costs[: _SAMPLES // 2].abs().median())) else None


def _jumps(design: Assessment, sample: BaseSample, size: float) -> bool:
    """Whether, on lines from `design`, the cost jumps at places that depend on the inputs."""
    space, statistic = design.assessor.spec.space, design.assessor.random_cost
    assert statistic is not None
    ends = space.trial_designs[:_LINES].clone()
    ends[:, list(space.catalogues)] = design.design[list(space.catalogues)]

    def costs(end: Tensor, shares: Tensor, samples: BaseSample) -> Tensor:
        return statistic.responses(samples.at(torch.lerp(design.design, end, shares[:, None])))

    for end in ends:
        shares = torch.linspace(0, 1, _STEPS + 1, dtype=torch.float64)
        changes = costs(end, shares, sample).diff(dim=0).abs().nan_to_num(0.0, 0.0)
        # What all samples share is a step in a price list, which the search handles.
        step, row = divmod(int((changes - changes.median(-1, keepdim=True).values).argmax()), changes.shape[1])
        pair = sample[torch.tensor([row, int(changes[step].argsort()[changes.shape[1] // 2])])]
        ends_of_step = shares[step : step + 2]
        for _ in range(_HALVINGS):
            halved = torch.stack([ends_of_step[0], ends_of_step.mean(), ends_of_step[1]])
            own, typical = costs(end, halved, pair).diff(dim=0).abs().T
            half = int(own.argmax())
            ends_of_step = halved[half : half + 2]
        if own[half] > max(_JUMP * size, 10 * float(typical[half]), 0.25 * float(changes[step, row])):
            return True
    return False
