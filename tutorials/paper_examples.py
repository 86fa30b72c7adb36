"""
The paper's examples
====================

The method of Moustapha, Sudret, Bourinet and Guillaume with their settings, and their figures and tables redrawn. The
manual's method page lists the misprints that these problems correct. This takes about a minute; set ``SMOKE_TEST=1``
for a reduced run.
"""

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import botorch_qrbdo as qr

REDUCED = {"n_candidates": 10, "n_iterations": 12, "eta": 0.9} if os.environ.get("SMOKE_TEST") else {}


def published(benchmark, batch_size=1, start=None, **settings):
    strategy = qr.Strategy.published(**settings | REDUCED)
    options = {"batch_size": batch_size, "start": start, "seed": 0, "progress": False}
    return qr.minimize(benchmark.problem, benchmark.simulator, strategy=strategy, **options)


def draw(name, result, *plots):
    figure, axes = plt.subplots(1, len(plots), figsize=(6.5 * len(plots), 5), layout="constrained")
    for plot, ax in zip(plots, axes, strict=True):
        plot(result, ax=ax)
    figure.savefig(f"{name}.png")


def table(benchmark, result, **printed):
    """Each design's cost and calls, and how far its true index is from the target."""
    brute = qr.analysis.brute_force(benchmark.problem, benchmark.simulator)
    rows = {"brute force": (brute.design, brute.n_calls), "this run": (result.design, result.n_calls)} | printed
    print(f"{'':12}{'design':28}{'cost':>10}{'calls':>10}{'index error':>13}")
    for label, (design, calls) in rows.items():
        cost, error = benchmark.true_cost(design), benchmark.index_error(design)
        print(f"{label:12}{np.round([float(x) for x in design], 2)!s:28}{cost:10.5g}{calls:10}{error:13.3f}")


# %%
# The global stage, on Janusevskis's function
# -------------------------------------------
# With ``eta=0``, runs are added until every candidate design is surely safe or surely not.

result = published(qr.test_problems.janusevskis(), n_initial=6, eta=0.0)
draw("janusevskis", result, qr.plots.augmented_slice, qr.plots.quantile_profile)

# %%
# A column under compression
# --------------------------

column = qr.test_problems.column()
result = published(column, n_initial=10, eta=0.15)
table(column, result, paper=([239.12, 239.12], 18))
draw("column", result, qr.plots.design_slice, qr.plots.spread_history)

# %%
# Choi's two-dimensional problem
# ------------------------------

choi = qr.test_problems.choi()
result = published(choi, start=[4, 5], n_initial=10, eta=0.3)
table(choi, result, paper=([3.44, 3.29], 17))
draw("choi", result, qr.plots.augmented_slice, qr.plots.spread_history, qr.plots.design_slice)

# %%
# The bracket
# -----------
# The paper's design misses the target under Gumbel laws of maxima. The thresholds here are zero, which makes the spread
# criterion loose: the result says that its bounds do not show the design to be safe.

bracket = qr.test_problems.bracket()
print(bracket.problem)
result = published(bracket, 3, [6.1, 20.2, 26.9], n_initial=50, eta=0.3, global_batch_size=10)
print(result)
table(bracket, result, paper=([5.57, 7.28, 30.0], 125))
draw("bracket", result, qr.plots.cost_history, qr.plots.spread_history)

# %%
# The sidemember
# --------------
# The paper's finite-element model is not public. This is a stand-in: a lumped-mass crash model with the same inputs and
# outputs, so its numbers are not the paper's. The design is checked as in the paper, by 100 fresh runs and a bootstrap.

sidemember, initial = qr.test_problems.sidemember(), [2, 2, 2.5, 2, 0.9]
settings = {"n_initial": 70, "eta": 0.2, "eta_q": 0.01, "global_batch_size": 10, "improving_only": True}
result = published(sidemember, 3, initial, **settings)
print(f"{result.n_calls} calls; mass {sidemember.true_cost(initial):.2f} kg before, {result.cost:.2f} kg after")
print(qr.analysis.validate(result, sidemember.simulator, n=100, n_bootstrap=500, progress=False))

figure, ax = plt.subplots()
ax.bar(np.arange(5) - 0.2, initial, 0.4, label="initial")
ax.bar(np.arange(5) + 0.2, result.design.tolist(), 0.4, label="optimal")
ax.set_xticks(range(5), sidemember.problem.design)
ax.set_ylabel("thickness (mm)")
ax.legend()
figure.savefig("sidemember.png")
