"""Pairing the rows of tables that are told together, where pandas labels them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.labels import are_positions, brief, common_rows, match, row_order


class Rows:
    """The labels of `count` runs: those of their inputs `X`, or else of their outputs `Y`.

    Args:
        X, Y: Each a frame, a Series, a dict or pair of them, or anything without row labels.
        count: The number of runs.
        names: The names of inputs, outputs and entries. An axis with such labels is not the axis of the runs.
    """

    def __init__(self, X: Any, Y: Any, count: int, names: Sequence[str]) -> None:
        self._count, self._names = count, [name for name in names if not name.isdecimal()]
        of_inputs, of_outputs = list(self._indexes(X)), list(self._indexes(Y))
        self._labels = common_rows(of_inputs or of_outputs) if of_inputs or of_outputs else None
        if self._labels and not of_inputs and any(index != self._labels for index in of_outputs):
            warn(
                "The columns of Y differ in their row labels, and X has no row labels, so its rows are taken to be "
                f"{brief(self._labels, 8)}. Give X as a frame with the same labels."
            )

    def _indexes(self, data: Any) -> Iterator[Sequence[Any]]:
        if isinstance(data, Mapping | tuple):
            for part in data.values() if isinstance(data, Mapping) else data:
                yield from self._indexes(part)
        elif (axis := self._axis_of_runs(data)) is not None:
            yield list(data.axes[axis])

    def _axis_of_runs(self, data: Any) -> int | None:
        """The axis of a pandas object that has a label for each run, if there is one."""
        if not hasattr(data, "iloc") or self._count < 2:
            return None
        for axis, labels in enumerate(data.axes):
            if len(labels) == self._count and not match([*map(str, labels)], self._names)[0]:
                return axis
        return None

    def in_order(self, data: Any, subject: str) -> Any:
        """`data` with its rows in the order of these runs, and under their labels."""
        if isinstance(data, Mapping):
            return {key: self.in_order(part, subject) for key, part in data.items()}
        if isinstance(data, tuple):
            parts = [self.in_order(part, subject) for part in data]
            return data._make(parts) if hasattr(data, "_make") else tuple(parts)
        if self._labels is None:
            return data
        axis = self._axis_of_runs(data)
        if axis is None:
            return data
        own, wanted = list(data.axes[axis]), list(self._labels)
        if own == wanted:
            return data
        order = row_order(own, wanted)
        # A new table gets the labels 0, 1, ... whichever rows it was computed from, so they prove nothing.
        if order is not None and not are_positions(own):
            return data.take(order, axis=axis)
        if order is not None or not (are_positions(own) or are_positions(wanted) or set(own).isdisjoint(wanted)):
            warn(
                f"The rows of {subject} are paired with the runs by position, although they have the labels "
                f"{brief(own, 8)} and the runs {brief(wanted, 8)}. Give both the same labels in the same order, or "
                "give a plain array."
            )
        return data.set_axis(wanted, axis=axis)
