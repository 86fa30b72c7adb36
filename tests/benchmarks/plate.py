"""The CalculiX plate of `tutorials/plate.py`, with its stress as a field and as a maximum: 3 seeds a case."""

import tempfile
from functools import partial
from pathlib import Path

from harness import header, np, over_seeds, qr, row  # isort: skip

import torch
from scipy import stats

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "plate.py"


def part():
    """The tutorial's problem, deck and reader: its code before it makes a simulator."""
    code, found, _ = TUTORIAL.read_text("utf-8").partition("\nsimulator = ")
    assert found
    names = {"print": lambda *_: None}
    exec(compile(code, str(TUTORIAL), "exec"), names)
    return names["problem"], names["deck"], names["read_outputs"]


FIELD, deck, read_field = part()
MAXIMUM = FIELD.replace(constraints={**FIELD.constraints, "stress_ratio": qr.Constraint(upper=1, beta=3)})


def read_maximum(folder):
    outputs = read_field(folder)
    return outputs | {"stress_ratio": outputs["stress_ratio"].max()}


def calculix(problem, reader, directory):
    return qr.simulators.ExternalSimulator(
        problem,
        command=["ccx", "-i", "plate"],
        templates={"plate.inp": deck},
        read_outputs=reader,
        directory=directory,
        timeout=60,
    )


def true_indices(design, simulator):
    """The indices of stress and deflection, by quadrature with no surrogate.

    The model is linear, so the square of a von Mises stress is a quadratic form in the two loads, which three runs
    give. By symmetry, the pull adds no deflection.
    """
    weight, pull, E, strength = FIELD.environment.values()
    loads = [(weight.mean, 0), (0, weight.mean), (weight.mean, weight.mean)]
    X = torch.tensor([[*design, *load, E.mean, strength.mean] for load in loads], dtype=torch.float64)
    Y = simulator(X).numpy()
    bent, pulled, both = Y[:, :-1] ** 2

    scores = np.linspace(-6, 6, 121)
    mass = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    scale = weight.cov * np.sqrt(6) / np.pi
    gumbel = stats.gumbel_r(1 - np.euler_gamma * scale, scale)  # in units of the mean weight
    lognormal = stats.lognorm(np.sqrt(np.log1p(strength.cov**2)), scale=1 / np.hypot(1, strength.cov))
    p = (pull.mean + pull.std * scores[:, None]) / weight.mean
    squares = [
        (w**2 * bent + p**2 * pulled + w * p * (both - bent - pulled)).max(1) for w in gumbel.isf(stats.norm.sf(scores))
    ]
    yields = mass @ lognormal.cdf(np.sqrt(squares)) @ mass
    sags = mass @ gumbel.sf(FIELD.constraints["deflection"].upper / Y[0, -1] * (1 + E.cov * scores))
    return stats.norm.isf([yields, sags])


def study(problem, reader, seed):
    with tempfile.TemporaryDirectory() as folder:
        result = qr.minimize(problem, calculix(problem, reader, folder), seed=seed, max_calls=100, progress=False)
        stress, deflection = true_indices(result.design, calculix(FIELD, read_field, Path(folder) / "judge"))
    reported = result.constraints["stress_ratio"]
    bounds = "{:.3f} [{:.3f}, {:.3f}]".format(reported.beta, *reported.beta_bounds)
    return result.n_calls, result.stop_reason, f"{result.cost:.4f}", bounds, f"{stress:.3f}", f"{deflection:.3f}"


if __name__ == "__main__":
    cases = {"field": partial(study, FIELD, read_field), "maximum": partial(study, MAXIMUM, read_maximum)}
    header(
        "Stress as", "Seed", "Calls", "Stop", "Mass [kg]", "Stress index", "True (target 3)", "Deflection (target 2)"
    )
    for name, outcomes in over_seeds(cases, 3):
        for seed, outcome in enumerate(outcomes):
            row(name, seed, *outcome)
