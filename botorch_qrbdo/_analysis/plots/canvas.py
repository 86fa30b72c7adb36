"""The look that all plots share. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from botorch_qrbdo._base.arguments import as_double
from botorch_qrbdo._base.scales import is_logarithmic
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE, SKY, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#56b4e9", "#777777"
SERIES = (BLUE, ORANGE, GREEN, "#cc79a7", SKY, RED, "#332288", "#999933", "#882255", "#664400")

FEASIBLE = {"marker": "o", "color": BLUE, "markersize": 4}
INFEASIBLE = {"marker": "x", "color": RED, "markersize": 5}
ENRICHED = {"marker": "o", "color": "black", "markersize": 9, "fillstyle": "none", "markeredgewidth": 0.7}
ENRICHED_COARSELY = ENRICHED | {"marker": "D", "color": GREY, "markersize": 8}
FINAL = {"marker": "*", "color": "gold", "markersize": 14, "markeredgecolor": "black", "zorder": 5}
COARSE = {"marker": "o", "color": "#444444", "markersize": 3.5, "fillstyle": "none", "markeredgewidth": 0.6}
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--"}
# For the user's names, in which a dollar sign is not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_FIGURE = {"figsize": (7.2, 5.4), "layout": "constrained"}
_LEGEND_CHARACTERS = 100  # characters of a legend that fit across the figure
_WIDE_RATIO = 30  # of the largest value to the smallest, which a linear axis then draws as zero


def _matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError('plots need matplotlib: pip install "botorch_qrbdo[plot]"') from error


def detached_figure() -> Figure:
    """A figure that pyplot does not know of, and that needs no display."""
    return _matplotlib("figure").Figure(**_FIGURE)


def spans_decades(values: Any) -> bool:
    """Whether `values` are positive, and so far apart that they need a logarithmic scale."""
    return bool(0 < _WIDE_RATIO * min(values) < max(values))


class Canvas:
    """The user's axes or new ones, and the marks that the legend is to explain."""

    def __init__(self, ax: Axes | None, result: Result) -> None:
        self.label = spec_of(result.problem).label
        self.ax: Axes = _matplotlib("pyplot").subplots(**_FIGURE)[1] if ax is None else ax
        self._marks: list[Any] = []

    def explain(self, mark: Any, label: str) -> None:
        """Label an artist, and list it in the legend."""
        mark.set_label(label)
        self._marks.append(mark)

    def line(self, x: Any, y: Any, label: str, **style: Any) -> None:
        """Draw a line. One with no points stands in the legend for a contour."""
        self.explain(self.ax.plot(x, y, **style)[0], label)

    def swatch(self, label: str, **style: Any) -> None:
        """Explain a filled contour."""
        self.explain(self.ax.fill([], [], linewidth=0, **style)[0], label)

    def points(self, pairs: Any, label: str, style: dict[str, Any]) -> None:
        """Mark `(x, y)` pairs, if there are any."""
        if len(pairs):
            x, y = zip(*pairs, strict=True)
            self.line(x, y, label, linestyle="none", **style)

    def spread_decades(self, *axes: Any) -> None:
        """Give `x`, then `y`, a logarithmic scale if its grid is on one."""
        for set_scale, values in zip((self.ax.set_xscale, self.ax.set_yscale), axes, strict=False):
            if is_logarithmic(as_double([values[0], values[-1]])):
                set_scale("log")

    def name_rows(self, names: Sequence[str]) -> None:
        """Name the heights 0, 1, ... from the top down."""
        self.ax.set_yticks(range(len(names)), names, **LITERAL)
        self.ax.set_ylim(len(names) - 0.4, -0.6)

    def finish(self, title: str, xlabel: str, ylabel: str) -> Axes:
        """Add the labels, and the legend below the axes, where it hides no data. A name gets its unit."""
        self.ax.set_title(title, fontsize="medium", **LITERAL)
        self.ax.set_xlabel(self.label(xlabel), **LITERAL)
        self.ax.set_ylabel(self.label(ylabel), **LITERAL)
        labels = [mark.get_label() for mark in self._marks]
        # The texts are set afterwards, since a legend may drop a label that starts with an underscore.
        legend = self.ax.legend(
            self._marks,
            ["-"] * len(labels),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.5,
            ncols=min(5, max(1, _LEGEND_CHARACTERS // (max(map(len, labels)) + 8))),
            fontsize="small",
            frameon=False,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **LITERAL)
        return self.ax
