"""The check that an edge with only censored values, as of a collapse, is known as well as the bounds say."""

import itertools
from collections.abc import Iterator

import numpy as np

from botorch_qrbdo._problem.reading.labels import brief
from botorch_qrbdo._reliability.assessor import Assessment
from botorch_qrbdo._reliability.verdict.collapse_shares import collapses_govern
from botorch_qrbdo._reliability.verdict.constraints import MET_WITHIN
from botorch_qrbdo._reliability.verdict.edge_priors import under_other_priors
from botorch_qrbdo._strategy.checks.check import Answer, Candidate, Check, Doubt
from botorch_qrbdo._strategy.choosing.narrowing import narrow, record
from botorch_qrbdo._strategy.round import Ask, Round
from botorch_qrbdo._surrogate.censoring import describe_censoring

# The most runs under other priors that may keep their values, since the last run that lost any. A normal law has a tail
# even beyond a censored value, so an edge that lies far off would otherwise stay in doubt for ever.
_MOST_IN_VAIN = 8


def _runs(candidate: Candidate) -> Ask | None:
    """Runs under the prior that adds most to an edge's uncertainty, if the average over priors misses a target."""
    round_, best = candidate.round_, candidate.best
    if not best.margins.boundaries or _runs_in_vain(round_) >= _MOST_IN_VAIN:
        return None
    found, tolerance = under_other_priors(best), best.assessor.tolerance
    reach = np.sqrt(np.square([e.spread for e in best.estimates]) + sum(added for _, added in found))
    # An index that is wanted for itself is in doubt on both sides.
    shortfalls = reach + np.where(best.index_wanted, 0.0, [e.value / e.unit for e in best.estimates])
    in_doubt = (shortfalls > MET_WITHIN * tolerance) & (reach > tolerance)
    if not found or not in_doubt.any():
        return None
    under, _ = max(found, key=lambda pair: pair[1][in_doubt].max())
    record(round_, "confirm", best, best=True)
    return narrow(round_, under, "prior")


def _runs_in_vain(round_: Round) -> int:
    """How many runs have sought an edge under another prior and kept their values, since the last that lost any."""
    evidence = round_.evidence
    lost = round_.surrogate.censoring.lost(evidence.Y).any(-1).tolist()
    last_loss = max(run.id for run in itertools.compress(evidence.successes, lost))
    return sum(run.succeeded and run.id > last_loss for run, _ in evidence.asked_for("prior"))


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
    """A doubt about targets whose failures are mostly seen as censored values alone."""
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
