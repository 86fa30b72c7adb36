"""The largest of a few planes, as another explanation of an output's runs.

A smooth surrogate takes the worst of several failure modes for one curved surface. Planes extrapolate each mode
by itself, and so show where one that the runs have only grazed would fail.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import cut_tree, linkage

from botorch_qrbdo._surrogate.kriging.cpu import Array

_COUNTS = (2, 3, 4) * 6  # the number of planes in each fit; each fit has its own random start
_SWEEPS = 24  # rounds of assigning the runs to planes and refitting
_DRAWN_SWEEPS = 16  # this many first sweeps draw from the posterior, to leave poor assignments
_FIRST_NOISE = 0.3  # the noise that a fit starts with, as a share of the values' standard deviation
_LEAST_NOISE = 0.01  # the floor on that noise, in the same unit
_CLEAR_GAIN = 8.0  # in log likelihood: leaving out the worst runs of a smooth output gains less
# Random subsets of runs that are tried for a robust plane. With nine inputs and a quarter of the runs in other modes,
# about one subset in sixty avoids all those runs.
_SUBSETS = 500
_PLAUSIBLE = 2.0  # a fit is plausible if its error is at most this times the best fit's


def fit_planes(points: Array, values: Array, rng: np.random.Generator) -> list[Array]:
    """Plausible fits to `values` (`n`) at `points` (`n x s`, about the origin), by assigning and refitting in turn.

    The best comes first. Each is `k x (s + 1)`: the planes' slopes, and then their values at the origin.
    """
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
    errors = np.sqrt(misfits / n)
    plausible = [i for i in errors.argsort(kind="stable") if errors[i] <= _PLAUSIBLE * max(errors.min(), _LEAST_NOISE)]
    return [spread * fits[i, owned[i].any(1)] for i in plausible]


def peeled(points: Array, values: Array) -> NDArray[np.int64]:
    """A group (`n`) for each run. Group 0 is on the plane that the rest lie above, and the rest are split likewise.

    Random starts miss one main mode that a few runs exceed, since two planes fit any halves of so few runs.
    """
    labels = np.zeros(len(values), dtype=np.int64)
    for group in range(max(_COUNTS) - 1):
        rest = np.flatnonzero(labels == group)
        labels[rest[~_on_lowest_plane(points[rest], values[rest])]] += 1
    return labels


def _on_lowest_plane(points: Array, values: Array) -> NDArray[np.bool]:
    """Which runs (`n`) remain when those furthest above a fitted plane are left out, for as long as that pays."""
    design = np.column_stack([points, np.ones(len(values))])
    if len(values) <= design.shape[1] + 1:
        return np.ones(len(values), dtype=bool)
    # Many runs of another mode pull a least-squares plane toward them, and so hide each other.
    found = [_peel(design, values, excess) for excess in (None, _above_robust_plane(design, values))]
    return max(found, key=lambda pair: pair[1])[0]


def _peel(design: Array, values: Array, excess: Array | None) -> tuple[NDArray[np.bool], float]:
    """The runs (`n`) that a plane fits best, and its gain in log likelihood over a plane through all.

    Runs are left out in the order of their `excess` (`n`), or else of their residuals from each plane in turn.
    """
    kept = np.ones(len(values), dtype=bool)
    best, most, first = kept.copy(), _CLEAR_GAIN, 0.0
    while kept.sum() - design.shape[1] > 1:
        spare = kept.sum() - design.shape[1]
        basis = np.linalg.qr(design[kept])[0]
        residuals = values[kept] - basis @ (values[kept] @ basis)
        error = max(np.sqrt(residuals @ residuals / spare), _LEAST_NOISE * values.std(), 1e-300)
        first = first or error
        gain = spare * np.log(first / error)
        if gain > most:
            best, most = kept.copy(), gain
        studentized = residuals / np.sqrt(np.maximum(1 - np.square(basis).sum(1), 1e-9))
        kept[np.flatnonzero(kept)[(studentized if excess is None else excess[kept]).argmax()]] = False
    return best, most


def _above_robust_plane(design: Array, values: Array) -> Array:
    """How far each run (`n`) lies above the plane of least median residual, among planes through random runs."""
    n, width = design.shape
    rows = np.random.default_rng(n).random((_SUBSETS, n)).argsort(-1)[:, :width]
    transposed = design[rows].swapaxes(1, 2)
    # The small ridge serves runs that share an input, such as a catalogue size.
    planes = np.linalg.solve(transposed @ design[rows] + 1e-10 * np.eye(width), transposed @ values[rows, None])
    residuals = values - planes[..., 0] @ design.T
    median = (n + width - 1) // 2  # the median's rank among the runs other than those that each plane passes through
    return residuals[np.sort(np.abs(residuals))[:, median].argmin()]


def tangent_planes(points: Array, values: Array, slopes: Array) -> Array:
    """A plane for each run (`n x (s + 1)`), from its `slopes` (`n x s`)."""
    return np.column_stack([slopes, values - (slopes * points).sum(-1)])


def heights(planes: Array, points: Array) -> Array:
    """The values (`N x k`) of `planes` (`k x (s + 1)`) at `points` (`N x s`)."""
    return points @ planes[:, :-1].T + planes[:, -1]


def alike(planes: Array) -> Array:
    """Ways to put `planes` (`n x (s + 1)`) into a few groups of like slopes, each as every plane's group (`n`)."""
    return cut_tree(linkage(planes[:, :-1], "ward"), sorted(k for k in set(_COUNTS) if k < len(planes))[::-1]).T
