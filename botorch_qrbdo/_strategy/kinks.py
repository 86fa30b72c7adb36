"""Keeping each output's kinks up to date, from round to round."""

import torch

from botorch_qrbdo._reliability.assessor import Assessment
from botorch_qrbdo._strategy.round import Round
from botorch_qrbdo._surrogate.kinks import examine, followed
from botorch_qrbdo._surrogate.kriging.envelopes import Envelopes
from botorch_qrbdo._surrogate.kriging.fitting import is_constant

_GROWTH = 1.1  # an output that may have a kink is examined again once its runs have grown by this factor
_SLOW_GROWTH = 1.25  # the factor for any other output
_LONG = 3  # in initial designs: narrowing that takes more runs than this may be held up by a kink


def watched_outputs(round_: Round, best: Assessment) -> dict[int, float]:
    """The scalar outputs of active targets that have values enough, each with its target's index."""
    spec, watched = best.assessor.spec, {}
    for i in [] if round_.strategy.noisy or not best.estimates else best.active or [best.nearest]:
        for k in best.estimates[i].band.weights.any(0).nonzero()[:, 0].tolist():
            output = spec.outputs[k]
            if len(output.columns) == 1 and not output.hides:
                y = round_.surrogate.exact_runs(output).Y[:, output.columns]
                if len(y) > round_.surrogate.fewest_runs(output) and not is_constant(y).all():
                    watched[k] = best.statistics[i].target.beta
    return watched


def _sides_in_reach(best: Assessment, k: int) -> list[int]:
    """The positions, among the limits of output `k`, of those at which the design's failures begin."""
    sides = best.margins.sides[k]
    if len(sides) == 1:
        return [0]
    X = torch.cat([e.band.sample[e.band.weights[:, k] != 0].at(best.design) for e in best.estimates])
    return sides.margins(best.margins.entries.mean(X, sides.columns)).argmax(-1).unique().tolist()


def follow_modes(round_: Round) -> None:
    """Assign the newest runs to the failure modes of each output that shows a kink."""
    kinks = round_.memory.default.kinks
    for output in round_.spec.outputs:
        kink = kinks.get(output.name)
        if kink and kink.shown:
            runs = round_.surrogate.exact_runs(output)
            if len(kink.owners) != len(runs.X):
                kinks[output.name] = followed(kink, round_.surrogate.splitter(output, kink.side))


def look_for_kinks(round_: Round, best: Assessment) -> bool:
    """Examine the outputs that are due. If that changes their bounds, `best` must be assessed anew."""
    kinks = round_.memory.default.kinks

    def state() -> dict[str, tuple[list[int], bool]]:
        return {name: (kink.owners if kink.shown else [], kink.broken) for name, kink in kinks.items() if kink.possible}

    before = state()
    # Once the bounds are narrow every output is examined, and earlier only where narrowing has gone on for long.
    surrogate = round_.surrogate
    due = not best.wide or len(round_.evidence.X) > _LONG * max(map(surrogate.fewest_runs, round_.spec.outputs))
    for k, beta in watched_outputs(round_, best).items() if due else ():
        output = best.assessor.spec.outputs[k]
        runs, last = round_.surrogate.exact_runs(output), kinks.get(output.name)
        if last is None or len(runs.X) >= (_GROWTH if last.possible else _SLOW_GROWTH) * last.runs:
            smooth = round_.memory.fits.hyperparameters.get(output.name)
            fit = surrogate.coarse.get(output.name)
            is_guided = fit and fit.used
            guided = Envelopes(best.margins.entries, [best.margins.sides[k]]) if is_guided else None
            looks = []
            for side in [last.side] if last and last.shown else _sides_in_reach(best, k):
                splitter = surrogate.splitter(output, side)
                looks.append(examine(round_.spec, splitter, best.design, beta, round_.rng, smooth, last, side, guided))
            kinks[output.name] = max(looks, key=lambda kink: kink.gain)
    changed = state() != before
    if changed:
        round_.refresh()
    return changed
