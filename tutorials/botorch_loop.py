"""
Your own BoTorch loop
=====================

The parts work without ``Study``. Here they solve Choi's problem in a hand-written loop, beside a stock BoTorch
acquisition function.
"""

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import PosteriorStandardDeviation
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import botorch_qrbdo as qr
from botorch_qrbdo.acquisition import GlobalQuantileDeviationNumber, QuantileVarianceReduction

ROUNDS = 4 if os.environ.get("SMOKE_TEST") else 12
torch.manual_seed(0)

choi = qr.test_problems.choi()
problem, bounds = choi.problem, choi.problem.augmented_space.bounds
alpha = 1 - 0.00135
sampler = problem.sampler(8192, seed=0)

# %%
# ``problem.margins`` turns each output into a margin that fails above zero, so every level below is zero and every
# quantile is an upper one.

X = problem.initial_design(8, seed=0)
Y = problem.margins(choi.simulator(X))


def run(points):
    """Run the simulator, and return the refitted model."""
    global X, Y
    X, Y = torch.cat([X, points]), torch.cat([Y, problem.margins(choi.simulator(points))])
    return qr.fit_kriging(X, Y, bounds)


model = qr.fit_kriging(X, Y, bounds)

# %%
# A stock acquisition on our model
# --------------------------------
# The model is an ordinary BoTorch model. This adds the point at which the first output is least known.

point, _ = optimize_acqf(
    PosteriorStandardDeviation(model.subset_output([0])), bounds, 1, num_restarts=2, raw_samples=64
)
model = run(point)

# %%
# Our acquisition in a stock optimizer
# ------------------------------------
# The global deviation number scores designs, and ``to_inputs`` gives the run for the chosen one.

designs = 10 * torch.rand(40, 2, dtype=torch.float64)
for _ in range(2):
    criterion = GlobalQuantileDeviationNumber(model, 0.0, sampler, alpha)
    design, _ = optimize_acqf_discrete(criterion, 1, designs)
    model = run(criterion.to_inputs(design))

# %%
# Search, check, enrich
# ---------------------
# The CMA-ES finds the optimum on the model. Where a quantile's bounds are wide and reach the limit, we run the sample
# that narrows them most.

design = problem.design_bounds.mean(0)
for _ in range(ROUNDS):
    search = qr.optim.OnePlusOneCMAES(design, problem.design_bounds, sigma=0.05, seed=0)
    design = search.run(lambda d, m=model: (problem.cost(d), qr.quantile_bounds(m, sampler(d), alpha).value), 150)
    quantiles = qr.quantile_bounds(model, sampler(design), alpha)
    wide = (quantiles.upper > 0) & (quantiles.upper - quantiles.lower > 0.01)
    print(f"{len(X)} calls: design {design.numpy().round(3)}, wide {wide.tolist()}")
    if not wide.any():
        break
    criterion = QuantileVarianceReduction(model, sampler(design), alpha, outputs=wide.nonzero()[:, 0].tolist())
    model = run(qr.selection.best_points(criterion, sampler(design), k=1))

print(f"cost {choi.true_cost(design):.3f} against {choi.best_cost:.3f}; index error {choi.index_error(design):+.3f}")

# %%
# The first added runs explore the augmented space. The rest gather around the design, as far out as it scatters.

axis = torch.linspace(bounds.min(), bounds.max(), 300, dtype=torch.float64)
margins = problem.margins(choi.simulator(torch.cartesian_prod(axis, axis))).reshape(300, 300, -1)
figure, ax = plt.subplots(layout="constrained")
ax.contourf(axis, axis, margins.amax(-1).T, [0, torch.inf], colors="mistyrose")
ax.plot(*X[:8].T, "o", label="initial design")
ax.plot(*X[8:].T, "x", label="added")
ax.plot(*design, "k*", markersize=12, label="design")
ax.set(xlabel=problem.input_names[0], ylabel=problem.input_names[1], title="The true model fails in the shaded area")
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("botorch_loop.png")
