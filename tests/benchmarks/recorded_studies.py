"""Small seeded studies that cover every feature, to show that a restructuring changes none of them.

    python tests/benchmarks/recorded_studies.py before.json

The first call records each study's runs, their purposes and its result in that file. A later call compares with it, to
the last digit, and fails if a study has changed. Rounding differs among processors, so the project keeps no record.
"""

import json
import math
import multiprocessing
import sys
import tempfile
import zlib
from functools import partial
from pathlib import Path

from harness import np, qr  # isort: skip
import pyvinecopulib
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

NORMAL = qr.Normal(mean=0, std=1)
TIE = qr.Problem(
    design={"area": qr.DesignVariable(2, 10)},
    environment={"load": qr.Gumbel(mean=1000, std=100), "strength": qr.Normal(mean=300, std=20)},
    cost=lambda area: area,
    constraints={"ratio": qr.Constraint(upper=1, beta=2.5)},
)
ALLOWANCE = qr.Problem(
    design={"allowance": qr.DesignVariable(-1, 2)},
    environment=dict.fromkeys("ab", NORMAL),
    cost=lambda allowance: allowance,
    constraints={"g": qr.Constraint(lower=0, beta=3)},
)


def ratio(X):
    return X[:, 1:2] / (X[:, :1] * X[:, 2:3])


def shares(X, size):
    """`size` outputs, of which the first governs."""
    return ratio(X) ** torch.linspace(1, 1.2, size) * torch.linspace(1, 0.5, size)


def scramble(X):
    """A generator that depends on the run alone."""
    return np.random.default_rng(zlib.crc32(X.numpy().tobytes()))


def collapsing(X):
    if ratio(X) > 0.95:
        raise qr.Collapse
    return ratio(X)


def flaky(X):
    if scramble(X).random() < 0.2:
        raise RuntimeError("the mesher gave up")
    return ratio(X)


def wrong_slope(X):
    return ratio(X), (ratio(X) / X * torch.tensor([-1, -1, -1]))[:, None]


def single_task_gp(X, Y, bounds):
    model = SingleTaskGP(
        X, Y, 1e-6 * Y.var() * torch.ones_like(Y), input_transform=Normalize(X.shape[1], bounds=bounds)
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def deviation_number(need):
    return qr.acquisition.DeviationNumber(need.model, need.levels, X_pending=need.X_pending)


def limited(**limits):
    return TIE.replace(constraints={"ratio": qr.Constraint(**{"upper": 1, "beta": 2.5} | limits)})


def study(problem, simulator, driver=qr.minimize, **options):
    return partial(driver, problem, simulator, **options)


def members(count, **target):
    return {f"g{k}": qr.Constraint(upper=1, **target) for k in range(count)}


def with_laws(**laws):
    return TIE.replace(environment={**TIE.environment, **laws})


CHOI, COLUMN = qr.test_problems.choi(), qr.test_problems.column()
CLAYTON = pyvinecopulib.Bicop(family=pyvinecopulib.BicopFamily.clayton, parameters=np.array([[1.5]]))
STUDIES = {
    "plain": study(TIE, ratio),
    "soft constraint": study(COLUMN.problem, COLUMN.simulator),
    "scatter, several constraints": study(CHOI.problem, CHOI.simulator, start=[5, 5]),
    "batches": study(TIE, ratio, batch_size=3),
    "conservative": study(TIE, ratio, strategy=qr.Strategy(conservative=True)),
    "catalogue": study(TIE.replace(design={"area": qr.DesignVariable(values=[3, 4, 5, 6, 8])}), ratio),
    "log scale, constants": study(with_laws(k=2.0).replace(design={"area": qr.DesignVariable(0.1, 1e3)}), ratio),
    "infeasible": study(limited(upper=0.2), ratio),
    "rare target": study(limited(beta=4.5), ratio),
    "correlation": study(TIE.replace(correlation={("load", "strength"): -0.5}), ratio),
    "copula": study(TIE.replace(copulas={("load", "strength"): CLAYTON}), ratio),
    "conditional law": study(with_laws(strength=qr.Conditional(lambda area: stats.norm(320 - 4 * area, 20))), ratio),
    "discrete input": study(with_laws(hits=stats.poisson(1.5)), lambda X: ratio(X) * (1 + X[:, 3:] / 20)),
    "two limits": study(limited(lower=0.35), ratio),
    "field": study(limited(size=300), partial(shares, size=300)),
    "pool": study(TIE.replace(constraints=members(34, beta=2.5)), partial(shares, size=34)),
    "system": study(
        TIE.replace(constraints=members(3), systems={"all": qr.System([["g0", "g1"], ["g2"]], beta=2.5)}),
        partial(shares, size=3),
    ),
    "kink": study(ALLOWANCE, lambda X: X[:, 0] + torch.minimum(4.2 - X[:, 1] - X[:, 2], 3 - X[:, 2])),
    "penalty": study(TIE, lambda X: ratio(X).where(ratio(X) < 1.05, 999.0)),
    "plateau": study(TIE, lambda X: ratio(X).clamp_min(0.8)),
    "collapse": study(TIE, collapsing),
    "missing value": study(
        TIE.replace(constraints=members(2, beta=2.5, missing="fails")),
        lambda X: shares(X, 2).where(shares(X, 2) < 1.1, math.nan),
    ),
    "failed runs": study(TIE, flaky, retries=1),
    "noise": study(TIE, lambda X: ratio(X) + 0.003 * scramble(X).normal(), strategy=qr.Strategy(noisy=True)),
    "gradients": study(TIE, ratio, gradients="autograd"),
    "wrong gradient": study(TIE, wrong_slope, gradients=True),
    "coarse model": study(TIE, ratio, coarse=lambda X: 0.9 * ratio(X) ** 1.1, coarse_cost=0.05),
    "simulated cost": study(TIE.replace(cost=qr.RandomCost()), lambda X: torch.cat([ratio(X), X[:, :1] + ratio(X)], 1)),
    "failure cost": study(limited(beta=None, failure_cost=200), ratio),
    "reliability": study(TIE, ratio, qr.reliability, design=[5.0]),
    "published": study(TIE, ratio, strategy=qr.Strategy.published(n_iterations=30, verify=True)),
    "own model": study(TIE, ratio, strategy=qr.Strategy(model=single_task_gp), max_calls=8),
    "own acquisition": study(TIE, ratio, strategy=qr.Strategy(acquisition=deviation_number)),
}


def recorded(name):
    """The asked points with their purposes, and the result, as they come back from JSON."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.jsonl")
        result = STUDIES[name](seed=0, path=path, progress=False)
        records = [json.loads(line) for line in path.read_text().splitlines()]
    asked = [[run["purpose"]["kind"], *run["x"]] for record in records for run in record.get("runs", ())]
    findings = {key: result.to_dict()[key] for key in ("design", "stop_reason", "constraints", "warnings")}
    return json.loads(json.dumps({"asked": asked, "result": findings}))


def difference(before, after):
    """Where two records of a study part, or `None` if they are equal."""
    for number, (old, new) in enumerate(zip(before["asked"], after["asked"], strict=False)):
        if old != new:
            return f"run {number} is {new}, not {old}"
    if len(before["asked"]) != len(after["asked"]):
        return f"{len(after['asked'])} runs, not {len(before['asked'])}"
    return None if before["result"] == after["result"] else "the same runs give another result"


if __name__ == "__main__":
    file = Path(sys.argv[1])
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = dict(zip(STUDIES, pool.map(recorded, STUDIES, 1), strict=True))
    if not file.exists():
        file.write_text(json.dumps(found))
        for name, record in found.items():
            kinds = sorted({kind for kind, *_ in record["asked"]})
            print(f"{name}: {record['result']['stop_reason']} after {len(record['asked'])} runs of {kinds}")
    else:
        changes = {name: difference(record, found[name]) for name, record in json.loads(file.read_text()).items()}
        if any(changes.values()):
            sys.exit("\n".join(f"{name}: {change}" for name, change in changes.items() if change))
        print(f"All {len(changes)} studies are as recorded.")
