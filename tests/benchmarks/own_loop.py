"""The hand-written loop of `tutorials/own_loop.py` on the bracket, over 10 seeds."""

import contextlib
import runpy
import tempfile
from pathlib import Path

from harness import over_seeds

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it saves a figure
    TUTORIAL = runpy.run_path(str(Path(__file__).resolve().parents[2] / "tutorials" / "own_loop.py"))


def judged(seed):
    design, X, _ = TUTORIAL["solve"](seed)
    return len(X), TUTORIAL["bracket"].is_good(design)


if __name__ == "__main__":
    for _, outcomes in over_seeds({"bracket": judged}, 10):
        calls, good = zip(*outcomes, strict=True)
        print(
            f"Good in {sum(good)} of {len(good)}, in {sum(calls) / len(calls):.1f} calls ({min(calls)}-{max(calls)})."
        )
