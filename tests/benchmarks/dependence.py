"""Copulas on the example of Lebrun and Dutfoy, against quadrature; and a curve of cost against index, by reuse."""

import time
from dataclasses import replace

import numpy as np
import pyvinecopulib as pv
from figures import finish, require
from scipy import integrate, stats

import botorch_qrbdo as qr

COPULAS = [("gaussian", 0.5), ("frank", 4.73), ("frank", 10.0), ("clayton", 1.0)]
SEEDS = range(3)
LARGEST_ERROR = 0.05  # in index: the default tolerance


def exact_index(pair, limit):
    """Of 8 x1 + 2 x2 < limit, as an integral over x1's uniform score."""

    def failing(u):
        return pair.hfunc1(np.array([[u, -np.expm1(-1.5 * (limit + 8 * np.log1p(-u)))]]))[0]

    return stats.norm.isf(integrate.quad(failing, 0, -np.expm1(-limit / 8))[0])


def copulas():
    for family, parameter in COPULAS:
        pair = pv.Bicop(family=getattr(pv.BicopFamily, family), parameters=np.array([[parameter]]))
        for limit in (1, 0.02):
            problem = qr.Problem(
                environment={"x1": stats.expon(), "x2": stats.expon(scale=1 / 3)},
                constraints={"sum": qr.Constraint(lower=limit)},
                copulas={("x1", "x2"): pair},
            )
            start, exact = time.process_time(), exact_index(pair, limit)
            results = [qr.reliability(problem, lambda x1, x2: 8 * x1 + 2 * x2, seed=s, progress=False) for s in SEEDS]
            seconds = (time.process_time() - start) / len(SEEDS)
            error = max(abs(r.constraints["sum"].beta - exact) for r in results)
            require(f"{family} {parameter:g}, c={limit:g}", error < LARGEST_ERROR and all(r.converged for r in results))
            print(
                f"{family} {parameter:g}, c={limit:g}: exact {exact:.3f}, "
                f"largest error {error:.3f}, "
                f"calls {np.mean([r.n_calls for r in results]):.1f}, converged {sum(r.converged for r in results)}, "
                f"FORM's pf {stats.norm.sf(qr.analysis.design_points(results[0])['sum'][0].index):.3g}, {seconds:.1f} s"
            )


def curve(name, problem, simulator, indices, seeds):
    """The calls for each of `indices` as every constraint's target, with and without the runs of the one before."""
    for reuse in (True, False):
        calls, errors, converged = np.zeros((len(seeds), len(indices))), [], 0
        for seed in seeds:
            last = None
            for k, beta in enumerate(indices):
                targets = {n: replace(c, beta=beta) for n, c in problem.constraints.items()}
                stricter = problem.replace(constraints=targets)
                result = qr.minimize(stricter, simulator, earlier_runs=last, seed=seed, progress=False)
                calls[seed, k], last = result.n_calls - (last.n_calls if last else 0), result if reuse else None
                failed = problem.margins(simulator(problem.sampler(2**20, seed=0)(result.design))) > 0
                errors.append(abs(stats.norm.isf(float(failed.double().mean(0).max())) - beta))
                converged += result.converged
        print(f"{name}, reuse {reuse}: calls {calls.mean(0).round(1)}, converged {converged}, error {max(errors):.3f}")
        require(f"{name}, reuse {reuse}", max(errors) < LARGEST_ERROR and converged == calls.size)


def curves():
    tie = qr.Problem(  # that of the manual's recipes
        design={"diameter": qr.DesignVariable(1.5, 4)},
        environment={"load": qr.LogNormal(mean=1000, cov=0.15), "strength": qr.LogNormal(mean=300, cov=0.07)},
        cost=lambda diameter: diameter**2,
        constraints={"stress_ratio": qr.Constraint(upper=1, beta=2)},
    )
    curve("tie", tie, lambda X: X[:, 1:2] / (np.pi / 4 * X[:, :1] ** 2 * X[:, 2:]), (2, 2.5, 3, 3.5, 4), SEEDS)
    bracket = qr.test_problems.bracket()
    curve("bracket", bracket.problem, bracket.simulator, (2, 2.5, 3), SEEDS[:1])


if __name__ == "__main__":
    copulas()
    curves()
    finish()
