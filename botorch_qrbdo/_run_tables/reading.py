"""Import of earlier runs from CSV files, as people save them."""

import codecs
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

from botorch_qrbdo._run_tables.format import FAILED, PENDING, fold, status_headers, unescape
from botorch_qrbdo._run_tables.header import columns, find_header
from botorch_qrbdo._run_tables.numbers import NumberReader, is_no_value
from botorch_qrbdo._run_tables.records import Record, open_text, records


@dataclass(frozen=True)
class CsvRun:
    """One row of a file.

    Attributes:
        line: Where the row begins, counted from 1.
        x: The inputs, all finite.
        y: The outputs, with NaN for each that is missing.
        failure: Why the run failed, or `None` if it is done or pending.
        pending: Whether the run still waits for its outputs.
    """

    line: int
    x: list[float]
    y: list[float]
    failure: str | None
    pending: bool


def read_runs(
    path: str | os.PathLike[str],
    input_names: Sequence[str],
    output_names: Sequence[str],
    *,
    max_rows: int,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[CsvRun]:
    """Read the runs in a CSV file, matching its columns by name.

    Args:
        path: The file.
        input_names: The columns to read into each run's `x`.
        output_names: The columns to read into each run's `y`.
        max_rows: The most runs to accept. Reading stops at the first one too many.
        encoding: That of a file with no byte-order mark. By default UTF-8, UTF-16 or Windows-1252.
        decimal: `"."` or `","`. By default the one that the file's numbers show.

    Raises:
        ValueError: If the file is malformed or ambiguous. The message names the place and the cause.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; use a name such as 'cp1250'") from None
    try:
        with open_text(path, encoding) as file:
            return _read(file, input_names, output_names, max_rows, decimal)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _read(
    file: TextIO, inputs: Sequence[str], outputs: Sequence[str], max_rows: int, decimal: str | None
) -> list[CsvRun]:
    names = [*inputs, *outputs]
    status, reason = status_headers(names)
    separator, header = find_header(file, names)
    where = columns(header, [*names, status, reason])
    needed = 1 + max(where[name] for name in names)
    rows: dict[int, dict[str, str]] = {}
    for record in records(file, separator):
        # Joined files repeat their header.
        if record.line <= header.line or record.cells == header.cells:
            continue
        if len(rows) >= max_rows:
            raise ValueError(f"line {record.line}: more runs than the limit of {max_rows:,}; keep fewer rows")
        _check_length(record, header, needed)
        cells = record.cells + [""] * (len(header.cells) - len(record.cells))
        rows[record.line] = {name: cells[column] for name, column in where.items()}
    number = NumberReader((row[name] for row in rows.values() for name in names), separator, decimal)

    runs = []
    for line, row in rows.items():
        values = {}
        for name in names:
            try:
                values[name] = math.nan if is_no_value(row[name]) else number(row[name])
                if name in inputs and not math.isfinite(values[name]):
                    raise ValueError(f"the input is {_shown(row[name])}; give a finite number, or drop the row")
            except ValueError as error:
                raise ValueError(f"line {line}, column {name!r}: {error}") from None
        missing = [name for name in outputs if not math.isfinite(values[name])]
        state = fold(row.get(status, ""))
        pending = state == PENDING and not any(row[name].strip() for name in outputs)
        failure = None
        if state == FAILED or (missing and not pending):
            causes = ", ".join(f"output {name!r} is {_shown(row[name])}" for name in missing)
            failure = unescape(row.get(reason, "")) or causes or "marked as failed"
        y = [math.nan if name in missing else values[name] for name in outputs]
        runs.append(CsvRun(line, [values[name] for name in inputs], y, failure, pending))
    return runs


def _check_length(record: Record, header: Record, needed: int) -> None:
    """Refuse a row whose first `needed` cells may be cut or shifted."""
    length, width = len(record.cells), len(header.cells)
    counts = f"line {record.line}: the row has {length} cells and the header {width}"
    if any(cell.strip() for cell in record.cells[width:]):
        raise ValueError(f"{counts}; put quotes around cells that hold the separator, such as decimal commas")
    # Some programs leave out empty cells at a row's end, which is harmless past the columns that we read.
    if length < needed or (length == needed < width and not record.terminated):
        raise ValueError(
            f"{counts}, so it looks cut short before column {header.cells[length]!r}; "
            "complete or remove it (a failed run keeps its separators)"
        )


def _shown(cell: str) -> str:
    return repr(cell.strip()) if cell.strip() else "empty"
