"""Problems that are widely used to compare methods.

Their published optima mostly rest on first-order approximations and miss the target. Those here come from
sampling the true models.
"""

import math
from functools import cache
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor

from botorch_qrbdo._problem.definitions import Constraint, DesignVariable, System
from botorch_qrbdo._problem.examples.benchmark import Benchmark, height_over_width, section_area, solved
from botorch_qrbdo._problem.laws.distributions import LogNormal, Normal
from botorch_qrbdo._problem.problem import Problem


def _haupt_outputs(X: Tensor) -> Tensor:
    x1, x2 = X.unbind(-1)
    return torch.stack([x1 * torch.sin(4 * x1) + 1.1 * x2 * torch.sin(2 * x2), x1 + x2], dim=-1)


def _haupt_cost(design: Tensor) -> Tensor:
    return (design - design.new_tensor([3.7, 4.0])).square().sum(-1)


def haupt() -> Benchmark:
    """Two scattered variables and a wavy output that splits the feasible set into islands, at index 2.

    The formulas are as in github.com/alefaraci/zak-isorak-rbdo.
    """
    scatter = Normal(std=0.1)
    problem = Problem(
        design={"x1": DesignVariable(0, 3.7, scatter=scatter), "x2": DesignVariable(0, 4, scatter=scatter)},
        cost=_haupt_cost,
        constraints={"waves": Constraint(upper=0, beta=2), "sum": Constraint(lower=3, beta=2)},
    )
    return solved(problem, _haupt_outputs, [2.84092, 3.23315])


def _plastic_interaction(X: Tensor) -> Tensor:
    width, height, force, moment, yield_stress = X.unbind(-1)
    plastic_force = yield_stress * width * height
    plastic_moment = plastic_force * height / 4
    return (moment / plastic_moment + (force / plastic_force).square()).unsqueeze(-1)


def short_column() -> Benchmark:
    """A section under correlated axial force and bending, at index 2.5: five inputs, one output.

    From the additional examples of the Dakota manual.
    """
    problem = Problem(
        design={"b": DesignVariable(5, 15), "h": DesignVariable(15, 25)},
        environment={"P": Normal(mean=500, std=100), "M": Normal(mean=2000, std=400), "Y": LogNormal(mean=5, std=0.5)},
        correlation={("P", "M"): 0.5},
        cost=section_area,
        constraints={"utilization": Constraint(upper=1, pf=0.00621)},
    )
    return solved(problem, _plastic_interaction, [8.65309, 25.0])


def _cantilever_response(X: Tensor) -> Tensor:
    width, thickness, strength, modulus, sideways, downward = X.unbind(-1)
    length, area = 100.0, width * thickness
    stress = 6 * length / area * (sideways / width + downward / thickness)
    deflection = 4 * length**3 / (modulus * area) * torch.hypot(sideways / width**2, downward / thickness**2)
    return torch.stack([stress / strength, deflection], dim=-1)


def cantilever() -> Benchmark:
    """A cantilever under two tip loads, at index 3: six inputs (in, lb, psi), two outputs.

    The outputs are stress over strength, and the tip's deflection. From the additional examples of the
    Dakota manual.
    """
    problem = Problem(
        design={"w": DesignVariable(1, 4), "t": DesignVariable(1, 4)},
        environment={
            "R": Normal(mean=4e4, cov=0.05),
            "E": Normal(mean=2.9e7, cov=0.05),
            "X": Normal(mean=500, std=100),
            "Y": Normal(mean=1000, std=100),
        },
        cost=section_area,
        constraints={"stress_ratio": Constraint(upper=1, beta=3), "deflection": Constraint(upper=2.2535, beta=3)},
    )
    return solved(problem, _cantilever_response, [2.45245, 3.88126])


def _reducer_weight(design: Tensor) -> Tensor:
    face, module, teeth = design[..., :3].unbind(-1)
    spans, diameters = design[..., 3:5], design[..., 5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = diameters**2 * (7.477 * diameters + 0.7854 * spans - 1.508 * face.unsqueeze(-1))
    return gears + shafts.sum(-1)


def _reducer_response(X: Tensor) -> Tensor:
    face, module, teeth, span_1, span_2, diameter_1, diameter_2 = X.unbind(-1)
    pinion = module * teeth
    shafts = ((span_1, diameter_1, 16.9e6), (span_2, diameter_2, 157.5e6))
    responses = [
        27 / (face * module**2 * teeth),
        397.5 / (face * pinion**2),
        *(1.93 * span**3 / (pinion * diameter**4) for span, diameter, _ in shafts),
        *(((745 * span / pinion) ** 2 + torsion).sqrt() / (0.1 * diameter**3) for span, diameter, torsion in shafts),
        pinion,
        face / module,
        face / module,
        (1.5 * diameter_1 + 1.9) / span_1,
        (1.1 * diameter_2 + 1.9) / span_2,
    ]
    return torch.stack(responses, dim=-1)


def speed_reducer() -> Benchmark:
    """A gearbox of least weight, at index 3: seven scattered variables, eleven outputs.

    The feasible set is a sliver of the design box. The formulas are as in
    github.com/jonathancassimiro/examples.
    """
    ranges = {
        "face_width": (2.6, 3.6),
        "module": (0.7, 0.8),
        "teeth": (17, 28),
        "span_1": (7.3, 8.3),
        "span_2": (7.3, 8.3),
        "diameter_1": (2.9, 3.9),
        "diameter_2": (5.0, 5.5),
    }
    problem = Problem(
        design={name: DesignVariable(*ends, scatter=Normal(std=0.005)) for name, ends in ranges.items()},
        cost=_reducer_weight,
        constraints={
            "tooth_bending": Constraint(upper=1, beta=3),
            "tooth_contact": Constraint(upper=1, beta=3),
            "deflection_1": Constraint(upper=1, beta=3),
            "deflection_2": Constraint(upper=1, beta=3),
            "stress_1": Constraint(upper=1100, beta=3),
            "stress_2": Constraint(upper=850, beta=3),
            "pinion_size": Constraint(upper=40, beta=3),
            "narrow_face": Constraint(lower=5, beta=3),
            "wide_face": Constraint(upper=12, beta=3),
            "clearance_1": Constraint(upper=1, beta=3),
            "clearance_2": Constraint(upper=1, beta=3),
        },
    )
    return solved(problem, _reducer_response, [3.57651, 0.7, 17.0, 7.3, 7.75416, 3.36522, 5.30167])


# For each output, its limit and its polynomial: coefficients by the inputs they multiply, counted from 1.
# fmt: off
_SIDE_IMPACT: dict[str, tuple[float, dict[tuple[int, ...], float]]] = {
    "abdomen_load": (1.0, {(): 1.16, (2, 4): -0.3717, (2, 10): -0.00931, (3, 9): -0.484, (6, 10): 0.01343}),
    "upper_rib_deflection": (32.0, {
        (): 28.98, (3,): 3.818, (1, 2): -4.2, (5, 10): 0.0207, (6, 9): 6.63, (7, 8): -7.7, (9, 10): 0.32}),
    "middle_rib_deflection": (32.0, {
        (): 33.86, (3,): 2.95, (10,): 0.1792, (1, 2): -5.057, (2, 8): -11.0, (5, 10): -0.0215,
        (7, 8): -9.98, (8, 9): 22.0}),
    "lower_rib_deflection": (32.0, {(): 46.36, (2,): -9.9, (1, 8): -12.9, (3, 10): 0.1107}),
    "upper_viscous_criterion": (0.32, {
        (): 0.261, (1, 2): -0.0159, (1, 8): -0.188, (2, 7): -0.019, (3, 5): 0.0144, (5, 10): 0.0008757,
        (6, 9): 0.08045, (8, 11): 0.00139, (10, 11): 0.00001575}),
    "middle_viscous_criterion": (0.32, {
        (): 0.214, (5,): 0.00817, (1, 8): -0.131, (1, 9): -0.0704, (2, 2): -0.018, (2, 6): 0.03099,
        (2, 7): -0.018, (3, 8): 0.0208, (3, 9): 0.121, (5, 6): -0.00364, (5, 10): 0.0007715,
        (6, 10): -0.0005354, (8, 11): 0.00121, (9, 10): 0.00184}),
    "lower_viscous_criterion": (0.32, {
        (): 0.74, (2,): -0.61, (2, 2): 0.227, (3, 8): -0.163, (3, 10): 0.001232, (7, 9): -0.166}),
    "pubic_force": (4.0, {
        (): 4.72, (4,): -0.5, (2, 3): -0.19, (4, 10): -0.0122, (6, 10): 0.009325, (11, 11): 0.000191}),
    "pillar_velocity": (9.9, {
        (): 10.58, (1, 2): -0.674, (2, 8): -1.95, (3, 10): 0.02054, (4, 10): -0.0198, (6, 10): 0.028}),
    "door_velocity": (15.7, {
        (): 16.45, (3, 7): -0.489, (5, 6): -0.843, (9, 10): 0.0432, (9, 11): -0.0556, (11, 11): -0.000786}),
}
# fmt: on


def _side_impact_response(X: Tensor) -> Tensor:
    inputs = X.movedim(-1, 0).contiguous()
    responses = X.new_zeros(len(_SIDE_IMPACT), *X.shape[:-1])
    for row, (_, polynomial) in enumerate(_SIDE_IMPACT.values()):
        for factors, coefficient in polynomial.items():
            responses[row] += math.prod((inputs[number - 1] for number in factors), start=coefficient)
    return responses.movedim(0, -1).contiguous()


def _side_impact_weight(design: Tensor) -> Tensor:
    return 1.98 + design @ design.new_tensor([4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73, 0, 0])


def side_impact() -> Benchmark:
    """A car body of least weight under side impact, at pf = 0.1: eleven inputs, ten outputs.

    Seven thicknesses and two material properties are chosen; the barrier's height and position are random.
    The response surfaces are as in github.com/backtime1/LLM-RBDO.
    """
    thickness = DesignVariable(0.5, 1.5, scatter=Normal(std=0.03))
    material = DesignVariable(0.192, 0.3455, scatter=Normal(std=0.006))
    problem = Problem(
        design={f"x{number}": thickness if number <= 7 else material for number in range(1, 10)},
        environment={name: Normal(mean=0, std=10) for name in ("barrier_height", "barrier_position")},
        cost=_side_impact_weight,
        constraints={name: Constraint(upper=limit, pf=0.1) for name, (limit, _) in _SIDE_IMPACT.items()},
    )
    best = [0.5, 1.30874, 0.5, 1.32118, 0.580102, 1.5, 0.5, 0.3455, 0.192]
    return solved(problem, _side_impact_response, best)


_BAR_PAIRS = list(combinations(range(6), 2))


def _bar_overloads(X: Tensor) -> Tensor:
    areas, load, strengths = X.split([6, 1, 6], dim=-1)
    return load * X.new_tensor([0.707, 0.707, 0.5, 0.5, 0.5, 0.5]) - areas * strengths


def _pair_overloads(X: Tensor) -> Tensor:
    bars = _bar_overloads(X).unbind(-1)
    return torch.stack([torch.minimum(bars[i], bars[j]) for i, j in _BAR_PAIRS], dim=-1)


def _truss_volume(design: Tensor) -> Tensor:
    return design @ design.new_tensor([math.sqrt(2)] * 2 + [1.0] * 4)


def six_bar(outputs: Literal["bars", "pairs"] = "bars") -> Benchmark:
    """A truss that collapses when any two of its six bars yield, with pf = 0.001 for the system.

    Six exact areas, a load and six strengths. It has not been checked against a publication.

    Args:
        outputs: `"bars"` for each bar's force beyond its capacity, in a system of 15 parallel pairs.
            `"pairs"` for the smaller of the two in each pair: 15 kinked outputs in series.
    """
    if outputs not in ("bars", "pairs"):
        raise ValueError(f"outputs must be 'bars' or 'pairs', got {outputs!r}")
    if outputs == "bars":
        names = [f"bar_{i + 1}" for i in range(6)]
        collapse = System([[names[i], names[j]] for i, j in _BAR_PAIRS], pf=0.001)
    else:
        names = [f"bars_{i + 1}_{j + 1}" for i, j in _BAR_PAIRS]
        collapse = System(names, pf=0.001)
    strengths = {f"F{i}": Normal(mean=36, std=3) for i in range(1, 7)}
    problem = Problem(
        design={f"A{i}": DesignVariable(24 if i <= 2 else 17, 40) for i in range(1, 7)},
        environment={"load": Normal(mean=1000, std=100), **strengths},
        cost=_truss_volume,
        constraints={name: Constraint(upper=0) for name in names},
        systems={"collapse": collapse},
    )
    simulator = _bar_overloads if outputs == "bars" else _pair_overloads
    return solved(problem, simulator, [27.6216, 27.652, 20.5364, 20.5823, 20.3957, 20.5423])


_LOAD_TERMS = 20
_SPAN = 5.0


@cache
def _beam_histories() -> Tensor:
    """`24 x 121`, by month: the mid-span moment of each load mode, then powers 0 to 3 of the lost size."""
    months = torch.arange(121, dtype=torch.float64)
    variances, shapes = torch.linalg.eigh(torch.exp(-(months[:, None] - months).square() / (2 * 3.0**2)))
    modes = (shapes[:, -_LOAD_TERMS:] * variances[-_LOAD_TERMS:].sqrt()).T.flip(0)
    modes = modes * modes[:, :1].sign()  # an eigenvector's sign differs between libraries
    lost = 2 * 8.3333e-6 * months
    return torch.cat([4.5 * _SPAN / 4 * modes, lost ** torch.arange(4)[:, None]])


def beam_history(X: Tensor) -> Tensor:
    """The corroding beam's reserve in each month, `k x 121`."""
    width, height, yield_stress = X[..., :3].unbind(-1)
    steady_moment = 15 * _SPAN / 4 + 78.5 * width * height * _SPAN**2 / 8
    # The plastic moment fy (b - c) (h - c)^2 / 4 in powers of the loss c makes the history one product.
    quarter = yield_stress / 4
    powers = [
        quarter * width * height**2 - steady_moment,
        -quarter * height * (height + 2 * width),
        quarter * (width + 2 * height),
        -quarter,
    ]
    weights = torch.cat([-X[..., 3:], torch.stack(powers, dim=-1)], dim=-1)
    return weights @ _beam_histories().to(X)


def _beam_reserve(X: Tensor) -> Tensor:
    return beam_history(X).amin(-1, keepdim=True)


def corroded_beam() -> Benchmark:
    """A corroding steel beam under a load that varies for ten years: 23 inputs, one kinked output.

    Two scattered dimensions (m), the yield stress (kPa) and 20 terms of the load process. The output is the
    least reserve of plastic moment over 121 months (kN m). The limit state is that of UQLab's corroding
    beam; the cost, the bounds and pf = 0.05 are not from there.
    """
    scatter = LogNormal(cov=0.03)
    load_terms = {f"xi{i}": Normal(mean=0, std=1) for i in range(_LOAD_TERMS)}
    problem = Problem(
        design={"b0": DesignVariable(0.05, 0.25, scatter=scatter), "h0": DesignVariable(0.03, 0.15, scatter=scatter)},
        environment={"fy": LogNormal(mean=240e3, cov=0.1), **load_terms},
        cost=section_area,
        constraints={"moment_reserve": Constraint(lower=0, pf=0.05)},
        soft_constraints=[height_over_width],
    )
    # At this target half the usual sample is enough, and each point is a whole history.
    return solved(problem, _beam_reserve, [0.0887462, 0.0887462], _n_samples=2**18)
