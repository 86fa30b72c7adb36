"""Finding out whether failed runs hide a region that matters."""

import torch
from scipy.special import ndtr
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._assessment.failing_region import Union
from botorch_qrbdo._assessment.failures import SAME_PLACE
from botorch_qrbdo._assessment.verdict import MET_WITHIN
from botorch_qrbdo._scales import unit_distances
from botorch_qrbdo._strategies.default.narrowing import record
from botorch_qrbdo._strategies.round import Round, Stop

# Runs at a region's edge, and more for each random input: to size one that surely matters, and at most.
_TO_SIZE, _TO_SIZE_EACH, _MOST, _MOST_EACH = 6, 2, 10, 4


def probe_failures(round_: Round, best: Assessment) -> Tensor | Stop | None:
    """Runs that try a failed place again or seek its region's edge, unless that cannot change a verdict."""
    memory, failures, places = round_.memory.default, round_.failures, round_.failures.places
    if not len(failed := torch.cat([places.lasting, places.untried])):
        return None
    if not best.statistics:  # with no target, it is enough to know which failures last
        return round_.spec.runnable(_again(round_, best, places.untried)) if len(places.untried) else None
    union = Union(best, failures.around(failed), failures.hides)
    indices = [max(s.target.beta, index) for s, index in zip(best.statistics, best.indices, strict=True)]
    shortfalls = union.shortfalls(torch.from_numpy(ndtr([-index for index in indices])))
    surely, likely, possibly = (shortfalls > MET_WITHIN * round_.strategy.tolerance).any(-1).tolist()
    if not possibly:
        return None
    if len(places.untried):
        points = _again(round_, best, places.untried)
    else:
        r = len(round_.spec.law.laws)
        points = union.likeliest_point(int(shortfalls[2].argmax()), 1 if surely else 2)
        if not len(points) or memory.edge_runs >= (_TO_SIZE + _TO_SIZE_EACH * r if surely else _MOST + _MOST_EACH * r):
            return Stop("failed_runs") if likely else None
        memory.edge_runs += 1
    record(round_, "confirm", best, best=True)
    return round_.spec.runnable(points)


def _again(round_: Round, best: Assessment, failed: Tensor) -> Tensor:
    """Points just beyond the `failed` ones (`k x s`) nearest to the design. A mesher may fail at one exact point."""
    bounds, centre = round_.spec.frame, best.assessor.nominal.at(best.design)
    distances, order = unit_distances(failed, centre, bounds)[:, 0].sort()
    rows = order[: round_.size()]
    steps = (
        SAME_PLACE
        / 3
        * torch.from_numpy(round_.rng.uniform(0.2, 1, len(rows)))
        / distances[: len(rows)].clamp_min(SAME_PLACE)
    )
    return failed[rows] + steps[:, None] * (failed[rows] - centre)
