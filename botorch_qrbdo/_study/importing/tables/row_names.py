"""Rows that begin with a name for which the header has no cell, as R's `write.table` writes them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._study.importing.tables.numbers import is_no_value, is_number
from botorch_qrbdo._study.importing.tables.other_rows import is_comment
from botorch_qrbdo._study.importing.tables.records import Record


def with_row_names(
    header: Record, body: Iterator[Record], wanted: Collection[int], separator: str, most: int
) -> tuple[Record, Iterable[Record]]:
    """The `header` and the `body`, with an empty first cell in the header if the rows have names.

    Args:
        header: The header row, as it is in the file.
        body: The rows below it.
        wanted: The header's columns that must hold numbers.
        separator: The file's separator.
        most: How many rows to judge by.
    """
    seen: list[Record] = []
    rows: list[Record] = []
    width = max(place for place, cell in enumerate(header.cells, start=1) if cell.strip()) + 1
    for record in islice(body, most):
        seen.append(record)
        if record.cells == header.cells or is_comment(record, header, wanted) or not any(map(is_number, record.cells)):
            continue
        if len(record.cells) >= width and not any(cell.strip() for cell in record.cells[width:]):
            rows.append(record._replace(cells=record.cells[:width]))
        elif record.terminated:  # A last line that is cut short is refused later, as such.
            return header, chain(seen, body)
    if not rows or not _begin_with_names(rows, 0 in wanted, separator, padded=len(header.cells) >= width):
        return header, chain(seen, body)
    named = header._replace(cells=["", *header.cells])
    return named, (named if record.cells == header.cells else record for record in chain(seen, body))


def _begin_with_names(rows: Sequence[Record], first_is_wanted: bool, separator: str, padded: bool) -> bool:
    """Whether the spare cell of `rows` is their first. It could be their last, or come from a decimal comma.

    A header that is `padded` with an empty cell at its end may have been through a spreadsheet, or be meant so.
    """
    names = [row.cells[0].strip() for row in rows]
    numbered = all(name.isdecimal() for name in names)
    quoted_numbers = numbered and all(row.first_is_text for row in rows)
    if quoted_numbers and not padded:
        return True
    if not any(row.cells[-1].strip() for row in rows):  # Each row ends in a separator.
        return False
    if quoted_numbers and first_is_wanted:
        return True
    worded = not any(is_number(name) or is_no_value(name) for name in names)
    if not (numbered or worded) or len(set(names)) < len(names):
        return False
    counted = len(rows) > 1 and names == [str(number) for number in range(1, len(rows) + 1)]
    if padded:
        if counted and first_is_wanted:
            warn(
                "The first column counts the rows, and the last has no name. If the first holds R's row names, every "
                "column is misread: move the header one cell to the right."
            )
        return worded and first_is_wanted
    has_points = any("." in cell for row in rows for cell in row.cells)
    if numbered and separator == "," and not (has_points and len(rows) > 1):
        return False
    if not (first_is_wanted and (worded or counted)):
        warn(
            f"From line {rows[0].line} on, each row has one cell more than the header, so its first is taken for a row "
            "name, as R writes them. If the spare cell is another, give every column a name."
        )
    return True
