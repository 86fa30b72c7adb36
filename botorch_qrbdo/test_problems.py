"""Problems with known optima, to try the package on and to judge a strategy with.

Each function returns a `Benchmark`::

    benchmark = test_problems.column()
    result = minimize(benchmark.problem, benchmark.simulator, seed=0)
    benchmark.is_good(result.design)
"""

from botorch_qrbdo._problem.examples.benchmark import Benchmark
from botorch_qrbdo._problem.examples.crash import sidemember
from botorch_qrbdo._problem.examples.literature import (
    cantilever,
    corroded_beam,
    haupt,
    short_column,
    side_impact,
    six_bar,
    speed_reducer,
)
from botorch_qrbdo._problem.examples.paper import bracket, choi, column, janusevskis
from botorch_qrbdo._problem.examples.pitfalls import (
    curved_boundary,
    pressure_vessel,
    simulated_cost,
    stepped_beam,
    tension_rod,
    two_regions,
)

__all__ = [
    "Benchmark",
    "bracket",
    "cantilever",
    "choi",
    "column",
    "corroded_beam",
    "curved_boundary",
    "haupt",
    "janusevskis",
    "pressure_vessel",
    "short_column",
    "side_impact",
    "sidemember",
    "simulated_cost",
    "six_bar",
    "speed_reducer",
    "stepped_beam",
    "tension_rod",
    "two_regions",
]
