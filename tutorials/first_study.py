"""
A first study
=============

A timber column must not buckle under its service load, except with a chance of 5 %. We want the section of least
area. The buckling formula stands in for a simulator that takes hours.
"""

# %%
import math

import matplotlib.pyplot as plt
import scipy.stats

import botorch_qrbdo as qr

# %%
# State the problem
# -----------------
# The width is exact. The height is sawn with a 2 % scatter around the value that we choose. The environment is what we
# cannot choose.

problem = qr.Problem(
    design={"b": qr.DesignVariable(150, 350), "h": qr.DesignVariable(150, 350, scatter=qr.Normal(cov=0.02))},
    environment={
        "k": qr.LogNormal(mean=0.6, cov=0.10),
        "E": qr.LogNormal(mean=1e4, cov=0.05),
        "L": scipy.stats.norm(3000, 30),
    },
    cost=lambda d: d[..., 0] * d[..., 1],
    constraints={"capacity": qr.Constraint(lower=1.4622e6, pf=0.05)},
    soft_constraints=[lambda d: d[..., 1] - d[..., 0]],  # h <= b, so that it buckles across h
)
print(problem)

# %%
# The last column is the augmented space. The simulator must work anywhere in it, and is never called outside.
#
# Solve it
# --------


def simulator(X):
    b, h, k, E, L = X.unbind(-1)
    return k * math.pi**2 * E * b * h**3 / (12 * L**2)


result = qr.minimize(problem, simulator, seed=0, progress=False)
print(result)

# %%
# "Converged" means that the 95 % bounds on the index are within 0.05, and that they held against new runs. This
# simulator is cheap, so we can count failures on it.

capacities = simulator(problem.sampler(2**17, seed=1)(result.design))
print(f"true pf {(capacities < 1.4622e6).double().mean():.4f}, reported {result.constraints['capacity'].pf_bounds}")

# %%
# Defend the design
# -----------------
# None of this needs another simulator call.

print("importance:", qr.analysis.input_importance(result))
print(f"area with no allowance for scatter: {qr.analysis.deterministic_optimum(result).cost:.0f}")

figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
qr.plots.design_slice(result, ax=axes[0, 0])
qr.plots.output_distribution(result, ax=axes[0, 1])
qr.plots.input_importance(result, ax=axes[1, 0])
qr.plots.cost_of_index(result, ax=axes[1, 1])
figure.savefig("first_study.png")

print("report:", qr.report.write_html(result, "first_study.html"))
