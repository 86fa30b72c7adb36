"""From a file's bytes to rows of cells."""

import codecs
import csv
import os
import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

BLANKS = " "  # as a separator: any run of spaces and tabs
_MAX_LINE = 16_000_000  # characters in a line: holds the widest header, and still stops a file that is no table
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that are not UTF-8 are read as Windows-1252, which also serves files edited in both.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook (xlsx, ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
}


class Record(NamedTuple):
    """A row of a table.

    Attributes:
        line: Its first line, counted from 1.
        cells: Its cells, without their quotes.
        terminated: Whether a line end follows it.
        first_is_text: Whether its first cell is in quotes, while some others are not.
    """

    line: int
    cells: list[str]
    terminated: bool
    first_is_text: bool = False


def open_text(path: str | os.PathLike[str], encoding: str | None) -> TextIO:
    """Open a file for `records`. A byte-order mark overrules `encoding`."""
    with open(path, "rb") as file:
        encoding = _encoding(file.read(4096), encoding)
    # A wrong letter cannot change a number. At worst a name is not found, and that is reported.
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    return open(path, encoding=encoding, errors=errors, newline="")


def _encoding(start: bytes, given: str | None) -> str:
    for signature, kind in _NOT_TEXT.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}, not a CSV file; save the table as CSV")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    # Unmarked UTF-16 of mostly Latin text has many zero bytes, nearly all at even places or at odd ones.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" not in start.partition(b"\n")[0]:
        return "utf-8"
    raise ValueError("this is a binary file, not a CSV file; save the table as CSV, or pass encoding=")


def _single_blanks(text: str) -> str:
    """An aligned line with one space between its cells. A comment mark or a unit joins its neighbour."""
    text = re.sub(r"^([#%]+)\s+", r"\1", text.strip())
    return re.sub(r" (?=[\[(])", "", re.sub(r"[ \t]+", " ", text))


def records(file: TextIO, separator: str) -> Iterator[Record]:
    """The rows of `file` that are not blank, read lazily from its start."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        while text := file.readline(_MAX_LINE):
            if len(text) == _MAX_LINE:
                raise csv.Error(f"it has more than {_MAX_LINE:,} characters")
            # Joined files have byte-order marks inside, and DOS programs end a file with Ctrl-Z.
            taken.append(text.translate(_WINDOWS_1252).lstrip("\ufeff").rstrip("\x1a"))
            yield _single_blanks(taken[-1]) if separator == BLANKS else taken[-1]
        taken.append("")

    file.seek(0)
    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1:
                # A stray quote would swallow the runs below it, so a cell over several lines must be exact.
                list(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
            if any(cell.strip() for cell in cells):
                first_is_text = taken[0].lstrip().startswith('"') and taken[0].count('"') < 2 * len(cells)
                yield Record(line, cells, taken[-1].endswith(("\n", "\r")), first_is_text)
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise ValueError(
            f"line {line}: the row cannot be read ({error}); look for a quote that is not closed"
        ) from None
