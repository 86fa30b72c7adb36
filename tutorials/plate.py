"""
A real part
===========

We shape a notched steel plate with CalculiX (``apt-get install calculix-ccx``). The stress at every node of the mesh
is one constraint, and the deflection another. We check the model against a handbook, run it in parallel, stop and
resume, check the design with fresh runs, and draw where it fails. Then a coarse mesh takes over some of the runs.
Units are SI.
"""

# %%
# The part
# --------
# The plate is clamped at its left end, and has two semicircular notches near the clamp. A weight hangs from the right
# end, which is also pulled or pushed along its length. We want the lightest outline. It is ``root`` deep until past
# the notches, and then follows a Bézier curve, drawn in by ``waist``, to the depth ``tip``.

import json
import os
import time
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.interpolate import BPoly, griddata

import botorch_qrbdo as qr

WORK = Path("notched_plate")
LENGTH, THICKNESS, DENSITY = 0.4, 0.008, 7850
NOTCH_AT, RADIUS, TAPER_FROM = 0.05, 0.01, 0.1

# %%
# A mesh of fixed topology
# ------------------------
# An entry of a field must mean the same place in every run. So we never mesh again: the nodes keep their numbers and
# move with the outline. They lie on straight lines from the axis to the edge, closer together near the edge.

AROUND = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]  # corners, then mid-sides


def spaced(ends, counts):
    """Values along the grid, evenly spaced between `ends`, with `counts` elements in each stretch."""
    return np.interp(np.arange(2 * sum(counts) + 1), 2 * np.cumsum([0, *counts]), ends)


class Mesh:
    """Eight-node elements on a grid, whose points are nodes except at the elements' centres.

    `counts` are the elements before the notch, around it, after it and along the taper. `rows` are their borders
    across the plate, from -1 at the lower edge to 1 at the upper one.
    """

    def __init__(self, counts, rows):
        self.counts, self.across = counts, spaced(rows, [1] * (len(rows) - 1))
        along = spaced(range(5), counts)
        i, j = np.indices((len(along), len(self.across)))
        self.is_node = (i % 2 == 0) | (j % 2 == 0)
        self.places = np.stack([along[i], self.across[j]], axis=-1)[self.is_node]  # the same for every outline
        self.number = self.is_node.cumsum().reshape(i.shape)
        self.elements = np.stack([self.number[i[:-1:2, :-1:2] + a, j[:-1:2, :-1:2] + b].ravel() for a, b in AROUND], 1)

    def nodes(self, root, waist, tip):
        along = partial(spaced, counts=self.counts)
        angle = along([0, 0, np.pi, np.pi, np.pi])
        x = along([RADIUS, NOTCH_AT, NOTCH_AT, TAPER_FROM - RADIUS, LENGTH - RADIUS]) - RADIUS * np.cos(angle)
        depth = BPoly(np.c_[[root, root, waist, waist, waist, tip]], [0, 1])(along([0, 0, 0, 0, 1]))
        y = depth / 2 - RADIUS * np.sin(angle)
        on_axis = along([0, NOTCH_AT - 3 * RADIUS, NOTCH_AT + 3 * RADIUS, TAPER_FROM, LENGTH])
        grid = np.stack([on_axis[:, None] + np.outer(x - on_axis, abs(self.across)), np.outer(y, self.across)], axis=-1)
        return grid[self.is_node]


FINE = Mesh([3, 16, 3, 16], [-1, -0.97, -0.88, -0.6, 0, 0.6, 0.88, 0.97, 1])
N_NODES = len(FINE.places)

# %%
# The problem
# -----------
# The yield strength is random, so the field is the von Mises stress over the strength. The plate fails if that exceeds
# 1 at any node, and the target is for the whole plate.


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
# The deck and its reader
# -----------------------
# The template is a function of the inputs, since every coordinate depends on them. ``CPS8R`` is the quadratic
# plane-stress element. The loads are spread evenly over the end, as a point load would give a false peak of stress.


def deck(inputs, mesh=FINE):
    nodes = mesh.nodes(inputs["root"], inputs["waist"], inputs["tip"])
    end = mesh.number[-1]
    sides = np.diff(nodes[end[::2] - 1, 1]) / inputs["tip"]
    parts = np.zeros(len(end))
    for k, side in enumerate(sides):
        parts[2 * k : 2 * k + 3] += side * np.array([1, 4, 1]) / 6
    lines = [
        "*NODE",
        *(f"{n}, {x:.9e}, {y:.9e}" for n, (x, y) in enumerate(nodes, start=1)),
        "*ELEMENT, TYPE=CPS8R, ELSET=PLATE",
        *(", ".join(map(str, [e, *element])) for e, element in enumerate(mesh.elements, start=1)),
        f"*NSET, NSET=TIP\n{end[len(end) // 2]}",
        f"*MATERIAL, NAME=STEEL\n*ELASTIC\n{inputs['E']:.9e}, 0.3",
        f"*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL\n{THICKNESS}",
        "*BOUNDARY",
        *(f"{n}, 1, 2" for n in mesh.number[0]),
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
far = FINE.number[-1 - FINE.counts[-1], -1] - 1  # halfway along the taper
beam = 6 * force * (LENGTH - FINE.nodes(depth, depth, depth)[far, 0]) / (THICKNESS * depth**2)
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

nodes = FINE.nodes(**result.design_by_name)
means = [law.mean for law in problem.environment.values()]
at_means = simulator(torch.tensor([[*result.design, *means]], dtype=torch.float64))[0, :N_NODES].numpy()
shares = np.asarray(result.constraints["stress_ratio"].shares)

figure, (above, below) = plt.subplots(2, figsize=(9, 4.8), sharex=True, layout="constrained")
triangles = FINE.elements[:, [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]]].reshape(-1, 3) - 1
figure.colorbar(above.tricontourf(*nodes.T, triangles, at_means, levels=14), label="von Mises stress / strength")
below.plot(*nodes[FINE.elements[:, [0, 4, 1, 5, 2, 6, 3, 7, 0]] - 1].T, color="0.75", linewidth=0.5)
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

# %%
# A coarse mesh beside the fine one
# ---------------------------------
# A cheaper model can stand in for many of the runs. Ours is the same deck on a coarser mesh. Its field must have the
# same entries, so its reader interpolates the stresses to the fine nodes, by their places on the grid.

COARSE = Mesh([1, 6, 1, 4], [-1, -0.88, 0, 0.88, 1])


def read_coarse(folder):
    outputs = read_outputs(folder)
    return outputs | {"stress_ratio": griddata(COARSE.places, outputs["stress_ratio"], FINE.places)}


coarse = qr.simulators.ExternalSimulator(
    problem,
    command=["ccx", "-i", "plate"],
    templates={"plate.inp": partial(deck, mesh=COARSE)},
    read_outputs=read_coarse,
    directory=WORK / "coarse_runs",
    timeout=60,
)

# %%
# The coarse model need not be accurate, since the study learns how the two differ. We compare them at new random inputs
# of the design, and time them.

X = problem.sampler(4, seed=2)(result.design)
seconds = {}
for name, mesh, model in [("Fine", FINE, simulator), ("Coarse", COARSE, coarse)]:
    start = time.perf_counter()
    Y = model(X)
    seconds[name] = (time.perf_counter() - start) / len(X)
    peak, deflection = Y[0, :N_NODES].max(), Y[0, -1]
    print(f"{name:6} {len(mesh.places):4} nodes: peak stress ratio {peak:.3f}, deflection {deflection:.3g} m")
print(f"A coarse run takes {seconds['Coarse'] / seconds['Fine']:.2f} of the {seconds['Fine']:.2f} s of a fine one.")

# %%
# ``coarse_cost`` is the cost of a coarse run as a share of a fine one. We give 0.02, as for a large solid model whose
# fine mesh takes an hour and whose coarse mesh takes a minute. This plate is far from that, as the timing shows: it is
# so small that starting the solver and handling its files take much of a coarse run. So any saving below is in counted
# cost, and you should expect none on the clock. For your own model, give the ratio that you measure.
#
# The study chooses the mesh for each run, and tests its verdict by fine runs alone.

COARSE_COST = 0.02
options["path"] = WORK / "two_meshes.jsonl"
both = qr.minimize(problem, simulator, coarse=coarse, coarse_cost=COARSE_COST, max_calls=100, **options)
print(both)

for name, study in [("Fine mesh alone", result), ("Both meshes", both)]:
    fine, cheap = study.n_calls, study.n_coarse_calls
    print(f"{name:15} {fine} fine and {cheap} coarse runs cost {fine + COARSE_COST * cheap:.1f}: {study.cost:.3f} kg")
