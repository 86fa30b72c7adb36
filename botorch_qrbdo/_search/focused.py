"""The default strategy's stage: runs go only to designs that matter, and bounds are tested before they count."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._search.assessment import Assessment
from botorch_qrbdo._search.initial import fill_gaps
from botorch_qrbdo._search.optimum import APART, Survey, distance, evolve, find_best, settle
from botorch_qrbdo._search.round import Round, Stop
from botorch_qrbdo._search.state import Run
from botorch_qrbdo.acquisition import Enrichment, QuantileVarianceReduction
from botorch_qrbdo.selection import best_points

_OPTIMISM = 1.5  # sigmas by which a rival design is given the benefit of the doubt
_FEWEST_TESTS = 2
_SURPRISE = 3.0  # sigmas by which a run may miss its forecast


def check_what_matters(round_: Round) -> Tensor | Stop:
    """Narrow the bounds at the best design, rule out cheaper ones, then test the bounds on new runs."""
    notes, previous = round_.memory.notes, round_.design
    assessor = round_.assessor
    if previous is not None and "rival" not in notes and round_.memory.fitted_at < len(round_.evidence.X):
        # In a long study one more run hardly moves the optimum, so the search waits for the next refit.
        same = assessor.assess(previous)
        if same.wide and all(estimate.value < 2 * estimate.half_width for estimate in same.estimates):
            _record(round_, "search", same, best=True)
            return _runs_at(round_, [(same, same.wide)])
    others = [as_double(notes.pop("rival"))] if "rival" in notes else []
    best, survey = find_best(assessor, previous, round_.rng, others)
    round_.memory.design = best.design.tolist()
    _record(round_, "search", best, best=True)
    if _stalled(round_, best):
        return Stop("stalled")
    if best.violation() > 0 and any(e.value > e.half_width for e in best.estimates) or _outside_soft(best):
        return _seek_feasible(round_, best, survey)
    notes.pop("infeasible_since", None)
    if best.wide or best.violation() > 0:
        notes.pop("claim", None)
        return _runs_at(round_, [(best, best.wide or best.undecided)])
    if "claim" in notes and not _claim_holds(round_, best):
        del notes["claim"]
    tested = "claim" in notes and all(
        run is not None and run.succeeded for run in _tests(round_, best).values()
    )
    # Rivals are sought before a claim is made, and once more, on the final surrogate, when it has held.
    if ("claim" not in notes or tested) and (rival := _find_rival(round_, best, survey, thorough=tested)):
        notes["rival"] = rival.design.tolist()
        _record(round_, "explore", rival)
        return _runs_at(round_, [(rival, rival.wide or rival.undecided)])
    return Stop("converged") if tested else _confirm(round_, best)


def _outside_soft(design: Assessment) -> bool:
    return bool((design.assessor.exact_constraints(design.design[None]) > 0.002).any())


def _record(round_: Round, stage: str, design: Assessment, best: bool = False) -> None:
    round_.record(
        stage,
        design.design,
        cost=design.cost,
        feasible=design.violation() == 0,
        best=best,
        spread=design.spread,
        threshold=round_.strategy.tolerance,
    )


def _stalled(round_: Round, best: Assessment) -> bool:
    """Whether many runs have passed without the bounds getting narrower."""
    notes, n = round_.memory.notes, len(round_.evidence.X)
    spreads = notes["spreads"] = [*notes.get("spreads", []), max(best.spread, round_.strategy.tolerance / 2)][
        -7:
    ]
    # A median, since one round of overconfidence would set a record that cannot be beaten.
    typical = float(np.median(spreads)) if len(spreads) == 7 else math.inf
    narrowest, since = notes.get("narrowest", (math.inf, n))
    if typical < 0.9 * narrowest or narrowest == math.inf:
        notes["narrowest"], since = (typical, n), n
    return n - since > 40 + 10 * round_.evidence.s


def _runs_at(round_: Round, needs: Sequence[tuple[Assessment, list[int]]]) -> Tensor:
    """A batch shared among `needs`: each a design, and the positions of its estimates to narrow."""
    k, chosen = round_.size(), list[Tensor]()
    for position, (design, positions) in enumerate(needs[:k]):
        enrichment = _enrichment(round_, design, positions or list(range(len(design.uncertain))), chosen)
        share = len(range(position, k, len(needs)))
        chosen.append(round_.enrich(enrichment, share, _variance_reduction, best_points))
    points = torch.cat(chosen)
    return points if len(points) else fill_gaps(round_, k)


def _variance_reduction(enrichment: Enrichment) -> QuantileVarianceReduction:
    return QuantileVarianceReduction(
        enrichment.model, enrichment.samples, weights=enrichment.weights, X_pending=enrichment.X_pending
    )


def _enrichment(round_: Round, design: Assessment, positions: list[int], chosen: list[Tensor]) -> Enrichment:
    samples, weights = [], []
    for estimate in (design.uncertain[i] for i in positions):
        band, X = estimate.band, estimate.band.sample.at(design.design)
        samples.append(X)
        weights.append(band.weights / estimate.unit)
    all_weights = torch.cat(weights)
    levels = all_weights.new_zeros(all_weights.shape[1])
    for statistic, estimate in zip(design.statistics, design.estimates, strict=True):
        if len(outputs := statistic.target.outputs) == 1:
            levels[outputs] = (estimate.value - estimate.correction) * statistic.scales
    return Enrichment(
        model=round_.surrogate.model,
        design=design.design,
        samples=torch.cat(samples),
        weights=all_weights,
        levels=levels,
        outputs=all_weights.any(0).nonzero()[:, 0].tolist(),
        X_pending=round_.pending(chosen),
    )


def _find_rival(round_: Round, best: Assessment, survey: Survey, *, thorough: bool) -> Assessment | None:
    """A design that could be both feasible and cheaper than `best`, by more than the tolerance explains."""
    assessor = round_.assessor

    def rival_from(start: Assessment) -> Assessment | None:
        rival = settle(start, _OPTIMISM)
        cheaper = rival.hoped_cost(_OPTIMISM) < best.cost - 1e-4 * assessor.cost_scale
        worthwhile = rival.wide or (
            rival.violation() == 0 and distance(assessor, best.design, rival.design) > 1e-3
        )
        # The search caps a large correction, but the hope must survive all of it.
        hopeful = all(e.value < _OPTIMISM * e.sigma + 0.1 * e.unit for e in rival.estimates)
        return rival if hopeful and cheaper and rival.violation(_OPTIMISM) == 0 and worthwhile else None

    if (rival := rival_from(replace(best, fine=False))) is not None:
        return rival
    for design in survey.likeliest(2, [best.design]):
        if (rival := rival_from(assessor.assess(design))) is not None:
            return rival
    if thorough:
        design = evolve(best, _OPTIMISM, round_.rng)
        if assessor.survey_cost(design[None]) < assessor.survey_cost(best.design[None]):
            return rival_from(assessor.assess(design))
    return None


def _seek_feasible(round_: Round, nearest: Assessment, survey: Survey) -> Tensor | Stop:
    """Run where a feasible design is likeliest, and give up only when several rounds leave no hope."""
    notes, n = round_.memory.notes, len(round_.evidence.X)
    notes.pop("claim", None)
    starts = [nearest, *(round_.assessor.assess(d) for d in survey.likeliest(2, [nearest.design]))]
    optimism = _OPTIMISM + 1
    hope = min((settle(start, optimism) for start in starts), key=lambda a: a.violation(optimism))
    _record(round_, "explore", hope)
    notes["rival"] = hope.design.tolist()
    if hope.violation(optimism) == 0:
        notes.pop("infeasible_since", None)
        return _runs_at(round_, [(hope, hope.undecided)])
    hopeless_for = n - notes.setdefault("infeasible_since", n)
    if hopeless_for > round_.evidence.s + 5:
        return Stop("infeasible")
    # The surrogate may be sure and wrong, so every other run goes where it has seen least.
    return (
        fill_gaps(round_, round_.size()) if hopeless_for % 2 else _runs_at(round_, [(hope, hope.undecided)])
    )


def _tests(round_: Round, best: Assessment) -> dict[str, Run | None]:
    """The tests that the claim needs, each with its run, by "position of the estimate/repeat".

    Each estimate near its limit gets one at least; if none is near, the nearest does.
    """
    runs, tests = {run.id: run for run in round_.evidence.runs}, round_.memory.notes["claim"]["tests"]
    nearest = max(range(len(best.estimates)), key=lambda i: best.estimates[i].value / best.estimates[i].unit)
    positions = sorted({*best.active, *best.undecided} or {nearest})
    # A system gets one for every three outputs that carry a real share of its failures.
    shares = [
        best.uncertain[i].band.shares @ (best.uncertain[i].band.weights != 0).double() for i in positions
    ]
    repeats = [max(math.ceil(int((share > 0.03).sum()) / 3), 1) for share in shares]
    repeats[0] += max(_FEWEST_TESTS - sum(repeats), 0)
    keys = [f"{i}/{repeat}" for i, n in zip(positions, repeats, strict=True) for repeat in range(n)]
    return {key: runs.get(tests.get(key)) for key in keys}


def _position(test: str) -> int:
    return int(test.partition("/")[0])


def _confirm(round_: Round, best: Assessment) -> Tensor:
    """Claim the present bounds, if none are claimed, and ask for the runs that are to test them."""
    bounds = [[(e.value + side * e.half_width) / e.unit for side in (-1, 1)] for e in best.estimates]
    claim = round_.memory.notes.setdefault(
        "claim", {"design": best.design.tolist(), "bounds": bounds, "tests": {}}
    )
    tests, chosen = _tests(round_, best), [round_.evidence.X[:0]]
    _record(round_, "confirm", best, best=True)
    for test in [test for test, run in tests.items() if run is None or run.failure is not None][
        : round_.size()
    ]:
        if len(point := _test_point(round_, best, _position(test), chosen)):
            claim["tests"][test] = round_.evidence.next_id + sum(map(len, chosen))
            chosen.append(point)
    points = torch.cat(chosen)
    return points if len(points) else _runs_at(round_, [(best, sorted(set(map(_position, tests))))])


def _test_point(round_: Round, best: Assessment, position: int, chosen: list[Tensor]) -> Tensor:
    """Of a few samples of an estimate's band, the farthest from all runs: `1 x s`, or none if all have been run.

    The surrogate has no say in the choice, since it would not look in a direction that it wrongly takes for flat.
    """
    samples = round_.runnable(best.uncertain[position].sketch.sample.at(best.design), round_.pending(chosen))
    runs = torch.cat([round_.evidence.X, round_.evidence.pending, *chosen])
    width = round_.problem.augmented_space.bounds.diff(dim=0)
    order = torch.cdist(samples / width, runs / width).amin(-1).argsort(descending=True)
    return samples[order[:1]]


def _claim_holds(round_: Round, best: Assessment) -> bool:
    """Whether the tests so far were forecast well, and leave the estimates within the claimed bounds."""
    claim, surrogate, tolerance = round_.memory.notes["claim"], round_.surrogate, round_.strategy.tolerance
    claimed = round_.assessor.assess(as_double(claim["design"]), fine=True)
    for (lower, upper), estimate in zip(claim["bounds"], claimed.estimates, strict=True):
        now = estimate.value / estimate.unit
        if max(now, upper) > -2 * tolerance and not lower - tolerance / 4 <= now <= upper + tolerance / 4:
            return False
    runs = {run.id: run for run in round_.evidence.successes}
    for test, run_id in claim["tests"].items():
        if (run := runs.get(run_id)) is not None and run.forecast is not None:
            errors, sigmas = surrogate.surprises([run])
            estimate = claimed.uncertain[_position(test)]
            effect = errors[0] * estimate.band.weights.sum(0) / surrogate.inflation / estimate.unit
            if ((errors[0].abs() > _SURPRISE * sigmas[0]) & (effect.abs() > tolerance / 2)).any():
                return False
    # The tests vouch for the claimed design's surroundings, not for an optimum found elsewhere.
    if distance(round_.assessor, claimed.design, best.design) > APART:
        return settle(claimed).cost <= best.cost + 1e-3 * round_.assessor.cost_scale
    return True
