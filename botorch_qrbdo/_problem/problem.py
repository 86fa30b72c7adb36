"""The statement of a reliability-based design problem."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double, count, naming
from botorch_qrbdo._problem.definitions import Constraint, DesignVariable, RandomCost, System, Target, target_index
from botorch_qrbdo._problem.design_space import CheapFunction, DesignSpace, call_cheap
from botorch_qrbdo._problem.distributions import as_distribution
from botorch_qrbdo._problem.inputs import BaseSample, InputLaw
from botorch_qrbdo._problem.sampling import Seed, latin_hypercube, sobol_scores
from botorch_qrbdo._tables import Table, as_html, as_text


def _named(argument: str, items: Mapping[str, Any] | None, kind: type = object) -> dict[str, Any]:
    """A copy of a mapping from names to instances of `kind`."""
    if items is None:
        return {}
    if not isinstance(items, Mapping):
        raise TypeError(f"{argument} must be a dict by name, got {type(items).__name__}")
    for name, item in items.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{argument}: a name must be a non-empty string, got {name!r}")
        if not isinstance(item, kind):
            raise TypeError(f"{argument} {name!r} must be a {kind.__name__}, got {item!r}")
    return dict(items)


class Problem:
    """Minimize a cost while each chance of failure stays under its target.

    The simulator's `s` inputs are the `n_d` realised design variables, then the environment. Its `m` outputs
    are one for each constraint, then the cost if it is simulated. All are in declared order.

    Args:
        design: The variables to choose, by name.
        cost: A cheap function from designs `... x n_d` to `...`, or a `RandomCost`.
        constraints: The limit and target of each output, by name.
        environment: The random inputs that cannot be chosen: laws of this package, SciPy or torch.
        soft_constraints: Cheap functions from designs `... x n_d` to `...`, met when <= 0.
        systems: Targets that several constraints share, by name.
        correlation: Correlations between pairs of random inputs, as in `{("P", "M"): 0.5}`. They are those of
            the Gaussian copula, that is of the inputs' normal scores; for normal inputs, Pearson's.
        input_limits: `(lower, upper)` by name, with `None` for an open end. They narrow the augmented
            space, which no simulator call leaves, and do not change the laws.

    Attributes:
        input_names: The `s` inputs' names.
        output_names: The `m` outputs' names.
        design_bounds: `2 x n_d`.
        augmented_space: The box that holds the inputs. Print it, or read its `bounds` (`2 x s`).
    """

    def __init__(
        self,
        design: Mapping[str, DesignVariable],
        *,
        cost: CheapFunction | RandomCost,
        constraints: Mapping[str, Constraint],
        environment: Mapping[str, Any] | None = None,
        soft_constraints: Sequence[CheapFunction] = (),
        systems: Mapping[str, System] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        input_limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        self._design: dict[str, DesignVariable] = _named("design", design, DesignVariable)
        self._environment = _named("environment", environment)
        self._constraints: dict[str, Constraint] = _named("constraints", constraints, Constraint)
        self._systems: dict[str, System] = _named("systems", systems, System)
        self.cost = cost
        if not isinstance(soft_constraints, Sequence) or not all(map(callable, soft_constraints)):
            raise TypeError("soft_constraints must be a list of functions of the design")
        self.soft_constraints = tuple(soft_constraints)
        self._simulated_cost = isinstance(cost, RandomCost) and cost.function is None
        self.input_names = (*self._design, *self._environment)
        self.output_names = (*self._constraints, *(["cost"] if self._simulated_cost else []))
        self._check_parts()

        self._targets = self._collect_targets()
        self._law = InputLaw(self._design, self._environment, {} if correlation is None else correlation)
        self._correlation = dict(correlation or {})
        self._space = DesignSpace(self._design, self.soft_constraints)
        self.design_bounds = self._space.bounds.clone()
        self._input_limits = _named("input_limits", input_limits)
        # One index past the target leaves outside the box only a small share of the allowed failures.
        radius = max(3.0, max(target.beta for target in self._targets) + 1)
        self.augmented_space = self._law.box(radius, self._input_limits)
        signs_and_limits = [constraint._sign_and_limit() for constraint in self._constraints.values()]
        self._signs, self._limits = as_double(signs_and_limits + [(1.0, 0.0)] * self._simulated_cost).T
        self._check_cost()

    def _check_parts(self) -> None:
        if not self._design or not self._constraints:
            raise ValueError("a problem needs at least one design variable and one constraint")
        for name, uses in Counter((*self.input_names, *self.output_names, *self._systems)).items():
            if uses > 1:
                raise ValueError(f"duplicate name {name!r}: inputs, outputs and systems each need their own")
        for name, variable in self._design.items():
            with naming(f"design variable {name!r}"):
                variable._check()
        for name, law in self._environment.items():
            with naming(f"environment variable {name!r}"):
                as_distribution(law)._check(None)
        with naming("cost"):
            if isinstance(self.cost, RandomCost):
                self.cost._check()
            elif not callable(self.cost):
                raise TypeError(f"expected a function of the design or a RandomCost, got {self.cost!r}")

    def _collect_targets(self) -> list[Target]:
        columns = {name: column for column, name in enumerate(self._constraints)}
        shared = []
        for name, system in self._systems.items():
            with naming(f"system {name!r}"):
                system._check(columns)
                if (beta := target_index(system.pf, system.beta)) is None:
                    raise ValueError("give pf= or beta=")
            groups = tuple(tuple(columns[member] for member in group) for group in system.groups)
            shared.append(Target(name, groups, beta))
        own = []
        for name, constraint in self._constraints.items():
            with naming(f"constraint {name!r}"):
                constraint._sign_and_limit()
                if (beta := target_index(constraint.pf, constraint.beta)) is not None:
                    own.append(Target(name, ((columns[name],),), beta))
                elif not any(columns[name] in target.outputs for target in shared):
                    raise ValueError("give pf= or beta=, or make it a member of a System")
        return own + shared

    def _check_cost(self) -> None:
        if not isinstance(self.cost, RandomCost):
            call_cheap("cost", self.cost, self._space.probes)
        elif self.cost.function is not None:
            call_cheap("cost", self.cost.function, self.sampler(1, seed=0)(self._space.probes))

    @property
    def design(self) -> Mapping[str, DesignVariable]:
        """The design variables, by name."""
        return MappingProxyType(self._design)

    @property
    def environment(self) -> Mapping[str, Any]:
        """The environment's laws, by name."""
        return MappingProxyType(self._environment)

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        """The constraints, by name."""
        return MappingProxyType(self._constraints)

    @property
    def systems(self) -> Mapping[str, System]:
        """The systems, by name."""
        return MappingProxyType(self._systems)

    def replace(self, **changes: Any) -> "Problem":
        """A problem like this one, with the given constructor arguments changed."""
        arguments: dict[str, Any] = {
            "design": self._design,
            "cost": self.cost,
            "constraints": self._constraints,
            "environment": self._environment,
            "soft_constraints": self.soft_constraints,
            "systems": self._systems,
            "correlation": self._correlation,
            "input_limits": self._input_limits,
        }
        return Problem(**(arguments | changes))

    def margins(self, Y: Any) -> Tensor:
        """How far outputs `Y` (`... x m`) are past their limits: each constraint fails above zero."""
        Y = as_double(Y)
        if Y.shape[-1:] != self._signs.shape:
            raise ValueError(f"Y needs a last axis for {list(self.output_names)}, got shape {tuple(Y.shape)}")
        return (Y - self._limits.to(Y)) * self._signs.to(Y)

    def sampler(self, n: int, *, seed: Seed = None) -> Callable[[Tensor], Tensor]:
        """A function from designs `... x n_d` to `n` samples of the inputs at each, `... x n x s`.

        All designs share one scrambled Sobol sample, so a quantile is a continuous, repeatable function
        of the design. Gradients flow to the design.
        """
        base = BaseSample(self._law, sobol_scores(count("n", n), len(self._law.laws), seed))

        def sample(designs: Tensor) -> Tensor:
            designs = as_double(designs)
            if designs.shape[-1:] != (len(self._design),):
                raise ValueError(f"a design holds {list(self._design)}, got shape {tuple(designs.shape)}")
            return base.at(designs).contiguous()

        return sample

    def initial_design(self, n: int, *, seed: Seed = None) -> Tensor:
        """`n x s` inputs: a Latin hypercube in the augmented space, optimized for L2 discrepancy."""
        lower, upper = self.augmented_space.bounds
        return self._runnable(torch.lerp(lower, upper, latin_hypercube(count("n", n), len(lower), seed)))

    def _runnable(self, X: Tensor) -> Tensor:
        """The nearest inputs (`... x s`) within the augmented space and, if exact, the catalogues."""
        X = X.clamp(*self.augmented_space.bounds)
        snapped = self._space.snap(X[..., : len(self._design)])
        for column in self._space.catalogues.keys() - self._law.laws.keys():
            X[..., column] = snapped[..., column]
        return X

    def _as_design(self, argument: str, values: Any) -> Tensor:
        """One design (`n_d`) within the bounds, from a sequence or a mapping by name."""
        names = list(self._design)
        if isinstance(values, Mapping):
            if set(values) != set(names):
                raise ValueError(f"{argument} must name exactly {names}, got {list(values)}")
            values = [values[name] for name in names]
        design = as_double(values).detach().cpu()
        if design.shape != (len(names),):
            raise ValueError(f"{argument} needs one value for each of {names}, got shape {tuple(design.shape)}")
        for name, value, (lower, upper) in zip(names, design.tolist(), self._law.ranges, strict=True):
            if not lower <= value <= upper:
                raise ValueError(f"{argument}: {name!r} = {value:g} is outside [{lower:g}, {upper:g}]")
        return design.clone()

    def _as_inputs(self, X: Any) -> Tensor:
        """Finite inputs `k x s`, from those or from one row."""
        inputs = torch.atleast_2d(as_double(X).detach().cpu())
        if inputs.ndim != 2 or inputs.shape[1] != len(self.input_names):
            raise ValueError(f"X needs the columns {list(self.input_names)}, got shape {tuple(inputs.shape)}")
        for row, column in (~inputs.isfinite()).nonzero()[:1].tolist():
            raise ValueError(f"input {self.input_names[column]!r} is not finite in row {row}")
        return inputs

    def _as_outputs(self, Y: Any, rows: int) -> Tensor:
        """What the simulator returned for `rows` runs, checked to be `rows x m`."""
        expected = f"{rows} x {len(self.output_names)} values, with columns {list(self.output_names)}"
        try:
            outputs = as_double(Y).detach().cpu()
        except (TypeError, ValueError, RuntimeError):
            outputs = None
        if outputs is None or Y is None:
            raise TypeError(f"the simulator must return {expected}, but returned {Y!r}")
        m = len(self.output_names)
        if rows == 1 and outputs.numel() == 1 and not outputs.isfinite().all():
            outputs = outputs.reshape(1, 1).expand(1, m)  # one NaN will do for a failed run
        if outputs.ndim < 2 and outputs.numel() == rows * m and min(rows, m) <= 1:
            outputs = outputs.reshape(rows, m)
        if outputs.shape != (rows, m):
            shown = f": {outputs.tolist()}" if outputs.numel() <= 50 else ""
            raise ValueError(f"the simulator must return {expected}, but returned shape {tuple(outputs.shape)}{shown}")
        return outputs.clone()

    def _blocks(self) -> list[str | Table]:
        """The problem as paragraphs and tables."""
        inputs = []
        for column, (name, (lower, upper)) in enumerate(
            zip(self.input_names, self.augmented_space.bounds.T.tolist(), strict=True)
        ):
            role = "environment"
            if name in self._design:
                sizes = self._design[name]._catalogue()
                role = "design, {:g} to {:g}".format(*self._law.ranges[column])
                role += f" in {len(sizes)} sizes" if sizes else ""
            law = repr(self._law.laws[column]) if column in self._law.laws else "exact"
            inputs.append((name, role, law, f"{lower:.6g} to {upper:.6g}"))
        targets = {target.name: f"pf {target.pf:.3g} (index {target.beta:.2f})" for target in self._targets}
        limits = [
            (name, f"{'above' if sign > 0 else 'below'} {limit:.6g}", targets.get(name, "its system's"))
            for name, constraint in self._constraints.items()
            for sign, limit in [constraint._sign_and_limit()]
        ]
        limits += [
            (name, " or ".join(" and ".join(group) for group in system.groups), targets[name])
            for name, system in self._systems.items()
        ]
        blocks: list[str | Table] = [
            Table(("input", "role", "law", "augmented space"), inputs),
            Table(("constraint", "fails", "target"), limits),
        ]
        if self._correlation:
            pairs = [(", ".join(pair), f"{value:g}") for pair, value in self._correlation.items()]
            blocks.append(Table(("inputs", "copula correlation"), pairs))
        cost = "a function of the design"
        if isinstance(self.cost, RandomCost):
            cost = "the mean" if self.cost.quantile is None else f"the {self.cost.quantile:g} quantile"
            cost += " of the simulator's last output" if self._simulated_cost else " of a function of the inputs"
        return [*blocks, f"Cost: {cost}. Soft constraints: {len(self.soft_constraints)}."]

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())
