"""Where runs give only a side, as at a collapse, is the edge known as well as the bounds say?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from botorch_qrbdo._assessment.design.assessor import Assessment
from botorch_qrbdo._assessment.surrogate.censoring import describe_censoring
from botorch_qrbdo._assessment.verdict.collapse_shares import collapses_govern
from botorch_qrbdo._assessment.verdict.constraints import MET_WITHIN
from botorch_qrbdo._labels import brief
from botorch_qrbdo._quantiles.statistics import Z95
from botorch_qrbdo._strategies.checks.check import Answer, Candidate, Check, Doubt
from botorch_qrbdo._strategies.choosing.narrowing import narrow, record
from botorch_qrbdo._strategies.round import Ask

_LEAST_WEIGHT = 0.005  # a prior that is less likely hardly widens the average


def _runs(candidate: Candidate) -> Ask | None:
    """Runs under the prior that adds most to an edge's uncertainty, if the average over priors misses a target.

    The bounds are those of the likeliest prior alone, and a few sides hardly tell a flat edge from a curved one.
    """
    round_, best = candidate.round_, candidate.best
    if not best.margins.boundaries:
        return None
    assessor = best.assessor
    base, found = assessor.assess(best.design), []
    for k, boundary in assessor.margins.boundaries.items():
        odds = np.exp([each.log_likelihood - boundary.log_likelihood for each in boundary.alternatives])
        for weight, other in zip(odds / (1 + odds.sum()), boundary.alternatives, strict=True):
            if weight > _LEAST_WEIGHT:
                under = replace(assessor, margins=assessor.margins.with_boundary(k, other)).assess(best.design)
                found.append((under, weight * _added_squares(base, under)))
    reach = np.sqrt(np.square([e.spread for e in best.estimates]) + sum(added for _, added in found))
    # An index that is wanted for itself is in doubt on both sides.
    shortfalls = reach + np.where(best.index_wanted, 0.0, [e.value / e.unit for e in best.estimates])
    in_doubt = (shortfalls > MET_WITHIN * assessor.tolerance) & (reach > assessor.tolerance)
    if not found or not in_doubt.any():
        return None
    under, _ = max(found, key=lambda pair: pair[1][in_doubt].max())
    record(round_, "confirm", best, best=True)
    return narrow(round_, under, "prior")


def _added_squares(base: Assessment, other: Assessment) -> np.ndarray:
    """By how much each target's squared half-width in index would grow, if `other` were right and not `base`."""
    shifts = Z95 * np.subtract(other.indices, base.indices)
    spreads = np.square([[e.spread for e in each.estimates] for each in (base, other)])
    return (spreads[1] - spreads[0] + shifts**2).clip(0)


def _doubts(answer: Answer) -> Iterator[Doubt]:
    round_ = answer.round_
    yield from map(Doubt, describe_censoring(round_.whole, round_.surrogate.censoring, round_.evidence.Y))
    if round_.strategy.model is not None and round_.surrogate.guessed:
        yield Doubt(
            "Your model was given estimates in place of the censored or missing values, and takes them for exact. "
            "Its bounds leave out their error, which only the last test runs have checked."
        )
    yield from _of_collapses(answer.design)


def _of_collapses(design: Assessment) -> Iterator[Doubt]:
    """Targets that rest on the sides of runs alone."""
    pairs = (
        (design.statistics[i], design.estimates[i])
        for i in sorted({*design.active, *design.undecided})
        if i < len(design.estimates)
    )
    if names := [*dict.fromkeys(s.target.name for s, e in pairs if collapses_govern(design, s, e))]:
        yield Doubt(
            f"Most failures of {brief(names)} are runs that give no value, such as collapses, and show only their "
            "side. If the simulator can return load over capacity as an output, a study takes far fewer runs."
        )


CHECK = Check(runs=_runs, doubts=_doubts)
