"""Testing a design's bounds on runs that the surrogate has not seen.

The surrogate has no say in where these runs go: it would not look in a direction that it wrongly takes for flat.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.inputs import BaseSample
from botorch_qrbdo._problem.sampling import sobol_scores
from botorch_qrbdo._search.assessment import Assessment
from botorch_qrbdo._search.diagnostics import constant_outputs
from botorch_qrbdo._search.narrowing import narrow, record
from botorch_qrbdo._search.optimum import APART, distance, settle
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import Run

_FEWEST_TESTS = 2
_SURPRISE = 3.0  # sigmas by which a run may miss its forecast
_UNSEEN = 0.5  # a distance from all runs, in the unit cube, at which a failure region could hide


def _tests(round_: Round, best: Assessment) -> dict[str, Run | None]:
    """The tests that the claim needs, each with its run, by "position of the estimate/repeat".

    Each estimate near its limit gets one at least; if none is near, the nearest does.
    """
    runs, tests = {run.id: run for run in round_.evidence.runs}, round_.memory.notes["claim"]["tests"]
    positions = sorted({*best.active, *best.undecided} or {best.nearest})
    # A system gets one for every three outputs that carry a real share of its failures.
    bands = [best.uncertain[i].band for i in positions]
    carriers = [int((band.shares @ (band.weights != 0).double() > 0.03).sum()) for band in bands]
    repeats = [max(math.ceil(n / 3), 1) for n in carriers]
    repeats[0] += max(_FEWEST_TESTS - sum(repeats), 0)
    keys = [f"{i}/{repeat}" for i, n in zip(positions, repeats, strict=True) for repeat in range(n)]
    return {key: runs.get(tests.get(key)) for key in keys}


def _position(test: str) -> int:
    return int(test.partition("/")[0])


def _farthest(round_: Round, candidates: Tensor, chosen: Sequence[Tensor], beyond: float = 0.0) -> Tensor:
    """The candidate (`1 x s`) that is farthest from all runs, or none if it is not `beyond` that distance."""
    evidence, width = round_.evidence, round_.problem.augmented_space.bounds.diff(dim=0)
    candidates = round_.runnable(candidates, round_.pending(chosen))
    gaps = torch.cdist(candidates / width, torch.cat([evidence.X, evidence.pending, *chosen]) / width).amin(-1)
    return candidates[gaps >= beyond][gaps[gaps >= beyond].argsort(descending=True)[:1]]


def _probe(round_: Round, best: Assessment, chosen: Sequence[Tensor]) -> Tensor:
    """An extreme input of the design, in a direction that no run has tried: `1 x s`, or none if none is due.

    It looks for a second failure region, of which the runs near the first would show nothing. The rarer the
    failures, the less the initial design has seen of such inputs, and the more probes there may be.
    """
    law, beta = round_.problem._law, max(target.beta for target in round_.problem._targets)
    r, rarity = len(law.laws), min(max(beta - 3, 0.0), 1.5)
    allowed, unseen = 1 + int(2 * r * rarity), _UNSEEN - 0.1 * rarity
    if constant_outputs(round_):  # such as a plastic strain: nothing hints at where it starts
        allowed, unseen = max(allowed, min(4 * r, 24)), 0.2
    made = [run for run in round_.evidence.runs if run.id in round_.memory.notes.get("probes", ())]
    if sum(0.5 if run.failure else 1 for run in made) + len(chosen) >= allowed:
        return round_.evidence.X[:0]
    axes = torch.eye(r, dtype=torch.float64)
    directions = torch.cat([axes, -axes, sobol_scores(32, r, round_.seed)])
    scores = (max(beta, 0) + 0.5) * directions / directions.norm(dim=-1, keepdim=True)
    return _farthest(round_, BaseSample(law, scores).at(best.design), chosen, unseen)


def is_tested(round_: Round, best: Assessment) -> bool:
    """Whether there is a claim, and all its tests and probes have been run."""
    notes = round_.memory.notes
    if "claim" not in notes or any(run.pending and run.id in notes.get("probes", ()) for run in round_.evidence.runs):
        return False
    passed = all(run is not None and run.succeeded for run in _tests(round_, best).values())
    return passed and not len(_probe(round_, best, ()))


def confirm(round_: Round, best: Assessment) -> Tensor:
    """Claim the present bounds, if none are claimed, and ask for the runs that are to test them."""
    notes, first_id, chosen = round_.memory.notes, round_.evidence.next_id, list[Tensor]()
    bounds = [[(e.value + side * e.half_width) / e.unit for side in (-1, 1)] for e in best.estimates]
    claim = notes.setdefault(
        "claim", {"design": best.design.tolist(), "bounds": bounds, "tests": {}, "since": first_id}
    )
    record(round_, "confirm", best, best=True)
    while len(chosen) < round_.size() and len(point := _probe(round_, best, chosen)):
        chosen.append(point)
    notes["probes"] = [*notes.get("probes", ()), *range(first_id, first_id + len(chosen))]
    for test, run in _tests(round_, best).items():
        if len(chosen) < round_.size() and (run is None or run.failure is not None):
            sketch = best.uncertain[_position(test)].sketch
            if len(point := _farthest(round_, sketch.sample.at(best.design), chosen)):
                claim["tests"][test] = first_id + len(chosen)
                chosen.append(point)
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
    if probes := [runs[i] for i in round_.memory.notes.get("probes", ()) if i in runs and i >= claim["since"]]:
        errors, sigmas = surrogate.surprises(probes)
        margins = surrogate.of(as_double([run.y for run in probes]))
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
