"""Reasons to doubt a result: noise in the outputs, and failed runs near the design."""

import math

import numpy as np
import torch

from botorch_qrbdo._models.fitting import build_process, fit_hyperparameters, is_constant, output_map
from botorch_qrbdo._models.likelihood import NOISE, Family
from botorch_qrbdo._search.assessment import Assessment
from botorch_qrbdo._search.round import Round

_CLEAR_EVIDENCE = 4.0  # in log likelihood


def noise_warnings(round_: Round, design: Assessment) -> list[str]:
    """A warning for each output that matters at `design` and is far likelier with noise than without."""
    problem, evidence, memory = round_.problem, round_.evidence, round_.memory
    if round_.strategy.noisy or len(evidence.X) < evidence.s + 6:
        return []
    X, bounds, found = evidence.X, problem.augmented_space.bounds, []
    weights = [design.uncertain[i].band.weights for i in {*design.undecided, *design.active}]
    for k in sorted({k for band in weights for k in band.any(0).nonzero()[:, 0].tolist()}):
        if is_constant(y := evidence.Y[:, k]):
            continue
        own = memory.hyperparameters is not None and round_.strategy.paper is None
        start = np.array(memory.hyperparameters[k]) if own and memory.hyperparameters else None
        smooth, without = fit_hyperparameters(X, y, bounds, Family(flexible=True), start, restart=False)
        smooth = smooth.copy()
        smooth[NOISE] = -9.0
        family = Family(flexible=True, noisy=True)
        theta, with_noise = fit_hyperparameters(X, y, bounds, family, smooth)
        to_margin = output_map(y, theta, 1.0, float(y.median()))
        process = build_process(X, to_margin.forward(y), bounds, family, theta)
        size = math.sqrt(process.variance * process.covariance.noise) * abs(
            to_margin.inverse(y.new_zeros(()))[1]
        )
        scatter = (
            round_.surrogate.physical_model.posterior(problem.sampler(64, seed=0)(design.design))
            .mean[:, k]
            .std()
        )
        if without - with_noise > _CLEAR_EVIDENCE and size > 0.1 * round_.strategy.tolerance * scatter:
            found.append(
                f"Output {problem.output_names[k]!r} looks noisy (standard deviation about {size:.2g}), or is too "
                "rough for these runs to resolve. If the simulator has numerical noise, use Strategy(noisy=True)."
            )
    return found


def blind_to_failures(round_: Round, design: Assessment) -> bool:
    """Whether a region where the simulator fails holds enough of the design's inputs to change a verdict."""
    if (region := round_.failures.region) is None:
        return False
    for statistic in design.statistics:
        draw = statistic.proposal.draw(2048)
        X = draw.sample.at(design.design)
        # What the surrogate already counts as failing the limit cannot make matters worse.
        unseen = (region.mean(X) > 0.5) & (statistic.responses(X) <= 0)
        if draw.weights[unseen].sum() > 0.25 * statistic.target.pf:
            return True
    return False


def failure_warnings(round_: Round, design: Assessment) -> list[str]:
    """A warning if runs failed at inputs that the design may well meet."""
    problem, failed = round_.problem, round_.evidence.failed
    if not len(failed):
        return []
    samples = torch.cat([statistic.sample.at(design.design) for statistic in design.statistics])
    reach = 0.05 * problem.augmented_space.bounds.diff(dim=0)
    near = int(((failed >= samples.amin(0) - reach) & (failed <= samples.amax(0) + reach)).all(-1).sum())
    if not near:
        return []
    return [
        f"{near} run{'s' * (near > 1)} failed near this design. Failed runs are left out of the surrogate; if the "
        "simulator fails because the structure does, the true failure probability is higher than reported."
    ]
