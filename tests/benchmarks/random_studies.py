"""Studies of random problems, from seeds that play no part in development. It fails if they miss a stated figure."""

import sys
from pathlib import Path

from harness import header, over_seeds, row  # isort: skip
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_problems import FIRST_HELD_OUT_SEED, Verdict, judged

UNSAFE, DEAR = 0.1, 0.015
SEARCH_ERROR = 0.002  # of the judge's optimum


def study(number):
    seed = FIRST_HELD_OUT_SEED + number
    try:
        verdict = judged(seed)
    except Exception as error:
        verdict = Verdict(seed, (), f"raised {error!r}")
    print(verdict, file=sys.stderr, flush=True)
    return verdict


def summary(verdicts):
    converged, held = [v for v in verdicts if v.converged], [inside for v in verdicts for inside in v.held]
    return {
        "Studies": len(verdicts),
        "Raised": sum(v.stop_reason.startswith("raised") for v in verdicts),
        "Converged": len(converged),
        "Median calls": f"{np.median([v.calls for v in verdicts]):g}",
        "Unsafe": sum(v.shortfall > UNSAFE for v in converged),
        "Too dear": sum(v.excess > DEAR for v in converged),
        "Held": f"{sum(held)} of {len(held)}",
        "Saving held": sum(v.excess <= (v.possible_saving or 0) + SEARCH_ERROR for v in converged),
    }


def misses(verdicts):
    found, n = summary(verdicts), len(verdicts)
    figures = {
        "none raises": found["Raised"] == 0,
        "none converges unsafe": found["Unsafe"] == 0,
        "at most 2 % converge too dear": found["Too dear"] <= 0.02 * n,
        "at least 90 % converge": found["Converged"] >= 0.9 * n,
        "at least 93 % of the bounds hold": np.mean([inside for v in verdicts for inside in v.held]) >= 0.93,
    }
    return [figure for figure, met in figures.items() if not met]


if __name__ == "__main__":
    ((_, verdicts),) = over_seeds({"random": study}, 200)
    header("Problems with", *summary(verdicts))
    row("any features", *summary(verdicts).values())
    for feature in sorted({feature for verdict in verdicts for feature in verdict.features}):
        row(feature, *summary([verdict for verdict in verdicts if feature in verdict.features]).values())
    if missed := misses(verdicts):
        sys.exit(f"Missed: {'; '.join(missed)}")
