"""Whether failed runs of unknown cause form a region, and what that would add to a design's failures."""

from dataclasses import dataclass

import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._assessment.failures import FailureMap
from botorch_qrbdo._models.censoring import ABOVE, BELOW, Censored
from botorch_qrbdo._models.fitting import Field, build_process, fit_censored
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.process import Process
from botorch_qrbdo._runs import Evidence, stack
from botorch_qrbdo._scales import unit_distances

SAME_PLACE = 0.02  # in the unit cube: runs this close try the same thing again
_BY_CHANCE = 0.002  # a string of failures in one place that is less likely than this is no accident
_ENOUGH_PASSING = 5  # places that worked on another try, with none that did not: the simulator is just flaky
_SAMPLES, _WIDE = 8192, 0.4  # the region may lie in any direction
_DOUBT = 0.8  # sigmas either way


@dataclass(frozen=True)
class FailedPlaces:
    """The failed runs' inputs (each `k x s`): those that keep failing, and those that have yet to be tried again."""

    lasting: Tensor
    untried: Tensor


def sort_failures(evidence: Evidence, failures: FailureMap, bounds: Tensor) -> FailedPlaces:
    """Leave out the failures that passed: those next to a success."""
    X = failures.failed
    if not len(X):
        return FailedPlaces(X, X)
    _, places = connected_components((unit_distances(X, X, bounds) < SAME_PLACE).numpy())
    together = torch.from_numpy(places[:, None] == places)
    passed = (together & (unit_distances(X, evidence.X, bounds).amin(-1) < SAME_PLACE)).any(-1)
    tried = stack([run.x for run in evidence.learnt_failures], evidence.s)
    tries = (unit_distances(X, tried, bounds) < SAME_PLACE).sum(-1)
    n_passed = len(set(places[passed.numpy()])) + failures.n_retried
    rate = (n_passed + 0.5) / (len(evidence.X) + n_passed)
    lasting = ~passed & (rate ** tries.clamp_min(1).double() < _BY_CHANCE) & (tries > 1)
    if failures.region is not None:
        lasting |= ~passed & (failures.region.mean(X)[:, 0] > 0.5)
    if lasting.any() and not n_passed:
        lasting = ~passed
    flaky = n_passed >= _ENOUGH_PASSING and not lasting.any()
    return FailedPlaces(X[lasting], X[~passed & ~lasting & (not flaky)])


def boundary(worked: Tensor, failed: Tensor, bounds: Tensor) -> Process:
    """A process that is above zero where runs fail, from the sides of the runs alone."""
    X, family = torch.cat([worked, failed]), Family(flexible=True)
    sides = torch.where(torch.arange(len(X)) < len(worked), BELOW, ABOVE)[:, None]
    zeros, censored = X.new_zeros(len(X), 1), Censored(sides, torch.zeros(len(X), dtype=torch.long))
    theta = fit_censored(X, Field(zeros, zeros), censored, bounds, family, None, True)
    return build_process(X, zeros, bounds, family, theta, None, censored)


class Union:
    """The failures of `design` together with those of the simulator, whose `region` is above zero.

    Attributes:
        added: For each target, the probability of inputs that are safe but in the region: `3 x T`, for a small, the
            likeliest and a large region.
    """

    def __init__(self, design: Assessment, region: Process) -> None:
        self._design, self._samples, added = design, [], []
        for statistic in design.statistics:
            draw = statistic.proposal.draw(_SAMPLES, wide=_WIDE)
            X = draw.sample.at(design.design)
            mean, sigma = region.mean_and_sigma(X)
            inside = (mean + _DOUBT * sigma * X.new_tensor([-1, 0, 1]) > 0) & (statistic.responses(X) <= 0)[:, None]
            added.append(draw.weights @ inside.double())
            self._samples.append((X, draw.scores.norm(dim=-1), inside))
        self.added = torch.stack(added, -1)

    def shortfalls(self, own: Tensor) -> Tensor:
        """How far (`3 x T`) the indices fall short of their targets, if the design's `own` probabilities are these."""
        betas = own.new_tensor([statistic.target.beta for statistic in self._design.statistics])
        return betas + torch.from_numpy(ndtri((own + self.added).clamp(0, 1).numpy()))

    def likeliest_point(self, target: int, size: int) -> Tensor:
        """The most probable inputs (`k x s`, one or none) that the region of that `size` (0 to 2) adds to `target`."""
        X, radii, inside = self._samples[target]
        rows = inside[:, size] & ~inside[:, 0]
        return X[rows][radii[rows].argsort()[:1]]
