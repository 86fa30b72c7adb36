"""From the last round of a study to its result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_qrbdo._assessment.diagnostics import (
    blind_to_failures,
    constant_outputs,
    failure_warnings,
    out_of_reach,
    undeclared_noise,
)
from botorch_qrbdo._assessment.optimum import find_best
from botorch_qrbdo._assessment.verdict import judge_constraints, unknown_constraint
from botorch_qrbdo._problem.definitions import RandomCost
from botorch_qrbdo._problem.design_space import call_cheap
from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._runs import outputs_of, stack
from botorch_qrbdo._strategies.loop import planning
from botorch_qrbdo._strategies.memory import Step
from botorch_qrbdo._strategies.round import Round
from botorch_qrbdo._study.result import Result

MESSAGES = {
    "converged": "The bounds are within tolerance and held against new runs; no cheaper design is in sight.",
    "budget": "The budget is spent. This is the best design so far; a larger max_calls continues a stored study.",
    "infeasible": "No feasible design was found. This is the nearest one; relax a limit or widen the bounds.",
    "stalled": "More runs no longer narrow the bounds: the outputs may be noisy or kinked, or the tolerance too fine.",
    "failed_runs": "The simulator keeps failing where runs are needed; result.failures has the reasons.",
    "unverified": "The search has ended, but its bounds do not show that the design is safe; see the warnings.",
    "interrupted": "The study was interrupted. This is the best design so far.",
    "callback": "The callback stopped the study. This is the best design so far.",
    "running": "The study is not done. This is the best design so far.",
}
_PAPER_CONVERGED = "The paper's spread criterion is met. The bounds were not tested against new runs."
_LARGEST_DOUBT = 0.5  # in index: how far below its target a lower bound may reach under the paper's criterion


def _without_surrogate(round_: Round, reason: str) -> dict[str, Any]:
    """The findings of a study with fewer than two successful runs."""
    spec, start = round_.spec, round_.design
    design = spec.space.snap(spec.space.bounds.mean(0) if start is None else start)
    targets = {target.name: target.beta for target in spec.targets}
    limits = dict(zip(spec.stated.constraints, spec.limits.tolist(), strict=False))
    names = (*spec.stated.constraints, *spec.stated.systems)
    return {
        "design": design,
        "cost": math.nan
        if isinstance(spec.stated.cost, RandomCost)
        else float(call_cheap("cost", spec.stated.cost, design)),
        "constraints": {name: unknown_constraint(limits.get(name), targets.get(name)) for name in names},
        "stop_reason": reason,
        "warnings": ("There are too few successful runs for a surrogate, so this design is only the start.",),
        "model": None,
    }


def _findings(round_: Round, reason: str, final: bool) -> dict[str, Any]:
    """The design and its verdict. A last look can withdraw convergence, but never grant it."""
    strategy = round_.strategy
    if final and round_.design is not None:
        design = round_.assessor.assess(round_.design, fine=True)
    else:
        design, _ = find_best(round_.assessor, round_.design, round_.rng, final=True)
    constraints, evidence = judge_constraints(design), round_.evidence
    fitted = {} if strategy.paper else round_.memory.fits.hyperparameters
    noises = [] if strategy.noisy else undeclared_noise(design, evidence, fitted)
    doubts = [*failure_warnings(design, evidence), *map(str, noises)]
    doubts += [
        f"Output {name!r} was the same in every run, so its verdict rests only on no change having been seen."
        for name in constant_outputs(round_.spec, evidence)
    ]
    outside = out_of_reach(design)
    doubts += [
        f"{share:.0%} of the failures of {name!r} begin outside the augmented space, where no run can check the "
        "surrogate. Widen input_limits, or use a Truncated law if such inputs cannot occur."
        for name, share in outside.items()
        if share > 0.25
    ]
    if final and blind_to_failures(design):
        reason = "failed_runs"
    elif reason == "converged":
        shortfalls = {
            name: (c.target_beta or 0) - c.beta_bounds[0]
            for name, c in constraints.items()
            if c.verdict in ("uncertain", "violated")
        }
        advice = " Use a smaller eta_q, or the default Strategy()." if strategy.paper else ""
        doubts += [f"The index of {n!r} may be {by:.2f} short of its target.{advice}" for n, by in shortfalls.items()]
        if (
            max(shortfalls.values(), default=0) > (_LARGEST_DOUBT if strategy.paper else 0)
            or any(c.verdict == "violated" for c in constraints.values())
            or max(outside.values(), default=0) > 0.5
            or any(noise.share > strategy.tolerance for noise in noises)
        ):
            reason = "unverified"
    return {
        "design": design.design.clone(),
        "cost": design.cost,
        "constraints": constraints,
        "stop_reason": reason,
        "warnings": tuple(doubts),
        "model": round_.surrogate.physical_model,
        "_assessment": design,
    }


def conclude(
    problem: Problem, round_: Round, reason: str, final: bool, history: Sequence[Step], settings: Mapping[str, Any]
) -> Result:
    """The result of a study that stops for `reason`. If it is `final`, the design is the one in memory."""
    evidence = round_.evidence
    with planning(round_):
        findings = _without_surrogate(round_, reason) if len(evidence.X) < 2 else _findings(round_, reason, final)
    by_paper = findings["stop_reason"] == "converged" and round_.strategy.paper
    finished = [run for run in evidence.runs if not run.pending]
    return Result(
        problem=problem,
        message=_PAPER_CONVERGED if by_paper else MESSAGES[findings["stop_reason"]],
        n_calls=len(finished),
        X=stack([run.x for run in finished], evidence.s),
        Y=outputs_of(finished, evidence.m),
        failures={row: run.failure for row, run in enumerate(finished) if run.failure is not None},
        history=tuple(history),
        settings=settings,
        **findings,
    )
