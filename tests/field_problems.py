"""Problems whose outputs are whole fields, as benchmarks."""

import math
from functools import partial

import torch

import botorch_qrbdo as qr
from botorch_qrbdo._problem.examples import literature
from botorch_qrbdo._problem.examples.benchmark import solved, total

DOUBLE = torch.float64


def modes(stations, length, terms):
    """The leading modes (`terms x stations`) of a unit random field with exponential correlation."""
    values, vectors = torch.linalg.eigh(torch.exp(-(stations[:, None] - stations).abs() / length))
    return (vectors * values.sqrt() * vectors[0].sign()).flip(1)[:, :terms].T


def standard(n):
    return {f"xi{i}": qr.Normal(mean=0, std=1) for i in range(n)}


def corroded_beam():
    """`test_problems.corroded_beam` with all its 121 months."""
    beam = qr.test_problems.corroded_beam()
    problem = beam.problem.replace(constraints={"moment_reserve": qr.Constraint(lower=0, pf=0.05, size=121)})
    return solved(problem, literature.beam_history, beam.best_design.tolist(), _n_samples=2**18)


def hoop_stress(X, points):
    """Inglis's solution around an elliptical hole in a plate under membrane forces, in MPa."""
    thickness, ratio, along, across, shear = X.unsqueeze(-1).unbind(-2)
    angle = 2 * math.pi * torch.arange(points, dtype=DOUBLE) / points
    m, cos = (ratio - 1) / (ratio + 1), angle.cos()
    force = (1 - m**2) * (along + across) + 2 * (m - cos) * (along - across) - 4 * angle.sin() * shear
    return force / thickness / (1 + m**2 - 2 * m * cos)


def hole(points=2000):
    problem = qr.Problem(
        design={
            "thickness": qr.DesignVariable(2, 12, scatter=qr.Normal(cov=0.03)),
            "ratio": qr.DesignVariable(0.6, 3, scatter=qr.Normal(cov=0.02)),
        },
        environment={
            "Nx": qr.Gumbel(mean=400, std=60),
            "Ny": qr.LogNormal(mean=200, std=50),
            "Nxy": qr.Normal(mean=0, std=50),
        },
        cost=lambda d: d[..., 0],
        constraints={"stress": qr.Constraint(upper=250, beta=3, size=points)},
    )
    return solved(problem, partial(hoop_stress, points=points), [5.96645, 1.54731], _n_samples=2**17)


def ten_bar():
    """The classic truss of two bays: the sizes of ten stresses in ksi, and of eight displacements in inches."""
    joints = 360 * torch.tensor([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)], dtype=DOUBLE)
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    stretch = torch.zeros(10, 6, 2, dtype=DOUBLE)
    lengths = torch.stack([(joints[j] - joints[i]).norm() for i, j in bars])
    for bar, (i, j) in enumerate(bars):
        stretch[bar, j] = (joints[j] - joints[i]) / lengths[bar]
        stretch[bar, i] = -stretch[bar, j]
    stretch = stretch[:, :4].flatten(1)

    def simulator(X):
        springs, forces = X[:, :10] * X[:, 12:] / lengths, X.new_zeros(len(X), 8)
        forces[:, [3, 7]] = -X[:, 10:12]
        moves = torch.linalg.solve(torch.einsum("bi,kb,bj->kij", stretch, springs, stretch), forces)
        return torch.cat([moves @ stretch.T * X[:, 12:] / lengths, moves], -1).abs()

    problem = qr.Problem(
        design={f"A{i}": qr.DesignVariable(0.1, 50, scatter=qr.Normal(cov=0.05)) for i in range(1, 11)},
        environment={
            "P2": qr.Normal(mean=100, std=5),
            "P4": qr.Normal(mean=100, std=5),
            "E": qr.Normal(mean=1e4, std=500),
        },
        cost=lambda d: 0.1 * d @ lengths,
        constraints={"stress": qr.Constraint(upper=25, beta=3, size=10), "sag": qr.Constraint(upper=2, beta=3, size=8)},
    )
    return solved(problem, simulator, [37.9985, 0.1, 28.4391, 18.9061, 0.1, 0.245538, 10.1258, 25.9562, 26.9125, 0.1])


def patchy_beam():
    """A 6 m timber beam in three depths, whose modulus and strength follow one random field."""
    x = (torch.arange(120, dtype=DOUBLE) + 0.5) / 120
    grain, green = modes(x, 0.15, 80), x.minimum(x[:, None]) * (1 - x.maximum(x[:, None])) * 36 / 120

    def simulator(X):
        depth, moment = X[:, :3].repeat_interleave(40, -1), 18 * X[:, 3:4] * x * (1 - x)
        quality = (0.15 * X[:, 4:] @ grain).exp()
        return torch.cat([moment / (600 * depth**2 * quality), moment / (110 * quality * depth**3) @ green], -1)

    problem = qr.Problem(
        design={
            name: qr.DesignVariable(0.15, 0.5, scatter=qr.Normal(cov=0.02)) for name in ("left", "middle", "right")
        },
        environment={"q": qr.Gumbel(mean=5, std=0.75)} | standard(80),
        cost=total,
        constraints={
            "bending": qr.Constraint(upper=1, pf=0.01, size=120),
            "sag": qr.Constraint(upper=50, pf=0.01, size=120),
        },
    )
    return solved(problem, simulator, [0.244508, 0.332978, 0.244424], _n_samples=2**17)


def mast():
    """A tapered tubular mast of 40 m under a gusty wind of 110 terms: its stress in MPa at 200 heights.

    The hot spot is at the foot of a stout mast, and climbs as the top gets thinner.
    """
    height = (torch.arange(200, dtype=DOUBLE) + 0.5) / 200
    gusts, levers = modes(height, 0.1, 110), 40**2 / 200 * (height[:, None] - height).clamp_min(0)

    def simulator(X):
        foot, top, wind = X[:, :3, None].unbind(1)
        diameter = torch.lerp(foot, top, height)
        moment = (wind * (1 + 0.3 * X[:, 3:] @ gusts) * (0.5 + height).sqrt()) @ levers
        return moment / (math.pi / 4 * diameter**2 * 8)

    problem = qr.Problem(
        design={
            "foot": qr.DesignVariable(0.6, 2.0, scatter=qr.Normal(cov=0.01)),
            "top": qr.DesignVariable(0.05, 0.8, scatter=qr.Normal(cov=0.01)),
        },
        environment={"wind": qr.Gumbel(mean=1, cov=0.15)} | standard(110),
        cost=total,
        constraints={"stress": qr.Constraint(upper=200, pf=0.01, size=200)},
    )
    return solved(problem, simulator, [1.07597, 0.05], _n_samples=2**17)
