"""The published method with the paper's settings: medians over 20 seeds."""

from dataclasses import replace
from functools import partial

from harness import judged, over_seeds, qr  # isort: skip
import numpy as np
from figures import finish, header, require, require_at_most, row

published = qr.Strategy.published
SETTINGS = {
    "column": {"strategy": published(n_initial=10, eta=0.15)},
    "choi": {"strategy": published(n_initial=10, eta=0.3), "start": [4, 5]},
    "bracket": {
        "strategy": published(n_initial=50, eta=0.3, global_batch_size=10),
        "batch_size": 3,
        "start": [6.1, 20.2, 26.9],
    },
}
OTHERS = ["haupt", "cantilever", "side_impact", "speed_reducer"]  # not in the paper, so with the method's defaults


def verified(options):
    strategy = options["strategy"]
    return options | {"strategy": replace(strategy, paper=replace(strategy.paper, verify=True))}


if __name__ == "__main__":
    cases = {name: partial(judged, getattr(qr.test_problems, name)(), **options) for name, options in SETTINGS.items()}
    cases |= {f"{name}, verified": partial(case, **verified(SETTINGS[name])) for name, case in cases.items()}
    cases |= {name: partial(judged, getattr(qr.test_problems, name)(), strategy=published()) for name in OTHERS}
    header(
        "Problem",
        "Seeds",
        "Calls (range)",
        "Absolute cost error",
        "Index less target (lowest)",
        "Good",
        "Converged",
        "Converged, unsafe",
    )
    for name, outcomes in over_seeds(cases, 20):
        calls, errors = [o.calls for o in outcomes], [o.index_error for o in outcomes]
        converged = [o for o in outcomes if o.stop_reason == "converged"]
        row(
            name,
            len(outcomes),
            f"{np.median(calls):g} ({min(calls)}-{max(calls)})",
            f"{np.median([abs(o.cost_error) for o in outcomes]):.2f} %",
            f"{np.median(errors):+.3f} ({min(errors):+.3f})",
            sum(o.good for o in outcomes),
            len(converged),
            sum(o.index_error < -0.1 for o in converged),
        )
        require(f"{name}: none converges unsafe", all(o.index_error >= -0.1 for o in converged))
        require_at_most(name, "Calls (range)", np.median(calls))
        require(f"{name}: all good", "verified" not in name or all(o.good for o in outcomes))
    finish()
