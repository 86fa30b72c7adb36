"""One round of planning: what a stage is given, and what it may answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessor
from botorch_qrbdo._assessment.failures import FailureMap
from botorch_qrbdo._assessment.surrogate import Surrogate, fit_surrogate
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Evidence, stack
from botorch_qrbdo._strategies.memory import Memory, Step
from botorch_qrbdo._strategies.strategy import Strategy, model_kind
from botorch_qrbdo.acquisition import Enrichment

Selection = Callable[[AcquisitionFunction, Tensor, int], Tensor]


@dataclass(frozen=True)
class Stop:
    """The end of a study, with its `Result.stop_reason`."""

    reason: str


@dataclass(kw_only=True)
class Round:
    """The inputs of a stage. A round depends on nothing else, so a resumed study repeats it exactly.

    Attributes:
        memory: This round's own copy, which the stages update.
        batch_size: How many points a stage should give, unless it has a size of its own.
        requested: The number of points that the user asked for, which overrides any size.
        budget: The runs that may still be asked for.
        steps: What the stages add to the history.
    """

    spec: Specification
    strategy: Strategy
    evidence: Evidence
    memory: Memory
    seed: int
    start: Tensor | None
    batch_size: int
    requested: int | None
    budget: int
    steps: list[Step] = field(default_factory=list)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator of this round's own."""
        return np.random.default_rng([self.seed, self.evidence.next_id])

    @cached_property
    def surrogate(self) -> Surrogate:
        return fit_surrogate(self.spec, model_kind(self.strategy), self.evidence, self.memory.fits)

    @cached_property
    def failures(self) -> FailureMap:
        return FailureMap(self.evidence, self.spec.box.bounds)

    @cached_property
    def assessor(self) -> Assessor:
        # New samples each round: runs are chosen among them, and at those the surrogate looks surer than it is.
        seed = int(np.random.SeedSequence([self.seed, self.evidence.next_id]).generate_state(1)[0])
        return Assessor(self.spec, self.surrogate, self.strategy.tolerance, seed, self.failures.region)

    @property
    def design(self) -> Tensor | None:
        """The best design so far, or else the user's start."""
        return self.start if self.memory.design is None else as_double(self.memory.design)

    def size(self, own: int | None = None) -> int:
        """How many points to give, for a stage with the size `own`. One at least, even with no budget left."""
        return max(min(self.requested or own or self.batch_size, self.budget), 1)

    def record(self, stage: str, design: Tensor | None = None, **details: Any) -> None:
        """Add a step to the history."""
        values = None if design is None else tuple(design.tolist())
        self.steps.append(Step(stage=stage, n_calls=self.evidence.n_calls, design=values, **details))

    def pending(self, chosen: Sequence[Tensor] = ()) -> Tensor | None:
        """The points being run, with those `chosen` in this round."""
        points = torch.cat([self.evidence.pending, *chosen])
        return points if len(points) else None

    def runnable(self, candidates: Tensor, pending: Tensor | None) -> Tensor:
        """Those of `candidates` (`N x s`), moved into the augmented space, that are new and least likely to fail."""
        taken = [] if pending is None else pending.tolist()
        taken += [] if self.strategy.noisy else self.evidence.X.tolist()
        known = set(map(tuple, taken))
        rows = dict.fromkeys(map(tuple, self.spec.runnable(candidates).tolist()))
        fresh = stack([row for row in rows if row not in known], self.evidence.s)
        risk = self.failures.risk(fresh)
        return fresh[risk == risk.min()] if len(fresh) else fresh

    def choose(
        self, acquisition: AcquisitionFunction, candidates: Tensor, pending: Tensor | None, k: int, selection: Selection
    ) -> Tensor:
        """Up to `k` points (`k x s`) among `candidates`, by the user's rule or else by `selection`."""
        if not len(candidates := self.runnable(self.failures.retreat(candidates), pending)):
            return candidates
        k = min(k, len(candidates))
        with torch.set_grad_enabled(self.strategy.selection is not None):
            points = as_double((self.strategy.selection or selection)(acquisition, candidates, k)).detach()
        if points.shape != (k, candidates.shape[1]) or not points.isfinite().all():
            raise ValueError(f"the selection must return {k} x {candidates.shape[1]} finite points, got {points}")
        return self.spec.runnable(points)

    def enrich(
        self,
        enrichment: Enrichment,
        k: int,
        acquisition: Callable[[Enrichment], AcquisitionFunction],
        selection: Selection,
    ) -> Tensor:
        """Up to `k` points for `enrichment`, by the user's parts or else by these."""
        scorer = (self.strategy.acquisition or acquisition)(enrichment)
        if not isinstance(scorer, AcquisitionFunction):
            raise TypeError(f"Strategy.acquisition must return a BoTorch AcquisitionFunction, got {scorer!r}")
        return self.choose(scorer, enrichment.samples, enrichment.X_pending, k, selection)


# A stage gives points to run (`k x s`), ends the study, or gives `None` to pass on to the next stage.
Stage = Callable[[Round], Tensor | Stop | None]
