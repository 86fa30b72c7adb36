"""Telling an output that is missing from one that came under another name. `missing=` excuses only the first."""

from collections.abc import Sequence
from difflib import SequenceMatcher

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.labels import Columns, brief, match, without_unit, words
from botorch_qrbdo._problem.reading.layout import Layout, Slot

# The share of common letters from which one word is taken for a misspelling of another: "sagg" has 0.86 with "sag", and
# "strain" 0.5 with "stress".
_ALIKE = 0.75
# The fewest letters in a word that can be misspelt. Shorter words are symbols, as in "sag_x" and "sag_y", where one
# letter makes another quantity.
_SHORTEST_WORD = 3


def misspelling(layout: Layout, columns: Columns, names: Sequence[str], subject: str) -> str | None:
    """The error to give, if an optional output is absent from `columns` and a label seems to be meant for it.

    Any other label may be an extra output beside a true gap, and gets a warning.

    Args:
        layout: The outputs.
        columns: What a simulator returned.
        names: The names that are looked for, of the outputs or of their columns.
        subject: What to call `columns` in messages.
    """
    if not any(slot.optional for slot in layout):
        return None
    found = match(columns.labels, names)[0]
    taken = set(found.values())
    strays = [label for place, label in enumerate(columns.labels) if place not in taken]
    absent = [slot for slot in layout if slot.optional and strays and _is_incomplete(slot, found)]
    for slot in absent:
        for label in strays:
            if _is_meant_for(slot, label):
                return (
                    f"{subject} has {label!r}, which is none of the outputs {brief(names)}, and lacks "
                    f"{'entries of ' if slot.size else ''}{slot.name!r}. Spell the name as the problem does; or, if it "
                    "is another quantity, give None for what is missing"
                )
    if absent:
        warn(
            f"{brief([slot.name for slot in absent])} count as missing, but {subject} has {brief(strays)}, which are "
            "no outputs. If one is meant, name it as the problem does; if not, give None for what is missing."
        )
    return None


def _is_incomplete(slot: Slot, found: dict[str, int]) -> bool:
    return slot.name not in found and not all(name in found for name in slot.column_names)


def _is_meant_for(slot: Slot, label: str) -> bool:
    """Whether `label` is the output's name but for spacing, an entry that it does not have, or one misspelt word."""
    given, wanted = without_unit(words(label)).split(), words(slot.name).split()
    if "".join(given) == "".join(wanted):
        return True
    if len(given) != len(wanted):
        return False
    differing = [pair for pair in zip(given, wanted, strict=True) if pair[0] != pair[1]]
    return len(differing) == 1 and _are_one_word(*differing[0])


def _are_one_word(given: str, wanted: str) -> bool:
    """Whether two words differ as by a slip of the hand. A number makes another quantity, as in "mode1" and "mode2"."""
    if len(wanted) < _SHORTEST_WORD or [*filter(str.isdigit, given)] != [*filter(str.isdigit, wanted)]:
        return False
    return sorted(given) == sorted(wanted) or SequenceMatcher(None, given, wanted).ratio() >= _ALIKE
