"""Copulas on the example of Lebrun and Dutfoy, against quadrature; and a curve of cost against index, by reuse."""

import time

import numpy as np
import pyvinecopulib as pv
from scipy import integrate, stats

import botorch_qrbdo as qr

COPULAS = [("gaussian", 0.5), ("frank", 4.73), ("frank", 10.0), ("clayton", 1.0)]
SEEDS, INDICES = range(3), (2, 2.5, 3, 3.5, 4)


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
            print(
                f"{family} {parameter:g}, c={limit:g}: exact {exact:.3f}, "
                f"largest error {max(abs(r.constraints['sum'].beta - exact) for r in results):.3f}, "
                f"calls {np.mean([r.n_calls for r in results]):.1f}, converged {sum(r.converged for r in results)}, "
                f"FORM's pf {stats.norm.sf(qr.analysis.design_points(results[0])['sum'][0].index):.3g}, {seconds:.1f} s"
            )


def curve():
    """The tie of the manual's recipes."""
    problem = qr.Problem(
        design={"diameter": qr.DesignVariable(1.5, 4)},
        environment={"load": qr.LogNormal(mean=1000, cov=0.15), "strength": qr.LogNormal(mean=300, cov=0.07)},
        cost=lambda diameter: diameter**2,
        constraints={"stress_ratio": qr.Constraint(upper=1, beta=3)},
    )
    variances = np.log1p(np.square([0.15, 0.07]))

    def true_index(result):
        return (np.log(np.pi / 4 * result.cost * 0.3) + (variances[0] - variances[1]) / 2) / variances.sum() ** 0.5

    def simulator(diameter, load, strength):
        return load / (np.pi / 4 * diameter**2 * strength)

    for reuse in (True, False):
        calls, errors, converged = np.zeros((len(SEEDS), len(INDICES))), [], 0
        for seed in SEEDS:
            last = None
            for k, beta in enumerate(INDICES):
                stricter = problem.replace(constraints={"stress_ratio": qr.Constraint(upper=1, beta=beta)})
                result = qr.minimize(stricter, simulator, earlier_runs=last, seed=seed, progress=False)
                calls[seed, k], last = len(result.X) - (len(last.X) if last else 0), result if reuse else None
                errors.append(abs(true_index(result) - beta))
                converged += result.converged
        print(f"reuse {reuse}: calls {calls.mean(0).round(1)}, converged {converged}, largest error {max(errors):.3f}")


if __name__ == "__main__":
    copulas()
    curve()
