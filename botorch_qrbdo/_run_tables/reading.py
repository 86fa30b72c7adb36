"""Import of earlier runs from files as people save them, and from tables in memory."""

import codecs
import math
import os
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._labels import Columns, brief, columns_of, fold
from botorch_qrbdo._run_tables.format import COLLAPSED, FAILED, PENDING, escape, status_headers, unescape
from botorch_qrbdo._run_tables.header import columns, find_header
from botorch_qrbdo._run_tables.numbers import NumberReader, is_no_value, is_number
from botorch_qrbdo._run_tables.other_rows import is_comment, is_summary_label, is_units, summarizes
from botorch_qrbdo._run_tables.records import Record, open_text, records
from botorch_qrbdo._runs import MOST_CAUSES
from botorch_qrbdo._warnings import warn


@dataclass(frozen=True)
class TableRun:
    """One row of a file.

    Attributes:
        line: Where the row begins, counted from 1.
        x: The inputs, all finite.
        y: The outputs, with NaN for each that is missing.
        failure: Why the run failed, or `None` if it is done or pending.
        pending: Whether the run still waits for its outputs.
        mended: Whether it was exported as failed, and has all its outputs now.
        collapsed: Whether its status or an output says so.
    """

    line: int
    x: list[float]
    y: list[float]
    failure: str | None
    pending: bool
    mended: bool = False
    collapsed: bool = False


def read_runs(
    path: str | os.PathLike[str],
    input_names: Sequence[str],
    output_names: Sequence[str],
    *,
    max_rows: int,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[TableRun]:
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
            separator, header = find_header(file, [*input_names, *output_names])
            rows = (record for record in records(file, separator) if record.line > header.line)
            return _read(header, rows, input_names, output_names, max_rows, separator, decimal)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_table(table: Any, input_names: Sequence[str], output_names: Sequence[str], *, max_rows: int) -> list[TableRun]:
    """The runs in a frame, a dict of columns, a list of labelled rows or a plain `k x (s + m)` array."""
    names = [*input_names, *output_names]
    if (labelled := columns_of(table, names)) is None:
        try:
            array = np.atleast_2d(as_double(table).detach().cpu().numpy())
        except (TypeError, ValueError):
            raise TypeError(
                f"expected the path of a file, or a table of {brief(names)}; got {reprlib.repr(table)}"
            ) from None
        labelled = Columns([str(place) for place in range(array.shape[1])], list(array.T))
    labelled = _with_fields_spread(labelled)
    labels = list(labelled.labels)
    for name, place in zip(names, labelled.places(names, "the table"), strict=True):
        labels[place] = name
    values = [np.asarray(column, dtype=object).reshape(-1).tolist() for column in labelled.values]
    if len({len(column) for column in values}) > 1:
        raise ValueError("the table's columns differ in length")
    if hasattr(table, "iloc") and len(table.index) == len(values[0]):  # pandas labels a summary row in its index
        labels, values = [*labels, ""], [*values, list(table.index)]
    header = Record(0, [*map(escape, labels)], True)
    rows = (Record(line, [*map(_cell, row)], True) for line, row in enumerate(zip(*values, strict=True), start=1))
    try:
        return _read(header, rows, input_names, output_names, max_rows, ",", ".")
    except ValueError as error:
        raise ValueError(f"the table's {error}") from None


def _with_fields_spread(table: Columns) -> Columns:
    """`table` with a column for each entry of a column that holds arrays."""
    labels, values = [], []
    for label, column in zip(table.labels, table.values, strict=True):
        cells = np.asarray(np.asarray(column, dtype=object).tolist(), dtype=object)
        wide = cells.ndim > 1 and cells[0].size > 1
        entries = list(cells.reshape(len(cells), -1).T) if wide else [column]
        labels += [f"{label}[{entry}]" for entry in range(len(entries))] if wide else [label]
        values += entries
    return Columns(labels, values, table.ordered)


def _cell(value: Any) -> str:
    if isinstance(value, str) or not hasattr(value, "__float__"):
        return "" if value is None else str(value)
    return "" if math.isnan(value) else repr(float(value))


def _read(
    header: Record,
    body: Iterable[Record],
    inputs: Sequence[str],
    outputs: Sequence[str],
    max_rows: int,
    separator: str,
    decimal: str | None,
) -> list[TableRun]:
    names = [*inputs, *outputs]
    status, reason = status_headers(names)
    where = columns(header, [*names, status, reason])
    rows = _rows(header, body, [where[name] for name in names], len(inputs), max_rows)
    number = NumberReader((row.cells[where[name]] for row in rows for name in names), separator, decimal)
    others = sorted(set(range(len(header.cells))) - set(where.values()))
    runs: list[TableRun] = []
    for row in rows:
        cells = {name: row.cells[column] for name, column in where.items()}
        summary = any(is_summary_label(row.cells[column]) for column in [0, *others])
        values = {}
        for name in names:
            try:
                blank = (
                    is_no_value(cells[name])
                    or _says_collapse(cells[name])
                    or (summary and is_summary_label(cells[name]))
                )
                values[name] = math.nan if blank else number(cells[name])
                if name in inputs and not summary and not math.isfinite(values[name]):
                    raise ValueError(f"the input is {_shown(cells[name])}; give a finite number, or drop the row")
            except ValueError as error:
                raise ValueError(f"line {row.line}, column {name!r}: {error}") from None
        if _is_summary(row, rows[0], others, np.array([*values.values()]), runs, len(inputs), summary, row is rows[-1]):
            continue
        missing = [name for name in outputs if not math.isfinite(values[name])]
        state, why = fold(cells.get(status, "")), unescape(cells.get(reason, ""))
        pending = state == PENDING and not any(cells[name].strip() for name in outputs)
        # An export gives a failed run a reason and leaves an output empty. A run marked by hand has no reason.
        mended, failure = state == FAILED and bool(why) and not missing, None
        collapsed = any(_says_collapse(cell) for cell in (state, *(cells[name] for name in missing)))
        if not collapsed and ((state == FAILED and not mended) or (missing and not pending)):
            causes = ", ".join(f"output {name!r} is {_shown(cells[name])}" for name in missing[:MOST_CAUSES])
            failure = why or causes or "marked as failed"
        y = [values[name] if math.isfinite(values[name]) else math.nan for name in outputs]
        runs.append(TableRun(row.line, [values[name] for name in inputs], y, failure, pending, mended, collapsed))
    return runs


def _rows(header: Record, body: Iterable[Record], wanted: Sequence[int], n_inputs: int, max_rows: int) -> list[Record]:
    """The rows that may be runs, each as long as the header. The `wanted` columns begin with the inputs'."""
    rows: list[Record] = []
    marked: list[Record] = []
    after_header, needed = True, 1 + max(wanted)
    for record in body:
        if record.cells == header.cells:  # Joined files repeat their header.
            after_header = True
            continue
        cells = record.cells + [""] * (len(header.cells) - len(record.cells))
        if is_comment(record, header, wanted[:n_inputs]):
            if 0 not in wanted and all(is_number(cells[column]) for column in wanted[:n_inputs]):
                marked.append(Record(record.line, cells, True))
        elif not (after_header and is_units([cells[column] for column in wanted])):
            _check_length(record, header, needed)
            rows.append(Record(record.line, cells, True))
            after_header = False
        if max(len(rows), len(marked)) > max_rows:
            raise ValueError(f"line {record.line}: more runs than the limit of {max_rows:,}; keep fewer rows")
    if rows and marked:
        warn(f"lines {brief([row.line for row in marked])} are skipped as comments")
    return rows or marked  # If all begin with a mark, that is how they are numbered: #1, #2.


def _is_summary(
    row: Record,
    first: Record,
    others: Sequence[int],
    values: np.ndarray,
    runs: Sequence[TableRun],
    n_inputs: int,
    worded: bool,
    last: bool,
) -> bool:
    """Whether a row with these `values` sums up the `runs` above it. If that is in doubt, it warns."""
    unnumbered = any(is_number(first.cells[column]) and not is_number(row.cells[column]) for column in others[:1])
    if worded and not np.isfinite(values[:n_inputs]).all():
        return True
    if not (worded or unnumbered or last):
        return False
    agrees = summarizes(values, np.array([run.x + run.y for run in runs]), labelled=worded)
    skipped = (worded and unnumbered) or (agrees and (worded or unnumbered))
    if skipped != agrees:
        advice = "it is skipped" if skipped else "it is taken as a run, so remove it if it is none"
        warn(f"line {row.line} looks like a summary of the rows above; {advice}")
    return skipped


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


def _says_collapse(cell: str) -> bool:
    return cell.strip().lower() in (COLLAPSED, "collapse")


def _shown(cell: str) -> str:
    return repr(cell.strip()) if cell.strip() else "empty"
