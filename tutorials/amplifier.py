"""
The yield of a circuit
======================

We size a two-stage CMOS amplifier with ngspice (``apt-get install ngspice``), so that 99 % of the chips meet every
specification at every operating corner. The offset comes from a mismatch that shrinks with the transistors' area, and
one measurement is sometimes missing. At the end, fresh runs check the design.
"""

# %%
# Corners, scatter and yield
# --------------------------
# A chip has to work when it is cold and when it is hot, so the corners are not random. Each specification is a field
# with one named entry for each corner. A chip that misses any of them is scrap, so one ``System`` holds the target.
#
# The process is random. The thresholds of the two input transistors differ by Pelgrom's law: the standard deviation is
# a constant over the root of the gate area. That area is ours to choose, so the law is ``Conditional``.

import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import botorch_qrbdo as qr

WORK = Path("amplifier")
CORNERS = {"cold": (-40, 1.98), "hot": (125, 1.62)}  # temperature in °C, and supply in V
LENGTH, PELGROM = 0.5, 5.0  # µm, and mV µm


def pair_mismatch(width):
    return scipy.stats.norm(0, PELGROM / np.sqrt(width * LENGTH))


def power_and_area(width, miller, bias):
    return 14 * bias + 2 * width + 100 * miller


problem = qr.Problem(
    design={
        "width": qr.DesignVariable(10, 80, unit="µm"),
        "miller": qr.DesignVariable(0.6, 2.5, scatter=qr.Normal(cov=0.05), unit="pF"),
        "bias": qr.DesignVariable(10, 50, scatter=qr.Normal(cov=0.05), unit="µA"),
    },
    environment={
        "mobility": qr.Normal(mean=1, std=0.04),
        "mismatch": qr.Conditional(pair_mismatch, unit="mV"),
    },
    cost=power_and_area,
    constraints={
        "offset": qr.Constraint(lower=-4, upper=4, entries=list(CORNERS), unit="mV"),
        "bandwidth": qr.Constraint(lower=20, entries=list(CORNERS), missing="unknown", unit="MHz"),
        "phase_margin": qr.Constraint(lower=60, entries=list(CORNERS), missing="unknown", unit="°"),
    },
    systems={"scrap": qr.System(["offset", "bandwidth", "phase_margin"], pf=0.01)},
)
print(problem)

# %%
# The netlist and its reader
# --------------------------
# One run of ngspice visits all corners. A huge inductor closes the loop for the operating point, where the output
# shows the offset, and leaves it open for the frequency sweep.
#
# The sweep ends at 50 MHz. If the gain is still above 0 dB there, ngspice finds no crossing, and prints neither a
# bandwidth nor a phase margin for that corner. Such a chip need not be bad, hence ``missing="unknown"``: the study
# uses the run's other values. If a missing value did mean a bad chip, as for a step that never settles, we would write
# ``missing="fails"``. Each value is printed under its corner's name, so that a gap cannot shift the others.

NETLIST = """Two-stage amplifier with Miller compensation
.model nch nmos level=8 version=3.3.0 vth0=0.45 u0={300*{{mobility}}} PROCESS
.model pch pmos level=8 version=3.3.0 vth0=-0.45 u0={100*{{mobility}}} PROCESS
vsupply supply 0 1.8
vsignal plus 0 0.9 ac 1
* The bias, mirrored into both stages
iref supply gate {1u*{{bias}}}
mref gate gate 0 0 nch w=10u l=1u
mtail tail gate 0 0 nch w=10u l=1u
msink out gate 0 0 nch w=10u l=1u m=6
* The input pair and its load
mminus mirror minus tail 0 nch w={1u*{{width}}} l=LENGTHu delvto={1m*{{mismatch}}}
mplus first plus tail 0 nch w={1u*{{width}}} l=LENGTHu
mdiode mirror mirror supply supply pch w=12u l=0.5u
mload first mirror supply supply pch w=12u l=0.5u
* The second stage
mdrive out first supply supply pch w=144u l=0.5u
cmiller first out {1p*{{miller}}}
cload out 0 2p
lloop out minus 1g
cloop minus 0 1
.control
set num_threads=1 numdgt=10
CORNERS
quit
.endc
.end
"""
PROCESS = (
    "tox=4n nch=2.3e17 xj=0.1u k1=0.5 k2=0 dvt0=0 eta0=0.01 pclm=0.8 pdiblc1=0.1 pdiblc2=0.002 cgso=0.4n cgdo=0.4n"
)
AT_A_CORNER = """option temp={1}
alter vsupply {2}
op
let offset_{0} = 1000 * (v(out) - v(plus))
print offset_{0}
ac dec 30 1k 50meg
let gain = db(v(out))
let margin = 180 + cph(v(out)) * 180 / pi
meas ac bandwidth_{0} when gain=0
meas ac phase_margin_{0} find margin when gain=0"""
corners = "\n".join(AT_A_CORNER.format(name, *conditions) for name, conditions in CORNERS.items())
netlist = NETLIST.replace("PROCESS", PROCESS).replace("LENGTH", str(LENGTH)).replace("CORNERS", corners)


def read_outputs(folder):
    printed = dict(re.findall(r"^(\w+)\s*=\s*(\S+)", (folder / "stdout.log").read_text(), re.MULTILINE))
    scales = {"offset": 1, "bandwidth": 1e-6, "phase_margin": 1}
    return {
        name: {corner: scale * float(printed.get(f"{name}_{corner}", "nan")) for corner in CORNERS}
        for name, scale in scales.items()
    }


simulator = qr.simulators.ExternalSimulator(
    problem,
    command=["ngspice", "-b", "amplifier.cir"],
    templates={"amplifier.cir": netlist},
    read_outputs=read_outputs,
    directory=WORK / "runs",
    timeout=30,
)

# %%
# The study
# ---------
# It warns that some runs lacked values, which we expect here.

result = qr.minimize(problem, simulator, seed=0, path=WORK / "study.jsonl", progress=False)
print(result)
print(f"Runs with a missing measurement: {int(result.Y.isnan().any(-1).sum())} of {result.n_calls}")

# %%
# What limits the yield
# ---------------------
# The first plot shows the runs over the width and the mismatch. A wide pair with a large mismatch does not occur, and
# no run went there. The second shows which scatter causes the scrap.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
qr.plots.augmented_slice(result, "width", "mismatch", ax=left)
qr.plots.input_importance(result, ax=right)
figure.savefig("amplifier.png")

# %%
# Check with fresh runs
# ---------------------
# This circuit runs in about a tenth of a second, so we can afford what a large one would not allow: to build many
# chips of the final design in ngspice, and count the scrap.

n = 128 if os.environ.get("SMOKE_TEST") else 512
chips = simulator(problem.sampler(n, seed=1)(result.design))
failing = ~(problem.margins(chips) <= 0)  # A missing value counts against the chip here.
for name, count in zip(problem.output_names, failing.sum(0).tolist(), strict=True):
    print(f"{name:20} fails in {count} chips")
scrap = scipy.stats.binomtest(int(failing.any(-1).sum()), n)
low, high = scrap.proportion_ci()
print(f"Yield {1 - scrap.statistic:.1%}, and with 95 % confidence between {1 - high:.1%} and {1 - low:.1%}")
print(f"The study predicted {1 - result.constraints['scrap'].pf:.1%}")
