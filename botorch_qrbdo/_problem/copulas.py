"""Copulas of any family on blocks of inputs, as maps between independent and dependent normal scores."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from botorch_qrbdo._checks import naming
from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.sampling import sobol

_SMALLEST_TAIL = 1e-15  # a uniform score nearer to one would round to it, and its normal score would be infinite
_TRIALS = 1024  # Sobol points on which a copula is checked
_UNEVEN = 0.06  # in probability: so many plain random points stray this far from uniform one time in a thousand
_ROUND_TRIP = 1e-3  # in probability: numerical inverses are good to about 1e-4


@dataclass(frozen=True)
class _Pair:
    """A copula of two inputs that is given by its conditional law, as pyvinecopulib's `Bicop` is."""

    copula: Any

    def rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([u[:, 0], self.copula.hfunc1(u)])

    def inverse_rosenblatt(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([u[:, 0], self.copula.hinv1(u)])


@dataclass(frozen=True, eq=False)
class Block:
    """The `k` inputs that one copula joins.

    Attributes:
        names: In the copula's order.
        positions: Their places among the random inputs.
        copula: An object with `rosenblatt` and `inverse_rosenblatt`.
        kind: The name of the user's class.
    """

    names: tuple[str, ...]
    positions: list[int]
    copula: Any
    kind: str

    def dependent(self, scores: Tensor) -> Tensor:
        """The inputs' own normal scores (`N x k`) at independent `scores` (`N x k`)."""
        return self._through(self.copula.inverse_rosenblatt, scores)

    def independent(self, scores: Tensor) -> Tensor:
        """The inverse of `dependent`."""
        return self._through(self.copula.rosenblatt, scores)

    def _through(self, transform: Callable[[np.ndarray], Any], scores: Tensor) -> Tensor:
        if not len(scores):
            return scores
        u = _transformed(transform, ndtr(scores.detach().cpu().numpy()).clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
        if np.isnan(u).any():
            at = scores[torch.from_numpy(np.isnan(u).any(1))][0].tolist()
            raise ValueError(f"the copula of {self.names} gives NaN at the normal scores {at}")
        return torch.from_numpy(ndtri(u.clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))).to(scores)


def _transformed(transform: Callable[[np.ndarray], Any], u: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(transform(np.array(u, order="F")), dtype=np.float64)


def blocks_of(
    copulas: Mapping[Any, Any], random: Sequence[str], correlated: Collection[str], radius: float
) -> list[Block]:
    """The checked `copulas` on the `random` inputs, of which some are `correlated`, out to scores of `radius`."""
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
            block = Block(names, [random.index(n) for n in names], _adapted(copula, len(names)), type(copula).__name__)
            _check(block.copula, len(names))
            block.dependent(radius * (2 * sobol(_TRIALS, len(names), seed=0).round() - 1))
        blocks.append(block)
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
    if isinstance(size := 2 if is_pair else getattr(copula, "dim", k), int) and size != k:
        raise ValueError(f"it joins {size} variables, but has {k} names")
    if "d" in getattr(copula, "var_types", ()):
        raise ValueError("its var_types must all be 'c'; an input is discrete by its own law")
    return _Pair(copula) if is_pair else copula


def _check(copula: Any, k: int) -> None:
    u = sobol(_TRIALS, k, seed=0).numpy()
    try:
        joined = _transformed(copula.inverse_rosenblatt, u)
        if fits := joined.shape == u.shape and bool(((joined >= 0) & (joined <= 1)).all()):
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
