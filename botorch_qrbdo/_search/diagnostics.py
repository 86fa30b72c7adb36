"""Reasons to doubt a result: noise, outputs that never varied, limit states out of reach, and failed runs."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from botorch_qrbdo._models.fitting import build_process, fit_hyperparameters, is_constant, output_map
from botorch_qrbdo._models.likelihood import NOISE, Family
from botorch_qrbdo._search.assessment import FAILING_EDGE, Assessment
from botorch_qrbdo._search.round import Round

_NOISY = Family(flexible=True, noisy=True)
_CLEAR_EVIDENCE = 4.0  # in log likelihood


@dataclass(frozen=True)
class Noise:
    """Noise found on an output: its standard deviation, also as a share of the output's scatter at the design."""

    output: str
    size: float
    share: float

    def __str__(self) -> str:
        return (
            f"Output {self.output!r} looks noisy (standard deviation about {self.size:.2g}), or is too rough "
            "for these runs to resolve. If the simulator has numerical noise, use Strategy(noisy=True)."
        )


def undeclared_noise(round_: Round, design: Assessment) -> list[Noise]:
    """The outputs that matter at `design`, and are far likelier with a noticeable noise than without."""
    problem, evidence = round_.problem, round_.evidence
    if round_.strategy.noisy or len(evidence.X) < evidence.s + 6:
        return []
    X, bounds, found = evidence.X, problem.augmented_space.bounds, []
    own = round_.memory.hyperparameters if round_.strategy.paper is None else None
    margins = round_.surrogate.predictor.mean(problem.sampler(128, seed=0)(design.design), range(evidence.m))
    scatter, centre = torch.std_mean(round_.surrogate.physical(margins), 0)
    weights = [design.uncertain[i].band.weights for i in {*design.undecided, *design.active}]
    for k in sorted({k for band in weights for k in band.any(0).nonzero()[:, 0].tolist()}):
        y, start = evidence.Y[:, k], None if own is None else np.array(own[k])
        _, without = fit_hyperparameters(X, y, bounds, Family(flexible=True), start, restart=own is None)
        theta, with_noise = fit_hyperparameters(X, y, bounds, _NOISY, start)
        if without - with_noise > _CLEAR_EVIDENCE:
            to_margin = output_map(y, theta, 1.0, float(centre[k]))
            variance = build_process(X, to_margin.forward(y), bounds, _NOISY, theta).variance
            size = (variance * math.exp(theta[NOISE])).sqrt() * to_margin.inverse(y.new_zeros(()))[1].abs()
            found.append(Noise(problem.output_names[k], float(size), float(size / scatter[k])))
    return [noise for noise in found if noise.share > 0.1 * round_.strategy.tolerance]


def constant_outputs(round_: Round) -> list[str]:
    """The constraints whose output was the same in every run."""
    return [name for name, y in zip(round_.problem.constraints, round_.evidence.Y.T, strict=False) if is_constant(y)]


def out_of_reach(design: Assessment) -> dict[str, float]:
    """For each active target, the share of its limit state that lies outside the augmented space."""
    lower, upper = design.assessor.problem.augmented_space.bounds
    rounding, shares = 1e-9 * (upper - lower), {}
    for i in design.active:
        band = design.estimates[i].band
        X = band.sample.at(design.design)
        outside = ((lower - rounding > X) | (upper + rounding < X)).any(-1)
        shares[design.statistics[i].target.name] = float(band.shares[outside].sum())
    return shares


def blind_to_failures(round_: Round, design: Assessment) -> bool:
    """Whether a region where the simulator fails holds the design back, or could change its verdict."""
    if (region := round_.failures.region) is None:
        return False
    if region.mean(design.assessor.nominal.at(design.design)) > 0.9 * FAILING_EDGE:
        return True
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
    reach = 0.15 * problem.augmented_space.bounds.diff(dim=0)
    near = int(((failed >= samples.amin(0) - reach) & (failed <= samples.amax(0) + reach)).all(-1).sum())
    if not near:
        return []
    return [
        f"{near} run{'s' * (near > 1)} failed near this design. Failed runs are left out of the surrogate; if the "
        "simulator fails because the structure does, the true failure probability is higher than reported."
    ]
