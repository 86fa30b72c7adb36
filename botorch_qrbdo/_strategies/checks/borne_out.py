"""Have runs that the surrogate had not seen borne out the bounds?

The surrogate has no say in where these runs go: it would not look in a direction that it wrongly takes for flat.
"""

from botorch_qrbdo._runs import Purpose
from botorch_qrbdo._strategies.checks.check import Candidate, Check
from botorch_qrbdo._strategies.choosing import probes
from botorch_qrbdo._strategies.choosing.narrowing import narrow, record
from botorch_qrbdo._strategies.choosing.placement import just_beyond, just_inside
from botorch_qrbdo._strategies.claims import place, tests_of
from botorch_qrbdo._strategies.memory import Claim
from botorch_qrbdo._strategies.round import Ask


def _runs(candidate: Candidate) -> Ask | None:
    """Claim the present bounds, if none are claimed, and ask for the runs that are to test them."""
    if candidate.tested:
        return None
    round_, best = candidate.round_, candidate.best
    memory, size = round_.memory.default, round_.size()
    bounds = [[place(best, i) + side * e.spread for side in (-1, 1)] for i, e in enumerate(best.estimates)]
    memory.claim = memory.claim or Claim(design=best.design.tolist(), bounds=bounds, since=round_.evidence.next_id)
    record(round_, "confirm", best, best=True)
    ask = probes.due(round_, best, size)
    for (position, repeat), run in tests_of(round_, memory.claim, best).items():
        if len(ask) < size and (run is None or run.failure is not None or round_.evidence.is_overdue(run)):
            band = best.uncertain[position].thin_band
            # The edge of a collapse is tested from both sides.
            beyond = bool(repeat % 2 and len(samples := just_beyond(round_, best, band)))
            samples = round_.runnable(
                samples if beyond else just_inside(round_, best, band), round_.pending(ask.points)
            )
            if len(samples):
                farthest = samples[probes.gaps(round_, samples, ask.points).argmax(), None]
                ask += Ask.of(farthest, Purpose("test", position, repeat, beyond))
    return ask if len(ask) == size else ask + narrow(round_, best, chosen=ask.points)


CHECK = Check(runs=_runs)
