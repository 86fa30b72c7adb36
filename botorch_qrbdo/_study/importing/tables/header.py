"""Finding a CSV file's separator, its header row and the named columns."""

from collections.abc import Sequence
from itertools import islice
from typing import TextIO

from botorch_qrbdo._problem.reading.labels import brief, match
from botorch_qrbdo._study.importing.tables.format import unescape
from botorch_qrbdo._study.importing.tables.records import BLANKS, Record, records

_SEPARATORS = ",;\t|" + BLANKS
_MAX_TITLE_ROWS = 100


def find_header(file: TextIO, names: Sequence[str]) -> tuple[str, Record]:
    """The separator, and the first row that has a column for each of `names`."""
    first = file.readline(100).lstrip("\ufeff").strip("\r\n").strip('"')
    declared = first[4:5] if first.lower().startswith("sep=") else ""
    closest: tuple[Record, dict[str, int]] | None = None
    unreadable = None
    for separator in dict.fromkeys(declared + _SEPARATORS):
        try:
            for record in islice(records(file, separator), _MAX_TITLE_ROWS + 1):
                found, _ = _match(record.cells, names)
                if len(found) == len(names):
                    return separator, record
                if closest is None or len(found) > len(closest[1]):
                    closest = record, found
        except ValueError as error:  # Quotes can look wrong merely because the separator is.
            unreadable = unreadable or error
    if closest is None:
        raise unreadable or ValueError(f"the file is empty; it needs a header row with {brief(names)}")
    record, found = closest
    columns(record, names)
    advice = "rename the columns to match"
    if not found:
        advice = "add a header row, with commas, semicolons, tabs or spaces between the names"
    if not "".join([*names, *record.cells]).isascii():
        advice += ", or pass encoding= if letters look wrong"
    shown = [cell[:40] for cell in record.cells[:50]]
    missing = [name for name in names if name not in found]
    raise ValueError(f"line {record.line}: there is no column for {brief(missing)} among {shown}; {advice}")


def columns(header: Record, names: Sequence[str]) -> dict[str, int]:
    """The column of each of `names` that `header` has."""
    found, clash = _match(header.cells, names)
    if clash:
        raise ValueError(f"line {header.line}: {clash}")
    return found


def _match(cells: Sequence[str], names: Sequence[str]) -> tuple[dict[str, int], str | None]:
    return match([*map(unescape, cells)], names)
