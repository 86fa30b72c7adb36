"""The labels that a field's limits and values carry."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set, Sized
from typing import Any

from botorch_qrbdo._labels import Columns, brief, columns_of, label_text, match


def entry_names(entries: Any) -> tuple[str, ...]:
    """`entries` as text, checked."""
    if isinstance(entries, str | bytes | Set) or not isinstance(entries, Sized) or not len(entries):
        raise TypeError(f"entries must be a list of names, got {entries!r}; for a number of entries, give size=")
    names = tuple(map(label_text, entries))  # type: ignore[call-overload]
    for name, uses in Counter(names).items():
        if uses > 1 or not name.strip():
            raise ValueError(f"each entry needs a name of its own, but {uses} are named {name!r}")
    return names


def labellings(data: Any) -> list[Columns]:
    """The ways to read `data` as labelled entries, the likeliest first; none if it has only positions.

    A frame may hold an entry in each cell, named as "row, column", or in each column, or in each row.
    """
    if getattr(data, "ndim", 0) == 2 and hasattr(data, "to_pandas"):  # xarray
        data = data.to_pandas()
    if isinstance(data, Mapping) and data and all(hasattr(inner, "keys") for inner in data.values()):
        cells = {(outer, key): inner[key] for outer, inner in data.items() for key in inner.keys()}  # noqa: SIM118
        return [*labellings(cells), *labellings({pair[::-1]: value for pair, value in cells.items()})]
    if hasattr(data, "iloc") and data.ndim == 2:
        return _of_frame(data)
    if (
        hasattr(data, "iloc")
        and data.dtype == object
        and any(isinstance(cell, Sized) and not isinstance(cell, str) for cell in data)
    ):
        return []  # a frame's column, with a field in each cell
    columns = None if type(data) in (list, tuple) else columns_of(data)
    return [] if columns is None or (columns.ordered and _are_positions(columns.labels)) else [columns]


def _are_positions(labels: Any) -> bool:
    return all(str(label) == str(place) for place, label in enumerate(labels))


def _of_frame(frame: Any) -> list[Columns]:
    sides = [side for side in (frame, frame.T) if not _are_positions(side.columns)]
    lines = [Columns([*map(label_text, side.columns)], list(side.to_numpy().T)) for side in sides]
    if 1 in frame.shape:
        return sorted(lines, key=lambda columns: -len(columns.labels))
    cells = [
        Columns([label_text((row, column)) for row in side.index for column in side.columns], [*side.to_numpy().flat])
        for side in (frame, frame.T)
    ]
    return [*cells, *lines] if lines else []


def best_labelling(data: Any, entries: Sequence[str]) -> tuple[Columns, dict[str, int]] | None:
    """The reading of `data` that names the most `entries`, with the place of each that it names."""
    best: tuple[Columns, dict[str, int]] | None = None
    for columns in labellings(data):
        found, clash = match(columns.labels, entries)
        if clash:
            raise ValueError(f"the labels {brief(columns.labels)} are not distinct: {clash}")
        if best is None or len(found) > len(best[1]):
            best = columns, found
        if len(found) == len(entries):
            break
    return best
