"""Taking a table's runs into a study."""

import os
from typing import Any

from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.reading import check_constants, far_outside
from botorch_qrbdo._run_tables.matching import compare
from botorch_qrbdo._run_tables.reading import Wanted, read_runs, read_table
from botorch_qrbdo._runs import Collapse, stack
from botorch_qrbdo._study.engine import MAX_RUNS, Engine, Told
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._warnings import warn


def import_runs(engine: Engine, source: Any, encoding: str | None, decimal: str | None) -> int:
    """Record what a file or a table in memory adds to the study; returns how many runs that is."""
    wanted = Wanted(engine.spec.input_names, engine.spec.layout, engine.spec.spoils)
    source = source.runs if isinstance(source, Result) else source
    if isinstance(source, str | bytes | os.PathLike):
        rows = read_runs(os.fsdecode(source), wanted, max_rows=MAX_RUNS, encoding=encoding, decimal=decimal)
    else:
        rows = read_table(source, wanted, max_rows=MAX_RUNS)
    found = compare(rows, engine.evidence().runs)
    X = stack([row.x for row in found.new], len(wanted.inputs))
    check_constants(engine.spec, X)
    doubts = far_outside(engine.spec, X)
    if found.conflicts:
        row, run = found.conflicts[0]
        doubts.append(
            f"Lines {brief([row.line for row, _ in found.conflicts])} conflict with the study, which keeps its own "
            f"runs. At the inputs {brief(row.x)} it has the outputs {brief(run.y or [])}, and the table "
            f"{'a failed run' if row.failure else brief(row.y)}. To correct a run, import the table into a new "
            "study; to add a repeat, tell it."
        )
    if lines := [row.line for row in found.new if row.mended]:
        doubts.append(f"Lines {brief(lines)} are marked as failed but have all their outputs, so they count as done.")
    for doubt in doubts:
        warn(doubt)
    taken = [*found.new, *(row for row, _ in found.mended)]
    ids = [*engine.match(X), *(run.id for _, run in found.mended)]
    runs = [
        Told(run_id, row.x, row.y, Collapse if row.collapsed else row.failure, row.gradients)
        for run_id, row in zip(ids, taken, strict=True)
    ]
    runs += [Told(run.id, run.x, run.y or row.y, None, row.gradients) for row, run in found.with_gradients]
    engine.finish(runs)
    return len(runs)
