"""A problem as plain data, so that a stored study can tell whether it is still the same."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.definitions import RandomCost, catalogue_of, required_indices
from botorch_qrbdo._problem.distributions import normal_cdf
from botorch_qrbdo._problem.inputs import InputLaw
from botorch_qrbdo._problem.outputs import Output
from botorch_qrbdo._problem.specification import Specification

# Where laws and functions are read. These are part of the file's format: with others, no stored study would open.
_SCORES, _N_DESIGNS = (-3.0, -1.0, 0.0, 1.0, 3.0), 12
_RELATIVE, _NEAR_ZERO = 1e-9, 1e-12  # allow for another processor's or library's rounding


def fingerprint(spec: Specification) -> dict[str, Any]:
    """What defines `spec`. Laws and functions appear as their values at points that never change."""
    law, scores = spec.law, as_double(_SCORES)
    laws = {column: marginal.unrounded() for column, marginal in law.marginals.items()}
    inputs: dict[str, dict[str, Any]] = {name: {} for name in spec.input_names}
    for column, (name, entry) in enumerate(inputs.items()):
        means = None
        if name in spec.stated.design:
            entry |= {"bounds": list(law.ranges[column]), "values": catalogue_of(spec.stated.design[name])}
            means = as_double(law.ranges[column])[:, None]
        entry["quantiles"] = laws[column].values_at(scores, means).flatten().tolist() if column in laws else []
        entry |= {"constant": law.constants[column]} if column in law.constants else {}
        entry["limits"] = [
            end if end is None else float(end) for end in spec.stated.input_limits.get(name, (None, None))
        ]
    betas = required_indices(spec.targets)
    # A Kronecker sequence, which depends on no library's generator.
    steps = torch.arange(1, _N_DESIGNS + 1).double()[:, None] * (torch.arange(len(inputs)).double() + 2 / 7).sqrt()
    lower, upper = spec.space.bounds
    designs = spec.space.snap(torch.lerp(lower, upper, 0.05 + 0.9 * steps.frac()[:, : len(lower)]))
    tails = _SCORES[-1] * (2 * steps.frac() - 1)
    X = _inputs_at(law, designs, tails) if law.links else tails
    for link in law.links:
        quantiles = link.values(X, scores[:, None], law.checked).flatten().tolist()
        inputs[link.name] |= {"quantiles": quantiles, "given": sorted(link.parents)}
    cost: dict[str, Any] = {"random": isinstance(spec.stated.cost, RandomCost), "quantile": None, "values": []}
    if not isinstance(spec.stated.cost, RandomCost):
        cost["values"] = spec.exact_cost(designs).tolist()
    else:
        cost["quantile"] = spec.stated.cost.quantile and float(spec.stated.cost.quantile)
        if spec.cost is not None:
            cost["values"] = spec.cost(_inputs_at(law, designs, 2 * steps.frac() - 1)).tolist()
    extras = {
        "failure_cost": {target.name: target.price for target in spec.targets if target.price},
        "design to assess": None if spec.design is None else {"values": spec.design.tolist()},
        # The forward transform, since many families invert theirs numerically, to a few digits.
        "copula": {
            ", ".join(block.names): normal_cdf(block.independent(_in_and_across(tails[:, : len(block.names)])))
            .flatten()
            .tolist()
            for block in law.blocks
        },
    }
    return {key: value for key, value in extras.items() if value} | {
        "input order": list(spec.input_names),
        "output order": list(spec.output_names),
        "input": inputs,
        "constraint": {o.name: _limits(o) | {"beta": betas.get(o.name)} | _options(o) for o in spec.constraints},
        "system": {
            name: {"groups": [list(group) for group in system.groups], "beta": betas.get(name)}
            for name, system in spec.stated.systems.items()
        },
        "correlation": {", ".join(sorted(pair)): float(rho) for pair, rho in law.pairs.items() if rho},
        "cost": cost,
        "soft_constraints": [soft(designs).tolist() for soft in spec.space.soft_constraints],
    }


def _inputs_at(law: InputLaw, designs: Tensor, scores: Tensor) -> Tensor:
    """`designs` (`n x n_d`), and beside them the environment at its columns of `scores` (`n x s`)."""
    X, n_d = torch.zeros_like(scores), designs.shape[1]
    X[:, :n_d] = designs
    for column, value in law.constants.items():
        X[:, column] = value
    for column in (column for column in law.marginals if column >= n_d):
        # A conditional law may need a whole number.
        marginal = law.marginals[column] if law.links else law.marginals[column].unrounded()
        X[:, column] = marginal.values_at(scores[:, column])
    for link in law.links:
        X[:, link.column] = link.values(X, scores[:, link.column], law.checked)
    return X


def _in_and_across(scores: Tensor) -> Tensor:
    """`scores` (`n x k`), then points on both diagonals: a strong copula is flat everywhere else."""
    diagonal = as_double(_SCORES)[:, None] + 0.01 * scores[: len(_SCORES)]
    return torch.cat([scores, diagonal, diagonal * (-1) ** torch.arange(scores.shape[1])])


def _limits(output: Output) -> dict[str, Any]:
    if output.is_plain:
        _, sign, limit = output.sides
        return {"fails": "above" if sign > 0 else "below", "limit": float(limit)}
    sides = {"lower": output.lower, "upper": output.upper}
    return {"size": len(output.columns)} | {k: (v if (v != v[0]).any() else v[:1]).tolist() for k, v in sides.items()}


def _options(output: Output) -> dict[str, Any]:
    """Only those that are set, so that a study from before an option existed still opens."""
    return {} if output.missing is None else {"missing": output.missing}


def _same(stored: Any, given: Any, scale: float = 0.0) -> bool:
    if isinstance(stored, list) and isinstance(given, list):
        scale = max((abs(item) for item in stored if isinstance(item, float) and math.isfinite(item)), default=0.0)
        return len(stored) == len(given) and all(_same(a, b, scale) for a, b in zip(stored, given, strict=True))
    if isinstance(stored, float) and isinstance(given, float):
        return math.isclose(stored, given, rel_tol=_RELATIVE, abs_tol=_NEAR_ZERO * scale)
    return bool(stored == given)


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_brief, value[:10]))}{', ...' * (len(value) > 10)}]"
    return f"{value:.8g}" if isinstance(value, float) else repr(value)


def differences(stored: Any, given: Any, where: str = "") -> Iterator[str]:
    """A line for each place at which two fingerprints differ."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            place = f"{where} {key!r}" if where else key
            if key in stored and key in given:
                yield from differences(stored[key], given[key], place)
            else:
                yield f"{place} is {'missing' if key in stored else 'new'}"
    elif not _same(stored, given):
        yield f"{where} was {_brief(stored)} and is now {_brief(given)}"
