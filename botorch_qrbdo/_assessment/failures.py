"""Where the simulator fails."""

import torch
from torch import Tensor

from botorch_qrbdo._models.fitting import build_process, fit_hyperparameters
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.process import Process
from botorch_qrbdo._runs import Evidence
from botorch_qrbdo._scales import unit_distances

_CLEAR_GAIN = 6.0  # in log likelihood
_FEWEST_FOR_REGION = 5  # fewer failures cannot show such a gain but by chance
_RETREATS, _RETREAT_STEP = 5, 0.3  # short steps stay near the wanted point; five cover most of the way


class FailureMap:
    """Tells a region that keeps failing from failures that strike at random.

    Attributes:
        failed: The inputs that failed, but for those of an outage, and those that worked on a retry.
        n_retried: How many did that.
        region: Kriging of the outcome, 1 for a failure and 0 for a success, if it predicts left-out runs
            clearly better than the overall failure rate does; otherwise `None`.
    """

    def __init__(self, evidence: Evidence, bounds: Tensor) -> None:
        self._bounds = bounds
        self.failed = evidence.failed
        self.n_retried = len({tuple(run.x) for run in evidence.learnt_failures}) - len(evidence.failed)
        self._X = torch.cat([evidence.X, self.failed])
        self._outcome = (torch.arange(len(self._X)) >= len(evidence.X)).double()
        self.region: Process | None = None
        if len(self.failed) >= _FEWEST_FOR_REGION and len(evidence.X) >= 2:
            family = Family(noisy=True)
            theta, _ = fit_hyperparameters(self._X, self._outcome[:, None], bounds, family)
            process = build_process(self._X, self._outcome[:, None], bounds, family, theta)
            rate = self._outcome.mean()
            chance = process.leave_one_out()[0][:, 0].clamp(min(0.05, float(rate)), 0.95)
            gain = torch.where(self._outcome == 1, chance / rate, (1 - chance) / (1 - rate)).log().sum()
            self.region = process if gain > _CLEAR_GAIN else None

    def risk(self, X: Tensor) -> Tensor:
        """A rank (`N`) for `X` (`N x s`): 0 if nothing speaks against a run there, and more the more does."""
        risk = X.new_zeros(len(X))
        if len(self.failed):
            risk += 4 * (unit_distances(X, self.failed, self._bounds).amin(-1) < 1e-6)
            nearest = unit_distances(X, self._X, self._bounds).topk(min(2, len(self._X)), largest=False).indices
            risk += self._outcome[nearest].amin(-1)
        if self.region is not None:
            risk += 2 * (self.region.mean(X)[:, 0] > 0.5)
        return risk

    def retreat(self, X: Tensor) -> Tensor:
        """`X` (`N x s`), or if runs would fail at all of it, `X` moved toward the nearest successes until not."""
        successes = self._X[self._outcome == 0]
        for _ in range(_RETREATS):
            if not len(self.failed) or self.risk(X).min() == 0:
                break
            X = torch.lerp(X, successes[unit_distances(X, successes, self._bounds).argmin(-1)], _RETREAT_STEP)
        return X
