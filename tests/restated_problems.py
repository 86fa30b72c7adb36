"""A random problem in other words: other units and offsets, added constants, or another order of its names."""

from dataclasses import replace

import numpy as np
from scipy import stats

import botorch_qrbdo as qr


class Restated:
    """`case`, a `RandomProblem`, with the `changes` that are named: "units", "offsets", "constants" and "order".

    Each input, output and the cost is `scales[name]` times the original, plus `offsets[name]`. With no changes it is
    the original, with the laws of SciPy and a simulator that takes and returns names.
    """

    def __init__(self, case, *changes):
        self.case, self._changes, self._rng = case, changes, np.random.default_rng([case.seed, 577])
        original = case.problem
        self.scales, self.offsets = {}, {}
        for name, unit in zip(original.input_names, case.units, strict=True):
            # A count has no other unit, and a scatter that is a share of the mean has no other zero.
            is_count = name.startswith("x") and hasattr(case.laws[int(name[1:])], "pmf")
            scatters = name in original.design and original.design[name].scatter is not None
            self._draw_map(name, 0 if scatters else round(unit) if is_count else unit, has_unit=not is_count)
        for name, constraint in original.constraints.items():
            self._draw_map(name, constraint.upper or constraint.lower or 1.0)
        self._draw_map("cost", 1.0)
        constants = {f"k{i}": float(i - 2) for i in range(15)} if "constants" in changes else {}
        laws = {name: self._law(name) for name in original.environment}
        self.problem = original.replace(
            design=self._ordered({name: self._variable(name, each) for name, each in original.design.items()}),
            environment=self._ordered({"x0": laws["x0"]} | constants | laws),
            constraints=self._ordered({name: self._limits(name, each) for name, each in original.constraints.items()}),
            cost=lambda **design: self.restate("cost", case.cost(self.design_of(design) / case.units[: case.n_d])),
        )

    def _draw_map(self, name, size, has_unit=True):
        self.scales[name] = 10.0 ** self._rng.integers(-7, 8) if has_unit and "units" in self._changes else 1
        self.offsets[name] = 0
        if "offsets" in self._changes:
            self.offsets[name] = self.scales[name] * size * int(self._rng.choice([-100, -1, 3, 100]))

    def _ordered(self, named):
        names = self._rng.permutation(list(named)).tolist() if "order" in self._changes else named
        return {name: named[name] for name in names}

    def restate(self, name, value):
        return self.scales[name] * value + self.offsets[name]

    def original(self, name, value):
        return (np.asarray(value) - self.offsets[name]) / self.scales[name]

    def design_of(self, named):
        """The original design (`... x n_d`) of the restated values `named`."""
        return np.stack([self.original(name, named[name]) for name in self.case.problem.design], -1)

    def _variable(self, name, variable):
        if variable.values is not None:
            return qr.DesignVariable(
                values=[self.restate(name, size) for size in variable.values], scatter=variable.scatter
            )
        return replace(variable, lower=self.restate(name, variable.lower), upper=self.restate(name, variable.upper))

    def _law(self, name):
        law = self.case.laws[int(name[1:])]
        if isinstance(self.case.problem.environment[name], qr.Conditional):

            def conditional(x0, d0):
                given = self.original("x0", x0), self.original("d0", d0) / self.case.units[0]
                median, sigma = self.case.conditional(*given)
                return stats.lognorm(sigma, loc=self.offsets[name], scale=self.scales[name] * median)

            return qr.Conditional(conditional)
        shapes = law.args[: law.dist.numargs]
        given = dict(zip(("loc", "scale"), law.args[law.dist.numargs :], strict=False)) | law.kwds
        loc = self.restate(name, given.get("loc", 0))
        if hasattr(law, "pmf"):
            return law.dist(*shapes, loc=loc)
        return law.dist(*shapes, loc=loc, scale=self.scales[name] * given.get("scale", 1))

    def _limits(self, name, constraint):
        ends = {"lower": constraint.lower, "upper": constraint.upper}
        limits = {side: self.restate(name, limit) for side, limit in ends.items() if limit is not None}
        if constraint.size is None:
            return replace(constraint, **limits)
        by_label = self._ordered({f"node {i}": limits["upper"] for i in range(constraint.size)})
        return replace(constraint, upper=by_label, size=None)

    def simulator(self, **inputs):
        X = np.array([[self.original(name, inputs[name]) for name in self.case.problem.input_names]])
        # Noise and failures hang on the last digits of the inputs, which a change of units does not keep.
        X = np.array([[float(f"{x:.9g}") for x in X[0]]])
        values, outputs = iter(self.case.simulator(X)[0]), {}
        for name, constraint in self.case.problem.constraints.items():
            entries = {f"node {i}": self.restate(name, next(values)) for i in range(constraint.size or 1)}
            outputs[name] = entries if constraint.size else entries["node 0"]
        return outputs

    def solve(self, **options):
        return self.case.solve_as(self.problem, self.simulator, **options)

    def inputs_of(self, X):
        """The original inputs (`n x s`) of the restated runs `X`."""
        named = dict(zip(self.problem.input_names, np.asarray(X).T, strict=True))
        return np.stack([self.original(name, named[name]) for name in self.case.problem.input_names], -1)

    def table_of(self, X):
        """The restated inputs of the original runs `X` (`n x s`), as a dict by name for each."""
        constants = {name: value for name, value in self.problem.environment.items() if isinstance(value, float)}
        names = self.case.problem.input_names
        return [constants | {n: self.restate(n, x) for n, x in zip(names, row, strict=True)} for row in X.tolist()]
