"""Where the simulator fails."""

import torch
from torch import Tensor

from botorch_qrbdo._models.fitting import build_process, fit_hyperparameters
from botorch_qrbdo._models.likelihood import Family
from botorch_qrbdo._models.process import Process
from botorch_qrbdo._search.state import Evidence

FIRST_RUNS = 5  # if these all fail, the set-up is at fault, and not the inputs
_CLEAR_GAIN = 6.0  # in log likelihood


class FailureMap:
    """Tells a region that keeps failing from failures that strike at random.

    Attributes:
        region: Kriging of the outcome, 1 for a failure and 0 for a success, if it predicts left-out runs
            clearly better than the overall failure rate does; otherwise `None`.
    """

    def __init__(self, evidence: Evidence, bounds: Tensor) -> None:
        self._bounds = bounds
        first_success = evidence.successes[0].id if evidence.successes else -1
        early = len({tuple(run.x) for run in evidence.runs if run.failure is not None and run.id < first_success})
        self._failed = evidence.failed[early if early >= FIRST_RUNS else 0 :]
        self._X = torch.cat([evidence.X, self._failed])
        self._outcome = (torch.arange(len(self._X)) >= len(evidence.X)).double()
        self.region: Process | None = None
        if len(self._failed) >= 5 and len(evidence.X) >= 2:
            family = Family(noisy=True)
            theta, _ = fit_hyperparameters(self._X, self._outcome, bounds, family)
            process = build_process(self._X, self._outcome, bounds, family, theta)
            rate = self._outcome.mean()
            chance = process.leave_one_out()[0].clamp(min(0.05, float(rate)), 0.95)
            gain = torch.where(self._outcome == 1, chance / rate, (1 - chance) / (1 - rate)).log().sum()
            self.region = process if gain > _CLEAR_GAIN else None

    def _distances(self, X: Tensor, others: Tensor) -> Tensor:
        width = self._bounds[1] - self._bounds[0]
        return torch.cdist(X / width, others / width, compute_mode="donot_use_mm_for_euclid_dist")

    def risk(self, X: Tensor) -> Tensor:
        """A rank (`N`) for `X` (`N x s`): 0 if nothing speaks against a run there, and more the more does."""
        risk = X.new_zeros(len(X))
        if len(self._failed):
            risk += 4 * (self._distances(X, self._failed).amin(-1) < 1e-6)
            nearest = self._distances(X, self._X).topk(min(2, len(self._X)), largest=False).indices
            risk += self._outcome[nearest].amin(-1)
        if self.region is not None:
            risk += 2 * (self.region.mean(X) > 0.5)
        return risk

    def retreat(self, X: Tensor) -> Tensor:
        """`X` (`N x s`), or if runs would fail at all of it, `X` moved toward the nearest successes until not."""
        successes = self._X[self._outcome == 0]
        for _ in range(5):
            if not len(self._failed) or self.risk(X).min() == 0:
                break
            X = torch.lerp(X, successes[self._distances(X, successes).argmin(-1)], 0.3)
        return X
