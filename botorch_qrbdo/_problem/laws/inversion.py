"""Quantiles checked against a law's CDF, and found from it where the law's own fall short.

A quantile function saturates if it stops short in a tail, as one does that clips its argument. The CDF tells that from
a true bound or atom, beyond which no probability is left.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import elementwise
from scipy.special import ndtri

from botorch_qrbdo._problem.laws.scores import FARTHEST, SMALLEST_TAIL

# The probabilities beyond some values: below them on side -1, and above them on side 1. The arguments are the side,
# the values, and the rows that they stand in, since a conditional law has other parameters in each row.
Tail = Callable[[int, np.ndarray, np.ndarray], np.ndarray]

TRIAL_SCORES = np.array([side * score for side in (-1, 1) for score in (2, 3, 4, 5, 6, 6.5, 7)])
# A step in normal score: a quantile function has stalled if a step this long moves it no farther out.
STALL = 0.05
# A law needs mending if any quantile falls short by more than this normal score, a fifth of the default tolerance.
_NOTICEABLE = 0.01
# A mended law keeps its own quantiles where they are within this normal score, so mending makes no larger jump.
_NEGLIGIBLE = 1e-4
_SINGLE_ROUNDING = 1e-6  # the relative error that rounding alone may cause in float32
_DOUBLE_ROUNDING = 1e-14  # the relative error that rounding alone may cause in float64
# The steps of the search for a bracket around a root, in widths of the law's body. They are short at first, but soon
# reach 1e40, for the heaviest tails.
_BRACKET_STEPS = 2.0 ** np.arange(17).cumsum()
# The accuracy of a root in normal score, fine enough for central differences of the root to be accurate.
_EXACT_SCORE = 1e-11
_LEVEL_STEP = 0.25  # the step in normal score between the levels at which a law is checked


def levels_to(radius: float) -> np.ndarray:
    """Scores in both tails, from the body outwards, as far as a study with a box of `radius` needs its laws."""
    farthest = min(radius, FARTHEST)
    return np.outer([*np.arange(2, farthest, _LEVEL_STEP), farthest], [-1, 1]).ravel()


def saturation_message(subject: str, score: float, radius: float) -> str:
    """The error message for a law whose quantiles stop short at `score`, in a box of `radius`."""
    return (
        f"{subject} saturates: its quantiles stop short of a normal score of {score:.3g}, and its CDF does not give "
        f"them either. The study needs both tails out to {min(radius, FARTHEST):.3g}, or it would miss failures. Take "
        "out any clipping or float32 arithmetic, or use another law; if the values do end there, truncate it"
    )


def falls_short(
    tail: Tail, scores: np.ndarray, values: np.ndarray, spread: np.ndarray | float, tolerance: float = _NOTICEABLE
) -> np.ndarray:
    """Whether (`N`) each of `values` (`N`) is not finite, or leaves more probability beyond it than its score allows.

    A value that lies too far out passes, since a CDF that rounds to one would say the same of a right value.

    Args:
        tail: The law's CDF and its complement.
        scores: `N` normal scores.
        values: The quantiles that the law gives for them.
        spread: The width of the law's body, one number or `N`.
        tolerance: The shortfall that is allowed, in normal score.
    """
    short = ~np.isfinite(values)
    size = np.abs(values)
    rounding = np.maximum(_SINGLE_ROUNDING * np.minimum(size, spread), _DOUBLE_ROUNDING * (size + spread))
    for side, rows in _sides(scores, ~short):
        reached = _outward_scores(tail, side, values[rows] + side * rounding[rows], rows)
        short[rows] = reached < np.abs(scores[rows]) - tolerance
    return short


def has_stalled(scores: np.ndarray, values: np.ndarray, inner_values: np.ndarray) -> np.ndarray:
    """Whether (`N`) the `values` at `scores` lie no farther out than `inner_values`, taken `STALL` nearer to zero."""
    return ~(np.sign(scores) * (values - inner_values) > 0)


def mended_values(
    tail: Tail,
    scores: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray | float,
    spread: np.ndarray | float,
    *,
    discrete: bool,
) -> np.ndarray:
    """`values` (`N`), with the roots of the CDF in place of those that fall short, where it has roots."""
    short = falls_short(tail, scores, values, spread, _NEGLIGIBLE)
    start = np.where(np.isfinite(values), values, centre)
    roots = inverted(tail, scores, start, spread, short)
    if discrete:  # A root lies within rounding of its count.
        roots = np.where(np.abs(roots - roots.round()) <= _DOUBLE_ROUNDING * (np.abs(roots) + 1), roots.round(), roots)
    else:  # A CDF that is flat on the way to its root is clipped, and jumps only where the support ends.
        for side, rows in _sides(scores, np.isfinite(roots)):
            is_flat = tail(side, (start[rows] + roots[rows]) / 2, rows) == tail(side, start[rows], rows)
            roots[rows[is_flat]] = np.nan
    return np.where(np.isfinite(roots), roots, values)


def inverted(
    tail: Tail, scores: np.ndarray, start: np.ndarray | float, spread: np.ndarray | float, wanted: np.ndarray
) -> np.ndarray:
    """The quantiles (`N`) at `scores` (`N`), sought together from `start`; NaN if not `wanted` (`N`) or not found."""
    roots = np.full(len(scores), np.nan)
    start, spread = np.broadcast_to(start, roots.shape), np.broadcast_to(spread, roots.shape)
    for side, rows in _sides(scores, wanted & np.isfinite(start) & (spread > 0)):
        excess = partial(_excess, tail, side, scores)
        bracket = _bracket(excess, side, rows, start[rows], spread[rows])
        tolerances = {"fatol": _EXACT_SCORE, "xatol": np.finfo(float).eps ** 2 * spread[rows].min()}
        found = elementwise.find_root(excess, bracket, args=(rows,), tolerances=tolerances)
        roots[rows] = np.where(found.success, found.x, np.nan)
    return roots


def _sides(scores: np.ndarray, chosen: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The `chosen` rows of each tail that has any, with its side."""
    both = (-1, np.flatnonzero(chosen & (scores < 0))), (1, np.flatnonzero(chosen & (scores >= 0)))
    return [(side, rows) for side, rows in both if len(rows)]


def _outward_scores(tail: Tail, side: int, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return -ndtri(np.clip(tail(side, values, rows), SMALLEST_TAIL, np.nextafter(1, 0)))


def _excess(tail: Tail, side: int, scores: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The distance, in normal score, by which `values` lie too far out."""
    rows = rows.astype(int)  # SciPy may hand them back as floats.
    return _outward_scores(tail, side, values, rows) - np.abs(scores[rows])


def _bracket(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    side: int,
    rows: np.ndarray,
    start: np.ndarray,
    spread: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """An interval around each root. SciPy's search also goes the wrong way, to where a CDF by quadrature is false."""
    first = excess(start, rows)
    near, far, step = start.copy(), start.copy(), np.where(first < 0, side, -side) * spread
    seeking = np.flatnonzero(np.isfinite(first))
    for length in _BRACKET_STEPS:
        if not len(seeking):
            break
        near[seeking] = far[seeking]
        far[seeking] += step[seeking] * length
        seeking = seeking[excess(far[seeking], rows[seeking]) * first[seeking] > 0]
    return np.minimum(near, far), np.maximum(near, far)
