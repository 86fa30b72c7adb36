"""The default strategy with gradients by autograd, and the peak memory of those studies."""

import resource
import sys
from functools import partial
from pathlib import Path

from harness import finish, judged, qr, report, require  # isort: skip

sys.path.append(str(Path(__file__).parents[1]))
import field_problems

LITERATURE = {
    "column": 7,
    "choi": 8,
    "bracket": 12,
    "haupt": 12,
    "cantilever": 10,
    "side_impact": 20,
    "speed_reducer": 10,
}
FIELDS = {"patchy_beam": 30, "mast": 40}
MOST_MEGABYTES = 2000

if __name__ == "__main__":
    for module, calls in ((qr.test_problems, LITERATURE), (field_problems, FIELDS)):
        report({name: partial(judged, getattr(module, name)(), gradients="autograd") for name in calls}, 20, calls)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"Peak memory: {megabytes:.0f} MB")
    require("memory", megabytes < MOST_MEGABYTES)
    finish()
