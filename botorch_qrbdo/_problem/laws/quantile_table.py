"""A continuous law's quantiles as a monotone curve through a table, which is built from its CDF or its density.

The table needs no root finding: its nodes are values, and their scores follow from the probabilities between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtri

Function = Callable[[np.ndarray], np.ndarray]

# The error allowed, in normal score, in the curve through every second node.
_ACCURACY = 1e-6
# The rounding error of a CDF near one, in probability, which more nodes cannot remove.
_NOISE = 1e-14
_WIDEST_GAP = 0.1  # the widest gap between nodes, in normal score, even where probabilities are below that noise
_LAST_SCORE = 12.0  # the normal score out to which the nodes are kept that close
_LAST_TAIL = 1e-33  # the probability beyond that score
# The farthest place on an `Axis`, where values are 1e100 or 1e-100 times the law's scale.
_LAST_PLACE = 230.0
# The first nodes' distances from the median, in half-widths of the law's body on its `Axis`. They are evenly spaced in
# the body, and then geometrically.
_FIRST_STEPS = np.sinh(np.arange(1, 240) / 8)
# The most times that a cell is halved, after which no float lies between its ends.
_MOST_HALVINGS = 64
_MOST_NODES = 8000  # A smooth law takes a quarter of this, so one that needs more is noisy.
_TOTAL_ERROR = 1e-6  # A table whose probabilities miss one by more has lost a part of the law.
_ABSCISSAS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class Axis:
    """A map of a law's support onto the real line, on which its quantiles are close to a polynomial of the score.

    A coordinate on that line is called a place.

    Attributes:
        lower: The support's lower end, which may be infinite.
        upper: The support's upper end.
        body: The quantiles at scores of -1, 0 and 1.
    """

    lower: float
    upper: float
    body: tuple[float, float, float]

    @property
    def _spread(self) -> float:
        return self.body[2] - self.body[0]

    def values(self, places: np.ndarray) -> np.ndarray:
        """The values at `places`."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            from_end = (self.upper - self.lower) * expit(-np.abs(places))
            return np.where(places < 0, self.lower + from_end, self.upper - from_end)
        if math.isfinite(self.lower):
            return self.lower + self._spread * np.exp(places)
        if math.isfinite(self.upper):
            return self.upper - self._spread * np.exp(-places)
        return self.body[1] + self._spread * np.sinh(places)

    def slopes(self, places: np.ndarray) -> np.ndarray:
        """The derivatives of `values`."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return (self.upper - self.lower) * expit(places) * expit(-places)
        if math.isfinite(self.lower) or math.isfinite(self.upper):
            return self._spread * np.exp(places if math.isfinite(self.lower) else -places)
        return self._spread * np.cosh(places)

    def places(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, which is infinite from the support's ends on."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return np.arcsinh((values - self.body[1]) / self._spread)
        values = np.clip(values, self.lower, self.upper)
        above_lower = values - self.lower if math.isfinite(self.lower) else self._spread
        below_upper = self.upper - values if math.isfinite(self.upper) else self._spread
        with np.errstate(divide="ignore"):
            return np.log(above_lower) - np.log(below_upper)

    def first_nodes(self) -> tuple[np.ndarray, float, np.ndarray]:
        """Places from the median downwards, the median's place, and places from it upwards."""
        low, middle, high = self.places(np.array(self.body))
        down, up = (
            np.unique((side * middle + (high - low) / 2 * _FIRST_STEPS).clip(max=_LAST_PLACE)) for side in (-1, 1)
        )
        return -down, middle, up


class QuantileTable:
    """Quantiles through nodes with increasing `scores` and `places` on `axis`. They are constant beyond the ends.

    Attributes:
        reach: The score out to which both tails have nodes, or have come to the support's end.
    """

    def __init__(self, axis: Axis, scores: np.ndarray, places: np.ndarray) -> None:
        self._axis = axis
        self._places_at, self._scores_at = PchipInterpolator(scores, places), PchipInterpolator(places, scores)
        at_end = np.isclose(axis.values(places[[0, -1]]), [axis.lower, axis.upper], rtol=_NOISE, atol=0)
        self.reach = float(np.where(at_end, np.inf, np.abs(scores[[0, -1]])).min())

    def values(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at normal `scores`."""
        return self._axis.values(_within(self._places_at, scores))

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        places, ends = self._axis.places(values).clip(*self._scores_at.x[[0, -1]]), self._places_at.x[[0, -1]]
        scores = self._scores_at(places)
        # One step of Newton's method makes the two curves agree, so that a truncated law reaches its very cut.
        with np.errstate(all="ignore"):
            step = (places - self._places_at(scores)) / self._places_at(scores, 1)
        return np.clip(scores + np.where(np.abs(step) < _WIDEST_GAP, step, 0), *ends)


def _within(curve: PchipInterpolator, points: np.ndarray) -> np.ndarray:
    return curve(np.clip(points, curve.x[0], curve.x[-1]))


def table_of_cdf(axis: Axis, cdf: Function, complement: Function) -> QuantileTable | None:
    """The table of a law with this `cdf` and its `complement`; `None` if they are noisy or never come to zero."""
    down, middle, up = axis.first_nodes()
    lower_nodes, upper_nodes = _to_the_end(axis, down, cdf), _to_the_end(axis, up, complement)
    if lower_nodes is None or upper_nodes is None:
        return None

    def masses(nodes: np.ndarray) -> np.ndarray:
        rising = np.empty_like(nodes)
        is_lower = nodes[:, -1] <= middle
        for rows, tail, sign in ((is_lower, cdf, 1), (~is_lower, complement, -1)):
            if rows.any():
                distinct, where = np.unique(nodes[rows], return_inverse=True)
                rising[rows] = sign * tail(axis.values(distinct))[where]
        return np.diff(rising)

    return _refined(axis, np.array([*lower_nodes[::-1], middle, *upper_nodes]), masses)


def _to_the_end(axis: Axis, nodes: np.ndarray, tail: Function) -> np.ndarray | None:
    """The first `nodes`, up to where `tail` has no probability left. Farther out, a CDF may be slow or false."""
    left = 1.0
    for count, value in enumerate(axis.values(nodes), start=1):
        before, left = left, float(tail(np.array([value]))[0])
        if not _LAST_TAIL < left <= before + _NOISE or before <= left <= _NOISE:
            return nodes[:count] if abs(left) <= _NOISE else None
    return nodes if left <= _NOISE else None


def table_of_density(axis: Axis, density: Function) -> QuantileTable | None:
    """The table of a law with this `density`, summed from each end; `None` if it does not integrate to one."""

    def masses(nodes: np.ndarray) -> np.ndarray:
        halves = np.diff(nodes)[..., None] / 2
        places = nodes[:, :-1, None] + halves * (1 + _ABSCISSAS)
        heights = density(axis.values(places).ravel()).reshape(places.shape) * axis.slopes(places)
        # A formula may overflow far out, where the true density is zero.
        return (halves * _WEIGHTS * np.nan_to_num(heights, posinf=0)).sum(-1)

    down, middle, up = axis.first_nodes()
    return _refined(axis, np.array([*down[::-1], middle, *up]), masses)


def _refined(axis: Axis, nodes: np.ndarray, masses_of: Function) -> QuantileTable | None:
    """Halve the cells between `nodes` until the curve predicts their middles.

    `masses_of` maps rows of nodes (`n x k`) to the probabilities between them (`n x k-1`).
    """
    masses = masses_of(np.column_stack([nodes[:-1], nodes[1:]]))[:, 0]
    cells = np.arange(len(masses))
    cells = cells[masses != 0]
    for _ in range(_MOST_HALVINGS):
        if not (masses >= -_NOISE).all() or len(nodes) > _MOST_NODES or np.count_nonzero(masses) < 3:
            return None
        if not len(cells):
            break
        triples = np.column_stack([nodes[cells], (nodes[cells] + nodes[cells + 1]) / 2, nodes[cells + 1]])
        whole, halves = masses[cells], masses_of(triples)
        masses[cells] = halves[:, 0]
        masses, nodes = np.insert(masses, cells + 1, halves[:, 1]), np.insert(nodes, cells + 1, triples[:, 1])
        middles = cells + 1 + np.arange(len(cells))
        coarse = _is_coarse(_scores(masses), nodes, middles, whole, np.abs(halves.sum(1) - whole))
        divisible = (np.diff(axis.values(triples)) > 0).all(1)
        cells = np.add.outer(middles[coarse & divisible], [-1, 0]).ravel()
    if not abs(masses.sum() - 1) < _TOTAL_ERROR:
        return None
    return QuantileTable(axis, *_increasing(_scores(masses), nodes))


def _is_coarse(
    scores: np.ndarray, nodes: np.ndarray, middles: np.ndarray, masses: np.ndarray, mass_errors: np.ndarray
) -> np.ndarray:
    """Whether each cell that was just halved, at the node `middles`, needs halving again."""
    curve = PchipInterpolator(*_increasing(np.delete(scores, middles), np.delete(nodes, middles)))
    misses = np.abs(_within(curve, scores[middles]) - nodes[middles]) / (nodes[middles + 1] - nodes[middles - 1])
    errors = np.fmin(misses, 1) * masses + mass_errors
    normal_density = np.nan_to_num(np.exp(-(scores[middles] ** 2) / 2)) / math.sqrt(2 * math.pi)
    gaps = scores[middles + 1] - scores[middles - 1]
    is_wide = np.isfinite(gaps) & (gaps > 2 * _WIDEST_GAP) & (np.abs(scores[middles]) < _LAST_SCORE)
    return is_wide | (errors > _ACCURACY * normal_density + _NOISE)


def _scores(masses: np.ndarray) -> np.ndarray:
    """The scores of the `n + 1` nodes around cells with `masses` (`n`), each from the nearer end."""
    shares = masses / masses.sum()
    below, above = np.append(0, shares.cumsum()), np.append(shares[::-1].cumsum()[::-1], 0)
    return np.where(below < above, ndtri(below), -ndtri(above))


def _increasing(scores: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores and places of the nodes that a curve can pass through: finite ones, each above all before it."""
    usable = np.isfinite(scores) & (np.diff(nodes, prepend=-np.inf) > 0)
    scores, nodes = scores[usable], nodes[usable]
    rises = np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 0
    return scores[rises], nodes[rises]
