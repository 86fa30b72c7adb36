"""Small made-up engineering problems, each built around one thing that can trip a method.

`tests/benchmarks/optima.py` recomputes their optima.
"""

import math

import torch
from scipy.special import ndtr, ndtri, roots_hermitenorm
from torch import Tensor

from botorch_qrbdo._base.arguments import as_double, probability
from botorch_qrbdo._problem.definitions import Constraint, DesignVariable, RandomCost
from botorch_qrbdo._problem.examples.benchmark import Benchmark, section_area, solved
from botorch_qrbdo._problem.laws.distributions import LogNormal, Normal
from botorch_qrbdo._problem.problem import Problem

_STEEL_KG_PER_MM3 = 7.85e-6


def _rod_stress(X: Tensor) -> Tensor:
    width, thickness, force, offset_w, offset_t = X.unbind(-1)
    bending = 6 * (offset_w / width + offset_t / thickness)
    return (1e3 * force / (width * thickness) * (1 + bending)).unsqueeze(-1)


def tension_rod() -> Benchmark:
    """An output with a pole on the edge of the box: a flat bar pulled off its centre, at index 3.

    The two exact dimensions (mm) reach down to zero, where the stress (MPa) is infinite. The force (kN) and
    its two offsets (mm) are random.
    """
    problem = Problem(
        design={"width": DesignVariable(0, 100), "thickness": DesignVariable(0, 60)},
        environment={
            "force": LogNormal(mean=100, cov=0.12),
            "offset_w": LogNormal(mean=3, cov=0.2),
            "offset_t": LogNormal(mean=1.5, cov=0.2),
        },
        cost=section_area,
        constraints={"stress": Constraint(upper=250, beta=3)},
    )
    return solved(problem, _rod_stress, [46.5712, 22.7969])


def _vessel_response(X: Tensor) -> Tensor:
    radius, length, wall, pressure, yield_stress = X.unbind(-1)
    surface = 2 * math.pi * radius * (length + 2 * radius)
    return torch.stack([pressure * radius / (wall * yield_stress), _STEEL_KG_PER_MM3 * surface * wall], dim=-1)


def _minus_volume(design: Tensor) -> Tensor:
    radius, length = design[..., 0], design[..., 1]
    return -1e-9 * math.pi * radius**2 * (length + 4 * radius / 3)


def _overhang(design: Tensor) -> Tensor:
    return design[..., 1] + 2 * design[..., 0] - 5000


def pressure_vessel() -> Benchmark:
    """A negative cost: minus the volume (m^3) of a cylinder with hemispherical ends, at most 5 m overall.

    Radius, cylinder length and a scattered wall (mm); pressure and yield stress (MPa). The outputs are hoop
    stress over yield, at index 3, and the mass (kg), at pf = 0.05. Both are active, as is the overall length.
    """
    problem = Problem(
        design={
            "radius": DesignVariable(300, 900),
            "length": DesignVariable(1000, 4400),
            "wall": DesignVariable(4, 16, scatter=Normal(cov=0.03)),
        },
        environment={"pressure": LogNormal(mean=2.5, cov=0.08), "fy": LogNormal(mean=300, cov=0.06)},
        cost=_minus_volume,
        constraints={"hoop_ratio": Constraint(upper=1, beta=3), "mass": Constraint(upper=1000, pf=0.05)},
        soft_constraints=[_overhang],
    )
    return solved(problem, _vessel_response, [582.668, 3834.66, 6.63188])


_SEGMENTS = 5
_SEGMENT_LENGTH = 1000.0


def _stepped_response(X: Tensor) -> Tensor:
    width, height, downward, sideways, modulus = X.split([_SEGMENTS, _SEGMENTS, 1, 1, 1], dim=-1)
    arm = _SEGMENT_LENGTH * torch.arange(_SEGMENTS, 0, -1).to(X)
    stresses = 6e3 * arm / (width * height) * (downward / height + sideways / width)
    compliance = 4 * (arm**3 - (arm - _SEGMENT_LENGTH) ** 3) / (width * height**3)
    return torch.cat([stresses, downward / modulus * compliance.sum(-1, keepdim=True)], dim=-1)


def _stepped_mass(design: Tensor) -> Tensor:
    return _STEEL_KG_PER_MM3 * _SEGMENT_LENGTH * (design[..., :_SEGMENTS] * design[..., _SEGMENTS:]).sum(-1)


def stepped_beam() -> Benchmark:
    """Ten design variables and six active constraints: a five-step cantilever of least mass (kg), at index 3.

    Exact widths, then heights (mm), from the root outwards; two tip loads (kN) and the modulus (GPa). The
    outputs are each step's stress (MPa) and the tip's drop (mm). No bound is active.
    """
    steps = range(1, _SEGMENTS + 1)
    problem = Problem(
        design={f"b{i}": DesignVariable(60, 200) for i in steps} | {f"h{i}": DesignVariable(150, 450) for i in steps},
        environment={
            "downward": Normal(mean=50, cov=0.10),
            "sideways": Normal(mean=25, cov=0.15),
            "E": LogNormal(mean=200, cov=0.05),
        },
        cost=_stepped_mass,
        constraints={f"stress_{i}": Constraint(upper=250, beta=3) for i in steps}
        | {"deflection": Constraint(upper=36, beta=3)},
    )
    widths = [131.702, 123.34, 113.447, 101.877, 86.4609]
    heights = [378.959, 348.08, 311.638, 263.541, 193.877]
    return solved(problem, _stepped_response, widths + heights)


def _pad_pressure(X: Tensor) -> Tensor:
    length, width, pitch, roll = X.unbind(-1)
    edge_loading = 1 + 0.0075 * (pitch.square() + roll.square())
    return (4e5 / (length * width) * edge_loading).unsqueeze(-1)


def _blank_area(design: Tensor) -> Tensor:
    return (design[..., 0] + 40) * (design[..., 1] + 20)


def curved_boundary() -> Benchmark:
    """A strongly curved limit state at index 3: the peak pressure (MPa) under a bearing pad that tilts.

    Two scattered dimensions (mm) and two tilts (mrad). A tilt either way raises the pressure, which a
    first-order method does not see: at the optimum FORM gives an index above 3.4. The cost is the area
    (mm^2) of the blank the pad is cut from.
    """
    scatter = LogNormal(cov=0.04)
    problem = Problem(
        design={"length": DesignVariable(120, 320, scatter=scatter), "width": DesignVariable(60, 180, scatter=scatter)},
        environment={name: Normal(mean=0, std=1) for name in ("pitch", "roll")},
        cost=_blank_area,
        constraints={"pressure": Constraint(upper=20, beta=3)},
    )
    return solved(problem, _pad_pressure, [220.511, 110.239])


_WIND_MEAN, _WIND_STD = 3.0, 2.0
_MAST_YIELD = LogNormal(mean=300, cov=0.05)


def _yield_moment(diameter: Tensor, yield_stress: Tensor) -> Tensor:
    return 1e-6 * yield_stress * math.pi * diameter**3 / 32


def _mast_utilization(X: Tensor) -> Tensor:
    diameter, preload, wind, yield_stress = X.unbind(-1)
    return ((wind - preload) / _yield_moment(diameter, yield_stress)).square().unsqueeze(-1)


def _mast_indices(design: Tensor) -> list[float]:
    """At a given yield stress each region is a normal tail; Gauss-Hermite quadrature does the rest."""
    diameter, preload = design
    scores, weights = roots_hermitenorm(48)
    capacity = _yield_moment(diameter, _MAST_YIELD.values_at(as_double(scores))).numpy()
    bias = _WIND_MEAN - float(preload)
    tails = ndtr((bias - capacity) / _WIND_STD) + ndtr((-bias - capacity) / _WIND_STD)
    return [-float(ndtri(weights @ tails / weights.sum()))]


def _mast_cost(design: Tensor) -> Tensor:
    return 0.025 * design[..., 0] ** 2 + 2 * design[..., 1]


def two_regions() -> Benchmark:
    """One smooth output with two separate failure regions, at pf = 1e-5: a mast that can yield either way.

    An exact diameter (mm) and a stay's preload against the prevailing wind (kN m); the wind's moment (kN m)
    and the yield stress (MPa). The output is the square of stress over yield. At the optimum the regions
    share the failures about three to two. The index is exact.
    """
    problem = Problem(
        design={"diameter": DesignVariable(55, 95), "preload": DesignVariable(0, 6)},
        environment={"wind": Normal(mean=_WIND_MEAN, std=_WIND_STD), "fy": _MAST_YIELD},
        cost=_mast_cost,
        constraints={"utilization": Constraint(upper=1, pf=1e-5)},
    )
    return solved(problem, _mast_utilization, [67.5069, 2.89276], _exact_indices=_mast_indices)


def _exchanger_response(X: Tensor) -> Tensor:
    area, flow, transfer, temperature_gap, price = X.unbind(-1)
    capacity_rate = 4.18 * flow
    duty = -capacity_rate * temperature_gap * torch.expm1(-transfer * area / capacity_rate)
    pump_power = 0.016 * flow**3 / transfer  # the fouling that lowers the transfer also narrows the tubes
    return torch.stack([duty, 400 * area**0.8 + 8000 * price * pump_power], dim=-1)


_EXCHANGER_OPTIMA: dict[float | None, tuple[list[float], float]] = {
    None: ([26.885, 3.74706], 6842.7),
    0.9: ([27.9655, 3.58923], 7282.65),
}


def simulated_cost(quantile: float | None = None) -> Benchmark:
    """A cost that only the simulator knows: the yearly cost of a heat exchanger and its pump.

    A scattered area (m^2) and an exact flow (kg/s); the transfer coefficient (kW/m^2/K), the inlets'
    temperature gap (K) and the price of a kWh. The outputs are the duty (kW), at pf = 0.01, and the cost.
    The optimum lies on the duty's limit and on no bound.

    Args:
        quantile: `None` to minimize the mean cost, or 0.9 to minimize that quantile.
    """
    level = None if quantile is None else probability("quantile", quantile)
    if level not in _EXCHANGER_OPTIMA:
        raise ValueError(f"quantile must be None or 0.9, for which the optimum is known; got {quantile}")
    problem = Problem(
        design={"area": DesignVariable(15, 50, scatter=Normal(cov=0.02)), "flow": DesignVariable(2.5, 7)},
        environment={
            "transfer": LogNormal(mean=0.8, cov=0.10),
            "temperature_gap": Normal(mean=50, std=2),
            "price": LogNormal(mean=0.15, cov=0.25),
        },
        cost=RandomCost(quantile=level),
        constraints={"duty": Constraint(lower=500, pf=0.01)},
    )
    design, cost = _EXCHANGER_OPTIMA[level]
    return Benchmark(
        problem=problem, simulator=_exchanger_response, best_design=as_double(design), best_cost=cost, _n_samples=2**17
    )
