"""
Gradients by autograd
=====================

We size a steel truss whose finite-element model is written in torch. Autograd then gives the gradient of every output
with each run, so the study needs few runs for its many inputs. Units are SI.
"""

# %%
# The problem
# -----------
# A Warren truss of six bays is simply supported, with a load on each upper node and wind along its length. We choose
# its height and the areas of its lower chord, upper chord and web. Each bay has its own modulus. The field is the
# axial stress over the strength, and the truss fails if that is beyond 1 in any bar, in tension or in compression.
# Buckling is left out.

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.optim import optimize_acqf

import botorch_qrbdo as qr

BAY, DENSITY = 4.0, 7850


def mass(lower, upper, web, height):
    return DENSITY * (6 * BAY * lower + 5 * BAY * upper + 12 * (height**2 + BAY**2 / 4) ** 0.5 * web)


problem = qr.Problem(
    design={
        "lower": qr.DesignVariable(1e-3, 3e-3, unit="m²"),
        "upper": qr.DesignVariable(1e-3, 3e-3, unit="m²"),
        "web": qr.DesignVariable(5e-4, 1.5e-3, unit="m²"),
        "height": qr.DesignVariable(2, 4, unit="m"),
    },
    environment={
        **{f"load_{k}": qr.Gumbel(mean=50e3, cov=0.15, unit="N") for k in range(6)},
        **{f"E_{k}": qr.LogNormal(mean=210e9, cov=0.05, unit="Pa") for k in range(6)},
        "wind": qr.Normal(mean=0, std=20e3, unit="N"),
        "strength": qr.LogNormal(mean=400e6, cov=0.06, unit="Pa"),
    },
    cost=mass,
    constraints={
        "stress_ratio": qr.Constraint(lower=-1, upper=1, size=23, beta=3),
        "deflection": qr.Constraint(upper=0.06, beta=2, unit="m"),
    },
    units={"cost": "kg"},
)

# %%
# The model
# ---------
# The nodes zigzag from left to right, so the odd ones are the upper ones. ``B`` turns the displacements into the bars'
# extensions. Every step from the inputs to the outputs is a torch operation: ``math``, ``float()`` or NumPy would cut
# the graph. The function takes any number of runs, one in each row.

NODE = torch.arange(13)
BARS = torch.cat([NODE[::2].unfold(0, 2, 1), NODE[1::2].unfold(0, 2, 1), NODE.unfold(0, 2, 1)])
GROUP = torch.tensor([0] * 6 + [1] * 5 + [2] * 12)
ENDS = torch.eye(13, dtype=torch.float64)[BARS].diff(dim=1)[:, 0]  # -1 at a bar's first node, and 1 at its second
FREE = [k for k in range(26) if k not in (0, 1, 25)]  # a pin on the left, and a roller on the right


def nodes_at(height):
    return torch.stack(torch.broadcast_tensors(BAY / 2 * NODE, height * (NODE % 2)), dim=-1)


def truss(X):
    areas, height, loads, moduli, wind, strength = X.split([3, 1, 6, 6, 1, 1], dim=-1)
    spans = ENDS @ nodes_at(height)
    lengths = spans.norm(dim=-1)
    B = (ENDS[..., None] * (spans / lengths[..., None])[:, :, None]).flatten(2)[..., FREE]
    E = moduli[:, BARS[:, 0] // 2]
    stiffness = B.mT @ ((E * areas[:, GROUP] / lengths)[..., None] * B)
    forces = X.new_zeros(len(X), 13, 2)
    forces[:, 1::2, 0], forces[:, 1::2, 1] = wind / 6, -loads
    u = torch.linalg.solve(stiffness, forces.flatten(1)[:, FREE, None])
    return {"stress_ratio": E * (B @ u)[..., 0] / lengths / strength, "deflection": -u[:, FREE.index(13), 0]}


# %%
# Check the model
# ---------------
# Under equal loads, a section at midspan gives the force in the upper chord, and virtual work gives the deflection.

chord, web, height, P, E, strength = 2e-3, 1e-3, 3.0, 50e3, 210e9, 400e6
outputs = truss(torch.tensor([[chord, chord, web, height, *[P] * 6, *[E] * 6, 0, strength]], dtype=torch.float64))
diagonal = (height**2 + BAY**2 / 4) ** 0.5
for name, model, by_hand in [
    ("Chord force [N]", outputs["stress_ratio"][0, 8] * strength * chord, -4.5 * P * BAY / height),
    ("Deflection [m]", outputs["deflection"][0], P / (E * height**2) * (34.5 * BAY**3 / chord + 9 * diagonal**3 / web)),
]:
    print(f"{name:15} model {model:.6g}, by hand {by_hand:.6g}")

# %%
# The study
# ---------
# The simulator returns only its outputs. The study differentiates them, and keeps the gradients with the runs.

result = qr.minimize(problem, truss, gradients="autograd", seed=0, progress=False)
print(result)
print("runs x outputs x inputs:", tuple(result.gradients.shape))

# %%
# Check by Monte Carlo
# --------------------
# This model is cheap, so we can count its failures at the final design. The count has a sampling error of its own.

samples = problem.sampler(2**17, seed=1)(result.design)
blocks = [truss(block) for block in samples.split(1024)]
ratios, deflections = (torch.cat([block[name] for block in blocks]) for name in problem.constraints)
for name, failed in [("stress_ratio", ratios.abs().amax(1) > 1), ("deflection", deflections > 0.06)]:
    counted, (low, high) = -torch.special.ndtri(failed.double().mean()), result.constraints[name].beta_bounds
    print(f"{name:12} index {counted:.2f} from {failed.sum()} failures, reported {low:.2f} to {high:.2f}")

figure, ax = plt.subplots(figsize=(9, 2.6), layout="constrained")
nodes, shares = nodes_at(result.design[3]), result.constraints["stress_ratio"].shares
for ends, area, share in zip(nodes[BARS], result.design[GROUP].tolist(), shares, strict=True):
    ax.plot(*ends.T, color="tab:red" if share >= 0.01 else "0.6", linewidth=3e3 * area, solid_capstyle="round")
    if share >= 0.01:
        ax.text(*ends.mean(0), f"{share:.0%}", ha="center", va="center", bbox={"color": "white", "pad": 1})
ax.set(title="Each bar's share of the failures; widths show areas", xlabel="x [m]", ylabel="y [m]", aspect="equal")
ax.margins(0.03, 0.15)
figure.savefig("truss.png")

# %%
# A wrong gradient
# ----------------
# Gradients from a hand-written adjoint are often wrong. Here the values stay as they are, but every derivative against
# ``height`` has the wrong sign. The study holds the gradients against the values, and warns of those that it leaves
# out.


def wrong_sign(X):
    is_height = torch.arange(X.shape[1]) == problem.input_names.index("height")
    return truss(torch.where(is_height, 2 * X.detach() - X, X))


misled = qr.minimize(problem, wrong_sign, gradients="autograd", seed=0, progress=False)
for name, study in [("Right", result), ("Wrong", misled)]:
    print(f"{name} sign: {study.stop_reason} after {study.n_calls} calls, at {study.cost:.1f} kg")

# %%
# Gradients in a BoTorch model
# ----------------------------
# ``fit_kriging`` takes gradients too. We fit the deflection to the first study's runs, with and without them.

bounds, deflection = problem.augmented_space.bounds, result.Y[:, -1]
plain = qr.fit_kriging(result.X, deflection, bounds, warp=True)
model = qr.fit_kriging(result.X, deflection, bounds, warp=True, gradients=result.gradients[:, -1])
for name, fitted in [("Values alone", plain), ("With gradients", model)]:
    errors = fitted.posterior(samples[:256, None]).mean.flatten() - deflections[:256]
    print(f"{name:14} root mean square error {errors.square().mean().sqrt():.2g} m")

# %%
# It is an ordinary BoTorch model. Here a stock acquisition seeks the largest deflection of the final design, with every
# other input anywhere in its range.

torch.manual_seed(0)
fixed = dict(enumerate(result.design.tolist()))
worst, _ = optimize_acqf(
    UpperConfidenceBound(model, beta=4.0), bounds, q=1, num_restarts=2, raw_samples=64, fixed_features=fixed
)
print(f"predicted {model.posterior(worst).mean.item():.4f} m, simulated {truss(worst)['deflection'].item():.4f} m")
