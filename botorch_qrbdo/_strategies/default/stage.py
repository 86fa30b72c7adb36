"""The default strategy's stage: runs go only to designs that matter, and bounds are tested before they count."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._assessment.optimum import Survey, find_best
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._strategies.default.claims import claim_holds, confirm, is_tested
from botorch_qrbdo._strategies.default.failing import probe_failures
from botorch_qrbdo._strategies.default.modes import follow_modes, look_for_kinks, probe_modes
from botorch_qrbdo._strategies.default.narrowing import narrow, record
from botorch_qrbdo._strategies.default.rivals import explore, seek_feasible
from botorch_qrbdo._strategies.round import Round, Stop

_RECENT_SPREADS = 7
_SETTLED = 0.25  # in index: with wider bounds one run moves the design, and a run at the next one tells more
_PROGRESS = 0.9  # a spread must fall to this share of the record to count as narrower
_PATIENCE, _PATIENCE_EACH = 40, 10  # runs without that, and more for each input, before a study has stalled


def check_what_matters(round_: Round) -> Tensor | Stop:
    """Narrow the bounds at the best design, rule out cheaper ones, then test the bounds on new runs."""
    memory = round_.memory.default
    follow_modes(round_)
    if (unchanged := _still_the_one(round_)) is not None:
        memory.claim = None
        record(round_, "search", unchanged, best=True)
        return narrow(round_, unchanged)
    others, memory.rival = [] if memory.rival is None else [as_double(memory.rival)], None
    best, survey = best_design(round_, round_.design, others)
    # While the pool's bounds are wide, what holds the design back is a guess: then once a round is enough.
    while round_.unpool(best):
        best, survey = best_design(round_, best.design)
        if len(best.estimates) - 1 in best.wide:
            break
    if look_for_kinks(round_, best):
        best, survey = best_design(round_, best.design)
    round_.memory.design = best.design.tolist()
    memory.levels = {s.target.name: s.target.beta for s in best.statistics if s.target.floating}
    record(round_, "search", best, best=True)
    if _stalled(round_, best):
        return Stop("stalled")
    unsettled = best.wide or (survey is not None and best.violation() > 0)
    if memory.claim and (unsettled or not claim_holds(round_, memory.claim, best)):
        memory.claim = None
    if survey is not None and best.surely_infeasible:
        return seek_feasible(round_, best, survey)
    memory.hopeless_since = None
    if unsettled:
        return narrow(round_, best)
    # Failing regions, modes and rivals are sought before a claim is made, and once more when it has held.
    tested = is_tested(round_, best)
    if memory.claim is None or tested:
        for look in (probe_failures, probe_modes):
            if (outcome := look(round_, best)) is not None:
                return outcome
        if survey is not None and (points := explore(round_, best, survey, thorough=tested)) is not None:
            return points
    return Stop("converged") if tested else confirm(round_, best)


def best_design(
    round_: Round, start: Tensor | None, others: Sequence[Tensor] = (), final: bool = False
) -> tuple[Assessment, Survey | None]:
    """As `find_best`; but a study of one design has no other, and no survey."""
    if (design := round_.spec.design) is None:
        return find_best(round_.assessor, start, round_.rng, others, final)
    rough = round_.assessor.assess(design)
    return rough if rough.wide and not final else round_.assessor.assess(design, fine=True), None


def _still_the_one(round_: Round) -> Assessment | None:
    """The last best design, if it needs more runs and no refit has come: one run hardly moves a long study."""
    memory, assessor = round_.memory, round_.assessor
    if memory.design is None or memory.default.rival or memory.fits.fitted_at == len(round_.evidence.X):
        return None
    same = assessor.assess(as_double(memory.design))
    settled = same.spread < _SETTLED and all(e.value < 2 * e.half_width for e in same.estimates)
    return same if same.wide and settled else None


def _stalled(round_: Round, best: Assessment) -> bool:
    """Whether many runs have passed without the bounds getting narrower."""
    memory, n = round_.memory.default, sum(run.asked is not None for run in round_.evidence.successes)
    memory.spreads = [*memory.spreads, max(best.spread, round_.strategy.tolerance / 2)][-_RECENT_SPREADS:]
    if len(memory.spreads) < _RECENT_SPREADS:
        return False
    # A median, since one round of overconfidence would set a record that cannot be beaten.
    typical = float(np.median(memory.spreads))
    if memory.narrowest is None or typical < _PROGRESS * memory.narrowest:
        memory.narrowest, memory.narrowest_at = typical, n
    return n - memory.narrowest_at > _PATIENCE + _PATIENCE_EACH * round_.spec.n_varying
