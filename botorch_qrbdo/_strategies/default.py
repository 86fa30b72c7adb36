"""The default strategy's stage: find the best design on the surrogate, and put it to the checks."""

from collections.abc import Sequence

from torch import Tensor

from botorch_qrbdo._assessment.design.assessor import Assessment
from botorch_qrbdo._assessment.design.optimum import DesignScan, find_best
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._strategies.checks import CHECKS
from botorch_qrbdo._strategies.checks.check import Candidate
from botorch_qrbdo._strategies.choosing.narrowing import narrow, record
from botorch_qrbdo._strategies.choosing.sources import coarse_runs_due
from botorch_qrbdo._strategies.claims import claim_holds
from botorch_qrbdo._strategies.kinks import follow_modes, look_for_kinks
from botorch_qrbdo._strategies.round import Ask, Round, Stop

# A half-width in index. With wider bounds, one run moves the best design, so the next run tells more at the new one.
_NARROW = 0.25


def check_best_design(round_: Round) -> Ask | Stop:
    """What the first check that does not pass asks for. If all pass, the study has converged."""
    memory = round_.memory.default
    if (ask := coarse_runs_due(round_)) is not None:
        return ask
    follow_modes(round_)
    if (unchanged := _still_the_one(round_)) is not None:
        memory.claim = None
        record(round_, "search", unchanged, best=True)
        return narrow(round_, unchanged)
    candidate = best_candidate(round_)
    if memory.claim and (candidate.wide_or_infeasible or not claim_holds(round_, memory.claim, candidate.best)):
        memory.claim = None
    for check in CHECKS:
        if check.slow and memory.claim and not candidate.tested:
            continue
        if outcome := check.runs(candidate):
            return outcome
    return Stop("converged")


def best_candidate(round_: Round) -> Candidate:
    """The best design, once the surrogate has what matters there: a fit of each constraint, and its kinks."""
    memory = round_.memory.default
    others, memory.rival = [] if memory.rival is None else [as_double(memory.rival)], None
    best, scan = best_design(round_, round_.design, others)
    # Constraints that hold the design back leave the pool, and the search is repeated. While the pool's bounds are wide
    # it is only a guess which those are, so this is then done at most once in a round.
    while round_.unpool(best):
        best, scan = best_design(round_, best.design)
        if len(best.estimates) - 1 in best.wide:
            break
    if look_for_kinks(round_, best):
        best, scan = best_design(round_, best.design)
    round_.memory.design = best.design.tolist()
    memory.levels = {s.target.name: s.target.beta for s in best.statistics if s.target.index_wanted}
    record(round_, "search", best, best=True)
    return Candidate(round_, best, scan)


def best_design(
    round_: Round, start: Tensor | None, others: Sequence[Tensor] = (), final: bool = False
) -> tuple[Assessment, DesignScan | None]:
    """As `find_best`; but a study of one design has no other, and no scan."""
    if (design := round_.spec.design) is None:
        return find_best(round_.assessor, start, round_.rng, others, final)
    rough = round_.assessor.assess(design)
    return rough if rough.wide and not final else round_.assessor.assess(design, accurate=True), None


def _still_the_one(round_: Round) -> Assessment | None:
    """The last best design, if it needs more runs and no refit has come: one run hardly moves a long study."""
    memory, assessor = round_.memory, round_.assessor
    refitted = round_.strategy.model is not None or memory.fits.fitted_at == round_.evidence.n_fitted
    if memory.design is None or memory.default.rival or refitted:
        return None
    same = assessor.assess(as_double(memory.design))
    staying = same.spread < _NARROW and all(e.value < 2 * e.half_width for e in same.estimates)
    return same if same.wide and staying else None
