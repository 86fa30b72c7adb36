"""Importance sampling of the tail, adapted by the cross-entropy method."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_qrbdo._problem.laws.inputs import BaseSample, InputLaw
from botorch_qrbdo._problem.sampling import sobol
from botorch_qrbdo._reliability.quantiles.weighted import Ranking, resample

_ELITE_SHARE = 0.15  # the share of the samples that places the next level, about one in index further out
_FEW_DIMENSIONS = 12  # in more dimensions than this, the tail's few samples cannot place a centre by themselves
_CENTRES = 6  # caps the mixture's centres: further failure regions are covered by its wide part
# This share of the samples is drawn from the inputs' true law, so that no weight exceeds eight.
_TRUE_LAW = 0.125


@lru_cache(maxsize=8)
def _base(n: int, dimension: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform numbers (`n`) that pick a component, and standard normal scores (`dimension x n`)."""
    points = np.ascontiguousarray(sobol(n, dimension + 1, seed).numpy().T)
    return points[0], ndtri(points[1:])


@dataclass(frozen=True)
class Draw:
    """`N` weighted samples: their `scores` (`N x r`), the inputs that follow, and `weights` (`N`)."""

    scores: Tensor
    sample: BaseSample
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture in standard normal space: unit normals at `centres` (`K x r`) in the given `shares` (`K`).

    A defensive part, from the true law and from one `width` times as wide, bounds the weights and keeps watch
    for failure regions that have no centre yet.
    """

    law: InputLaw
    centres: np.ndarray
    shares: np.ndarray
    width: float
    seed: int

    def draw(self, n: int, wide: float = 0.125) -> Draw:
        """`n` samples, of which the share `wide` comes from the wider law."""
        dimension = self.centres.shape[1]
        pick, normal = _base(n, dimension, self.seed)
        shares = np.concatenate([[wide, _TRUE_LAW], (1 - wide - _TRUE_LAW) * self.shares])
        centres = np.vstack([np.zeros((2, dimension)), self.centres])
        component = np.searchsorted(shares.cumsum()[:-1], pick)
        scores = normal * np.where(component == 0, self.width, 1.0) + centres.T[:, component]
        log_ratios = centres @ scores - np.square(centres).sum(1)[:, None] / 2
        log_ratios[0] = np.square(scores).sum(0) * (1 - self.width**-2) / 2 - dimension * math.log(self.width)
        weights = 1 / (n * (shares @ np.exp(np.minimum(log_ratios, 600))))
        points = torch.from_numpy(scores).T
        return Draw(points, BaseSample(self.law, points), torch.from_numpy(weights))

    def toward_tail(self, draw: Draw, responses: Tensor, beta: float) -> tuple["Proposal", bool]:
        """One level of adaptation, and whether it has reached the quantile of index `beta`.

        Args:
            draw: The present samples.
            responses: `k x N` versions of their responses, whose tails are all to be covered.
            beta: The reliability index of the quantile.
        """
        goal = Ranking(responses, draw.weights).quantile(beta).numpy()
        values, rank = responses.numpy(), int((1 - _ELITE_SHARE) * len(draw.weights))
        within_reach = np.partition(values, rank)[:, rank]
        level = np.minimum(goal - 1e-12 * np.abs(goal), within_reach)
        elite = draw.weights.numpy() * (values >= level[:, None])
        shares = (elite / elite.sum(1, keepdims=True)).mean(0)
        effective = 1 / (shares @ shares)
        rows, masses = resample(torch.from_numpy(shares), 256)
        slope = _slope(draw.scores.numpy(), values[0]) if draw.scores.shape[1] > _FEW_DIMENSIONS else None
        mixture = _fit_mixture(draw.scores[rows].numpy(), masses.numpy(), effective, slope)
        # The adaptation goes on while a few samples carry most of the weight, since they place the centres poorly.
        arrived = (goal <= within_reach).all() and effective >= min(3 * draw.scores.shape[1], 40)
        return Proposal(self.law, *mixture, self.width, self.seed), bool(arrived)


@lru_cache(maxsize=16)
def unadapted(law: InputLaw, beta: float, seed: int) -> tuple[Proposal, Draw]:
    """The proposal for index `beta` before anything is known of the tail, and a pilot sample from it."""
    proposal = Proposal(law, np.zeros((1, len(law.laws))), np.ones(1), max(1.5, beta / 2), seed)
    return proposal, proposal.draw(512, wide=0.5)


def _slope(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The direction (`r`) in which `values` (`N`) rise with `scores` (`N x r`), from all samples."""
    centred, clipped = scores - scores.mean(0), values.clip(*np.quantile(values, [0.005, 0.995]))
    slope = np.linalg.solve(centred.T @ centred + np.eye(scores.shape[1]), centred.T @ (clipped - clipped.mean()))
    return slope / (np.linalg.norm(slope) + 1e-300)


def _fit_mixture(
    points: np.ndarray, masses: np.ndarray, effective: float, slope: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and shares of unit normals by expectation maximization. Needless centres merge."""
    count = min(max(int(effective / (2 * points.shape[1])), 2), _CENTRES)
    centres = np.tile(masses @ points, (count + 1, 1))
    gaps = np.full(len(points), np.inf)
    for k in range(count):
        gaps = np.minimum(gaps, np.square(points - centres[k]).sum(1))
        centres[k + 1] = points[gaps.argmax()]
    shares = np.ones(count + 1)
    for _ in range(6):
        scores = centres @ points.T + (np.log(shares) - np.square(centres).sum(1) / 2)[:, None]
        belonging = np.exp(scores - scores.max(0))
        belonging *= masses / belonging.sum(0)
        shares = belonging.sum(1) + 1e-12
        centres = belonging @ points / shares[:, None]
    # In many dimensions most of a centre is noise, which would spoil the weights: shrink what is not significant.
    noise = 2 / np.maximum(effective * shares, 1)[:, None]
    along = 0.0 if slope is None else np.outer(centres @ slope, slope)
    across, noise = centres - along, noise if slope is None else noise * math.log(len(slope))
    centres = along + across * np.maximum(1 - noise / (np.square(across) + 1e-300), 0) ** 0.5
    # A minor region gets more than its share, since it may grow as the design moves.
    shares = shares**0.75
    return centres, shares / shares.sum()
