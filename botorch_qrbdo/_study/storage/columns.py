"""Finding a problem's outputs among the columns of an earlier study, by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from botorch_qrbdo._problem.reading.layout import Layout, Slot


def numbered_entries(layout: Layout) -> dict[str, list[str]]:
    """By field, the labels of entries whose columns are numbered, so that the columns' names do not show them."""
    return {slot.name: list(slot.entries) for slot in layout if slot.numbered and slot.entries}


def stored_columns(problem: Mapping[str, Any], layout: Layout) -> list[int | None]:
    """For each column of `layout`, its place among the outputs of the fingerprint `problem`, if it has one."""
    places = {name: place for place, name in enumerate(problem["output order"])}
    return [place for slot in layout for place in _of_slot(slot, places, problem.get("entries"))]


def _of_slot(slot: Slot, places: Mapping[str, int], entries: Mapping[str, Sequence[str]] | None) -> list[int | None]:
    """The places of one output's columns. The stored `entries` are `None` in a file before version 4."""
    by_name = [places.get(name) for name in slot.column_names]
    labelled = [f"{slot.name}[{entry}]" for entry in slot.entries] or slot.column_names
    if entries is not None and slot.name in entries:
        own = {
            f"{slot.name}[{entry}]": places[f"{slot.name}[{number}]"] for number, entry in enumerate(entries[slot.name])
        }
        by_label = [own.get(name) for name in labelled]
        return by_name if None in by_label and not slot.entries else by_label
    # Columns that are numbered in order may have had labels which the file does not hold, such as node numbers.
    first = by_name[0]
    if entries is None and first is not None and by_name == list(range(first, first + slot.width)):
        return by_name
    by_label = [places.get(name) for name in labelled]
    return by_name if None in by_label else by_label
