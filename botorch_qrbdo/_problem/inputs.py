"""The joint law of the simulator's inputs at a design, and the box that holds them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double, finite, naming, ordered
from botorch_qrbdo._problem.definitions import DesignVariable
from botorch_qrbdo._problem.distributions import Distribution, as_distribution
from botorch_qrbdo._tables import Table, as_html


@dataclass(frozen=True, repr=False, eq=False)
class AugmentedSpace:
    """The box of inputs on which the surrogate is built. No simulator call leaves it.

    Attributes:
        names: The inputs: design variables, then the environment.
        bounds: Lower and upper ends, `2 x s`.
    """

    names: tuple[str, ...]
    bounds: Tensor

    def _table(self) -> Table:
        ends = zip(self.names, self.bounds.T.tolist(), strict=True)
        return Table(("input", "lower", "upper"), [(name, f"{a:.6g}", f"{b:.6g}") for name, (a, b) in ends])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return as_html([self._table()])


class InputLaw:
    """Marginal laws joined by a Gaussian copula. Scores have one column for each random input."""

    def __init__(
        self,
        design: Mapping[str, DesignVariable],
        environment: Mapping[str, Any],
        correlation: Mapping[tuple[str, str], float],
    ) -> None:
        self.names = (*design, *environment)
        self.ranges = [variable._range() for variable in design.values()]
        laws = [*(variable.scatter for variable in design.values()), *environment.values()]
        self.laws: dict[int, Distribution] = {
            column: as_distribution(law) for column, law in enumerate(laws) if law is not None
        }
        if not self.laws:
            raise ValueError("the problem has no random input: add an environment, or scatter to a variable")
        self.correlation = self._correlation_matrix(correlation)
        self.mixing, failed = torch.linalg.cholesky_ex(self.correlation)
        if failed or self.mixing.diagonal().min() < 1e-6:
            raise ValueError(f"correlation: the matrix of {dict(correlation)} is not positive definite")

    def _correlation_matrix(self, pairs: Mapping[tuple[str, str], float]) -> Tensor:
        if not isinstance(pairs, Mapping):
            raise TypeError("correlation must map pairs of names to numbers, as in {('P', 'M'): 0.5}")
        random = [self.names[column] for column in self.laws]
        matrix = torch.eye(len(random), dtype=torch.float64)
        for pair, value in pairs.items():
            with naming(f"correlation {pair!r}"):
                if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                    raise ValueError("the key must be a pair of two different names")
                for name in pair:
                    if name not in random:
                        raise ValueError(f"{name!r} is not one of the random inputs {random}")
                if not -1 < finite("the coefficient", value) < 1:
                    raise ValueError(f"the coefficient must lie in (-1, 1), got {value}")
                if pairs.get((pair[1], pair[0]), value) != value:
                    raise ValueError("the pair is given twice, with different values")
            i, j = map(random.index, pair)
            matrix[i, j] = matrix[j, i] = float(value)
        return matrix

    def box(self, radius: float, limits: Mapping[str, tuple[float | None, float | None]]) -> AugmentedSpace:
        """The box out to normal scores of plus and minus `radius` at any design, cut at `limits`."""
        bounds = torch.zeros(2, len(self.names), dtype=torch.float64)
        bounds[:, : len(self.ranges)] = as_double(self.ranges).T
        for column, law in self.laws.items():
            means = bounds[:, column].unsqueeze(-1) if column < len(self.ranges) else None
            bounds[:, column] = torch.stack(law._values(as_double([-radius, radius]), means).aminmax())
        for name, ends in limits.items():
            with naming(f"input_limits of {name!r}"):
                if name not in self.names:
                    raise ValueError(f"it is not one of the inputs {list(self.names)}")
                if not isinstance(ends, tuple | list) or len(ends) != 2:
                    raise TypeError(f"expected (lower, upper), with None for an open end; got {ends!r}")
                column = self.names.index(name)
                lower, upper = ordered(*ends)
                low, high = self.ranges[column] if column < len(self.ranges) else (math.inf, -math.inf)
                if lower > low or upper < high:
                    raise ValueError(f"{ends} cuts into the design range; change the DesignVariable instead")
                natural = bounds[:, column].tolist()
                if lower >= natural[1] or upper <= natural[0]:
                    raise ValueError(f"{ends} leaves nothing of the input's range {natural}")
                bounds[:, column].clamp_(lower, upper)
        return AugmentedSpace(self.names, bounds)


class BaseSample:
    """Fixed scores, from which the inputs at any design follow.

    Most inputs are affine in the design, so their laws are evaluated once, here.

    Args:
        law: The inputs' joint law.
        scores: `N x r` independent standard normal scores.
    """

    def __init__(self, law: InputLaw, scores: Tensor) -> None:
        self._correlated = scores @ law.mixing.T.to(scores)
        self._offset = scores.new_zeros(len(scores), len(law.names))
        self._gain = torch.ones_like(self._offset)
        self._curved: list[tuple[int, int, Distribution]] = []
        for position, (column, marginal) in enumerate(law.laws.items()):
            score = self._correlated[:, position]
            if column >= len(law.ranges):
                self._offset[:, column] = marginal._values(score)
            elif marginal._is_affine(law.ranges[column]):
                lower, upper = law.ranges[column]
                low, high = marginal._values(score, score.new_tensor([[lower], [upper]]))
                self._gain[:, column] = (high - low) / (upper - lower)
                self._offset[:, column] = low - lower * self._gain[:, column]
            else:
                self._curved.append((position, column, marginal))

    def __len__(self) -> int:
        return len(self._offset)

    def __getitem__(self, rows: Tensor) -> "BaseSample":
        part = copy.copy(self)
        part._correlated, part._offset, part._gain = (t[rows] for t in (self._correlated, self._offset, self._gain))
        return part

    def at(self, designs: Tensor) -> Tensor:
        """Inputs `... x N x s` at `designs` (`... x n_d`)."""
        padded = torch.nn.functional.pad(designs, (0, self._offset.shape[-1] - designs.shape[-1]))
        X = torch.addcmul(self._offset.to(designs), self._gain.to(designs), padded.unsqueeze(-2))
        for position, column, marginal in self._curved:
            X[..., column] = marginal._values(self._correlated[..., position].to(X), designs[..., column, None])
        return X
