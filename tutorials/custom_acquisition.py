"""
A custom acquisition function
=============================

We write the expected feasibility of Bichon et al., and let a study choose its runs with it.
"""

# %%
import matplotlib.pyplot as plt
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform

import botorch_qrbdo as qr

NORMAL = torch.distributions.Normal(0.0, 1.0)


class ExpectedFeasibility(AcquisitionFunction):
    """The expectation of max(0, 2 sigma - |output - level|), summed over the given outputs."""

    def __init__(self, model, levels, outputs, X_pending=None):
        super().__init__(model)
        self.levels, self.outputs = levels, outputs
        self.set_X_pending(X_pending)  # BoTorch's optimizers read it

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X):
        posterior = self.model.posterior(X)
        sigma = posterior.variance.sqrt()
        gap = (posterior.mean - self.levels) / sigma

        def ramp(z):  # the expectation of max(0, z + a standard normal)
            return z * NORMAL.cdf(z) + NORMAL.log_prob(z).exp()

        feasibility = sigma * (ramp(gap + 2) - 2 * ramp(gap) + ramp(gap - 2))
        return feasibility[..., 0, self.outputs].sum(-1)


# %%
# Whenever a design's bounds are too wide, the study describes the need in an ``Enrichment``: a model of the margins,
# each one's quantile, and the outputs that are too uncertain. Our function turns that into the acquisition. The study's
# own tests of the bounds stay as they are, so the verdict means the same.

strategy = qr.Strategy(acquisition=lambda e: ExpectedFeasibility(e.model, e.levels, e.outputs, e.X_pending))

choi = qr.test_problems.choi()
figure, axes = plt.subplots(1, 2, figsize=(12, 4.5), sharey=True, layout="constrained")
for ax, (label, chosen) in zip(axes, {"expected feasibility": strategy, "default": qr.Strategy()}.items(), strict=True):
    result = qr.minimize(choi.problem, choi.simulator, strategy=chosen, seed=0, progress=False)
    print(f"{label}: {result.stop_reason} in {result.n_calls} calls; good: {choi.is_good(result.design)}")
    qr.plots.spread_history(result, ax=ax).set_title(label)
figure.savefig("custom_acquisition.png")

# %%
# A custom selection rule
# -----------------------
# This criterion ignores pending points, so its best few candidates are neighbours. For batches, a rule that spreads
# them helps.


def spread_out(acquisition, candidates, k):
    """From the better half of the candidates, the best and then those farthest from the ones chosen."""
    scores = acquisition(candidates.unsqueeze(1))
    good = candidates[scores.argsort(descending=True)[: max(len(scores) // 2, k)]]
    unit, chosen = good / (good.std(0) + 1e-12), [0]
    while len(chosen) < k:
        chosen.append(int(torch.cdist(unit, unit[chosen]).amin(-1).argmax()))
    return good[chosen]


strategy = qr.Strategy(acquisition=strategy.acquisition, selection=spread_out)
print(qr.minimize(choi.problem, choi.simulator, strategy=strategy, batch_size=3, seed=0, progress=False))
