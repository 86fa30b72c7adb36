"""The same quantile-based search on the true model, for simulators that are cheap."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessor, checked_tolerance
from botorch_qrbdo._assessment.exact import nearest_if_impossible
from botorch_qrbdo._assessment.margins import margins_of
from botorch_qrbdo._assessment.optimum import evolve, find_best, settle
from botorch_qrbdo._assessment.verdict import judge_constraints
from botorch_qrbdo._calling import Simulator, caller_for
from botorch_qrbdo._checks import count
from botorch_qrbdo._models.predictors import Outputs, Predictor
from botorch_qrbdo._problem.problem import Problem, spec_of
from botorch_qrbdo._problem.reading import as_design, as_outputs
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import stack
from botorch_qrbdo._study.conclusion import completed, without_surrogate
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._threads import serial_blas

_STARTS = 4
_TYPICAL = 32  # calls that show the outputs' sizes
_FAR = 1e6  # typical sizes past the limit, for an output that is not finite
_ELEMENTS = 2**22  # of rows times outputs in one call


class _TrueModel(Predictor):
    """The simulator's own outputs, with no uncertainty. An output that is not finite counts as failing."""

    def __init__(self, spec: Specification, simulator: Simulator) -> None:
        self._spec, self._caller, self._vectorized = spec, caller_for(spec, simulator), True
        self.n_calls = 0
        # Samples farther out than this have no weight, and the simulator may not be defined there.
        radius = max(3.0, *(target.beta for target in spec.targets)) + 3
        self._reach = spec.law.box(radius, spec.stated.input_limits).bounds
        Y = self._outputs(spec.initial_design(_TYPICAL, seed=0))
        Y = Y.where(Y.isfinite(), Y.where(Y.isfinite(), torch.nan).nanmedian(0).values.nan_to_num(0.0))
        self.n_calls += len(Y)
        self.margins = margins_of(spec.outputs, self, Y, _TYPICAL).trusted()
        self._failing = torch.zeros_like(Y[0])
        for sides, typical in zip(self.margins.sides, self.margins.typical, strict=True):
            self._failing[sides.columns] = sides.levels + _FAR * typical / sides.gains

    def _outputs(self, rows: Tensor) -> Tensor:
        spec, named = self._spec, self._caller.named
        if named is None:
            return as_outputs(spec, self._caller.simulator(rows), len(rows))
        if self._vectorized:  # most functions of floats take whole columns too, a hundred times faster
            try:
                with np.errstate(all="ignore"):
                    returned = named(dict(zip(spec.input_names, rows.numpy().T.copy(), strict=True)))
                if type(returned) in (list, tuple):
                    returned = np.column_stack(np.broadcast_arrays(*returned))
                outputs = as_outputs(spec, returned, len(rows))
                # A sum or a norm over all rows would give the right shape and wrong values.
                if outputs[:1].allclose(as_outputs(spec, self._caller(rows[0].tolist()), 1), 1e-9, 0, equal_nan=True):
                    return outputs
            except (IndexError, TypeError, ValueError):
                pass
            self._vectorized = False
        return torch.cat([as_outputs(spec, self._caller(x), 1) for x in rows.tolist()])

    def mean(self, X: Tensor, outputs: Outputs) -> Tensor:
        rows, columns = X.reshape(-1, X.shape[-1]).clamp(*self._reach), torch.as_tensor(outputs, dtype=torch.long)
        self.n_calls += len(rows)
        blocks = rows.split(max(_ELEMENTS // len(self._failing), 1))
        Y = torch.cat([self._outputs(block.contiguous())[:, columns] for block in blocks])
        return Y.where(Y.isfinite(), self._failing[columns]).reshape(*X.shape[:-1], len(columns))

    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        Y = self.mean(X, outputs)
        return Y, torch.full_like(Y, 1e-100)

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
        simulator: A cheap function, as for `minimize`. It should be vectorized: one that takes the inputs by
            name is given NumPy columns if it can use them.
        seed: Of the samples and the search.
        start: A design to search from, beside others.
        tolerance: The sampling error allowed, in reliability index.
    """
    tolerance, seed = checked_tolerance(tolerance), count("seed", seed, minimum=0)
    spec = spec_of(problem)
    start = None if start is None else as_design(spec, "start", start)
    if (nearest := nearest_if_impossible(spec.space)) is not None:
        findings, n_calls = without_surrogate(spec, nearest, "infeasible"), 0
    else:
        truth = _TrueModel(spec, simulator)
        findings, n_calls = _search(spec, truth, start, tolerance, seed), truth.n_calls
    return Result(
        problem=problem,
        n_calls=n_calls,
        X=stack([], len(spec.input_names)),
        Y=stack([], len(spec.output_names)),
        failures={},
        history=(),
        settings={"method": "brute force", "seed": seed, "tolerance": tolerance},
        **completed(spec, findings, {"converged": "Solved on the true model."}),
    )


def _search(
    spec: Specification, truth: _TrueModel, start: Tensor | None, tolerance: float, seed: int
) -> dict[str, Any]:
    assessor, rng = Assessor(spec, truth.margins, tolerance, seed), np.random.default_rng(seed)
    best, survey = find_best(assessor, start, rng)
    starts = [evolve(best, 0.0, rng), *survey.likeliest(_STARTS, [best.design])]
    best = min([best, *(settle(assessor.assess(design)) for design in starts)], key=lambda found: found.rank)
    best, _ = find_best(assessor, best.design, rng, final=True)
    constraints = judge_constraints(best)
    met = all(result.verdict in ("met", "in system") for result in constraints.values())
    return {
        "design": best.design,
        "cost": best.cost,
        "constraints": constraints,
        "stop_reason": "infeasible" if best.violation() > 0 else "converged" if met else "stalled",
        "warnings": (),
        "model": None,
        "_assessment": best,
    }
