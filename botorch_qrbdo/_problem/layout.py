"""What a simulator has to return for each output. It is plain data, so that it can go to other processes."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Slot:
    """One output's place in what a simulator returns.

    Attributes:
        size: The number of entries, if it is a field.
        optional: Whether a run may lack it, or some of its entries.
    """

    name: str
    size: int | None = None
    optional: bool = False

    @property
    def width(self) -> int:
        return self.size or 1

    @cached_property
    def column_names(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{entry}]" for entry in range(self.size)]


Layout = tuple[Slot, ...]


def optional_columns(layout: Layout) -> set[str]:
    """The names of the columns that a run may lack."""
    return {name for slot in layout if slot.optional for name in slot.column_names}
