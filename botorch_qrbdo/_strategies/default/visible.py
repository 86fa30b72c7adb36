"""Moving runs to where a censored output gives values: a side alone teaches little, and tests nothing."""

import math

import torch
from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._quantiles.statistics import Band
from botorch_qrbdo._scales import unit_distances
from botorch_qrbdo._strategies.round import Round

_STEPS = (0.0, 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.14, 0.2, 0.3, 0.45, 0.6, 0.75)  # of the way
_SEEN = 0.75  # of the best chance of a value along that way
_BODY = 64  # samples that show a margin's scatter


def visible(round_: Round, design: Assessment, band: Band) -> Tensor:
    """The samples of `band` (`B x s`) at `design`, each moved as little as it takes to be likely to give a value."""
    X, surrogate, margins = band.sample.at(design.design), round_.surrogate, design.margins
    if not surrogate.censored.any():
        return X
    censoring, rows, steps = surrogate.censoring, torch.arange(len(X)), X.new_tensor(_STEPS)[:, None, None]
    body = round_.spec.sampler(_BODY, round_.seed)(design.design)
    collapses = bool(censoring.collapsed(round_.evidence.Y).any())
    for k, output in enumerate(surrogate.spec.constraints):
        columns, used = output.columns, bool(band.weights[:, k].any())
        flat = censoring.marks[:, columns].isfinite() & ~censoring.failing[:, columns]
        clearance = round_.strategy.tolerance / 2 * margins.predictor.mean(body, [k]).std()
        if used and flat.any():  # toward the nearest run off the plateau, until the forecast is halfway to the limit
            plateau = surrogate.Y[0].clone()
            plateau[columns] = censoring.bounds[:, columns].where(flat, torch.nan).nanmean(0)
            level = margins.of(plateau, k).nan_to_num(-torch.inf).max() / 2
            runs = round_.evidence.X
            off = runs[margins.predictor.mean(runs, [k])[:, 0].argsort(descending=True)]
            off = off[: max(int((margins.predictor.mean(off, [k]) > level).sum()), 1)]
            path = torch.lerp(X, off[unit_distances(X, off, round_.spec.frame).argmin(-1)], steps)
            reached = margins.predictor.mean(path, [k])[..., 0] > level + clearance
            X = path[reached.int().argmax(0).where(reached.any(0), -1), rows]
        elif (
            surrogate.censored[:, columns].any() and not flat.any() and (used or collapses)
        ):  # toward the median inputs
            path = torch.lerp(X, design.assessor.nominal.at(design.design), steps)
            mean, sigma = margins.predictor.mean_and_sigma(path, [k])
            # With that clearance, a run that still fails shows that the limit is not where the values point.
            seen = torch.special.log_ndtr(-(mean + clearance) / sigma)[..., 0]
            X = path[(seen >= seen.amax(0) + math.log(_SEEN)).int().argmax(0), rows]
    return X
