"""Plots of how the search went."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from botorch_qrbdo._analysis.plots.canvas import (
    ENRICHED,
    ENRICHED_COARSELY,
    FEASIBLE,
    GREEN,
    GREY,
    INFEASIBLE,
    LIMIT,
    ORANGE,
    Canvas,
    spans_decades,
)
from botorch_qrbdo._analysis.plots.choices import NothingToPlot, check_optimized
from botorch_qrbdo._study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEP = "step of the search"


def _series(result: Result, field: str) -> dict[int, tuple[int, float]]:
    """The point `(number, value)` of each step that has a value for `field`, by the step's number."""
    values = enumerate(getattr(step, field) for step in result.history)
    series = {number: (number, value) for number, value in values if value is not None}
    if not series:
        raise NothingToPlot("this result has no history of checked designs")
    return series


def _mark_enrichments(canvas: Canvas, result: Result, points: Mapping[int, Any]) -> None:
    steps = result.history
    added = [(steps[number].coarse, point) for number, point in points.items() if steps[number].n_added]
    fine = "fine runs added" if any(step.coarse for step in steps) else "runs added"
    canvas.points([point for coarse, point in added if not coarse], fine, ENRICHED)
    canvas.points([point for coarse, point in added if coarse], "coarse runs added", ENRICHED_COARSELY)


def mark_proposals(canvas: Canvas, result: Result, points: Mapping[int, Any]) -> None:
    """Mark the `points` of steps, given by their numbers, by what the surrogate made of each design at the time."""
    steps = result.history
    canvas.points([point for number, point in points.items() if steps[number].feasible], "seemed feasible", FEASIBLE)
    canvas.points(
        [point for number, point in points.items() if not steps[number].feasible], "seemed infeasible", INFEASIBLE
    )
    _mark_enrichments(canvas, result, points)


def _count_steps(ax: Axes) -> None:
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def cost_history(result: Result, *, ax: Axes | None = None) -> Axes:
    """The cost of each design checked, and on a second scale the simulator calls spent by then.

    The best cost can rise: new runs may show that a design which seemed feasible is not.

    Args:
        result: A study's result.
        ax: Where to draw; by default, on a new figure.
    """
    check_optimized(result)
    points, canvas = _series(result, "cost"), Canvas(ax, result)
    mark_proposals(canvas, result, points)
    if best := [point for number, point in points.items() if result.history[number].best]:
        numbers, costs = zip(*best, strict=True)
        canvas.line(numbers, costs, "best design", color=GREEN, drawstyle="steps-post", zorder=1)
    canvas.explain(canvas.ax.axhline(result.cost, color="black", linestyle=":", linewidth=1), "final cost")
    if spans_decades([cost for _, cost in points.values()]):
        canvas.ax.set_yscale("log")

    calls = canvas.ax.twinx()
    spent = [*(step.n_calls for step in result.history), result.n_calls]
    (line,) = calls.plot(spent, color=GREY, linewidth=1, drawstyle="steps-post")
    coarse = f", besides {result.n_coarse_calls} coarse" if result.n_coarse_calls else ""
    canvas.explain(line, "simulator calls (right)" + coarse)
    calls.set_ylabel("simulator calls", color=GREY)
    calls.set_ylim(0, 1.05 * result.n_calls)
    calls.locator_params(axis="y", integer=True)
    idle = spent.count(0)
    if result.n_coarse_calls and idle > 2:  # With workers, each initial coarse run is a step.
        canvas.ax.set_xlim(left=min(idle - 1, min(points)) - 1)
    _count_steps(canvas.ax)
    return canvas.finish("Cost and calls over the search", _STEP, "cost")


def spread_history(result: Result, *, ax: Axes | None = None) -> Axes:
    """The uncertainty at each step against its threshold, with the steps that asked for runs circled.

    Under the default strategy the spread is the half-width of the 95 % bounds in reliability index, and zero
    where all bounds are on the safe side. Under the published one it is the paper's `eta`, then `eta_q`.

    Args:
        result: A study's result.
        ax: Where to draw; by default, on a new figure.
    """
    points, canvas = _series(result, "spread"), Canvas(ax, result)
    rough = [point for number, point in points.items() if result.history[number].design is None]
    canvas.points(rough, "global stage", FEASIBLE | {"marker": "s", "color": ORANGE})
    at_designs = [point for number, point in points.items() if result.history[number].design is not None]
    canvas.points(at_designs, "spread at a design", FEASIBLE)
    _mark_enrichments(canvas, result, points)
    numbers, thresholds = zip(*_series(result, "threshold").values(), strict=True)
    edges = [*(number - 0.5 for number in numbers), numbers[-1] + 0.5]
    canvas.line(edges, [*thresholds, thresholds[-1]], "threshold", drawstyle="steps-post", **LIMIT)
    # Spreads cover decades, and can be exactly zero.
    linear = 10 ** math.floor(math.log10(min(filter(None, thresholds), default=0.1) / 5))
    canvas.ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    largest = max(*thresholds, *(spread for _, spread in points.values() if math.isfinite(spread)), linear)
    canvas.ax.set_ylim(-0.15 * linear, 2.5 * largest)
    _count_steps(canvas.ax)
    return canvas.finish("Spread of the bounds against its threshold", _STEP, "spread")
