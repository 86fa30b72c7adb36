"""The same quantile-based search on the true model, for simulators that are cheap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessor
from botorch_qrbdo._assessment.optimum import evolve, find_best, settle
from botorch_qrbdo._assessment.surrogate import Margins, affine_maps, typical_size
from botorch_qrbdo._assessment.verdict import judge_constraints
from botorch_qrbdo._checks import count
from botorch_qrbdo._models.predictors import Predictor
from botorch_qrbdo._problem.problem import Problem, spec_of
from botorch_qrbdo._problem.reading import as_design, as_outputs
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runner import Simulator
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._study.conclusion import MESSAGES
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._threads import serial_blas

_STARTS = 4


class _TrueModel(Predictor):
    """The simulator's own margins, with no uncertainty. An output that is not finite counts as failing."""

    def __init__(self, spec: Specification, simulator: Simulator) -> None:
        self._spec, self._simulator = spec, simulator
        self.n_calls = 0
        # Samples farther out than this have no weight, and the simulator may not be defined there.
        radius = max(3.0, *(target.beta for target in spec.targets)) + 3
        self._reach = spec.law.box(radius, spec.stated.input_limits).bounds
        self.typical = typical_size(self._margins(spec.initial_design(32, seed=0)).nan_to_num(0.0, 0.0, 0.0))

    def _margins(self, X: Tensor) -> Tensor:
        rows = X.reshape(-1, X.shape[-1]).clamp(*self._reach).contiguous()
        self.n_calls += len(rows)
        margins = self._spec.margins(as_outputs(self._spec, self._simulator(rows), len(rows)))
        return margins.reshape(*X.shape[:-1], -1)

    def mean_and_sigma(self, X: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        margins = self._margins(X)
        margins = margins.where(margins.isfinite(), 1e6 * self.typical)[..., list(outputs)]
        return margins, torch.zeros_like(margins)

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        return A.new_zeros(*A.shape[:-1], B.shape[-2])


@serial_blas()
@torch.no_grad()
def brute_force(
    problem: Problem, simulator: Simulator, *, seed: int = 0, start: Any = None, tolerance: float = 0.02
) -> Result:
    """Solve `problem` on the simulator itself, by CMA-ES and gradient search from several starts.

    It takes millions of calls, in blocks of thousands of rows, and does not keep them: `X` and `Y` are empty.

    Args:
        problem: What to solve.
        simulator: A cheap, vectorized function from inputs `k x s` to outputs `k x m`.
        seed: Of the samples and the search.
        start: A design to search from, beside others.
        tolerance: The sampling error allowed, in reliability index.
    """
    tolerance, rng = (Strategy(tolerance=tolerance).tolerance, np.random.default_rng(count("seed", seed, minimum=0)))
    spec = spec_of(problem)
    start = None if start is None else as_design(spec, "start", start)
    truth = _TrueModel(spec, simulator)
    margins = Margins(predictor=truth, maps=affine_maps(spec), typical=truth.typical, inflation=truth.typical)
    assessor = Assessor(spec, margins.trusted(), tolerance, seed)
    best, survey = find_best(assessor, start, rng)
    starts = [evolve(best, 0.0, rng), *survey.likeliest(_STARTS, [best.design])]
    best = min([best, *(settle(assessor.assess(design)) for design in starts)], key=lambda found: found.rank)
    best, _ = find_best(assessor, best.design, rng, final=True)
    constraints = judge_constraints(best)
    met = all(result.verdict in ("met", "in system") for result in constraints.values())
    reason = "infeasible" if best.violation() > 0 else "converged" if met else "stalled"
    return Result(
        problem=problem,
        design=best.design,
        cost=best.cost,
        stop_reason=reason,
        message="Solved on the true model." if reason == "converged" else MESSAGES[reason],
        warnings=(),
        constraints=constraints,
        n_calls=truth.n_calls,
        X=best.design.new_zeros(0, len(problem.input_names)),
        Y=best.design.new_zeros(0, len(problem.output_names)),
        failures={},
        model=None,
        history=(),
        settings={"method": "brute force", "seed": seed, "tolerance": tolerance},
        _assessment=best,
    )
