"""Error against calls for four methods, 4 seeds each. Draws docs/images/comparison.png."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from harness import over_seeds, qr  # isort: skip
import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from figures import finish, header, require, row
from gpytorch.mlls import ExactMarginalLogLikelihood
from published_method import SETTINGS
from scipy.optimize import minimize

from botorch_qrbdo._problem.problem import spec_of

BUDGETS = {"column": [10, 13, 20, 30], "bracket": [15, 28, 50, 125]}
STOCK_LIMIT = 50  # the stock loop is slow
PERTURBATIONS = 64


def adaptive(benchmark, budgets, seed, **options):
    with tempfile.TemporaryDirectory() as folder:
        options |= {"seed": seed, "path": Path(folder) / "study.jsonl", "progress": False}
        results = [qr.minimize(benchmark.problem, benchmark.simulator, max_calls=n, **options) for n in budgets]
    return [(result.n_calls, result.design) for result in results]


def one_shot(benchmark, budgets, seed):
    designs = []
    for n in budgets:
        study = qr.Study(benchmark.problem, strategy=qr.Strategy(n_initial=2000), seed=seed, max_calls=n)
        X = benchmark.problem.initial_design(n, seed=seed)
        study.tell(X, benchmark.simulator(X))
        designs.append((n, study.result().design))
    return designs


def stock_model(X, Y, bounds, **transforms):
    transform = ChainedInputTransform(**transforms, scale=Normalize(X.shape[-1], bounds=bounds))
    model = SingleTaskGP(X, Y, input_transform=transform)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def stock_choice(problem, X, Y, seed):
    """Constrained expected improvement of the cost, with each constraint a VaR over perturbations."""
    n_d, sampler = len(problem.design), problem.sampler(PERTURBATIONS, seed=seed)
    perturb = InputPerturbation(lambda X: sampler(X[..., :n_d]) - X.unsqueeze(-2))
    margins = problem.margins(Y)
    model = stock_model(X, margins / margins.std(0), problem.augmented_space.bounds, perturb=perturb)
    risks = [VaR(1 - target.pf, PERTURBATIONS) for target in spec_of(problem).targets]
    constraints = [lambda Z, k=k, risk=risk: -risk(-Z[..., k : k + 1]) for k, risk in enumerate(risks)]
    designs = draw_sobol_samples(problem.design_bounds, 48, 1)
    for soft in problem.soft_constraints:
        designs = designs[soft(designs)[:, 0] <= 0]
    choices = torch.nn.functional.pad(designs, (0, X.shape[1] - n_d))
    with torch.no_grad():
        mean = model.posterior(choices).mean
    costs, feasible = problem.cost(designs), torch.stack([c(mean) <= 0 for c in constraints]).all(0)
    improvement = qLogExpectedImprovement(
        model,
        best_f=-(costs[feasible].min() if feasible.any() else costs.max()),
        sampler=SobolQMCNormalSampler(torch.Size([32])),
        objective=GenericMCObjective(lambda Z, X: -problem.cost(X[..., :n_d]).expand(*Z.shape[:-2], 1)),
        constraints=constraints,
    )
    chosen, _ = optimize_acqf_discrete(improvement, 1, choices[:, 0])
    return sampler(chosen[0, :n_d])[torch.randint(PERTURBATIONS, (1,))]


def stock_optimum(problem, X, Y, seed):
    """The cheapest design under the quantiles of the stock model's mean."""
    margins, sampler = problem.margins(Y), problem.sampler(400, seed=seed)
    model = stock_model(X, margins / margins.std(0), problem.augmented_space.bounds)
    alphas, (lower, upper) = [1 - target.pf for target in spec_of(problem).targets], problem.design_bounds

    def design(unit):
        return torch.lerp(lower, upper, torch.from_numpy(unit).clamp(0, 1))

    def slack(unit):
        quantiles = qr.quantile_bounds(model, sampler(design(unit)), alphas).value
        return -np.array([*quantiles, *(soft(design(unit)) for soft in problem.soft_constraints)])

    found = minimize(
        lambda unit: float(problem.cost(design(unit)) / problem.cost(upper)),
        np.full(len(lower), 0.5),
        method="SLSQP",
        bounds=[(0, 1)] * len(lower),
        constraints={"type": "ineq", "fun": slack},
        options={"eps": 1e-4, "maxiter": 15},
    )
    return len(X), design(found.x)


def stock(benchmark, budgets, seed):
    torch.manual_seed(seed)
    problem, budgets = benchmark.problem, [n for n in budgets if n <= STOCK_LIMIT]
    X = problem.initial_design(len(problem.input_names) + 3, seed=seed)
    while len(X) < budgets[-1]:
        X = torch.cat([X, stock_choice(problem, X, benchmark.simulator(X), seed)])
    return [stock_optimum(problem, X[:n], benchmark.simulator(X[:n]), seed) for n in budgets]


def errors(method, name, seed, **options):
    benchmark = replace(getattr(qr.test_problems, name)(), _n_samples=2**17)
    return [
        (
            n,
            min(abs(benchmark.index_error(design)), 5),
            100 * abs(benchmark.true_cost(design) / benchmark.best_cost - 1),
        )
        for n, design in method(benchmark, BUDGETS[name], seed, **options)
    ]


if __name__ == "__main__":
    methods = {"default": adaptive, "published": adaptive, "one-shot": one_shot, "stock BoTorch": stock}
    cases = {
        f"{name}/{label}": partial(errors, method, name, **(SETTINGS[name] if label == "published" else {}))
        for name in BUDGETS
        for label, method in methods.items()
    }
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex="col", layout="constrained")
    header("Problem", "Method", "Calls: index error, cost error")
    for case, outcomes in over_seeds(cases, 4):
        name, label = case.split("/")
        medians = np.unique(np.median(outcomes, axis=0), axis=0)
        row(name, label, "; ".join(f"{n:g}: {index:.3f}, {cost:.2f} %" for n, index, cost in medians))
        if label == "default":
            require(f"{name}: the default ends on a good design", medians[-1, 1] <= 0.1 and medians[-1, 2] <= 1)
        panels = axes[:, list(BUDGETS).index(name)]
        for ax, values, quantity in zip(panels, medians.T[1:], ("index error", "cost error (%)"), strict=True):
            ax.semilogy(medians[:, 0], values, "o-", label=label)
            ax.set_ylabel(f"median absolute {quantity}")
            ax.grid(True, alpha=0.3)
        panels[0].set_title(name)
        panels[1].set_xlabel("simulator calls")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "comparison.png", dpi=110)
    finish()
