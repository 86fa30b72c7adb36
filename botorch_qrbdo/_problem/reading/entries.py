"""The labels that a field's limits and values carry."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set, Sized
from typing import Any

from botorch_qrbdo._base.arguments import n_values
from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.labels import (
    Columns,
    are_positions,
    brief,
    columns_of,
    label_text,
    match,
    row_order,
    whole_number,
)
from botorch_qrbdo._problem.reading.layout import Slot

_NAME_THE_ENTRIES = "Give its Constraint entries=, the labels in order, in place of size="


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
    """The ways to read `data` as labelled entries, the likeliest first; none if it has only positions."""
    return [columns for columns, by_default in _readings(data, ()) if not by_default]


def has_labels(data: Any) -> bool:
    """Whether `data` has labels, even if they are only the default positions."""
    return hasattr(data, "columns") or bool(_readings(data, ()))


def _readings(data: Any, entries: Sequence[str]) -> list[tuple[Columns, bool]]:
    """Each way to read `data` as labelled entries, and whether its labels are the positions that come by default.

    A frame may hold an entry in each cell, named as "row, column", or in each column, or in each row.
    """
    if getattr(data, "ndim", 0) == 2 and hasattr(data, "to_pandas"):  # xarray
        data = data.to_pandas()
    if isinstance(data, Mapping) and data and all(hasattr(inner, "keys") for inner in data.values()):
        cells = {(outer, key): inner[key] for outer, inner in data.items() for key in inner.keys()}  # noqa: SIM118
        turned = {pair[::-1]: value for pair, value in cells.items()}
        # The inner labels may also be those of runs.
        runs = [(Columns([*map(label_text, data)], list(data.values()), ordered=False), False)] if entries else []
        return [*_readings(cells, entries), *_readings(turned, entries), *runs]
    if hasattr(data, "iloc") and data.ndim == 2:
        return _of_frame(data)
    if (
        hasattr(data, "iloc")
        and data.dtype == object
        and any(isinstance(cell, Sized) and not isinstance(cell, str) for cell in data)
    ):
        return []  # a frame's column, with a field in each cell
    columns = None if type(data) in (list, tuple) else columns_of(data, entries)
    return [] if columns is None else [(columns, columns.ordered and are_positions(columns.labels))]


def _lines(frame: Any) -> list[Columns]:
    """A frame read by column and by row. If it is a single row or column, the reading with most labels comes first."""
    lines = [Columns([*map(label_text, side.columns)], list(side.to_numpy().T)) for side in (frame, frame.T)]
    return sorted(lines, key=lambda line: -len(line.labels)) if 1 in frame.shape else lines


def _of_frame(frame: Any) -> list[tuple[Columns, bool]]:
    lines = [(line, are_positions(line.labels)) for line in _lines(frame)]
    if 1 in frame.shape:
        return lines
    cells = [
        Columns([label_text((row, column)) for row in side.index for column in side.columns], [*side.to_numpy().flat])
        for side in (frame, frame.T)
    ]
    by_default = all(by_default for _, by_default in lines)
    return [*((columns, by_default) for columns in cells), *lines]


def best_labelling(data: Any, entries: Sequence[str], rows: int | None = 1) -> tuple[Columns, dict[str, int]] | None:
    """The reading of `data`, for `rows` runs, that names the most `entries`, with the place of each that it names.

    Positions may be node numbers as well. They count as labels if they name all entries, or nothing but entries.
    """
    best: tuple[Columns, dict[str, int]] | None = None
    contradicting: Columns | None = None
    for columns, by_default in sorted(_readings(data, entries), key=lambda reading: reading[1]):
        if _are_run_numbers(columns, rows):
            continue
        found, clash = match(columns.labels, entries)
        if by_default and (not found or len(found) < min(len(entries), len(columns.labels))):
            if any(entries[place : place + 1] != (name,) for name, place in found.items()):
                contradicting = columns
            continue
        if clash:
            raise ValueError(f"the labels {brief(columns.labels)} are not distinct: {clash}")
        if best is None or len(found) > len(best[1]):
            best = columns, found
        if len(found) == len(entries):
            break
    if best is None and contradicting is not None:
        warn(
            "Limits or values with labels from 0 are read by position, since those are not the entries "
            f"{brief(entries)}. Label them as the entries, or give a plain array."
        )
    return best


def _are_run_numbers(columns: Columns, rows: int | None) -> bool:
    """Whether the labels are numbers of runs, not of entries: an entry would have one value for each of `rows` runs."""
    if rows is None or not columns.ordered or not columns.labels or not all(map(str.isdecimal, columns.labels)):
        return False
    return n_values(columns.values[0]) != rows


def by_number(slot: Slot, data: Any, rows: int | None) -> tuple[Columns, list[int]] | None:
    """The reading of `data` whose labels are the numbers of a field's entries, with the entry of each label.

    Returns:
        `None` if `data` is to be read by position.
    """
    if (columns := _by_entry(data, rows)) is None:
        return None
    short, entries = len(columns.labels) < slot.width, _entry_numbers(slot, columns.labels)
    if columns.ordered and (are_positions(columns.labels) or (short and not slot.optional)):
        return None
    has = f"Field {slot.name!r} has {slot.size} entries, numbered from 0, and its values have"
    if entries is None:
        if columns.ordered and len(columns.labels) > 1 and (short or slot.limit_order == "labelled"):
            warn(f"{has} other labels, so they are read by position. {_NAME_THE_ENTRIES}.")
        return None
    if columns.ordered and slot.limit_order != "labelled":
        if entries == list(range(1, len(entries) + 1)):
            # These may be the steps of a history that ended early, or nodes of which the first was dropped.
            as_steps = entries[-1] < slot.width - 1
            reading = "the first entries" if as_steps else "lacking entry 0"
            warn(f"{has} labels from 1, so they are read as {reading}. {_NAME_THE_ENTRIES}.")
            if as_steps:
                return None
        elif entries != sorted(entries):
            _doubt_plain_limits(slot)
    return columns, entries


def _by_entry(data: Any, rows: int | None) -> Columns | None:
    """`data` by the labels of the axis that is not that of its `rows` runs."""
    is_frame = hasattr(data, "iloc") and data.ndim == 2
    for columns in _lines(data) if is_frame else [columns for columns, _ in _readings(data, ())]:
        if columns.labels and (not columns.ordered or rows in (None, n_values(columns.values[0]))):
            return columns
    return None


def sorted_mesh(slot: Slot, data: Any) -> Any:
    """One run's `data`. A frame with an entry in each cell is sorted along each axis whose numbers are out of order."""
    if not (hasattr(data, "iloc") and data.ndim == 2 and data.size == slot.size):
        return data
    for axis, labels in enumerate(data.axes):
        order = None if are_positions(labels) else row_order(labels, range(len(labels)))
        if order is not None:
            data = data.take(order, axis=axis)
            _doubt_plain_limits(slot)
    return data


def _doubt_plain_limits(slot: Slot) -> None:
    """Warn that values are being sorted, while unlabelled limits may have been copied in the values' original order."""
    if slot.limit_order == "plain":
        warn(
            f"The values of field {slot.name!r} are labelled with its entries' numbers in another order. They are "
            "sorted, and its limits are taken to be in the order of the numbers. Label the limits too."
        )


def _entry_numbers(slot: Slot, labels: Sequence[str]) -> list[int] | None:
    """`labels` as entry numbers, if each is the number of a different entry.

    Floats count only if there is one for every entry, since they may be times.
    """
    labels = [*map(whole_number, labels)] if len(labels) == slot.width else labels
    if not all(map(str.isdecimal, labels)):
        return None
    numbers = [*map(int, labels)]
    return numbers if max(numbers) < slot.width and len(set(numbers)) == len(numbers) else None
