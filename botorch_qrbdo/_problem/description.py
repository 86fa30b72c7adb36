"""A problem as paragraphs and tables."""

from botorch_qrbdo._problem.definitions import RandomCost, catalogue_of, sign_and_limit
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._tables import Table


def describe(spec: Specification) -> list[str | Table]:
    """The inputs, constraints, correlations and cost."""
    inputs = []
    for column, (name, (lower, upper)) in enumerate(zip(spec.input_names, spec.box.bounds.T.tolist(), strict=True)):
        role = "environment"
        if name in spec.stated.design:
            sizes = catalogue_of(spec.stated.design[name])
            role = "design, {:g} to {:g}".format(*spec.law.ranges[column])
            role += f" in {len(sizes)} sizes" if sizes else ""
        law = repr(spec.law.laws[column]) if column in spec.law.laws else "exact"
        inputs.append((name, role, law, f"{lower:.6g} to {upper:.6g}"))
    targets = {target.name: f"pf {target.pf:.3g} (index {target.beta:.2f})" for target in spec.targets}
    limits = [
        (name, f"{'above' if sign > 0 else 'below'} {limit:.6g}", targets.get(name, "its system's"))
        for name, constraint in spec.stated.constraints.items()
        for sign, limit in [sign_and_limit(constraint)]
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
    cost = "a function of the design"
    if isinstance(spec.stated.cost, RandomCost):
        cost = "the mean" if spec.stated.cost.quantile is None else f"the {spec.stated.cost.quantile:g} quantile"
        cost += " of the simulator's last output" if spec.simulated_cost else " of a function of the inputs"
    return [*blocks, f"Cost: {cost}. Soft constraints: {len(spec.stated.soft_constraints)}."]
