"""What a simulator has to return for each output. It is plain data, so that it can go to other processes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.labels import brief, match, words

LimitOrder = Literal["any", "plain", "labelled"]


@dataclass(frozen=True)
class Slot:
    """One output's place in what a simulator returns.

    Attributes:
        size: The number of entries, if the output is a field.
        optional: Whether a run may lack the output, or some of its entries.
        entries: The entries' names, if they have any.
        numbered: Whether its columns are numbered. They are for a field stated by its size, even if its limits
            name the entries, since stored studies and tables have them so.
        mesh: The shape of its limits, if they have several axes.
        limit_order: What its limits say of the entries' order. They fit `"any"` if they are all equal. Otherwise they
            are a `"plain"` array, or `"labelled"`, even if the labels are only positions.
    """

    name: str
    size: int | None = None
    optional: bool = False
    entries: tuple[str, ...] = ()
    numbered: bool = True
    mesh: tuple[int, ...] = ()
    limit_order: LimitOrder = "any"

    @property
    def width(self) -> int:
        return self.size or 1

    @cached_property
    def column_names(self) -> list[str]:
        if self.size is None:
            return [self.name]
        return [f"{self.name}[{entry}]" for entry in (range(self.size) if self.numbered else self.entries)]

    def is_among(self, labels: Sequence[str]) -> bool:
        """Whether `labels` name single entries of this field."""
        bracketed = [label for label in labels if "[" in label]  # spares a large field a search for each entry
        return bool(self.size and bracketed and match(bracketed, self.column_names)[0])


Layout = tuple[Slot, ...]


def optional_columns(layout: Layout) -> set[str]:
    """The names of the columns that a run may lack."""
    return {name for slot in layout if slot.optional for name in slot.column_names}


def doubt_further_entries(layout: Layout, labels: Sequence[str], subject: str) -> None:
    """Warn of `labels` that are written as entries of a field, but are not among that field's entries."""
    if not (fields := [slot for slot in layout if slot.is_among(labels)]):
        return
    taken = set(match(labels, [name for slot in layout for name in slot.column_names])[0].values())
    others = [label for place, label in enumerate(labels) if place not in taken]
    for slot in fields:
        if further := [label for label in others if words(label).startswith(words(slot.name) + "[")]:
            warn(
                f"{brief(further)} in {subject} are left out, and held against no limit: field {slot.name!r} has only "
                f"{brief(slot.column_names, 4)}. If they belong to it, add them to its Constraint."
            )
