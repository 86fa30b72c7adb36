"""pyvinecopulib's copulas, with their tails corrected. The library itself is never imported.

The library's numerical inverses stop early in a tail, and some of its conditional laws cancel or overflow there, so
that a BB7 copula may take an input no farther than a score of 3. Its values are kept wherever they are right.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

_CUT = 1e-10  # the library's smallest probability, and the complement of its largest
_LAST_SCORE = float(-ndtri(_CUT))
# Bisection steps on the range of normal scores, which leave an interval of about 1e-11.
_HALVINGS = 40
# A copula's own value is kept if it is within this normal score of the exact one.
NEGLIGIBLE = 1e-3


def bisected(rising: Callable[[np.ndarray], np.ndarray], levels: np.ndarray, last_score: float) -> np.ndarray:
    """The uniform scores (`N`) at which a `rising` function takes `levels` (`N`), within a normal `last_score`."""
    scores = np.zeros(len(levels))
    for halving in range(1, _HALVINGS + 1):
        scores += np.where(rising(ndtr(scores)) < levels, last_score, -last_score) / 2**halving
    return ndtr(scores)


# The conditional laws P(V <= v | U = u) of unrotated families, written so that nothing cancels or overflows.


def _frank(u: np.ndarray, v: np.ndarray, theta: float) -> np.ndarray:
    return 1 / (1 + np.exp(theta * (u - v)) * np.expm1(-theta * (1 - v)) / np.expm1(-theta * v))


def _log_norm_ratio(x: np.ndarray, y: np.ndarray, delta: float) -> np.ndarray:
    """The logarithm of (x^delta + y^delta)^(1 / delta) / x."""
    return np.logaddexp(0, delta * np.log(y / x)) / delta


def _gumbel(u: np.ndarray, v: np.ndarray, theta: float) -> np.ndarray:
    ratio = _log_norm_ratio(-np.log(u), -np.log(v), theta)
    return np.exp((1 - theta) * ratio + np.log(u) * np.expm1(ratio))


def _joe_generator(u: np.ndarray, theta: float) -> np.ndarray:
    """Minus the logarithm of 1 - (1 - u)^theta."""
    exponent = theta * np.log1p(-u)
    return -np.where(exponent < -1, np.log1p(-np.exp(exponent)), np.log(-np.expm1(exponent)))


def _bb1(u: np.ndarray, v: np.ndarray, theta: float, delta: float) -> np.ndarray:
    x, y = np.expm1(-theta * np.log(u)), np.expm1(-theta * np.log(v))
    ratio = _log_norm_ratio(x, y, delta)
    return np.exp((1 - delta) * ratio - (1 + 1 / theta) * np.log1p(np.expm1(ratio) * x / (1 + x)))


def _bb6(u: np.ndarray, v: np.ndarray, theta: float, delta: float) -> np.ndarray:
    x, y = _joe_generator(u, theta), _joe_generator(v, theta)
    ratio = _log_norm_ratio(x, y, delta)
    joint = np.expm1(-x * np.exp(ratio)) / np.expm1(-x)
    return joint ** (1 / theta - 1) * np.exp((1 - delta) * ratio - x * np.expm1(ratio))


def _bb7(u: np.ndarray, v: np.ndarray, theta: float, delta: float) -> np.ndarray:
    x, y = np.expm1(delta * _joe_generator(u, theta)), np.expm1(delta * _joe_generator(v, theta))
    joint = -np.expm1(-np.log1p(x + y) / delta) / (1 - u) ** theta
    return joint ** (1 / theta - 1) * np.exp(-(1 + 1 / delta) * np.log1p(y / (1 + x)))


def _bb8(u: np.ndarray, v: np.ndarray, theta: float, delta: float) -> np.ndarray:
    at_u, at_v, at_one = (1 - delta * u) ** theta, (1 - delta * v) ** theta, (1 - delta) ** theta
    share = -np.expm1(theta * np.log1p(-delta * v)) / (1 - at_one)
    return share * (share + (at_v - at_one) / (at_u * (1 - at_one))) ** (1 / theta - 1)


_STABLE: dict[str, Callable[..., np.ndarray]] = {
    "frank": _frank,
    "gumbel": _gumbel,
    "bb1": _bb1,
    "bb6": _bb6,
    "bb7": _bb7,
    "bb8": _bb8,
}
_INEXACT = {*_STABLE, "joe", "tawn"}  # the families whose inverses lose a tail


class _Direction:
    """The law of one variable of a `Bicop`, given the other, which is its first or its second."""

    def __init__(self, pair: Any, *, given_first: bool) -> None:
        self._pair, self._given_first, self._family = pair, given_first, pair.family.name
        first_flips, second_flips = pair.rotation in (90, 180), pair.rotation in (180, 270)
        self._flips = (first_flips, second_flips) if given_first else (second_flips, first_flips)

    def _own(self, method: str, given: np.ndarray, other: np.ndarray) -> np.ndarray:
        number, columns = (1, [given, other]) if self._given_first else (2, [other, given])
        return getattr(self._pair, f"{method}{number}")(np.array(columns).T)

    def _exact(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self._family not in _STABLE:
            return self._own("hfunc", given, values)
        u, v = (
            np.clip(1 - x if flip else x, _CUT, 1 - _CUT) for x, flip in zip((given, values), self._flips, strict=True)
        )
        levels = _STABLE[self._family](u, v, *self._pair.parameters.ravel()).clip(0, 1)
        # A formula has no value where a parameter is zero, as Frank's is for independence.
        if np.isnan(levels).any():
            return self._own("hfunc", given, values)
        return 1 - levels if self._flips[1] else levels

    def levels(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The conditional probabilities (`N`) of `values` (`N`)."""
        own = self._own("hfunc", given, values)
        if self._family not in _STABLE:
            return own
        exact = self._exact(given, values)
        return np.where(np.abs(_scores(own) - _scores(exact)) < NEGLIGIBLE, own, exact)

    def values(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The inverse of `levels`."""
        values = np.array(self._own("hinv", given, levels))
        if self._family not in _INEXACT:
            return values
        scores, levels = _scores(values), levels.clip(_CUT, 1 - _CUT)
        below, above = scores - NEGLIGIBLE, scores + NEGLIGIBLE
        too_high = (below > -_LAST_SCORE) & (self._exact(given, ndtr(below)) > levels)
        too_low = (above < _LAST_SCORE) & (self._exact(given, ndtr(above)) < levels)
        wrong = too_high | too_low | np.isnan(values)
        if wrong.any():
            values[wrong] = bisected(lambda tried: self._exact(given[wrong], tried), levels[wrong], _LAST_SCORE)
        return values


def _scores(u: np.ndarray) -> np.ndarray:
    return ndtri(u.clip(_CUT, 1 - _CUT))


class _Vine:
    """The Rosenblatt transforms of a regular vine.

    Args:
        columns: For each variable in the order of simulation, its column and its edges from the first tree on. An
            edge holds the partner's column, the variable's law given the partner, and the partner's given the variable.
    """

    def __init__(self, columns: list[tuple[int, list[tuple[int, _Direction, _Direction]]]]) -> None:
        self._columns = columns

    def rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return self._walk(u, inverse=False)

    def inverse_rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return self._walk(u, inverse=True)

    def _walk(self, u: np.ndarray, *, inverse: bool) -> np.ndarray:
        transformed = np.empty_like(u)
        known: dict[tuple[int, frozenset[int]], np.ndarray] = {}  # a variable's probabilities, given a set of others
        for column, edges in self._columns:
            conditions = [frozenset(edge[0] for edge in edges[:tree]) for tree in range(len(edges) + 1)]
            partners = [known[edge[0], condition] for edge, condition in zip(edges, conditions, strict=False)]
            chain = [u[:, column]]
            for tree in reversed(range(len(edges))) if inverse else range(len(edges)):
                law = edges[tree][1]
                chain.append((law.values if inverse else law.levels)(partners[tree], chain[-1]))
            transformed[:, column] = chain[-1]
            if column == self._columns[-1][0]:
                break
            by_tree = chain[::-1] if inverse else chain
            known |= {(column, condition): levels for condition, levels in zip(conditions, by_tree, strict=True)}
            for tree, (partner, _, partner_law) in enumerate(edges):
                known[partner, conditions[tree] | {column}] = partner_law.levels(by_tree[tree], partners[tree])
        return transformed


def is_from_library(copula: Any) -> bool:
    """Whether `copula` is pyvinecopulib's own `Bicop` or `Vinecop`, and not a subclass."""
    return type(copula).__module__.startswith("pyvinecopulib") and type(copula).__name__ in ("Bicop", "Vinecop")


def mended_vine(copula: Any) -> _Vine | None:
    """The transforms of a `Bicop` or a `Vinecop`; `None` if all its families are right as they are."""

    def edge(partner: int, pair: Any, *, partner_first: bool) -> tuple[int, _Direction, _Direction]:
        return partner, _Direction(pair, given_first=partner_first), _Direction(pair, given_first=not partner_first)

    if hasattr(copula, "hinv1"):
        return _Vine([(0, []), (1, [edge(0, copula, partner_first=True)])]) if copula.family.name in _INEXACT else None
    if not any(family.name in _INEXACT for tree in copula.families for family in tree):
        return None
    # Each column of the matrix has its variable on the antidiagonal, below its partners in the order of the trees.
    matrix, columns = np.asarray(copula.matrix, dtype=int) - 1, []
    for depth, place in enumerate(reversed(range(copula.dim))):
        trees = range(min(depth, copula.trunc_lvl))
        edges = [edge(int(matrix[t, place]), copula.get_pair_copula(t, place), partner_first=False) for t in trees]
        columns.append((int(matrix[depth, place]), edges))
    return _Vine(columns)
