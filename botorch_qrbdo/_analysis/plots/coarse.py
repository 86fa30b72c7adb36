"""How a coarse model differs from the simulator, for the report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from botorch_qrbdo._analysis.plots import data
from botorch_qrbdo._analysis.plots.canvas import BLUE, COARSE, GREY, LIMIT, Canvas, spans_decades
from botorch_qrbdo._analysis.plots.choices import NothingToPlot
from botorch_qrbdo._base.text_tables import Table
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 3  # runs for a correlation: two always lie on a line


def coarse_against_fine(result: Result, output: str, *, ax: Axes | None = None) -> Axes:
    """One output of each coarse run, against the final surrogate's prediction of the simulator there."""
    coarse, fine = data.coarse_and_fine(result)[output]
    if not len(coarse):
        raise NothingToPlot(f"no coarse run has a value of {output}")
    canvas, both = Canvas(ax, result), np.concatenate([coarse, fine])
    ends = [both.min(), both.max()]
    canvas.line(ends, ends, "the models agree", color=GREY, linewidth=1)
    canvas.points(np.column_stack([fine, coarse]), "coarse runs", COARSE | {"color": BLUE, "markersize": 5})
    limits = next(own.sides[2].unique() for own in spec_of(result.problem).outputs if own.name == output)
    if output in result.constraints and len(limits) == 1 and ends[0] < float(limits) < ends[1]:
        canvas.explain(canvas.ax.axvline(float(limits), linewidth=1, **LIMIT), "limit")
        canvas.ax.axhline(float(limits), linewidth=1, **LIMIT)
    if spans_decades(both):
        canvas.ax.set(xscale="log", yscale="log")
    label = canvas.label(output)
    return canvas.finish(f"Coarse against fine {output}", f"{label}, fine, predicted", f"{label}, coarse, simulated")


def differences(result: Result) -> Table:
    """A table of how the coarse runs differ from the predicted fine values, for every output."""
    rows = []
    for name, (coarse, fine) in data.coarse_and_fine(result).items():
        figures = [f"{(coarse - fine).mean():+.3g}", f"{(coarse - fine).std():.3g}"] if len(coarse) else ["-", "-"]
        varies = len(coarse) >= _FEWEST and np.ptp(coarse) > 0 and np.ptp(fine) > 0
        correlation = f"{np.corrcoef(coarse, fine)[0, 1]:.3f}" if varies else "-"
        rows.append((spec_of(result.problem).label(name), str(len(coarse)), *figures, correlation))
    return Table(("output", "coarse runs", "coarse minus fine: mean", "standard deviation", "correlation"), rows)
