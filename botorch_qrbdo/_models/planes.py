"""The largest of a few planes, as another explanation of an output's runs.

A smooth surrogate takes the worst of several failure modes for one curved surface. Planes extrapolate each mode
by itself, and so show where one that the runs have only grazed would fail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from botorch_qrbdo._models.cpu import Array

_COUNTS = (2, 3, 4) * 6  # planes in each fit, from as many random starts
_SWEEPS, _DRAWN_SWEEPS = 24, 16  # the first sweeps draw from the posterior, to leave poor assignments
_FIRST_NOISE, _LEAST_NOISE = 0.3, 0.01  # of the values' spread
_PLAUSIBLE = 2.0  # times the best fit's error


@dataclass(frozen=True)
class Planes:
    """Plausible fits, the best first.

    Attributes:
        fits: Each `k x (s + 1)`: slopes, then the value at the origin.
        error: The best one's standard error, allowing for its coefficients; infinite if it has a run for each.
    """

    fits: list[Array]
    error: float

    def largest(self, points: Array) -> Array:
        """Each fit's value (`len(fits) x N`) at `points` (`N x s`)."""
        return np.stack([(points @ fit[:, :-1].T + fit[:, -1]).max(-1) for fit in self.fits])


def fit_planes(points: Array, values: Array, rng: np.random.Generator) -> Planes:
    """Fits to `values` (`n`) at `points` (`n x s`, about the origin), by assigning and refitting in turn."""
    n, spread = len(values), values.std() + 1e-300
    design, target = np.column_stack([points, np.ones(n)]), values / spread
    width = design.shape[1]
    common = np.linalg.solve(design.T @ design + 1e-3 * np.eye(width), design.T @ target)
    # Modes of one structure share their main loads, so each plane is drawn toward the common one.
    prior = np.append(np.full(width - 1, (width - 1) / max(np.square(common[:-1]).sum(), 1.0)), 1.0)
    # All fits advance together. Each has room for the most planes, and never gives a run to those beyond its count.
    unused = np.where(np.arange(max(_COUNTS)) < np.array(_COUNTS)[:, None], 0.0, -np.inf)[..., None]
    fits = common + rng.standard_normal((*unused.shape[:2], width)) / np.sqrt(prior)
    noise = np.full((len(fits), 1, 1), _FIRST_NOISE)
    for sweep in range(_SWEEPS):
        owned = (fits @ design.T + unused).argmax(1)[:, None] == np.arange(fits.shape[1])[:, None]
        weighted = (owned / noise**2)[:, :, None] * design.T
        pull = weighted @ target + prior * common
        # Noise whose covariance is the precision matrix turns the solution into a draw from the posterior.
        if sweep < _DRAWN_SWEEPS:
            pull += (owned / noise * rng.standard_normal(owned.shape)) @ design
            pull += np.sqrt(prior) * rng.standard_normal(pull.shape)
        fits = np.linalg.solve(weighted @ design + np.diag(prior), pull[..., None])[..., 0]
        misfits = np.square((fits @ design.T + unused).max(1) - target).sum(-1)
        noise = np.sqrt(misfits / n)[:, None, None].clip(0.7 * noise, noise).clip(_LEAST_NOISE)
    spares = n - np.minimum(owned.sum(-1), width).sum(-1)
    found = [
        ((misfit / n) ** 0.5, (misfit / spare) ** 0.5 if spare > 2 else np.inf, planes[owns.any(1)])
        for misfit, spare, planes, owns in zip(misfits, spares, fits, owned, strict=True)
    ]
    found.sort(key=lambda fit: fit[0])
    kept = [spread * planes for error, _, planes in found if error <= _PLAUSIBLE * max(found[0][0], _LEAST_NOISE)]
    return Planes(kept, spread * min(error for _, error, _ in found))


def tangent_planes(points: Array, values: Array, slopes: Array) -> Planes:
    """The one fit that has a plane for each run, from its `slopes` (`n x s`)."""
    return Planes([np.column_stack([slopes, values - (slopes * points).sum(-1)])], np.inf)


def alike(planes: Array) -> Array:
    """Ways to put `planes` (`n x (s + 1)`) into a few groups of like slopes: for each, their groups (`n`)."""
    return cut_tree(linkage(planes[:, :-1], "ward"), sorted(k for k in set(_COUNTS) if k < len(planes))[::-1]).T
