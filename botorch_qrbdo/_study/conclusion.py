"""From the last round of a study to its result."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from botorch_qrbdo._assessment.diagnostics import (
    blind_to_failures,
    constant_outputs,
    failure_warnings,
    out_of_reach,
    undeclared_noise,
)
from botorch_qrbdo._assessment.exact import judge_soft_constraints, nearest_if_impossible, on_bounds
from botorch_qrbdo._assessment.final import judge_all
from botorch_qrbdo._assessment.optimum import find_best
from botorch_qrbdo._assessment.verdict import unknown_constraint
from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import outputs_of, stack
from botorch_qrbdo._strategies.loop import planning
from botorch_qrbdo._strategies.memory import Step
from botorch_qrbdo._strategies.round import Round
from botorch_qrbdo._study.result import Result

MESSAGES = {
    "converged": "The bounds are within tolerance and held against new runs; no cheaper design is in sight.",
    "budget": "The budget is spent. This is the best design so far; a larger max_calls continues a stored study.",
    "infeasible": "No feasible design was found. This is the nearest; check or relax a limit, or widen the bounds.",
    "stalled": "More runs no longer narrow the bounds: the outputs may be noisy or kinked, or the tolerance too fine.",
    "failed_runs": "The simulator keeps failing where runs are needed; result.failures has the reasons.",
    "unverified": "The search has ended, but its bounds do not show that the design is safe; see the warnings.",
    "interrupted": "The study was interrupted. This is the best design so far.",
    "callback": "The callback stopped the study. This is the best design so far.",
    "running": "The study is not done. This is the best design so far.",
}
_PAPER_MESSAGES = {
    "converged": "The paper's spread criterion is met, as is every target. The bounds were not tested on new runs.",
    "unverified": "The paper's spread criterion is met, but the bounds do not show that the design is safe.",
}
# Shares of a limit state beyond the augmented space that deserve a warning, and that void a verdict.
_SOME_OUTSIDE, _MOST_OUTSIDE = 0.25, 0.5


def without_surrogate(spec: Specification, design: Tensor | None, reason: str) -> dict[str, Any]:
    """The findings of a study with fewer than two successful runs."""
    design = spec.space.snap(spec.space.bounds.mean(0) if design is None else design)
    targets = {target.name: target.beta for target in spec.targets}
    limits = {output.name: float(output.sides[2][0]) for output in spec.constraints}
    names = (*spec.stated.constraints, *spec.stated.systems)
    too_few = "There are too few successful runs for a surrogate, so this design is only the start."
    return {
        "design": design,
        "cost": float(spec.exact_cost(design, strict=False)),
        "constraints": {name: unknown_constraint(limits.get(name), targets.get(name)) for name in names},
        "stop_reason": reason,
        "warnings": () if reason == "infeasible" else (too_few,),
        "model": None,
    }


def completed(spec: Specification, findings: Mapping[str, Any], messages: Mapping[str, str]) -> dict[str, Any]:
    """`findings` with what follows from the statement and the design alone, and the stop's message."""
    design, reason = findings["design"], findings["stop_reason"]
    soft, bounded = judge_soft_constraints(spec, design), on_bounds(spec, design)
    message, doubts = (MESSAGES | dict(messages))[reason], [*spec.doubts, *findings["warnings"]]
    violated = ", ".join(name for name, result in soft.items() if result.verdict == "violated")
    if reason == "infeasible" and nearest_if_impossible(spec.space) is not None:
        message = (
            f"No design within the bounds meets the soft constraints. This is the nearest; it violates {violated}."
        )
    # Between catalogue sizes, no constraint need be active at an optimum.
    held = any(name not in bounded for name, variable in spec.stated.design.items() if variable.values is not None)
    if reason == "converged" and bounded and not held and not any(c.active for c in findings["constraints"].values()):
        doubts.append(
            f"No constraint is active, and the design sits on the bounds of {brief(list(bounded))}. Check that no "
            "limit is reversed: upper= fails above its value, and lower= below. Otherwise, widen the bounds."
        )
    return {**findings, "soft_constraints": soft, "on_bounds": bounded, "message": message, "warnings": tuple(doubts)}


def _findings(round_: Round, reason: str, final: bool) -> dict[str, Any]:
    """The design and its verdict. A last look can withdraw convergence, but never grant it."""
    strategy = round_.strategy
    while True:
        if final and round_.design is not None:
            design = round_.assessor.assess(round_.design, fine=True)
        else:
            design, _ = find_best(round_.assessor, round_.design, round_.rng, final=True)
        if len(design.estimates) - 1 in design.wide or not round_.unpool(design):
            break
    evidence = round_.evidence
    whole, constraints = judge_all(design, round_.whole, round_.surrogate.model, evidence)
    fitted = {} if strategy.paper else round_.memory.fits.hyperparameters
    noises = [] if strategy.noisy else undeclared_noise(design, evidence, fitted)
    doubts = [*failure_warnings(design, evidence), *map(str, noises)]
    doubts += [
        f"Output {name!r} was the same in every run, so its verdict rests only on no change having been seen."
        for name in constant_outputs(round_.whole, evidence)
    ]
    outside = out_of_reach(design)
    doubts += [
        f"{share:.0%} of the failures of {name!r} begin outside the augmented space, where no run can check the "
        "surrogate. Widen input_limits, or use a Truncated law if such inputs cannot occur."
        for name, share in outside.items()
        if share > _SOME_OUTSIDE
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
            shortfalls
            or max(outside.values(), default=0) > _MOST_OUTSIDE
            or any(noise.share > strategy.tolerance for noise in noises)
        ):
            reason = "unverified"
    return {
        "design": design.design.clone(),
        "cost": design.cost,
        "constraints": constraints,
        "stop_reason": reason,
        "warnings": tuple(doubts),
        "model": round_.surrogate.model,
        "_assessment": whole,
    }


def conclude(
    problem: Problem, round_: Round, reason: str, final: bool, history: Sequence[Step], settings: Mapping[str, Any]
) -> Result:
    """The result of a study that stops for `reason`. If it is `final`, the design is the one in memory."""
    evidence = round_.evidence
    with planning(round_):
        if len(evidence.X) < 2:
            findings = without_surrogate(round_.whole, round_.design, reason)
        else:
            findings = _findings(round_, reason, final)
        findings = completed(round_.whole, findings, _PAPER_MESSAGES if round_.strategy.paper else {})
    finished = [run for run in evidence.runs if not run.pending]
    return Result(
        problem=problem,
        n_calls=len(finished),
        X=stack([run.x for run in finished], evidence.s),
        Y=outputs_of(finished, evidence.m),
        failures={row: run.failure for row, run in enumerate(finished) if run.failure is not None},
        history=tuple(history),
        settings=settings,
        **findings,
    )
