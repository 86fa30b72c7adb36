"""Problems with known optima, to try the package on and to judge a strategy with.

Each function returns a `Benchmark`::

    benchmark = test_problems.column()
    result = minimize(benchmark.problem, benchmark.simulator, seed=0)
    benchmark.is_good(result.design)
"""

from botorch_qrbdo.test_problems._benchmark import Benchmark
from botorch_qrbdo.test_problems._literature import (
    cantilever,
    corroded_beam,
    haupt,
    short_column,
    side_impact,
    six_bar,
    speed_reducer,
)
from botorch_qrbdo.test_problems._paper import bracket, choi, column, janusevskis

__all__ = [
    "Benchmark",
    "bracket",
    "cantilever",
    "choi",
    "column",
    "corroded_beam",
    "haupt",
    "janusevskis",
    "short_column",
    "side_impact",
    "six_bar",
    "speed_reducer",
]
