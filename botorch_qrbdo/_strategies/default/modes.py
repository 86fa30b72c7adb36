"""Looking for the failure modes behind a kinked output."""

import torch
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._assessment.forecasts import surprises
from botorch_qrbdo._assessment.kinks import examine, followed, nearest_to_failing, on_sphere, suspects
from botorch_qrbdo._models.fitting import is_constant
from botorch_qrbdo._problem.inputs import BaseSample
from botorch_qrbdo._problem.sampling import usual_initial_size
from botorch_qrbdo._scales import unit_distances
from botorch_qrbdo._strategies.default import probes
from botorch_qrbdo._strategies.default.narrowing import record
from botorch_qrbdo._strategies.memory import Probe
from botorch_qrbdo._strategies.round import Round

_GROWTH, _SLOW_GROWTH = 1.1, 1.25  # of the runs, before an output is examined again: if it may have a kink, and if not
_LONG = 3  # times the initial design
# A plane needs a run for each random input, and there may be several.
_PROBES_AN_INPUT, _MOST = {"suspect": 3, "unvisited": 2}, 30
_DIRECTIONS = 512
_BEYOND = 0.5  # in index past the target: a mode that begins further out adds little
_POOR = 0.15  # in index
_APART = 0.15  # in the unit cube: nearer probes would test the same mode


def _watched(round_: Round, best: Assessment) -> dict[int, float]:
    """The scalar outputs of active targets that have values enough, each with its target's index."""
    spec, watched = best.assessor.spec, {}
    for i in [] if round_.strategy.noisy or not best.estimates else best.active or [best.nearest]:
        for k in best.estimates[i].band.weights.any(0).nonzero()[:, 0].tolist():
            if len((output := spec.outputs[k]).columns) == 1 and not output.hides:
                y = round_.surrogate.exact_runs(output).Y[:, output.columns]
                if len(y) > usual_initial_size(spec.n_varying) and not is_constant(y).all():
                    watched[k] = best.statistics[i].target.beta
    return watched


def _sides_in_reach(best: Assessment, k: int) -> list[int]:
    """Those of the limits of output `k` at which the design's failures begin."""
    if len(sides := best.margins.sides[k]) == 1:
        return [0]
    X = torch.cat([e.band.sample[e.band.weights[:, k] != 0].at(best.design) for e in best.estimates])
    return sides.margins(best.margins.entries.mean(X, sides.columns)).argmax(-1).unique().tolist()


def follow_modes(round_: Round) -> None:
    """Give the newest runs to the modes of each output that shows a kink."""
    kinks = round_.memory.default.kinks
    for output in round_.spec.outputs:
        if (kink := kinks.get(output.name)) and kink.shown:
            runs = round_.surrogate.exact_runs(output)
            if len(kink.owners) != len(runs.X):
                kinks[output.name] = followed(kink, round_.spec, output, runs)


def look_for_kinks(round_: Round, best: Assessment) -> bool:
    """Examine the outputs that are due. If that changes their bounds, `best` must be assessed anew."""
    kinks = round_.memory.default.kinks

    def state() -> dict[str, list[int]]:
        return {name: kink.owners * kink.shown for name, kink in kinks.items() if kink.possible}

    before = state()
    # Before a claim every output is examined, and earlier only where narrowing has gone on for long.
    due = not best.wide or len(round_.evidence.X) > _LONG * usual_initial_size(round_.spec.n_varying)
    for k, beta in _watched(round_, best).items() if due else ():
        output = best.assessor.spec.outputs[k]
        runs, last = round_.surrogate.exact_runs(output), kinks.get(output.name)
        if last is None or len(runs.X) >= (_GROWTH if last.possible else _SLOW_GROWTH) * last.runs:
            smooth = round_.memory.fits.hyperparameters.get(output.name)
            looks = [
                examine(round_.spec, output, runs, best.design, beta, round_.rng, smooth, last, side)
                for side in ([last.side] if last and last.shown else _sides_in_reach(best, k))
            ]
            kinks[output.name] = max(looks, key=lambda kink: kink.gain)
    if changed := state() != before:
        round_.refresh()
    return changed


def _unvisited(round_: Round, best: Assessment, k: int, beta: float) -> Tensor:
    """Scores (`c x r`) on the target's sphere that are fairly near to failing, the farthest from all runs first."""
    scores = on_sphere(_DIRECTIONS, len(round_.spec.law.laws), max(beta, 0.0) + _BEYOND, round_.rng)
    X = BaseSample(round_.spec.law, scores).at(best.design)
    rows = nearest_to_failing(best.margins.predictor.mean(X, [k])[:, 0])
    gaps, order = unit_distances(X[rows], round_.evidence.X, round_.spec.frame).amin(-1).sort(descending=True)
    return scores[rows[order[gaps > _APART]]][: 4 * round_.size()]


def _surprised_by_probes(round_: Round, best: Assessment, k: int) -> bool:
    """Whether, in a study of one design, output `k` was forecast poorly at its extreme inputs. It may have a jump."""
    runs = [run for run in probes.made(round_) if run.succeeded]
    if round_.spec.design is None or not runs:
        return False
    scatter = best.margins.predictor.mean(round_.spec.sampler(_DIRECTIONS, 0)(best.design), [k]).std()
    return bool(surprises(best.margins, runs).errors[:, k].abs().nanmedian() > _POOR * scatter)


def probe_modes(round_: Round, best: Assessment) -> Tensor | None:
    """Runs where a mode may fail unknown to the surrogate: first where planes point, then where no run has been."""
    memory, spec, r = round_.memory.default, round_.spec, len(round_.spec.law.laws)
    chosen: list[Tensor] = []
    for k, beta in _watched(round_, best).items():
        kink = memory.kinks.get(best.assessor.spec.outputs[k].name)
        if kink is None or not (kink.possible or _surprised_by_probes(round_, best, k)):
            continue
        for kind, each in _PROBES_AN_INPUT.items():
            left = min(each * r, _MOST) - sum(probe.kind == kind for probe in memory.probes)
            if left <= 0 or len(chosen) == round_.size() or (kind == "suspect" and not kink.possible):
                continue
            found = (
                suspects(best, k, round_.surrogate.exact_runs(spec.outputs[k]), kink, beta, round_.rng)
                if kind == "suspect"
                else _unvisited(round_, best, k, beta)
            )
            for scores in found:
                others = round_.pending(chosen)
                point = round_.runnable(BaseSample(spec.law, scores[None]).at(best.design), others)
                if left <= 0 or len(chosen) == round_.size() or not len(point) or round_.failures.risk(point) > 0:
                    continue
                if others is None or unit_distances(point, others, spec.frame).min() > _APART:
                    memory.probes.append(
                        Probe(id=round_.evidence.next_id + len(chosen), scores=scores.tolist(), kind=kind)
                    )
                    chosen.append(point)
                    left -= 1
    if not chosen:
        return None
    record(round_, "confirm", best, best=True)
    return torch.cat(chosen)
