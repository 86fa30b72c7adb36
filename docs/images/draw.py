"""Draws the pictures of the README and of concepts.md from those pages' own examples, and prints their output."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import botorch_qrbdo as qr

HERE = Path(__file__).resolve().parent


def run_example(page: Path) -> dict[str, Any]:
    """The names that the page's first Python block defines."""
    names: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[0], names)
    return names


def panels(n: int, height: float, **options: Any) -> Any:
    """The axes of a new figure, side by side."""
    return plt.subplots(1, n, figsize=(3 + 4.2 * n, height), layout="constrained", **options)[1]


def save(name: str) -> None:
    """Write the latest figure."""
    plt.savefig(HERE / f"{name}.png", dpi=100)


column = run_example(HERE.parents[1] / "README.md")["result"]
left, right = panels(2, 4.8)
qr.plots.design_slice(column, ax=left)
qr.plots.output_distribution(column, ax=right)
save("result")

tie = run_example(HERE.parent / "concepts.md")
qr.plots.output_distribution(tie["result"], ax=panels(1, 3.8))
save("quantile")
qr.plots.augmented_slice(tie["result"], ax=panels(1, 4.6))
save("augmented_space")

# The callback stops the study after its first round. The usual five runs would already pin this power law down.
early = qr.minimize(tie["problem"], tie["stress"], seed=0, strategy=qr.Strategy(n_initial=4), callback=lambda _: True)
for result, ax in zip((early, tie["result"]), panels(2, 4.2, sharex=True, sharey=True), strict=True):
    qr.plots.quantile_profile(result, ax=ax).set_title(f"After {result.n_calls} runs")
save("bounds")
