"""The default strategy's stage: runs go only to designs that matter, and bounds are tested before they count."""

import math

import numpy as np
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._search.assessment import Assessment
from botorch_qrbdo._search.claims import claim_holds, confirm, is_tested
from botorch_qrbdo._search.narrowing import narrow, record
from botorch_qrbdo._search.optimum import find_best
from botorch_qrbdo._search.rivals import explore, seek_feasible
from botorch_qrbdo._search.round import Round, Stop

_RECENT_SPREADS = 7


def check_what_matters(round_: Round) -> Tensor | Stop:
    """Narrow the bounds at the best design, rule out cheaper ones, then test the bounds on new runs."""
    notes, assessor = round_.memory.notes, round_.assessor
    if (unchanged := _still_the_one(round_)) is not None:
        notes.pop("claim", None)
        record(round_, "search", unchanged, best=True)
        return narrow(round_, unchanged)
    others = [as_double(notes.pop("rival"))] if "rival" in notes else []
    best, survey = find_best(assessor, round_.design, round_.rng, others)
    round_.memory.design = best.design.tolist()
    record(round_, "search", best, best=True)
    if _stalled(round_, best):
        return Stop("stalled")
    unsettled = best.wide or best.violation() > 0
    if "claim" in notes and (unsettled or not claim_holds(round_, best)):
        del notes["claim"]
    if best.surely_infeasible:
        return seek_feasible(round_, best, survey)
    notes.pop("hopeless_since", None)
    if unsettled:
        return narrow(round_, best)
    # Rivals are sought before a claim is made, and once more, on the final surrogate, when it has held.
    tested = is_tested(round_, best)
    if ("claim" not in notes or tested) and (points := explore(round_, best, survey, thorough=tested)) is not None:
        return points
    return Stop("converged") if tested else confirm(round_, best)


def _still_the_one(round_: Round) -> Assessment | None:
    """The last best design, if it needs more runs and no refit has come: one run hardly moves a long study."""
    memory, assessor = round_.memory, round_.assessor
    if memory.design is None or "rival" in memory.notes or memory.fitted_at == len(round_.evidence.X):
        return None
    same = assessor.assess(as_double(memory.design))
    return same if same.wide and all(e.value < 2 * e.half_width for e in same.estimates) else None


def _stalled(round_: Round, best: Assessment) -> bool:
    """Whether many runs have passed without the bounds getting narrower."""
    notes, n = round_.memory.notes, sum(run.asked is not None for run in round_.evidence.successes)
    spreads = [*notes.get("spreads", []), max(best.spread, round_.strategy.tolerance / 2)]
    notes["spreads"] = spreads[-_RECENT_SPREADS:]
    # A median, since one round of overconfidence would set a record that cannot be beaten.
    typical = float(np.median(notes["spreads"])) if len(spreads) >= _RECENT_SPREADS else math.inf
    narrowest, since = notes.get("narrowest", (math.inf, n))
    if typical < 0.9 * narrowest or narrowest == math.inf:
        notes["narrowest"], since = (typical, n), n
    return n - since > 40 + 10 * round_.evidence.s
