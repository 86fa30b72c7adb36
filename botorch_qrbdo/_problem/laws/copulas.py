"""Copulas of any family on blocks of inputs, as maps between independent and dependent normal scores."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from botorch_qrbdo._base.arguments import naming
from botorch_qrbdo._problem.laws.scores import FARTHEST, SMALLEST_COMPLEMENT
from botorch_qrbdo._problem.laws.vines import NEGLIGIBLE, bisected, is_from_library, mended_vine
from botorch_qrbdo._problem.reading.labels import brief
from botorch_qrbdo._problem.sampling import sobol, sobol_scores

_TRIALS = 1024  # Sobol points on which a copula is checked
# The largest departure from uniform that a copula's column may show, in probability. A plain random sample of `_TRIALS`
# points strays this far one time in a thousand.
_UNEVEN = 0.06
# The error allowed, in probability, after a transform and its inverse. Numerical inverses are good to about 1e-4.
_ROUND_TRIP = 1e-3
_LAST_SCORE = float(-ndtri(SMALLEST_COMPLEMENT))
# A point was inverted well if the forward transform takes it back to within this normal score of its start.
_RETURNED = 0.01
# Nearly all the probability of a tail comes from independent normal scores that are at most this much larger.
_ROOM = 1.5
# A copula is refused if a tail is off by this much, in normal score.
_TAIL_ERROR = 0.1
# A tail's probability is estimated from a wide normal sample.
_WIDE_SAMPLES = 2**15  # the points in that sample
_WIDE_STD = 3.0  # the sample's standard deviation, in normal score
_MOST_ESTIMATED = 3  # the most inputs of a copula whose tails are estimated: the sample resolves few dimensions only
_STANDARD_ERRORS = 4  # the number of standard errors by which the estimate may be off
# The normal scores at which the tails are estimated, up to the largest index that a study can test.
_ESTIMATED_LEVELS = (3.0, 3.5, 4.0, 4.5, 5.0, 5.4, 5.8)


@dataclass(frozen=True)
class _Pair:
    """A copula of two inputs that is given by its conditional law, as pyvinecopulib's `Bicop` is."""

    copula: Any

    def rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([u[:, 0], self.copula.hfunc1(u)])

    def inverse_rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([u[:, 0], self.copula.hinv1(u)])


@dataclass(frozen=True)
class _Inverted:
    """A user's copula, whose forward transform is inverted by bisection wherever its own inverse is wrong."""

    copula: Any

    def rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return _transformed(self.copula.rosenblatt, u)

    def inverse_rosenblatt(self, u: np.ndarray) -> np.ndarray:
        joined = np.array(_transformed(self.copula.inverse_rosenblatt, u))
        with suppress(ArithmeticError, ValueError):  # The forward transform may refuse the far tails.
            start = np.where(np.isnan(joined), u, joined)
            rows = np.flatnonzero(self._misses(start, u).any(1))
            if len(rows):
                solved = self._solved(start[rows], u[rows])
                is_near = (np.abs(_scores(solved) - _scores(joined[rows])) < NEGLIGIBLE).all(1)
                is_better = ~self._misses(solved, u[rows]).any(1) & ~is_near
                joined[rows[is_better]] = solved[is_better]
        return joined

    def _misses(self, joined: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether (`N x k`) the forward transform fails to take `joined` (`N x k`) back to `u` (`N x k`)."""
        return ~(np.abs(_scores(self.rosenblatt(joined)) - _scores(u)) < _RETURNED)

    def _solved(self, joined: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`joined`, solved a column at a time. Each sweep settles one more column, whatever the copula's order is."""
        for _ in range(u.shape[1]):
            before = joined.copy()
            for column in range(u.shape[1]):
                rows = self._misses(joined, u)[:, column]
                if rows.any():
                    rising = partial(self._level, joined[rows], column)
                    joined[rows, column] = bisected(rising, u[rows, column], _LAST_SCORE)
            if np.array_equal(before, joined):
                break
        return joined

    def _level(self, joined: np.ndarray, column: int, tried: np.ndarray) -> np.ndarray:
        joined[:, column] = tried
        return self.rosenblatt(joined)[:, column]


@dataclass(frozen=True, eq=False)
class Block:
    """The `k` inputs that one copula joins.

    Attributes:
        names: The inputs' names, in the copula's order.
        positions: The inputs' places among the random inputs.
        copula: An object with `rosenblatt` and `inverse_rosenblatt`, whose tails are mended.
        given: The user's own object.
    """

    names: tuple[str, ...]
    positions: list[int]
    copula: Any
    given: Any

    @property
    def kind(self) -> str:
        """The name of the user's class."""
        return type(self.given).__name__

    def as_given(self) -> "Block":
        """The block with the user's own transforms, unmended."""
        return replace(self, copula=_adapted(self.given, len(self.names)))

    def check_tails(self, radius: float) -> None:
        """Refuse a copula that changes a tail of one of its inputs, within the scores of a box of `radius`."""
        with naming(f"copula of {self.names!r}"):
            self.dependent(radius * _corners(len(self.names)))
            if is_from_library(self.given):
                return
            wrong = _wrong_tail(self.copula, len(self.names), min(radius, FARTHEST))
            if wrong is not None:
                column, score = wrong
                raise ValueError(
                    f"it saturates: it takes {self.names[column]!r} past a normal score of {score:.3g} with a wrong "
                    "probability, so it would change that law. Take any clipping or float32 arithmetic out of "
                    "rosenblatt and inverse_rosenblatt, or give pyvinecopulib's own Bicop or Vinecop"
                )

    def dependent(self, scores: Tensor) -> Tensor:
        """The inputs' own normal scores (`N x k`) at independent `scores` (`N x k`)."""
        return self._through(self.copula.inverse_rosenblatt, scores)

    def independent(self, scores: Tensor) -> Tensor:
        """The inverse of `dependent`."""
        return self._through(self.copula.rosenblatt, scores)

    def _through(self, transform: Callable[[np.ndarray], Any], scores: Tensor) -> Tensor:
        if not len(scores):
            return scores
        u = _transformed(transform, _uniform(scores.detach().cpu().numpy()))
        if np.isnan(u).any():
            at = scores[torch.from_numpy(np.isnan(u).any(1))][0].tolist()
            raise ValueError(f"the copula of {self.names} gives NaN at the normal scores {at}")
        return torch.from_numpy(_scores(u)).to(scores)


def _uniform(scores: np.ndarray) -> np.ndarray:
    return ndtr(scores).clip(SMALLEST_COMPLEMENT, 1 - SMALLEST_COMPLEMENT)


def _scores(u: np.ndarray) -> np.ndarray:
    return ndtri(u.clip(SMALLEST_COMPLEMENT, 1 - SMALLEST_COMPLEMENT))


def _corners(k: int) -> Tensor:
    return 2 * sobol(_TRIALS, k, seed=0).round() - 1


def _wrong_tail(copula: Any, k: int, farthest: float) -> tuple[int, float] | None:
    """A column and a score up to `farthest`, beyond which `copula` leaves a wrong probability, if there are any."""
    wide = _WIDE_STD * sobol_scores(_WIDE_SAMPLES if k <= _MOST_ESTIMATED else _TRIALS, k, seed=0).numpy()
    weights = _WIDE_STD**k * np.exp((wide**2).sum(1) * (1 / _WIDE_STD**2 - 1) / 2)
    edge = farthest + _ROOM
    extremes = edge * np.vstack([_corners(k).numpy(), np.eye(k), -np.eye(k), np.ones(k), -np.ones(k)])
    joined = _scores(_transformed(copula.inverse_rosenblatt, _uniform(np.vstack([wide.clip(-edge, edge), extremes]))))
    levels = [level for level in _ESTIMATED_LEVELS if level <= farthest]
    for level, side in itertools.product([*levels, farthest], (-1, 1)):
        is_wrong = ~(side * joined > level - _TAIL_ERROR).any(0)
        if k <= _MOST_ESTIMATED and level in levels:
            shares = weights[:, None] * (side * joined[: len(wide)] > level)
            estimate, error = shares.mean(0), _STANDARD_ERRORS * shares.std(0) / math.sqrt(len(wide))
            is_wrong |= (estimate + error < ndtr(-level - _TAIL_ERROR)) | (
                estimate - error > ndtr(-level + _TAIL_ERROR)
            )
        if is_wrong.any():
            return int(is_wrong.argmax()), side * level
    return None


def _transformed(transform: Callable[[np.ndarray], Any], u: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(transform(np.array(u, order="F")), dtype=np.float64)


def blocks_of(copulas: Mapping[Any, Any], random: Sequence[str], correlated: Collection[str]) -> list[Block]:
    """A block for each of the `copulas` on the `random` inputs, of which some are already `correlated`.

    Everything is checked here except the copulas' tails.
    """
    blocks: list[Block] = []
    for names, copula in copulas.items():
        with naming(f"copula of {names!r}"):
            if not isinstance(names, tuple) or len(set(names)) != len(names) or len(names) < 2:
                raise ValueError("the key must be a tuple of two or more different names")
            for name in names:
                if name not in random:
                    raise ValueError(f"{name!r} is not one of the random inputs {brief(random)}")
                if name in correlated or any(name in block.names for block in blocks):
                    where = "correlation=" if name in correlated else "another copula"
                    raise ValueError(f"{name!r} is in {where} too; join all inputs that depend on it by one copula")
            transforms = _adapted(copula, len(names))
            if is_from_library(copula):
                transforms = mended_vine(copula) or transforms
            _check(transforms, len(names))
        transforms = transforms if is_from_library(copula) else _Inverted(transforms)
        blocks.append(Block(names, [random.index(name) for name in names], transforms, copula))
    return blocks


def _adapted(copula: Any, k: int) -> Any:
    """`copula` with the two transforms, if it can join `k` inputs."""
    if isinstance(copula, type):
        raise TypeError(f"expected a copula, but got the class {copula.__name__}")
    is_pair = not hasattr(copula, "inverse_rosenblatt") and hasattr(copula, "hinv1")
    if not is_pair and not (hasattr(copula, "inverse_rosenblatt") and hasattr(copula, "rosenblatt")):
        raise TypeError(
            "expected an object with rosenblatt and inverse_rosenblatt, such as pyvinecopulib's Vinecop, or its "
            f"Bicop; got {copula!r}. For a Gaussian copula's coefficient, use correlation="
        )
    size = 2 if is_pair else getattr(copula, "dim", k)
    if isinstance(size, int) and size != k:
        raise ValueError(f"it joins {size} variables, but has {k} names")
    if "d" in getattr(copula, "var_types", ()):
        raise ValueError("its var_types must all be 'c'; an input is discrete by its own law")
    return _Pair(copula) if is_pair else copula


def _check(copula: Any, k: int) -> None:
    u = sobol(_TRIALS, k, seed=0).numpy()
    try:
        joined = _transformed(copula.inverse_rosenblatt, u)
        fits = joined.shape == u.shape and bool(((joined >= 0) & (joined <= 1)).all())
        if fits:
            back = _transformed(copula.rosenblatt, joined)
    except Exception as error:
        raise ValueError(f"it fails on an array of {len(u)} x {k} uniform scores: {error!r}") from error
    if not fits:
        raise ValueError(f"inverse_rosenblatt must map an n x {k} array to one of that shape, between 0 and 1")
    if np.abs(np.sort(joined, 0) - np.sort(u, 0)).max() > _UNEVEN:
        raise ValueError("the columns that inverse_rosenblatt gives are not uniform, so it would change the laws")
    # Where dependence is strong, a few points lose their digits on the way.
    if back.shape != u.shape or not np.median(np.abs(back - u), 0).max() < _ROUND_TRIP:
        raise ValueError("rosenblatt does not undo inverse_rosenblatt")
