"""Export of runs and pending points to CSV."""

import math
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from botorch_qrbdo._run_tables.format import COLLAPSED, DONE, FAILED, PENDING, escape, status_headers

# Excel holds 32,767 characters in a cell.
_MAX_REASON = 30_000


class Row(Protocol):
    """A run to export. It is pending if it has neither outputs nor a failure."""

    @property
    def x(self) -> Sequence[float]: ...
    @property
    def y(self) -> Sequence[float] | None: ...
    @property
    def failure(self) -> str | None: ...
    @property
    def collapsed(self) -> bool: ...


def write_runs(
    path: str | os.PathLike[str],
    input_names: Sequence[str],
    output_names: Sequence[str],
    rows: Iterable[Row],
    further: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write inputs, outputs, status and reason, replacing any file at `path` in one step.

    Args:
        path: The file to write.
        input_names: The headers for each row's `x`.
        output_names: The headers for each row's `y`. An output that is not finite is left empty.
        rows: The runs.
        further: More columns by header, each with a number or a word of ours for each row.
    """
    names, further = [*input_names, *output_names], further or {}
    lines = [",".join(map(_text, [*names, *status_headers(names), *further]))]
    for place, row in enumerate(rows):
        cells = (_cell(column[place]) for column in further.values())
        lines.append(",".join([_line(row, len(input_names), len(output_names)), *cells]))
    # Without the byte-order mark, Excel takes UTF-8 for the local code page.
    content = "".join(line + "\r\n" for line in lines).encode("utf-8-sig", "backslashreplace")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _line(row: Row, n_inputs: int, n_outputs: int) -> str:
    y = [math.nan] * n_outputs if row.y is None else row.y
    if (len(row.x), len(y)) != (n_inputs, n_outputs):
        raise ValueError(f"a run needs {n_inputs} inputs and {n_outputs} outputs, got {row.x} and {row.y}")
    if row.failure is not None:
        # A failed row with all its outputs is one that was filled in by hand.
        status, y = FAILED, [math.nan] * n_outputs if all(map(math.isfinite, y)) else y
    elif row.y is None:
        status = PENDING
    else:
        status = COLLAPSED if row.collapsed else DONE
    numbers = map(_cell, (*row.x, *y))
    return ",".join([*numbers, status, _text(row.failure[:_MAX_REASON]) if row.failure else ""])


def _cell(value: float | str) -> str:
    return value if isinstance(value, str) else repr(float(value)) if math.isfinite(value) else ""


def _text(text: str) -> str:
    return '"' + escape(text).replace('"', '""').replace("\0", "\ufffd") + '"'
