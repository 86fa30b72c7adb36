"""
An external solver, with resume and Dask
========================================

We size a steel portal frame with CalculiX (``apt-get install calculix-ccx``), run it in parallel through Dask
(``pip install ".[plot,dask]"`` in the clone), stop half-way, resume, and check the design with fresh runs.
"""

# %%
import os
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import botorch_qrbdo as qr

try:
    from distributed import Client, LocalCluster
except ImportError as error:
    raise ImportError('this tutorial needs the dask extra: pip install "botorch_qrbdo[dask]"') from error

WORK = Path("portal_frame")

# %%
# The problem
# -----------
# Two posts 3 m high carry a 4 m girder, all of solid section 60 mm wide. Wind pushes the top sideways, and a hoist
# hangs from mid-span. We choose the two depths. Units are N and mm.

problem = qr.Problem(
    design={
        "post": qr.DesignVariable(60, 200, scatter=qr.Normal(std=0.8)),
        "girder": qr.DesignVariable(60, 200, scatter=qr.Normal(std=0.8)),
    },
    environment={
        "wind": qr.Gumbel(mean=12e3, cov=0.2),
        "hoist": qr.LogNormal(mean=40e3, cov=0.1),
        "E": qr.Normal(mean=210e3, cov=0.03),
    },
    cost=lambda d: 7.85e-6 * 60 * (6000 * d[..., 0] + 4000 * d[..., 1]),  # kg
    constraints={"sway": qr.Constraint(upper=20, pf=0.05), "sag": qr.Constraint(upper=12, pf=0.05)},
)

# %%
# The deck and its reader
# -----------------------
# ``{{name}}`` marks where an input goes. CalculiX reads 20 characters a number, so we give a format.

corners = np.array([[0, 0], [0, 3000], [4000, 3000], [4000, 0]])
nodes = np.vstack([*(np.linspace(a, b, 16, endpoint=False) for a, b in pairwise(corners)), corners[-1]])
NODES = "\n".join(f"{i}, {x}, {y}, 0" for i, (x, y) in enumerate(nodes, start=1))


def elements(numbers):
    return "\n".join(f"{e}, {2 * e - 1}, {2 * e}, {2 * e + 1}" for e in numbers)


DECK = f"""*NODE, NSET=ALL
{NODES}
*ELEMENT, TYPE=B32R, ELSET=POSTS
{elements([*range(1, 9), *range(17, 25)])}
*ELEMENT, TYPE=B32R, ELSET=GIRDER
{elements(range(9, 17))}
"""
DECK += """*NSET, NSET=MIDSPAN
25
*MATERIAL, NAME=STEEL
*ELASTIC
{{E:.9e}}, 0.3
*BEAM SECTION, ELSET=POSTS, MATERIAL=STEEL, SECTION=RECT
60, {{post:.9e}}
0, 0, 1
*BEAM SECTION, ELSET=GIRDER, MATERIAL=STEEL, SECTION=RECT
60, {{girder:.9e}}
0, 0, 1
*BOUNDARY
1, 1, 6
49, 1, 6
*STEP
*STATIC
*CLOAD
17, 1, {{wind:.9e}}
25, 2, -{{hoist:.9e}}
*NODE PRINT, NSET=MIDSPAN
U
*END STEP
"""


def read_outputs(folder):
    _, along, up, _ = (folder / "frame.dat").read_text().strip().splitlines()[-1].split()
    return {"sway": float(along), "sag": -float(up)}


simulator = qr.simulators.ExternalSimulator(
    problem,
    command=["ccx", "-i", "frame"],
    templates={"frame.inp": DECK},
    read_outputs=read_outputs,
    directory=WORK / "runs",
    timeout=60,
)

# %%
# Run, stop, resume
# -----------------
# With ``path=``, each run is on disk as soon as it ends. The first call stops when its budget is spent, as a crash
# might stop it. The second continues, and repeats no run. The workers here are threads, since each run is a process of
# its own anyway.

cluster = LocalCluster(
    n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
)
client = Client(cluster)
running = {"executor": client.get_executor(), "progress": False}
options = {"seed": 0, "batch_size": 2, "path": WORK / "study.jsonl", **running}

stopped = qr.minimize(problem, simulator, max_calls=10, **options)
print(f"Stopped after {stopped.n_calls} calls: {stopped.stop_reason}")

result = qr.minimize(problem, simulator, **options)
print(result)

# %%
# Check with fresh runs
# ---------------------
# The solver's quantiles and the surrogate's, at the same new random inputs, should agree.

n = 20 if os.environ.get("SMOKE_TEST") else 100
check = qr.analysis.validate(result, simulator, n=n, path=WORK / f"check_{n}.jsonl", **running)
print(check)
client.close()
cluster.close()

# %%
# The stored study gives the plots, with no further run: how far the frame sways, and which inputs make it fail.

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
qr.plots.output_distribution(result, "sway", ax=left)
qr.plots.input_importance(result, ax=right)
figure.savefig(WORK / "frame.png")
