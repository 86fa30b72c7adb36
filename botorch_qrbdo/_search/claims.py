"""Testing a design's bounds on runs that the surrogate has not seen.

The surrogate has no say in where these runs go: it would not look in a direction that it wrongly takes for flat.
"""

import math

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._quantiles.statistics import Estimate
from botorch_qrbdo._search import probes
from botorch_qrbdo._search.assessment import Assessment
from botorch_qrbdo._search.narrowing import narrow, record
from botorch_qrbdo._search.optimum import APART, distance, settle
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import Run

_FEWEST_TESTS = 2
_SURPRISE = 3.0  # sigmas by which a run may miss its forecast


def _repeats(estimate: Estimate) -> int:
    """One test for a flat limit state of one output; more for further failure regions, or a system's members."""
    members = int((estimate.band.shares @ (estimate.band.weights != 0).double() > 0.03).sum())
    return max(min(round(3 * estimate.regions - 2.2), 5), math.ceil(members / 3), 1)


def _tests(round_: Round, best: Assessment) -> dict[str, Run | None]:
    """The tests that the claim needs, each with its run, by "position of the estimate/repeat".

    Each estimate near its limit gets one at least; if none is near, the nearest does.
    """
    runs, tests = {run.id: run for run in round_.evidence.runs}, round_.memory.notes["claim"]["tests"]
    positions = sorted({*best.active, *best.undecided} or {best.nearest})
    repeats = [_repeats(best.uncertain[i]) for i in positions]
    repeats[0] += max(_FEWEST_TESTS - sum(repeats), 0)
    keys = [f"{i}/{repeat}" for i, n in zip(positions, repeats, strict=True) for repeat in range(n)]
    return {key: runs.get(tests.get(key)) for key in keys}


def _position(test: str) -> int:
    return int(test.partition("/")[0])


def is_tested(round_: Round, best: Assessment) -> bool:
    """Whether there is a claim, and all its tests and probes have been run."""
    if "claim" not in round_.memory.notes or any(run.pending for run in probes.made(round_)):
        return False
    passed = all(run is not None and run.succeeded for run in _tests(round_, best).values())
    return passed and not probes.due(round_, best.design, 1)[0]


def confirm(round_: Round, best: Assessment) -> Tensor:
    """Claim the present bounds, if none are claimed, and ask for the runs that are to test them."""
    notes, first_id = round_.memory.notes, round_.evidence.next_id
    bounds = [[(e.value + side * e.half_width) / e.unit for side in (-1, 1)] for e in best.estimates]
    claim = {"design": best.design.tolist(), "bounds": bounds, "tests": {}, "since": first_id}
    tests = notes.setdefault("claim", claim)["tests"]
    record(round_, "confirm", best, best=True)
    entries, chosen = probes.due(round_, best.design, round_.size())
    notes["probes"] = [*notes.get("probes", ()), *entries]
    for test, run in _tests(round_, best).items():
        if len(chosen) < round_.size() and (run is None or run.failure is not None):
            samples = best.uncertain[_position(test)].sketch.sample.at(best.design)
            if len(samples := round_.runnable(samples, round_.pending(chosen))):
                tests[test] = first_id + len(chosen)
                chosen.append(samples[probes.gaps(round_, samples, chosen).argmax(), None])
    return torch.cat(chosen if len(chosen) == round_.size() else [*chosen, narrow(round_, best, chosen)])


def claim_holds(round_: Round, best: Assessment) -> bool:
    """Whether the tests so far were forecast well, and leave the estimates within the claimed bounds."""
    claim, surrogate, tolerance = round_.memory.notes["claim"], round_.surrogate, round_.strategy.tolerance
    claimed = round_.assessor.assess(as_double(claim["design"]), fine=True)
    for (lower, upper), estimate in zip(claim["bounds"], claimed.estimates, strict=True):
        # Half a tolerance is as narrow as reported bounds get.
        now, centre = estimate.value / estimate.unit, (lower + upper) / 2
        if max(now, upper) > -2 * tolerance and abs(now - centre) > max(upper - centre, tolerance / 2):
            return False
    runs = {run.id: run for run in round_.evidence.successes}
    if extremes := [run for run in probes.made(round_) if run.succeeded and run.id >= claim["since"]]:
        errors, sigmas = surrogate.surprises(extremes)
        margins = surrogate.of(as_double([run.y for run in extremes]))
        # A limit was crossed where the forecast was clearly safe.
        if ((margins > 0) & (margins - errors < -_SURPRISE * sigmas))[:, : len(round_.problem.constraints)].any():
            return False
    for test, run_id in claim["tests"].items():
        if (run := runs.get(run_id)) is not None and run.forecast is not None:
            (errors,), (sigmas,) = surrogate.surprises([run])
            estimate = claimed.uncertain[_position(test)]
            # In index: as if the output erred by that much wherever it governs.
            effect = errors * estimate.band.weights.sum(0) / surrogate.inflation / estimate.unit
            if ((errors.abs() > _SURPRISE * sigmas) & (effect.abs() > tolerance / 2)).any():
                return False
    # The tests vouch for the claimed design's surroundings, not for an optimum found elsewhere.
    if distance(round_.assessor, claimed.design, best.design) > APART:
        return settle(claimed).cost <= best.cost + 1e-3 * round_.assessor.cost_scale
    return True
