"""What the rest of the package needs of a problem: checked, and as tensors."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import naming
from botorch_qrbdo._problem.cheap import Cheap
from botorch_qrbdo._problem.definitions import (
    Constraint,
    DesignVariable,
    RandomCost,
    System,
    Target,
    check_cost,
    check_system,
    range_of,
    target_index,
)
from botorch_qrbdo._problem.design_space import DesignSpace
from botorch_qrbdo._problem.distributions import as_distribution
from botorch_qrbdo._problem.doubts import doubted_laws, doubted_soft_constraints, doubted_targets
from botorch_qrbdo._problem.fields import Layout
from botorch_qrbdo._problem.inputs import AugmentedSpace, BaseSample, InputLaw
from botorch_qrbdo._problem.outputs import Output, outputs_of_constraints
from botorch_qrbdo._problem.sampling import Seed, latin_hypercube, sobol_scores

_SMALLEST_RADIUS = 3.0  # in normal score: the paper's box


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of a `Problem`."""

    design: dict[str, DesignVariable]
    cost: Callable[..., Any] | RandomCost
    constraints: dict[str, Constraint]
    environment: dict[str, Any]
    soft_constraints: Sequence[Callable[..., Any]]
    systems: dict[str, System]
    correlation: Any
    input_limits: dict[str, tuple[float | None, float | None]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """A problem with `n_d` design variables, `s` inputs and `m` output columns.

    Attributes:
        stated: As the user gave it.
        output_names: Of the `m` columns.
        outputs: The `K` constraints, each with its columns, then the cost if it is simulated.
        targets: Those of the constraints, then of the systems.
        law: The inputs' joint law.
        space: The designs that may be chosen.
        box: The augmented space.
        cost: Of the design, or of the inputs if it is random; `None` if it is simulated.
        doubts: Warnings about what is stated, but may mean something else.
    """

    stated: Statement
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    outputs: tuple[Output, ...]
    targets: list[Target]
    law: InputLaw
    space: DesignSpace
    box: AugmentedSpace
    cost: Cheap | None
    doubts: tuple[str, ...]

    @property
    def simulated_cost(self) -> bool:
        """Whether the cost is the simulator's last output."""
        return self.cost is None

    @property
    def random_cost(self) -> RandomCost | None:
        """The cost, if it varies with the random inputs."""
        return self.stated.cost if isinstance(self.stated.cost, RandomCost) else None

    def exact_cost(self, designs: Tensor, *, strict: bool = True) -> Tensor:
        """The cost (`...`) of `designs` (`... x n_d`); NaN if it is random."""
        if self.cost is None or self.random_cost:
            return designs.new_full(designs.shape[:-1], torch.nan)
        return self.cost(designs, strict=strict)

    def margins(self, Y: Tensor) -> Tensor:
        """How far outputs `Y` (`... x m`) are past their limits."""
        lower, upper = self.limits
        return (Y - upper.to(Y)).maximum(lower.to(Y) - Y)

    @cached_property
    def limits(self) -> Tensor:
        """The lower and upper limit of each column, `2 x m`."""
        limits = torch.empty(2, len(self.output_names), dtype=torch.float64)
        for output in reversed(self.outputs):  # an output that stands for a collapse comes last, and borrows columns
            limits[:, output.columns] = torch.stack([output.lower, output.upper])
        return limits

    @property
    def constraints(self) -> tuple[Output, ...]:
        """The first outputs: all but a simulated cost, and those that stand for a collapse."""
        return tuple(output for output in self.outputs if not (output.is_cost or output.is_collapse))

    @property
    def layout(self) -> Layout:
        """The outputs' names, with the sizes of fields."""
        return tuple((output.name, len(output.columns) if output.is_field else None) for output in self.outputs)

    def worst_margins(self, Y: Tensor) -> Tensor:
        """Each constraint's largest margin (`... x K`) for outputs `Y` (`... x m`); infinite for NaN."""
        margins = self.margins(Y).nan_to_num(torch.inf, torch.inf, -torch.inf)
        return torch.stack([margins[..., output.columns].amax(-1) for output in self.constraints], -1)

    def plain_limits(self) -> tuple[Tensor, Tensor]:
        """The signs and the limits (`m`) of outputs that are all plain."""
        _, signs, limits = (torch.cat(parts) for parts in zip(*(output.sides for output in self.outputs), strict=True))
        return signs, limits

    def sampler(self, n: int, seed: Seed) -> Callable[[Tensor], Tensor]:
        """A function from designs `... x n_d` to the same `n` samples of the inputs at each, `... x n x s`."""
        base = BaseSample(self.law, sobol_scores(n, len(self.law.laws), seed))
        return lambda designs: base.at(designs).contiguous()

    def initial_design(self, n: int, seed: Seed) -> Tensor:
        """`n x s` inputs: a Latin hypercube in the augmented space."""
        lower, upper = self.box.bounds
        return self.runnable(torch.lerp(lower, upper, latin_hypercube(n, len(lower), seed)))

    def runnable(self, X: Tensor) -> Tensor:
        """The nearest inputs (`... x s`) within the augmented space and, if exact, the catalogues."""
        X = X.clamp(*self.box.bounds.to(X))
        snapped = self.space.snap(X[..., : len(self.stated.design)])
        for column in self.space.catalogues.keys() - self.law.laws.keys():
            X[..., column] = snapped[..., column]
        return X


def _is_simulated(cost: Any) -> bool:
    return isinstance(cost, RandomCost) and cost.function is None


def specify(stated: Statement) -> Specification:
    """Check a statement, and derive the rest."""
    input_names = (*stated.design, *stated.environment)
    outputs = outputs_of_constraints(stated.constraints, _is_simulated(stated.cost))
    output_names = tuple(name for output in outputs for name in output.column_names)
    fields = [output.name for output in outputs if output.is_field]
    _check_parts(stated, (*input_names, *output_names, *fields, *stated.systems))
    targets = _targets(stated.constraints, stated.systems)
    law = InputLaw(stated.design, stated.environment, stated.correlation)
    # One index past the target leaves outside the box only a small share of the allowed failures.
    radius = max(_SMALLEST_RADIUS, max(target.beta for target in targets) + 1)
    space, box = DesignSpace(stated.design, stated.soft_constraints), law.box(radius, stated.input_limits)
    return Specification(
        stated=stated,
        input_names=input_names,
        output_names=output_names,
        outputs=outputs,
        targets=targets,
        law=law,
        space=space,
        box=box,
        cost=_cheap_cost(stated, law, space),
        doubts=(
            *doubted_laws(law, box, stated.input_limits),
            *doubted_targets(targets),
            *doubted_soft_constraints(space),
        ),
    )


def _cheap_cost(stated: Statement, law: InputLaw, space: DesignSpace) -> Cheap | None:
    if not isinstance(stated.cost, RandomCost):
        return Cheap("cost", stated.cost, list(stated.design), space.trial_designs)
    if stated.cost.function is None:
        return None
    trial = BaseSample(law, sobol_scores(1, len(law.laws), seed=0)).at(space.trial_designs)[:, 0]
    return Cheap("cost", stated.cost.function, law.names, trial)


def _check_parts(stated: Statement, names: Sequence[str]) -> None:
    if not stated.design or not stated.constraints:
        raise ValueError("a problem needs at least one design variable and one constraint")
    for name, uses in Counter(names).items():
        if uses > 1:
            raise ValueError(f"duplicate name {name!r}: inputs, outputs and systems each need their own")
    for name, variable in stated.design.items():
        with naming(f"design variable {name!r}"):
            means = range_of(variable)
            if variable.scatter is not None:
                as_distribution(variable.scatter).check(means)
    for name, law in stated.environment.items():
        with naming(f"environment variable {name!r}"):
            as_distribution(law).check(None)
    with naming("cost"):
        check_cost(stated.cost)


def _targets(constraints: Mapping[str, Constraint], systems: Mapping[str, System]) -> list[Target]:
    columns = {name: column for column, name in enumerate(constraints)}
    shared = []
    for name, system in systems.items():
        with naming(f"system {name!r}"):
            check_system(system, columns)
            if (beta := target_index(system.pf, system.beta)) is None:
                raise ValueError("give pf= or beta=")
        groups = tuple(tuple(columns[member] for member in group) for group in system.groups)
        shared.append(Target(name, groups, beta))
    own = []
    for name, constraint in constraints.items():
        with naming(f"constraint {name!r}"):
            if (beta := target_index(constraint.pf, constraint.beta)) is not None:
                own.append(Target(name, ((columns[name],),), beta))
            elif not any(columns[name] in target.outputs for target in shared):
                raise ValueError("give pf= or beta=, or make it a member of a System")
    return own + shared
