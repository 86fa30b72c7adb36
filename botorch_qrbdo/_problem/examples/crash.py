"""A lumped-mass crash model that stands in for the paper's finite-element sidemember.

Four crush springs in a row join a rigid wall to the car, with a small mass between each two. Units are
tonnes, metres, seconds and kilonewtons.
"""

import torch
from torch import Tensor

from botorch_qrbdo._problem.definitions import Constraint, DesignVariable
from botorch_qrbdo._problem.examples.benchmark import Benchmark, solved
from botorch_qrbdo._problem.laws.distributions import Normal, Uniform
from botorch_qrbdo._problem.problem import Problem

_INITIAL_THICKNESS = (2.0, 2.0, 2.5, 2.0, 0.9)
_KG_PER_MM = (0.55, 1.0, 1.1, 1.2, 1.28)
_INITIAL_STRENGTH = (85.0, 100.0, 95.0, 100.0, 22.0)
_MASSES = (0.04, 0.04, 0.04, 1.15)
_DOUBLING_CRUSH = (0.16, 0.2, 0.2, 0.2)  # folds pile up, until at this crush the force has doubled
_OFFSET_LOSS = (0.002, 0.004, 0.008, 0.008)  # share of strength lost to bending, for each mm of offset
_STIFFNESS = 1e4
_DAMPING = 1.5
_TIME_STEP = 7e-4  # in seconds, about a third of the stability limit
_STEPS = 220  # enough time steps to pass the rebound of the softest design


def _crush_strengths(thickness: Tensor, offset: Tensor) -> Tensor:
    """The force at which each spring starts to fold, `k x 4`."""
    # The mean crush force of a thin-walled box grows with the wall's thickness to the power 5/3.
    relative = thickness / thickness.new_tensor(_INITIAL_THICKNESS)
    parts = thickness.new_tensor(_INITIAL_STRENGTH) * relative ** (5 / 3)
    # The fifth part is a closing plate along the two rear springs.
    springs = parts[:, :4] + parts[:, 4:] * parts.new_tensor([0, 0, 1, 1])
    return springs * torch.exp(-offset * offset.new_tensor(_OFFSET_LOSS) * (1 + offset / 10))


def _crash(X: Tensor) -> Tensor:
    thickness, speed, offset = X.split([5, 1, 1], dim=-1)
    strength = _crush_strengths(thickness, offset)
    hardening = strength / X.new_tensor(_DOUBLING_CRUSH).square()
    # The state is each spring's crush; `coupling` turns spring forces into the crushes' accelerations.
    ends = torch.eye(4).to(X) - torch.ones(3).to(X).diag(-1)
    coupling = -(ends / X.new_tensor(_MASSES)) @ ends.T
    crush, static_force, rate, peak_force = (torch.zeros_like(strength) for _ in range(4))
    rate[:, :1] = speed / 3.6
    peak_crush = X.new_zeros(len(X))
    for _ in range(_STEPS):
        crush = crush.add(rate, alpha=_TIME_STEP)
        elastic_force = static_force.add(rate, alpha=_STIFFNESS * _TIME_STEP)
        static_force = torch.minimum(elastic_force, strength.addcmul(hardening, crush * crush))
        force = static_force.add(rate, alpha=_DAMPING)
        rate = rate.addmm(force, coupling, alpha=_TIME_STEP)
        peak_force = torch.maximum(peak_force, force)
        peak_crush = torch.maximum(peak_crush, crush.sum(-1))
    return torch.stack([peak_force[:, 0], 1e3 * peak_crush], dim=-1)


def _sheet_mass(design: Tensor) -> Tensor:
    return design @ design.new_tensor(_KG_PER_MM)


def sidemember() -> Benchmark:
    """A stand-in for the paper's sidemember in frontal impact, whose finite-element model is not public.

    The inputs, bounds, limits and targets are the paper's: five sheet thicknesses (mm), the speed (km/h) and
    the barrier's position (mm); the peak wall force (kN) and compression (mm), each at pf = 0.05. The
    mechanics are a made-up chain of masses and elastic-plastic springs, so the optimum is not the paper's.
    The mass is 9.4 kg at the paper's initial design, (2, 2, 2.5, 2, 0.9). As in the paper, only the
    compression is active at the optimum. There is a second local optimum, less than 1 % heavier.
    """
    ranges = [(1.5, 2.5), (1.5, 2.5), (2.0, 3.0), (1.5, 2.5), (0.6, 1.2)]
    problem = Problem(
        design={f"d{number}": DesignVariable(*ends, unit="mm") for number, ends in enumerate(ranges, start=1)},
        environment={"V": Uniform(lower=34, upper=35, unit="km/h"), "P": Normal(mean=0, std=2, unit="mm")},
        cost=_sheet_mass,
        constraints={
            "wall_force": Constraint(upper=170, pf=0.05, unit="kN"),
            "compression": Constraint(upper=525, pf=0.05, unit="mm"),
        },
        units={"cost": "kg"},
    )
    # With two random inputs, few Sobol points are enough.
    return solved(problem, _crash, [2.42597, 2.09627, 2.0, 1.88089, 0.6], _n_samples=2**13)
