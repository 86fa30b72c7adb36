"""From the last round of a study to its result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_qrbdo._problem.definitions import RandomCost
from botorch_qrbdo._problem.design_space import call_cheap
from botorch_qrbdo._search.diagnostics import blind_to_failures, failure_warnings, noise_warnings
from botorch_qrbdo._search.loop import planning
from botorch_qrbdo._search.optimum import find_best
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import Step, stack
from botorch_qrbdo._search.verdict import ConstraintResult, judge_constraints, unknown_constraint
from botorch_qrbdo._study.result import Result

MESSAGES = {
    "converged": "The bounds are within tolerance and held against new runs; no cheaper design is in sight.",
    "budget": "The budget is spent. This is the best design so far; a larger max_calls continues a stored study.",
    "infeasible": "No feasible design was found. This is the nearest one; relax a limit or widen the bounds.",
    "stalled": "More runs stopped narrowing the search. The outputs may be noisy or kinked, or the tolerance too fine.",
    "failed_runs": "The simulator keeps failing where runs are needed; result.failures has the reasons.",
    "unverified": "The paper's spread criterion is met, but the bounds do not show that the design is safe.",
    "interrupted": "The study was interrupted. This is the best design so far.",
    "callback": "The callback stopped the study. This is the best design so far.",
    "running": "The study is not done. This is the best design so far.",
}
_PAPER_CONVERGED = "The paper's spread criterion is met. The bounds were not tested against new runs."
_LARGEST_DOUBT = 0.5  # in index: how far below its target a lower bound may reach under the paper's criterion


def conclude(
    round_: Round, reason: str, final: bool, history: Sequence[Step], settings: Mapping[str, Any]
) -> Result:
    """The result of a study that stops for `reason`. If it is `final`, the design is the one in memory."""
    problem, evidence, design = round_.problem, round_.evidence, round_.design
    assessment, doubts = None, list[str]()
    if len(evidence.X) < 2:
        design = problem._space.snap(problem.design_bounds.mean(0) if design is None else design)
        cost = (
            math.nan
            if isinstance(problem.cost, RandomCost)
            else float(call_cheap("cost", problem.cost, design))
        )
        targets = {target.name: target.beta for target in problem._targets}
        limits = dict(zip(problem.constraints, problem._limits.tolist(), strict=False))
        constraints = {
            n: unknown_constraint(limits.get(n), targets.get(n)) for n in (*limits, *problem.systems)
        }
        doubts.append(
            "There are too few successful runs for a surrogate, so this design is only the starting point."
        )
    else:
        with planning(round_):
            if final and design is not None:
                assessment = round_.assessor.assess(design, fine=True)
            else:
                assessment = find_best(round_.assessor, design, round_.rng, final=True)[0]
            design, cost, constraints = assessment.design, assessment.cost, judge_constraints(assessment)
            doubts += failure_warnings(round_, assessment) + noise_warnings(round_, assessment)
            if final and blind_to_failures(round_, assessment):
                reason = "failed_runs"
    message = MESSAGES[reason]
    if reason == "converged" and round_.strategy.paper:
        doubts += _loose_bounds(constraints)
        if any(
            c.beta_bounds[0] < (c.target_beta or 0) - _LARGEST_DOUBT or c.verdict == "violated"
            for c in constraints.values()
        ):
            reason = "unverified"
        message = _PAPER_CONVERGED if reason == "converged" else MESSAGES[reason]
    finished = [run for run in evidence.runs if not run.pending]
    return Result(
        problem=problem,
        design=design.clone(),
        cost=cost,
        stop_reason=reason,
        message=message,
        warnings=tuple(doubts),
        constraints=constraints,
        n_calls=len(finished),
        X=stack([run.x for run in finished], evidence.s),
        Y=stack([run.y if run.succeeded else [math.nan] * evidence.m for run in finished], evidence.m),
        failures={row: run.failure for row, run in enumerate(finished) if run.failure is not None},
        model=None if assessment is None else round_.surrogate.physical_model,
        history=tuple(history),
        settings=settings,
        _assessment=assessment,
    )


def _loose_bounds(constraints: Mapping[str, ConstraintResult]) -> list[str]:
    return [
        f"The index of {name!r} may be as low as {c.beta_bounds[0]:.2f}, against a target of {c.target_beta:.2f}. "
        "Use a smaller eta_q, or the default Strategy()."
        for name, c in constraints.items()
        if c.verdict != "met"
    ]
