"""
A real part
===========

We shape a notched steel plate with CalculiX (``apt-get install calculix-ccx``). The stress at every node of the mesh
is one constraint, and the deflection another. We check the model against a handbook, run it in parallel, stop and
resume, check the design with fresh runs, and draw where it fails. Units are SI.
"""

# %%
# The problem
# -----------
# The plate is clamped at its left end, and has two semicircular notches near the clamp. A weight hangs from the right
# end, which is also pulled or pushed along its length. We want the lightest outline. It is ``root`` deep until past
# the notches, and then follows a Bézier curve, drawn in by ``waist``, to the depth ``tip``.
#
# The yield strength is random, so the field is the von Mises stress over the strength. The plate fails if that exceeds
# 1 at any node, and the target is for the whole plate.

import json
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.interpolate import BPoly

import botorch_qrbdo as qr

WORK = Path("notched_plate")
LENGTH, THICKNESS, DENSITY = 0.4, 0.008, 7850
NOTCH_AT, RADIUS, TAPER_FROM = 0.05, 0.01, 0.1

# The numbers of eight-node elements along each stretch, and across. They lie on a grid, whose points are nodes except
# at the elements' centres.
LEFT, NOTCH, RIGHT, TAPER, ACROSS = 3, 16, 3, 16, 8
i, j = np.indices((2 * (LEFT + NOTCH + RIGHT + TAPER) + 1, 2 * ACROSS + 1))
IS_NODE = (i % 2 == 0) | (j % 2 == 0)
N_NODES = int(IS_NODE.sum())


def mass(root, waist, tip):
    area = TAPER_FROM * root + (LENGTH - TAPER_FROM) * (2 * root + 3 * waist + tip) / 6 - np.pi * RADIUS**2
    return DENSITY * THICKNESS * area


problem = qr.Problem(
    design={
        "root": qr.DesignVariable(0.08, 0.13, unit="m"),
        "waist": qr.DesignVariable(0.02, 0.06, unit="m"),
        "tip": qr.DesignVariable(0.01, 0.04, unit="m"),
    },
    environment={
        "weight": qr.Gumbel(mean=3e3, cov=0.12, unit="N"),
        "pull": qr.Normal(mean=1e3, std=3e3, unit="N"),
        "E": qr.Normal(mean=210e9, cov=0.03, unit="Pa"),
        "strength": qr.LogNormal(mean=400e6, cov=0.06, unit="Pa"),
    },
    cost=mass,
    constraints={
        "stress_ratio": qr.Constraint(upper=1, size=N_NODES, beta=3),
        "deflection": qr.Constraint(upper=2.1e-3, beta=2, unit="m"),
    },
    units={"cost": "kg"},
)
print(problem)

# %%
# A mesh of fixed topology
# ------------------------
# An entry of a field must mean the same place in every run. So we never mesh again: the nodes keep their numbers and
# move with the outline. They lie on straight lines from the axis to the edge, closer together near the edge.

NUMBER = IS_NODE.cumsum().reshape(IS_NODE.shape)
AROUND = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]  # corners, then mid-sides
ELEMENTS = np.stack([NUMBER[a:, b:][: len(NUMBER) - 1 : 2, : 2 * ACROSS : 2].ravel() for a, b in AROUND], axis=1)


def spaced(ends, counts):
    """Values along the grid, evenly spaced between `ends`, with `counts` elements in each stretch."""
    return np.interp(np.arange(2 * sum(counts) + 1), 2 * np.cumsum([0, *counts]), ends)


def mesh(root, waist, tip):
    counts = [LEFT, NOTCH, RIGHT, TAPER]
    angle = spaced([0, 0, np.pi, np.pi, np.pi], counts)
    x = spaced([RADIUS, NOTCH_AT, NOTCH_AT, TAPER_FROM - RADIUS, LENGTH - RADIUS], counts) - RADIUS * np.cos(angle)
    t = spaced([0, 0, 0, 0, 1], counts)
    depth = BPoly(np.c_[[root, root, waist, waist, waist, tip]], [0, 1])(t)
    y = depth / 2 - RADIUS * np.sin(angle)
    on_axis = spaced([0, NOTCH_AT - 3 * RADIUS, NOTCH_AT + 3 * RADIUS, TAPER_FROM, LENGTH], counts)
    across = spaced([-1, -0.97, -0.88, -0.6, 0, 0.6, 0.88, 0.97, 1], [1] * ACROSS)
    grid = np.stack([on_axis[:, None] + np.outer(x - on_axis, abs(across)), np.outer(y, across)], axis=-1)
    return grid[IS_NODE]


# %%
# The deck and its reader
# -----------------------
# The template is a function of the inputs, since every coordinate depends on them. ``CPS8R`` is the quadratic
# plane-stress element. The loads are spread evenly over the end, as a point load would give a false peak of stress.


def deck(inputs):
    nodes = mesh(inputs["root"], inputs["waist"], inputs["tip"])
    end = NUMBER[-1]
    sides = np.diff(nodes[end[::2] - 1, 1]) / inputs["tip"]
    parts = np.zeros(len(end))
    for k, side in enumerate(sides):
        parts[2 * k : 2 * k + 3] += side * np.array([1, 4, 1]) / 6
    lines = [
        "*NODE",
        *(f"{n}, {x:.9e}, {y:.9e}" for n, (x, y) in enumerate(nodes, start=1)),
        "*ELEMENT, TYPE=CPS8R, ELSET=PLATE",
        *(", ".join(map(str, [e, *element])) for e, element in enumerate(ELEMENTS, start=1)),
        f"*NSET, NSET=TIP\n{end[ACROSS]}",
        f"*MATERIAL, NAME=STEEL\n*ELASTIC\n{inputs['E']:.9e}, 0.3",
        f"*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL\n{THICKNESS}",
        "*BOUNDARY",
        *(f"{n}, 1, 2" for n in NUMBER[0]),
        "*STEP\n*STATIC\n*CLOAD",
        *(f"{n}, 1, {part * inputs['pull']:.9e}" for n, part in zip(end, parts, strict=True)),
        *(f"{n}, 2, {-part * inputs['weight']:.9e}" for n, part in zip(end, parts, strict=True)),
        "*NODE PRINT, NSET=TIP\nU\n*EL FILE, OUTPUT=2D\nS, NOE\n*END STEP\n",
    ]
    return "\n".join(lines)


def read_outputs(folder):
    block = (folder / "plate.frd").read_text().partition(" -4  STRESS")[2].partition("\n -3")[0]
    rows = [line for line in block.splitlines() if line.startswith(" -1")]
    stress = np.array([[float(row[k : k + 12]) for k in range(13, 85, 12)] for row in rows])
    normal, shear = stress[:, :3], stress[:, 3:]
    von_mises = np.sqrt(((normal - np.roll(normal, 1, axis=1)) ** 2).sum(1) / 2 + 3 * (shear**2).sum(1))
    strength = json.loads((folder / "inputs.json").read_text())["strength"]
    *_, up, _ = (folder / "plate.dat").read_text().split()
    return {"stress_ratio": von_mises / strength, "deflection": -float(up)}


simulator = qr.simulators.ExternalSimulator(
    problem,
    command=["ccx", "-i", "plate"],
    templates={"plate.inp": deck},
    read_outputs=read_outputs,
    directory=WORK / "runs",
    timeout=60,
)

# %%
# Check the model
# ---------------
# A study is no better than its model. We take a plate of constant depth, and compare the peak stress with the factors
# for opposite semicircular notches in *Peterson's Stress Concentration Factors*. Far from the notches, the stress at
# the edge should be that of beam theory.

depth, force, E, strength = 0.08, 1e3, 210e9, 400e6
X = [[depth, depth, depth, weight, pull, E, strength] for weight, pull in [(0, force), (force, 0)]]
pulled, bent = strength * simulator(torch.tensor(X, dtype=torch.float64))[:, :N_NODES].numpy()

net, cut = depth - 2 * RADIUS, 2 * RADIUS / depth
in_tension = force / (THICKNESS * net)
in_bending = 6 * force * (LENGTH - NOTCH_AT) / (THICKNESS * net**2)
far = NUMBER[-1 - TAPER, -1] - 1
beam = 6 * force * (LENGTH - mesh(depth, depth, depth)[far, 0]) / (THICKNESS * depth**2)
for name, model, handbook in [
    ("Kt in tension", pulled.max() / in_tension, np.polyval([0.405, 1.009, -3.472, 3.065], cut)),
    ("Kt in bending", bent.max() / in_bending, np.polyval([-3.636, 8.229, -6.637, 3.065], cut)),
    ("Far stress [Pa]", bent[far], beam),
]:
    print(f"{name:15} model {model:.4g}, handbook {handbook:.4g} ({model / handbook - 1:+.1%})")

# %%
# Run, stop, resume
# -----------------
# ``workers=2`` keeps two runs under way, and ``path=`` puts each on disk as it ends. The first call stops when its
# budget is spent, as a crash might stop it. The second continues, and repeats no finished run. The order in which runs
# end can change the study, so your figures may differ a little.

options = {"seed": 0, "workers": 2, "path": WORK / "study.jsonl", "progress": False}
stopped = qr.minimize(problem, simulator, max_calls=12, **options)
print(f"Stopped after {stopped.n_calls} calls: {stopped.stop_reason}")

result = qr.minimize(problem, simulator, max_calls=100, **options)
print(result)

# %%
# Check with fresh runs
# ---------------------
# The solver and the surrogate should agree at new random inputs of the final design. So few runs cannot prove a
# probability of failure, but they would expose a surrogate that is wrong near the design.

n = 5 if os.environ.get("SMOKE_TEST") else 20
check = qr.analysis.validate(result, simulator, n=n, path=WORK / f"check_{n}.jsonl", progress=False)
print(check)

# %%
# Where it fails
# --------------
# The upper picture is one run, at the mean inputs. The lower one shows ``shares``: how often each node is the worst
# when the plate fails. Shares under 0.5 % are left out.

nodes = mesh(**result.design_by_name)
means = [law.mean for law in problem.environment.values()]
at_means = simulator(torch.tensor([[*result.design, *means]], dtype=torch.float64))[0, :N_NODES].numpy()
shares = np.asarray(result.constraints["stress_ratio"].shares)

figure, (above, below) = plt.subplots(2, figsize=(9, 4.8), sharex=True, layout="constrained")
triangles = ELEMENTS[:, [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]]].reshape(-1, 3) - 1
figure.colorbar(above.tricontourf(*nodes.T, triangles, at_means, levels=14), label="von Mises stress / strength")
below.plot(*nodes[ELEMENTS[:, [0, 4, 1, 5, 2, 6, 3, 7, 0]] - 1].T, color="0.75", linewidth=0.5)
failing = np.argsort(shares)[np.sort(shares) >= 0.005]
percent = 100 * shares[failing]
dots = below.scatter(*nodes[failing].T, c=percent, s=25 + 4 * percent, cmap="Reds", vmin=0, edgecolor="k", zorder=3)
figure.colorbar(dots, label="Share of failures [%]")
above.set(title="Stress at the mean inputs", ylabel="y [m]", aspect="equal")
below.set(title="Where it fails", xlabel="x [m]", ylabel="y [m]", aspect="equal")
above.set_ylim(below.get_ylim())
figure.savefig("plate.png")

# %%
# The plate fails at the bottom of a notch, and more often the upper one, where the mean pull adds to the tension from
# bending. So the stress sets ``root``. The slender part is almost as highly stressed, but the deflection sets its size.
