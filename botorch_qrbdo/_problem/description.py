"""A problem as paragraphs and tables."""

from scipy.special import ndtr
from torch import Tensor

from botorch_qrbdo._problem.definitions import RandomCost, catalogue_of
from botorch_qrbdo._problem.outputs import Output
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._scales import is_logarithmic
from botorch_qrbdo._tables import Table


def describe(spec: Specification) -> list[str | Table]:
    """The inputs, constraints, correlations and cost."""
    inputs = []
    for column, (name, (lower, upper)) in enumerate(zip(spec.input_names, spec.box.bounds.T.tolist(), strict=True)):
        role = "environment"
        if name in spec.stated.design:
            sizes = catalogue_of(spec.stated.design[name])
            role = "design, {:g} to {:g}".format(*spec.law.ranges[column])
            role += (
                f" in {len(sizes)} sizes" if sizes else ", log scale" * bool(is_logarithmic(spec.space.bounds)[column])
            )
        law = (
            repr(spec.law.laws[column])
            if column in spec.law.laws
            else "constant"
            if column in spec.law.constants
            else "exact"
        )
        inputs.append((spec.label(name), role, law, f"{lower:.6g} to {upper:.6g}"))
    wanted: dict[str, list[str]] = {target.name: [] for target in spec.targets}
    for target in spec.targets:
        if target.required is not None:
            wanted[target.name].append(f"pf {ndtr(-target.required):.3g} (index {target.required:.2f})")
        wanted[target.name] += [f"a failure costs {target.price:g}"] if target.price else []
    targets = {name: ", ".join(parts) or "none" for name, parts in wanted.items()}
    limits = [
        (spec.label(output.name), failure_of(output), targets.get(output.name, "its system's"))
        for output in spec.constraints
    ]
    limits += [
        (name, " or ".join(" and ".join(group) for group in system.groups), targets[name])
        for name, system in spec.stated.systems.items()
    ]
    blocks: list[str | Table] = [
        Table(("input", "role", "law", "augmented space"), inputs),
        Table(("constraint", "fails", "target"), limits),
    ]
    if spec.law.pairs:
        pairs = [(", ".join(pair), f"{value:g}") for pair, value in spec.law.pairs.items()]
        blocks.append(Table(("inputs", "copula correlation"), pairs))
    cost = "a function of the design" if callable(spec.stated.cost) else f"{spec.stated.cost or 'none'}"
    if isinstance(spec.stated.cost, RandomCost):
        cost = "the mean" if spec.stated.cost.quantile is None else f"the {spec.stated.cost.quantile:g} quantile"
        cost += " of the simulator's last output" if spec.simulated_cost else " of a function of the inputs"
    return [*blocks, f"Cost: {cost}. Soft constraints: {len(spec.stated.soft_constraints)}."]


def limit_text(limits: Tensor) -> str:
    """A limit, or the range of those that differ by entry."""
    low, high = limits[limits.isfinite()].aminmax()
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def failure_of(output: Output) -> str:
    """When a constraint fails, in words."""
    sides = [(word, limits) for word, limits in (("below", output.lower), ("above", output.upper))]
    text = " or ".join(f"{word} {limit_text(limits)}" for word, limits in sides if limits.isfinite().any())
    return text + f" at any of {len(output.columns):,} entries" * output.is_field
